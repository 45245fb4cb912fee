"""The node that lists a study's runs."""

from typing import Any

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
    OneOrMore,
)
from fusiglm.io.studies.names import title
from fusiglm.io.studies.reader import read_study
from fusiglm.io.studies.study import with_role

_PATH_OR_NONE = traits.Union(None, traits.Str, traits.List(traits.Str))


class Lister(SimpleInterface):
    """An interface that lists or labels files, and writes none."""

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


class ListRuns(Lister):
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
