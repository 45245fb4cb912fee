"""The template and the transforms that a BIDS folder holds, found by their names."""

import re
from dataclasses import dataclass
from pathlib import Path

from fusiglm.io.bids_names import entities_in, split_extension
from fusiglm.io.studies.study import Run, Study, fill

_PLACES = ("derivatives", "derivatives/*", "derivatives/*/*")
_NOT_ANATOMY = ("dseg", "probseg", "mask", "xfm")
_FIELDS = {"sub": "subject", "ses": "session", "task": "task", "run": "run", "pose": "pose"}


@dataclass(frozen=True)
class FoundRegistration:
    template: Path
    transform: str  # a path with {subject} and the like
    atlas: Path | None


def _suffix(path: Path) -> str:
    return split_extension(path.name)[0].rpartition("_")[2]


def _pattern(path: Path, root: Path, run: Run) -> str:
    text = path.relative_to(root).as_posix()
    for key in _FIELDS.keys() & run.entities.keys():
        pair = rf"(?<![^/_]){key}-{re.escape(run.entities[key])}(?![^/_])"
        text = re.sub(pair, f"{key}-{{{_FIELDS[key]}}}", text)
    return str(root / text)


def find_registration(study: Study) -> FoundRegistration | None:
    """Find the one `tpl-<label>` image, and for each run the one `*_to-<label>_*xfm` file."""
    root, first = study.path, study.runs[0]
    if not root.is_dir() or any("space" in run.entities for run in study.runs):
        return None
    images = sorted(path for place in _PLACES for path in root.glob(f"{place}/tpl-*.nii*"))
    templates = [path for path in images if _suffix(path) not in _NOT_ANATOMY]
    if len(templates) != 1:
        return None
    label = entities_in(templates[0].name).get("tpl")
    patterns = {
        _pattern(path, root, first)
        for path in root.glob("derivatives/**/sub-*_xfm.*")
        if entities_in(path.name).get("to") == label and path.suffix != ".json"
        if all(first.entities.get(key, own) == own for key, own in entities_in(path.name).items())
    }
    fitting = [
        text
        for text in patterns
        if "{subject}" in text and all(fill(text, run).is_file() for run in study.runs)
    ]
    if len(fitting) != 1:
        return None
    atlases = [path for path in images if _suffix(path) == "dseg"]
    return FoundRegistration(templates[0], fitting[0], atlases[0] if len(atlases) == 1 else None)
