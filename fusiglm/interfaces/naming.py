"""The names of a node's outputs, which say whose and what they are."""

import os
from pathlib import Path
from typing import ClassVar

from fusiglm.core.errors import warn
from fusiglm.engine.nodes.base import shortened
from fusiglm.engine.nodes.step import Step
from fusiglm.io.bids_names import disagree
from fusiglm.io.studies.names import entities_of, recording_entities, stem

_GROUP = "group_"
# The inputs that belong to one item of the main input.
_PAIRED = (
    "events_file",
    "events_files",
    "confounds_file",
    "confounds_files",
    "censor_file",
    "motion_file",
    "motion_files",
    "design_file",
    "hrf_file",
    "variance_files",
    "pvalue_file",
)
_LONGEST_PREFIX = 160  # File systems take names of up to 255 bytes.


def is_of_group(path: str) -> bool:
    return os.path.basename(str(path)).startswith(_GROUP)


class NamedStep(Step):
    """Starts its outputs' names with the labels that the names of its main inputs share."""

    named_after: ClassVar[str] = "in_file"
    pools: ClassVar[tuple[str, ...]] = ()  # the labels that no longer apply to its outputs
    of_group: ClassVar[bool] = False

    def own_entities(self) -> dict[str, str]:
        return {}

    def _inherited(self) -> dict[str, str]:
        reads_recordings = self.named_after.startswith("in_file") and not self.of_group
        read = recording_entities if reads_recordings else entities_of
        each = [read(path) for path in self.inputs.files().get(self.named_after, [])] or [{}]
        return {
            key: value
            for key, value in each[0].items()
            if key not in self.pools and all(other.get(key) == value for other in each)
        }

    def _check_pairs(self) -> None:
        files = self.inputs.files()
        main = files.get(self.named_after, [])
        for name in _PAIRED:
            paired = files.get(name, [])
            if len(paired) != len(main):
                continue
            for own, other in zip(main, paired, strict=True):
                if disagree(own, other):
                    warn(
                        f"{os.path.basename(own)} was paired with {os.path.basename(other)}, whose "
                        f"labels differ. Check {name}."
                    )

    def execute(self, folder: Path, prefix: str) -> dict[str, Path]:
        # A study pairs its files itself, and a builder gives them labels of its own.
        if prefix and not self.given("entities"):
            self._check_pairs()
        return super().execute(folder, prefix)

    def prefix(self) -> str:
        entities = self._inherited() | self.own_entities() | dict(self.given("entities") or {})
        start = _GROUP if self.of_group or "test" in entities else ""
        return start + (f"{shortened(stem(entities), _LONGEST_PREFIX)}_" if entities else "")
