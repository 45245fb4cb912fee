"""Several runs and analyses in one output folder."""

import shutil
from pathlib import Path

import pytest

import fusiglm
from fusiglm import InputError
from fusiglm.engine.versions import versions
from fusiglm.workflows import init_group_wf, run_study

import graphs
import support
from graphs import MODEL, SUBJECTS, classic, contents, first_level, ours, texts, with_settings
from support import one, out_of_date, record

pytestmark = pytest.mark.usefixtures("project")
LEFT = MODEL | {"contrasts": {"left": "left"}}


@pytest.fixture
def first(tiny, project):
    """`out` after the first level of the study."""
    shutil.copytree(tiny / "first_work", "out_work")
    study(level="first")
    return contents("out")


def study(model=MODEL, path="s", **options):
    return run_study(path, "out", model, nprocs=1, **options)


def group(contrast, **options):
    workflow = init_group_wf(**options)
    paths = Path("out").absolute().glob(f"*/*{contrast}_contrast.nc")
    workflow.inputs.inputnode.contrast_files = sorted(map(str, paths))
    return workflow


def verified():
    done = support.fusiglm("verify", "out")
    assert done.status == 0, done.text
    return done.text


def folders(names):
    return sorted({name.partition("/")[0] for name in names if name[0] != "."})


@pytest.mark.parametrize("naming", [lambda s: {"subject": s, "name": f"sub{s}"}, lambda s: {}])
def test_a_loop_over_subjects_keeps_them_all(naming):
    for subject in SUBJECTS:
        result = ours(first_level(subject, LEFT, **naming(subject)))
        assert (result.removed, result.out_of_date, texts(result)) == ([], {}, "")
    assert folders(contents("out")) == ["sub-01", "sub-02", "sub-03"]
    assert all(
        f"sub {subject}, run 01" in Path("out/report.html").read_text() for subject in SUBJECTS
    )
    one("out", "sub-01/*design.tsv").write_text("edited")
    assert "changed output" in support.fusiglm("verify", "out").text


def test_a_workflow_removes_only_its_own_subjects_dropped_contrast_and_marks_the_others():
    for subject in ("01", "02"):
        ours(first_level(subject))
    before, changed = (
        contents("out"),
        with_settings(noise_model="ols") | {"contrasts": {"left": "left"}},
    )
    foreseen = ours(first_level("02", changed), dry_run=True).removed
    result = ours(first_level("02", changed))
    gone = sorted(before.keys() - contents("out").keys())
    assert gone == result.removed == foreseen
    assert gone == sorted(n for n in before if n.startswith("sub-02") and "right" in n)
    assert folders(result.out_of_date) == ["sub-01"]
    assert "sub-01/sub-01_run-01_design.tsv" not in result.out_of_date


def test_a_group_workflow_leaves_its_inputs_and_goes_out_of_date_with_them(first):
    ours(group("left"))
    both = contents("out")
    assert first.items() < both.items()
    assert Path("out/model.toml").exists()
    verified()
    assert support.fusiglm("rerun", "out", "again").text.endswith("identical.\n")
    # The study no longer asks for the contrast, but the group was made of its files.
    study(MODEL | {"contrasts": {"right": "right"}}, level="first")
    assert len(list(Path("out").glob("*/*left*"))) == 3
    assert folders(out_of_date("out")) == ["group", "sub-01", "sub-02", "sub-03"]
    assert "results that are out of date" in texts(ours(group("left")))


def test_two_groups_that_want_the_same_names_are_both_kept(first):
    ours(group("left"))
    left = {name: data for name, data in contents("out").items() if name.startswith("group")}
    assert "variants 'other'" in texts(ours(group("right", name="other")))
    assert left.items() <= contents("out").items()
    right = Path("out/group/variant-other_test-mean_stat-z_statmap.nii.gz").read_bytes()
    # Under the same name it replaces, as a changed analysis does, but the first is set aside.
    for _ in range(2):
        ours(group("right"))
        assert Path("out/group/test-mean_stat-z_statmap.nii.gz").read_bytes() == right
        assert all(contents("out")[f"earlier/{name}"] == data for name, data in left.items())
    verified()


@pytest.mark.parametrize("change", ["model", "version", "events"])
def test_one_subjects_run_leaves_the_others_and_marks_what_is_out_of_date(
    first, monkeypatch, change
):
    study()
    before, model, events = contents("out"), MODEL, Path(graphs.files("03")[1])
    text = events.read_text()
    with monkeypatch.context() as patch:
        if change == "model":
            model = with_settings(hrf_model="spm") | {"contrasts": {"left": "left"}}
        elif change == "version":
            patch.setitem(versions(), "numpy", "0.0")
        else:
            events.write_text(text.replace("8.0\t", "7.0\t", 1))
        result = study(model, participants=["01"])
    others = {name: data for name, data in before.items() if not name.startswith("sub-01")}
    assert others.items() <= contents("out").items()
    stale = ["group", "sub-03"] if change == "events" else ["group", "sub-02", "sub-03"]
    assert folders(result.out_of_date) == folders(out_of_date("out")) == stale
    assert "out of date, and are not shown" in Path("out/report.html").read_text()
    assert "outputs are out of date" in verified()
    assert record("out")["kept"][0]["model"]["first_level"]["hrf_model"] == graphs.HRF
    # Undoing the change makes them current again, without running them.
    events.write_text(text)
    assert study(participants=["01"]).out_of_date == {}
    assert contents("out") == before


