"""Where the manual and the example workflows are."""

from importlib import metadata
from pathlib import Path


def manual_folder() -> Path | None:
    """Return the folder that has README.md, docs and workflows: a clone, or the installed copy."""
    clone = Path(__file__).parents[2]
    if (clone / "docs" / "model-file.md").is_file():
        return clone
    for distribution in metadata.distributions(name="fusiglm"):
        for file in distribution.files or ():
            if file.parts[-3:] == ("share", "fusiglm", "README.md"):
                # pip's --target puts the copy elsewhere than its record says.
                places = (Path(file.locate()).resolve().parent, clone / "share" / "fusiglm")
                return next((place for place in places if place.is_dir()), None)
    return None


def directions() -> str:
    if (folder := manual_folder()) is None:
        return "The manual is README.md and docs/ in the source, and examples are in workflows/."
    return f"Manual: {folder / 'README.md'}\nExample workflows: {folder / 'workflows'}"
