"""Every public docstring agrees with its signature, and its examples print what they show."""

import dataclasses
import doctest
import inspect
import re

import pandas as pd
import pytest

import fusiglm
from fusiglm import plotting, workflows

ENTRY_POINTS = [
    "FirstLevelModel",
    "SecondLevelModel",
    "apply_transform",
    "average_time_courses",
    "build_template",
    "correct_motion",
    "estimate_confounds",
    "estimate_connectivity",
    "estimate_transform",
    "load_map",
    "load_recording",
    "make_first_level_design_matrix",
    "make_second_level_design_matrix",
    "pool_hrfs",
    "read_triggers",
    "save_map",
    "simulate_run",
    "simulate_study",
    "threshold_map",
    "workflows.init_first_level_wf",
    "workflows.init_group_wf",
    "workflows.init_study_wf",
    "workflows.run_study",
    "workflows.run_workflow",
]


def is_ours(member):
    function = member.fget if isinstance(member, property) else member
    return str(getattr(function, "__module__", "")).startswith("fusiglm") and callable(function)


def public_objects():
    """Yield each public name with its object, and the methods and properties of the classes."""
    for prefix, module in (("", fusiglm), ("plotting.", plotting), ("workflows.", workflows)):
        for name in module.__all__:
            value = getattr(module, name)
            yield prefix + name, value
            for key, member in inspect.getmembers(value, is_ours) if inspect.isclass(value) else ():
                if not key.startswith("_"):
                    yield f"{prefix}{name}.{key}", member


PUBLIC = dict(public_objects())
CALLABLES = [name for name, value in PUBLIC.items() if callable(value)]
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isroutine(value)]
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def sections(value):
    """Return the text under each numpydoc heading."""
    parts = re.split(r"^(\S.*)\n-{3,}\n", inspect.cleandoc(value.__doc__ or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(value, heading):
    """Return whether each name under a heading has both a type and a description."""
    found = {}
    for line, below in re.findall(
        r"^(\S.*)((?:\n +\S.*)*)", sections(value).get(heading, ""), re.M
    ):
        names, _, kind = line.partition(" : ")
        for name in names.split(","):
            found[name.strip(" *")] = bool(below and (kind or name.startswith("*")))
    return found


def parameters(value):
    if inspect.isclass(value) and not is_ours(value.__init__):
        return []
    return [name for name in inspect.signature(value).parameters if name != "self"]


def test_the_parser_tells_complete_entries_from_bare_ones():
    def function():
        """Do something.

        Parameters
        ----------
        a, b : int
            Both have a type
            and a description.
        untyped
            It has no type.
        undescribed : float
        **settings
            Keywords need no type.

        Returns
        -------
        c : int
            It is no parameter.
        """

    expected = {"a": True, "b": True, "untyped": False, "undescribed": False, "settings": True}
    assert entries(function, "Parameters") == expected


def test_every_public_name_has_a_docstring():
    assert {"FirstLevelModel.fit", "Contrast.from_estimate", "OLSModel.df_resid"} <= set(PUBLIC)
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []


@pytest.mark.parametrize("name", CALLABLES)
def test_the_documented_parameters_are_those_of_the_signature(name):
    value = PUBLIC[name]
    # A dataclass's parameters are its fields, which users read rather than give.
    documented = entries(value, "Attributes" if dataclasses.is_dataclass(value) else "Parameters")
    assert set(documented) == set(parameters(value))
    assert [key for key, is_complete in documented.items() if not is_complete] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_a_returns_section_if_it_returns_something(name):
    returns = inspect.signature(PUBLIC[name]).return_annotation not in (None, "None")
    assert bool(sections(PUBLIC[name]).get("Returns", "").strip()) == returns


def test_the_estimators_document_their_fitted_attributes():
    events = pd.DataFrame({"onset": [5, 25], "duration": 5})
    runs = [fusiglm.simulate_run(events, {}, n_frames=120, shape=(2, 2), seed=n) for n in range(3)]
    models = [fusiglm.FirstLevelModel("spm").fit(run, events) for run in runs]
    for model in (models[0], fusiglm.SecondLevelModel().fit(models, "event")):
        fitted = [name for name in vars(model) if name.endswith("_")]
        assert entries(type(model), "Attributes") == dict.fromkeys(fitted, True)


def test_the_main_entry_points_have_examples():
    assert [name for name in ENTRY_POINTS if name not in WITH_EXAMPLES] == []


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_prints_what_it_shows(name):
    # The namespace starts empty, so an example must make its own imports.
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    result = runner.run(test, out=report.append)
    assert not result.failed, "".join(report)
    assert not any(example.options.get(doctest.SKIP) for example in test.examples)
    assert any(example.want for example in test.examples)
