"""The manual's code runs, and its reference tables are those of the code."""

import json
import re
import shlex
import shutil
import tomllib
from functools import partial
from pathlib import Path

import pytest

import fusiglm
from fusiglm import interfaces
from fusiglm.cli import demo
from fusiglm.cli.main import build_parser
from fusiglm.core import limits
from fusiglm.io.studies.model_file import load_model
from fusiglm.specs import model

import support
from claims import check_methods

PAGES = [support.ROOT / "README.md", *sorted((support.ROOT / "docs").glob("*.md"))]
TUTORIAL = support.ROOT / "docs" / "tutorial.md"
SECTIONS = {
    "inputs": model.InputsSection,
    "recordings": model.RecordingsSpec,
    "triggers": model.TriggersSpec,
    "first_level": model.FirstLevelSection,
    "time_courses": model.CourseSpec,
    "connectivity": model.ConnectivitySpec,
    "fixed_effects": model.FixedEffectsSection,
    "group": model.GroupSection,
    "inference": model.InferenceSection,
    "outputs": model.OutputsSection,
}


def shown(value):
    if value is None:
        return ""
    if isinstance(value, dict):
        return (
            "`{ " + ", ".join(f"{key} = {json.dumps(item)}" for key, item in value.items()) + " }`"
        )
    return f"`{json.dumps(value)}`"


def key_rows(section):
    return [
        f"| `{name}` | {'required' if field.is_required() else shown(field.default)} | "
        f"{field.description} |"
        for name, field in section.model_fields.items()
    ]


def traits_of(name):
    """Yield each of a node's traits as its direction, name, default and meaning."""
    node = getattr(interfaces, name)
    for kind, spec in (("in", node.input_spec()), ("out", node.output_spec())):
        traits = spec.traits(transient=None)
        for key in sorted(traits, key=lambda k: (not traits[k].mandatory, "file" not in k, k)):
            default = shown(getattr(spec, key)) if traits[key].usedefault else ""
            yield kind, key, "required" if traits[key].mandatory else default, traits[key].desc


def node_rows(name):
    """Return a node's table. What the model file or an earlier node explains is only named."""
    order = re.findall(r"^## `(\w+)`", page("nodes.md"), re.M)
    earlier = {row: other for other in order[: order.index(name)][::-1] for row in traits_of(other)}
    keys = {
        (key, field.description): "" if field.is_required() else shown(field.default)
        for section in SECTIONS.values()
        for key, field in section.model_fields.items()
    }
    rows = []
    for direction in ("in", "out"):
        shared = {}
        for row in traits_of(name):
            kind, key, default, meaning = row
            if kind != direction:
                continue
            if (key, meaning) in keys:
                differs = default != keys[key, meaning]
                named = f"`{key}` (here {default or 'unset'})" if differs else f"`{key}`"
                shared.setdefault("Settings", []).append(named)
            elif row in earlier and default != "required":
                shared.setdefault(f"As in {earlier[row]}", []).append(f"`{key}`")
            else:
                rows.append(f"| {kind} | `{key}` | {default} | {meaning} |")
        rows += [f"| {direction} | {how} | | {', '.join(own)} |" for how, own in shared.items()]
    return rows


def page(name):
    return (support.ROOT / "docs" / name).read_text(encoding="utf-8")


def rows_under(text, heading):
    section = text.split(f"{heading}\n")[1].split("\n#")[0]
    return [line for line in section.splitlines() if line.startswith("|")][2:]


@pytest.mark.parametrize("name", SECTIONS)
def test_the_model_reference_is_the_specs(name):
    assert rows_under(page("model-file.md"), f"## `[{name}]`") == key_rows(SECTIONS[name])


@pytest.mark.parametrize("name", interfaces.__all__)
def test_the_node_reference_is_the_traits(name):
    assert rows_under(page("nodes.md"), f"## `{name}`") == node_rows(name)


def test_every_public_name_and_limit_is_documented():
    assert [name for name in fusiglm.__all__ if f"`{name}" not in page("python.md")] == []
    for limit in (
        limits.TABLE_CELLS,
        limits.EXPRESSION_LENGTH,
        limits.REGRESSORS,
        limits.DENSE_FRAMES,
        limits.FRAMES,
    ):
        assert f"{limit:,}" in page("formats.md")


def run_command(line):
    words = shlex.split(line, comments=True)[1:]
    words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
    if {"SLURM", "convert"} & set(words):
        build_parser().parse_args(words)
        return
    done = support.fusiglm(*words)
    assert done.status == 0, done.text
    if target:
        Path(target).write_text(done.text)


@pytest.fixture(scope="module")
def small_demo(tmp_path_factory):
    """A folder in which `fusiglm demo demo` has run, on a smaller study."""
    folder = tmp_path_factory.mktemp("manual")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            demo,
            "simulate_study",
            partial(fusiglm.simulate_study, n_subjects=3, n_frames=300, shape=(20, 22)),
        )
        patch.chdir(folder)
        run_command("fusiglm demo demo")
        yield folder


def run_page(path):
    """Run a page's code in the current folder, and return the names that it has defined."""
    text, names = path.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(compile(code, path.name, "exec"), names)
        elif language == "toml":
            load_model(tomllib.loads(code))
            if code.startswith("# model.toml"):
                Path("model.toml").write_text(code)
        elif language == "sh":
            for line in (line for line in code.splitlines() if line.startswith("fusiglm ")):
                run_command(line)
    return names


@pytest.mark.parametrize("path", [p for p in PAGES if p != TUTORIAL], ids=lambda path: path.name)
def test_a_pages_code_runs(path, small_demo):
    run_page(path)
    shutil.rmtree("results", ignore_errors=True)


@pytest.mark.long
def test_the_tutorial_finds_its_simulated_truth(empty_folder):
    table = run_page(TUTORIAL)["table"].set_index("region")
    assert 0 < table.ci_low["barrel"] < 5 < table.ci_high["barrel"]
    assert table.ci_low["visual"] < 0 < table.ci_high["visual"]
    assert "These data are simulated" in Path("results/report.html").read_text("utf-8")
    check_methods("results")


def anchors(path):
    prose = re.sub(r"```.*?```", "", path.read_text(encoding="utf-8"), flags=re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_a_pages_links_resolve(path):
    links = re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", path.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = path.parent / name if name else path
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