def test_the_summary_and_the_dry_run_list_what_is_removed(first):
    Path("model.toml").write_text(Path("out/model.toml").read_text().replace('right = "right"', ""))
    words, names = ("run", "s", "out", "--model", "model.toml"), [n for n in first if "right" in n]
    foreseen = support.fusiglm(*words, "--dry-run").text.splitlines()
    assert contents("out") == first
    assert [line[13:] for line in foreseen if line.startswith("would remove")] == sorted(names)
    done = support.fusiglm(*words).text.splitlines()
    assert [line[12:] for line in done if line.startswith("removed")] == sorted(names)


def test_an_edited_file_is_set_aside_with_a_warning(first):
    table = one("out", "sub-01/*left_clusters.tsv")
    for note in ("my notes\n", "more notes\n"):
        for path in (table, Path("out/model.toml"), Path("out/report.html")):
            path.write_text(path.read_text() + f"\n# {note}")
        assert texts(study(level="first")).count("had been edited") == 3
    assert first.items() <= contents("out").items()
    kept = [path.read_text().splitlines()[-1] for path in Path("out/edited").rglob("*.*")]
    assert sorted(kept) == ["# more notes"] * 3 + ["# my notes"] * 3


def test_the_published_model_file_can_be_edited_and_run_in_place(first):
    path = Path("out/model.toml")
    path.write_text(text := "# mine\n" + path.read_text().replace('"ar1"', '"ar2"'))
    for _ in range(2):
        study(path, participants=["01"])
        assert path.read_text() == text
    verified()
    study(level="first")
    assert Path("out/edited/model.toml").read_text() == text


def test_another_task_is_another_analysis(first):
    for source in graphs.files("01"):
        shutil.copy(source, source.replace("whisker", "paw"))
    result = study(with_settings(noise_model="ar2") | {"inputs": {"task": "paw"}})
    assert (result.removed, result.out_of_date) == ([], {})
    assert first.items() < contents("out").items()


def test_another_study_is_refused_before_it_runs_and_a_moved_one_is_not(first):
    fusiglm.simulate_study("other", n_subjects=2, n_runs=1, shape=(8, 10), n_frames=200, seed=5)
    with pytest.raises(InputError, match="results of another study"):
        study(path="other", work_dir="unused")
    assert not list(Path("unused").rglob("*.nc"))
    Path("s").rename("moved")
    assert study(path="moved", level="first").out_of_date == {}
    assert contents("out") == first


def test_an_output_that_is_also_an_input_is_not_replaced(first):
    mask = one("out", "sub-01/*rsquared*.gz")
    with pytest.raises(InputError, match="are inputs"):
        study(MODEL | {"inputs": {"mask": str(mask)}})


def test_rerun_does_not_replace_another_analysis(first):
    run_study("s", "other", with_settings(noise_model="ols"), participants=["01"], nprocs=1)
    done = support.fusiglm("rerun", "other", "out")
    assert (done.status, "holds another analysis" in done.text) == (2, True)
    assert contents("out") == first
    for _ in range(2):
        assert support.fusiglm("rerun", "other", "again").status == 0


def test_files_whose_record_is_lost_are_kept_and_marked(first):
    Path("out/provenance.json").unlink()
    assert folders(study(participants=["01"]).out_of_date) == ["sub-02", "sub-03"]
    assert contents("out") == first


@pytest.mark.parametrize("folder", ["out", "elsewhere"])
def test_a_sink_replaces_only_what_it_left_and_removes_nothing(folder):
    ours(classic(folder, ["01", "02"]))
    mine, other = sorted(Path(folder).glob("maps/*/*.gz"))
    before = mine.read_bytes()
    assert not texts(ours(classic(folder, ["01", "02"], "ar2")))
    assert mine.read_bytes() != before
    with mine.open("ab") as file:
        file.write(b"my notes")
    result = ours(classic(folder, ["01"]))
    assert mine.read_bytes() == before
    assert (mine.parent / "edited" / mine.name).read_bytes().endswith(b"my notes")
    assert [Path(name).name for name in result.out_of_date] == [other.name]
    assert "another analysis's result" in texts(ours(classic(folder, ["01"], "ar3", name="b")))
    assert mine.read_bytes() == before


def test_files_sunk_under_one_name_each_get_their_own():
    renaming = [(r"sub-\d+_", "")]
    for _ in range(2):
        workflow = classic(parameterization=False, regexp_substitutions=renaming)
        assert "several files would be sunk" in texts(ours(workflow))
        paths = sorted(Path("out/maps").iterdir())
        assert [path.name.split("_effect_")[1] for path in paths] == [
            f"subject_{subject}_sink.nii.gz" for subject in SUBJECTS
        ]
        verified()
    assert support.voxels(paths[1]) == pytest.approx(graphs.estimated("02"), rel=1e-5)


def test_a_sink_keeps_the_result_of_other_data_under_the_same_name():
    settings = {"parameterization": False, "regexp_substitutions": [(r"sub-\d+_", "")]}
    ours(classic(subjects=["01"], **settings))
    first = one("out", "maps/*.gz").read_bytes()
    assert "a result of other data" in texts(ours(classic(subjects=["02"], **settings)))
    assert (
        one("out", "maps/earlier/*.gz").read_bytes()
        == first
        != one("out", "maps/*.gz").read_bytes()
    )
