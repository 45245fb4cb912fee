"""The nodes that list and label files, and read none."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype import Merge
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from fusiglm.core.errors import InputError, listing, warn
from fusiglm.engine.nodes.traits import (
    InputPath,
    InputPaths,
    OneOrMore,
    input_paths,
    optional_paths,
)
from fusiglm.io.bids_names import disagree, entities_in, same_label
from fusiglm.io.stored.contrast import count_rows
from fusiglm.io.studies.names import check_distinct, recording_entities, stem, title
from fusiglm.io.studies.reader import read_study
from fusiglm.io.studies.study import POOLED, Run, fill, with_role

_PATH_OR_NONE = traits.Union(None, traits.Str, traits.List(traits.Str))


class _Lister(SimpleInterface):
    _results: dict[str, Any]

    def _pre_run_hook(self, runtime: Any) -> Any:
        # Nipype would store the whole environment, secrets included, beside the results.
        runtime.environ = {}
        return runtime


class _ListRunsInputSpec(BaseInterfaceInputSpec):
    study = InputPath(mandatory=True, desc="A BIDS folder, or a table of runs.")
    subject = OneOrMore(traits.Str, desc="List only this subject, or these.")
    session = OneOrMore(traits.Str, desc="List only this session, or these.")
    task = OneOrMore(traits.Str, desc="List only this task, or these.")
    entities = traits.Dict(
        traits.Str, traits.Str, desc='Other labels that the runs must have, as in {"acq": "fast"}.'
    )


class _ListRunsOutputSpec(TraitedSpec):
    in_files = traits.List(traits.Str, desc="The recordings, by subject, session and run.")
    events_files = traits.List(
        _PATH_OR_NONE, desc="Each run's events, or None; undefined if no run has any."
    )
    confounds_files = traits.List(_PATH_OR_NONE, desc="Each run's confounds, likewise.")
    subjects = traits.List(traits.Str, desc="The subjects, each once.")


class ListRuns(_Lister):
    """List a study's runs and their tables, as `fusiglm run` finds them."""

    input_spec = _ListRunsInputSpec
    output_spec = _ListRunsOutputSpec
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        study, inputs = read_study(self.inputs.study), self.inputs
        for stray in (each for each in study.unused if each.warns):
            warn(str(stray))
        if study.of_maps:
            raise InputError(f"{study.path}: this table lists maps. Give one of runs.")
        wanted = {"sub": inputs.subject, "ses": inputs.session, "task": inputs.task}
        wanted |= {key: [label] for key, label in (inputs.entities or {}).items()}
        for key, labels in wanted.items():
            if isdefined(labels):
                study = study.only(key, labels, "the inputs of ListRuns")
        if len(kinds := study.analyses()) > 1:
            found = listing(title(dict(runs[0].analysis)) for runs in kinds)
            raise InputError(
                f"{study.path}: the runs are of kinds that are not pooled ({found}). Choose one, "
                "with task or entities."
            )
        self._results = {"subjects": study.subjects}
        for name, role in (("in", "recording"), ("events", "events"), ("confounds", "confounds")):
            each = (list(map(str, with_role(run.files, role))) for run in study.runs)
            paths = [own if own[1:] else next(iter(own), None) for own in each]
            if any(paths):
                self._results[f"{name}_files"] = paths
        return runtime


class _LabelRunsInputSpec(BaseInterfaceInputSpec):
    in_files = input_paths(mandatory=True)
    events_files = optional_paths(InputPaths)
    confounds_files = optional_paths(InputPaths)
    transform_files = optional_paths(InputPaths)
    subject = traits.CStr()
    unused = traits.List(traits.Str, desc="The parts of the model that only a study has a use for.")
    n_runs = traits.Int(desc="The number of runs to insist on.")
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


