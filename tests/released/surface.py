"""What users' programs can rely on, as one fact per line.

At a release, `python tests/released/surface.py` prints the lines to add to surface.txt.
"""

import dataclasses
import inspect
import re
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import fusiglm
from fusiglm import interfaces, plotting, workflows
from fusiglm.cli.main import build_parser
from fusiglm.specs.base import Spec
from fusiglm.specs.model import ModelSpec

RELEASED = Path(__file__).with_name("surface.txt")
REQUIRED = " is required"
MODEL = {
    "first_level": {"hrf_model": "spm", "censor_bursts": True},
    "contrasts": {"one": "left", "any": ["left", "right"]},
    "session_contrasts": {"pair": "a - b"},
    "group": {"method": "mixed"},
}


def arguments(owner, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(parameters):
        name = f"{owner}: {parameter.name}"
        yield name
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} is argument {position + 1}"
        if parameter.default is not parameter.empty:
            yield f"{name} = {parameter.default!r}"
        elif parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield name + REQUIRED


def members(owner, kind):
    for base in kind.__mro__[1:-1]:
        # The mixins behind scikit-learn's base change with its version.
        if base.__name__ == "BaseEstimator" or not base.__module__.startswith("sklearn"):
            yield f"{owner} is a {base.__name__}"
    if dataclasses.is_dataclass(kind):
        yield from (f"{owner}.{field.name}" for field in dataclasses.fields(kind))
    ours = [base for base in kind.__mro__ if base.__module__.startswith("fusiglm")]
    for name in dict.fromkeys(name for base in ours for name in vars(base)):
        member = getattr(kind, name, None)
        if name == "__init__":
            yield from arguments(owner, member)
        elif not name.startswith("_") and not name.endswith("_request"):
            yield f"{owner}.{name}"
            if inspect.isroutine(member):
                yield from arguments(f"{owner}.{name}", member)


def python_names():
    for module in (fusiglm, plotting, workflows):
        for name in module.__all__:
            owner, value = f"{module.__name__}.{name}", getattr(module, name)
            yield owner
            yield from (members if inspect.isclass(value) else arguments)(owner, value)


def fitted_attributes():
    events = pd.DataFrame({"onset": [5, 25], "duration": 5})
    runs = [fusiglm.simulate_run(events, {}, n_frames=120, shape=(2, 2), seed=n) for n in range(3)]
    models = [fusiglm.FirstLevelModel("spm", noise_model="auto").fit(run, events) for run in runs]
    for model in (models[0], fusiglm.SecondLevelModel().fit(models, "event")):
        names = [name for name in vars(model) if name.endswith("_")]
        yield from (f"fusiglm.{type(model).__name__}.{name}" for name in names)
    yield from (f"diagnostics: {key}" for key in models[0].diagnostics_[0])


def nodes():
    for name in interfaces.__all__:
        owner, node = f"node {name}", getattr(interfaces, name)
        yield owner
        inputs = node.input_spec()
        for key, trait in sorted(inputs.traits(transient=None).items()):
            yield f"{owner}: {key}"
            if trait.mandatory:
                yield f"{owner}: {key}{REQUIRED}"
            elif trait.usedefault:
                yield f"{owner}: {key} = {getattr(inputs, key)!r}"
        yield from (f"{owner} gives {key}" for key in sorted(node.output_spec().trait_get()))
    for built in (workflows.init_first_level_wf(MODEL), workflows.init_group_wf()):
        for end in ("inputnode", "outputnode"):
            fields = sorted(built.get_node(end).inputs.trait_get())
            yield from (f"{built.name}.{end}: {field}" for field in fields)


def flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, parser in commands.items():
        owner = f"command {name}"
        yield owner
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [f"argument {positional.index(action) + 1}"]:
                yield f"{owner}: {flag}"
                yield f"{owner}: {flag} takes {action.nargs or 'the usual'}"
                yield from (f"{owner}: {flag} may be {choice}" for choice in action.choices or ())
                if action.required:
                    yield f"{owner}: {flag}{REQUIRED}"
                elif action.default is not None:
                    yield f"{owner}: {flag} = {action.default!r}"


def model_keys(owner="model file", spec=ModelSpec):
    yield owner
    for key, field in spec.model_fields.items():
        yield f"{owner}: {key}"
        kinds = (field.annotation, *getattr(field.annotation, "__args__", ()))
        sections = [kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, Spec)]
        if sections:
            yield from model_keys(f"[{key}]", sections[0])
        elif field.is_required():
            yield f"{owner}: {key}{REQUIRED}"
        else:
            yield f"{owner}: {key} = {field.default!r}"
        for choices in re.findall(r"Literal\[(.*?)\]", str(field.annotation)):
            yield from (f"{owner}: {key} may be {choice}" for choice in choices.split(", "))


def output_names(folder):
    """Analyse two simulated animals with two sessions each, as voxels and as regions."""
    study = fusiglm.simulate_study(folder / "study", n_subjects=2, n_frames=200, shape=(8, 10))
    rows = [
        {
            "subject": path.name[4:6],
            "session": "a" if "run-01" in path.name else "b",
            "task": "whisker",
            "run": "1",
            "recording": path,
            "events": str(path).replace("pwd.nii.gz", "events.tsv"),
        }
        for path in sorted(study.path.glob("sub-*/fusi/*pwd.nii.gz"))
    ]
    pd.DataFrame(rows).to_csv(folder / "runs.tsv", sep="\t", index=False)
    labels = str(study.path / "derivatives" / "truth_dseg.nii.gz")
    for kind, inputs in (("voxels", {}), ("regions", {"regions": labels})):
        out = folder / kind
        workflows.run_study(folder / "runs.tsv", out, MODEL | {"inputs": inputs}, nprocs=1)
        for path in sorted(out.rglob("*.*")):
            name = path.relative_to(out).as_posix()
            if not re.search(r"^\.fusiglm|sub-02|ses-b", name):
                yield f"output of {kind}: {name}"


def facts(folder):
    parts = (python_names(), fitted_attributes(), nodes(), flags(), model_keys())
    return list(dict.fromkeys(fact for part in (*parts, output_names(folder)) for fact in part))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    known = set(RELEASED.read_text().splitlines()) if RELEASED.exists() else set()
    with tempfile.TemporaryDirectory() as name:
        print(*(fact for fact in facts(Path(name)) if fact not in known), sep="\n")
