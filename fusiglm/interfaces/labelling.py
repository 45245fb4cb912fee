"""The node with which the first level's builder labels its runs and finds their files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    TraitedSpec,
    isdefined,
    traits,
)

from fusiglm.core.errors import InputError, listing, warn
from fusiglm.engine.nodes.traits import (
    InputPaths,
    input_paths,
    optional_paths,
)
from fusiglm.interfaces.listing import Lister
from fusiglm.io.bids_names import disagree, same_label
from fusiglm.io.studies.names import recording_entities, stem, title
from fusiglm.io.studies.study import POOLED, Run, fill


class _LabelRunsInputSpec(BaseInterfaceInputSpec):
    in_files = input_paths(mandatory=True)
    events_files = optional_paths(InputPaths)
    confounds_files = optional_paths(InputPaths)
    transform_files = optional_paths(InputPaths)
    subject = traits.CStr()
    unused = traits.List(traits.Str, desc="The parts of the model that only a study has a use for.")
    n_runs = traits.Int(desc="The number of runs to insist on.")
    takes_mask = traits.Bool(True, usedefault=True, desc="Whether mask_file reaches the fits.")
    takes_events = traits.Bool(True, usedefault=True, desc="Whether events reach the designs.")
    # Paths in which {subject} is still to be filled in.
    mask_file = traits.Any()
    shared_files = traits.Dict(usedefault=True)
    transforms = traits.List(traits.Str)


class _LabelRunsOutputSpec(TraitedSpec):
    recording = traits.List()
    events = traits.List()
    confounds = traits.List()
    transform = traits.List()
    runs = traits.List(desc="Each run's entities.")
    labels = traits.List(desc="The same, as text.")
    positions = traits.List(desc="A number per run, if their transforms differ.")
    animal = traits.Dict(desc="The subject's entities.")
    mask = traits.Any()
    noise_mask = traits.Any()
    regions = traits.Any()
    region_names = traits.Any()
    hemisphere_map = traits.Any()
    template = traits.Any()
    template_mask = traits.Any()
    template_noise_mask = traits.Any()
    atlas = traits.Any()
    seed_regions = traits.Any()
    hrf = traits.Any()


def _run_labels(found: Sequence[dict[str, str]]) -> list[str]:
    """Return the runs' own labels if those tell them apart, or else their positions."""
    own = [entities.get("run", "") for entities in found]
    own = [f"{int(label):02d}" if label.isdecimal() else label for label in own]
    distinct = all(own) and len({label.lower() for label in own}) == len(own)
    return own if distinct else [f"{number:02d}" for number in range(1, len(own) + 1)]


def _report_pooling(paths: Sequence[str], found: Sequence[dict[str, str]], runs: list[str]) -> None:
    kinds = ({k: v for k, v in each.items() if k not in (*POOLED, "source")} for each in found)
    if len(titles := dict.fromkeys(map(title, kinds))) > 1:
        warn(f"runs of different kinds ({listing(titles)}) were averaged. Give one kind at a time.")
    renamed = [
        f"{Path(path).name} as run-{run}"
        for path, own, run in zip(paths, found, runs, strict=True)
        if "run" in own and not same_label(own["run"], run)
    ]
    if renamed:
        warn(f"some runs share a label, so all were numbered in order: {listing(renamed, 4)}.")


def _check_pairing(recordings: Sequence[str], tables: Sequence[Any], name: str) -> None:
    if len(tables) != len(recordings):
        raise InputError(
            f"there are {len(tables)} {name} for {len(recordings)} in_files. Give one for each."
        )
    for recording, table in zip(recordings, tables, strict=True):
        table = table[0] if isinstance(table, list) else table or ""
        if disagree(recording, table):
            warn(
                f"{Path(recording).name} was paired with {Path(table).name}, whose labels "
                f"differ. Check the order of {name}."
            )


class LabelRuns(Lister):
    """Tell the first level's builder whose runs it has been given, and how many."""

    input_spec = _LabelRunsInputSpec
    output_spec = _LabelRunsOutputSpec

    def _subject(self, found: Sequence[dict[str, str]]) -> str | None:
        named = list(dict.fromkeys(each["sub"] for each in found if "sub" in each))
        if isdefined(self.inputs.subject):
            given = str(self.inputs.subject).removeprefix("sub-")
            if others := [label for label in named if not same_label(label, given)]:
                warn(
                    f"recordings named for subject {listing(others)} were analysed as subject "
                    f"{given!r}. Check in_files and subject."
                )
            return given
        if len(named) > 1:
            raise InputError(
                f"in_files are of the subjects {listing(named)}, which would be averaged as one "
                "animal. Give one animal's runs, or set subject if they are."
            )
        return named[0] if named else None

    def _chains(self, paths: Sequence[str], entities: Sequence[dict[str, str]]) -> list[Any]:
        """Return each run's transforms: those given, or else the model's, or none."""
        if "auto" in (self.inputs.transforms or ()):
            if self.inputs.transform_files or self.inputs.transforms[1:]:
                raise InputError(
                    "under transform = 'auto' this builder estimates every run's. To give any, "
                    "give all, and remove 'auto' from the model."
                )
            return list(paths)  # Each run has a place of its own.
        if given := self.inputs.transform_files:
            chains = list(given) * len(paths) if len(given) == 1 else list(given)
            _check_pairing(paths, chains, "transform_files")
            return chains
        if not (patterns := self.inputs.transforms):
            return []
        return [[str(fill(pattern, Run(own, {}))) for pattern in patterns] for own in entities]

    def _run_interface(self, runtime: Any) -> Any:
        inputs, paths = self.inputs, list(self.inputs.in_files)
        if not paths or len(paths) != (inputs.n_runs or len(paths)):
            expected = f"{inputs.n_runs} runs" if inputs.n_runs else "one run or more"
            raise InputError(f"the workflow was built for {expected}, but got {len(paths)} files.")
        if inputs.unused:
            warn(f"this builder does not use {listing(inputs.unused)}. For that, run a study.")
        if inputs.events_files and not inputs.takes_events:
            raise InputError(
                "events_files were given, but the model has only [connectivity]. To take their "
                "responses out of the matrix, add [contrasts] or name an hrf_model."
            )
        if inputs.mask_file and not inputs.takes_mask:
            warn(
                "mask_file was not used, since the model's mask is 'auto' or in the template's "
                "space. To use it, remove [inputs] mask."
            )
        found = [recording_entities(path) for path in paths]
        subject = self._subject(found)
        animal = {} if subject is None else {"sub": subject}
        runs = [animal | {"run": label} for label in _run_labels(found)]
        _report_pooling(paths, found, [run["run"] for run in runs])
        self._results = {"recording": paths, "runs": runs, "animal": animal}
        self._results["labels"] = list(map(stem, runs))
        for role in ("events", "confounds"):
            if tables := getattr(inputs, f"{role}_files"):
                _check_pairing(paths, tables, f"{role}_files")
                self._results[role] = list(tables)
        if chains := self._chains(paths, [{"sub": "01"} | own | animal for own in found]):
            self._results["transform"] = chains
            positions = [chains.index(chain) for chain in chains]
            if any(positions):
                self._results["positions"] = positions
        masks = {"mask": inputs.mask_file} if inputs.mask_file else {}
        for role, path in (inputs.shared_files | masks).items():
            self._results[role] = str(path).replace("{subject}", subject or "01")
        return runtime
