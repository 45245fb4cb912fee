"""The package's folders. `make lint` checks which of them may import which."""

from support import ROOT


def test_every_folder_says_what_belongs_there():
    folders = {path.parent for path in (ROOT / "fusiglm").rglob("*.py")}
    for folder in folders:
        assert (folder / "__init__.py").read_text().startswith('"""'), folder