class LabelRuns(_Lister):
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

    def _run_interface(self, runtime: Any) -> Any:
        inputs, paths = self.inputs, list(self.inputs.in_files)
        if not paths or len(paths) != (inputs.n_runs or len(paths)):
            expected = f"{inputs.n_runs} runs" if inputs.n_runs else "one run or more"
            raise InputError(f"the workflow was built for {expected}, but got {len(paths)} files.")
        if inputs.unused:
            warn(f"this builder does not use {listing(inputs.unused)}. For that, run a study.")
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
        if chains := inputs.transform_files:
            chains = list(chains) * (len(paths) if len(chains) == 1 else 1)
            _check_pairing(paths, chains, "transform_files")
            self._results["transform"] = chains
        elif inputs.transforms:
            named = (Run({"sub": "01"} | own | animal, {}) for own in found)
            self._results["transform"] = [
                [str(fill(t, run)) for t in inputs.transforms] for run in named
            ]
        masks = {"mask": inputs.mask_file} if inputs.mask_file else {}
        for role, path in (inputs.shared_files | masks).items():
            self._results[role] = str(path).replace("{subject}", subject or "01")
        return runtime


class _SplitContrastsInputSpec(BaseInterfaceInputSpec):
    contrast_files = traits.Any(mandatory=True)
    variance_files = traits.Any()
    n_terms = traits.Int(1, usedefault=True, desc="The least rank that the group design can have.")


class _SplitContrastsOutputSpec(TraitedSpec):
    in_files = traits.List(desc="For each group, its animals' files.")
    variance_files = traits.List()
    entities = traits.List(desc="For each group, its contrast if there may be several.")


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _by_contrast(animals: Sequence[Any]) -> dict[str, list[str]]:
    """Regroup each animal's list by the contrast in the files' names, or else by position."""
    named = []
    for files in map(_as_list, animals):
        names = [entities_in(str(f)).get("contrast", str(n)) for n, f in enumerate(files, start=1)]
        if len(set(names)) < len(names):
            raise InputError(
                f"{files[0]}: one animal's list has a contrast twice. Combine its runs first."
            )
        named.append(dict(zip(names, map(str, files), strict=True)))
    for own in named:
        if own.keys() != named[0].keys():
            raise InputError(
                f"one animal has the contrasts {listing(named[0])}, and another {listing(own)}. "
                "Give the same for each."
            )
    check_distinct(named[0], "contrasts")
    return {name: [files[name] for files in named] for name in named[0]}


class SplitContrasts(_Lister):
    """Turn one list of contrasts per animal into one list of animals per contrast."""

    input_spec = _SplitContrastsInputSpec
    output_spec = _SplitContrastsOutputSpec

    def _can_test(self, name: str, files: Sequence[str]) -> bool:
        rows = list(filter(None, map(count_rows, files)))
        if not rows or len(rows) >= min(rows) + self.inputs.n_terms or min(rows) == 1:
            return True
        warn(
            f"contrast {name!r} stops at the subject level: its {min(rows)} rows are too many for "
            f"{len(rows)} subjects. Test fewer rows at once, or each on its own."
        )
        return False

    def _run_interface(self, runtime: Any) -> Any:
        given, variances = _as_list(self.inputs.contrast_files), self.inputs.variance_files
        if not any(isinstance(item, list | tuple) for item in given):
            self._results = {"in_files": [given], "entities": [{}]}
            if variances:
                self._results["variance_files"] = [_as_list(variances)]
            return runtime
        groups = _by_contrast(given)
        names = [name for name, files in groups.items() if self._can_test(name, files)]
        self._results["in_files"] = [groups[name] for name in names]
        self._results["entities"] = [{"contrast": name} for name in names]
        if variances:
            paired = _by_contrast(variances)
            if paired.keys() != groups.keys():
                raise InputError("variance_files are of other contrasts. Give one for each effect.")
            self._results["variance_files"] = [paired[name] for name in names]
        return runtime


class Gather(Merge):
    """Join a builder's outputs into one list."""


class GatherOne(Merge):
    """The same, but a single file stands alone."""

    def _outputs(self) -> Any:
        outputs = super()._outputs()
        outputs.add_trait("out", traits.Any)
        return outputs

    def _list_outputs(self) -> dict[str, Any]:
        files = super()._list_outputs()["out"]
        return {"out": files[0] if len(files) == 1 else files} if files else {}
