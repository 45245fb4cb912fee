"""What Nipype's users expect an interface to take, and what a group must not be given."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from nipype.interfaces.base import Bunch
from traits.api import TraitError

from fusiglm import FusiglmWarning, InputError, interfaces
from fusiglm.interfaces import (
    BuildDesign,
    CombineFixedEffects,
    ComputeContrast,
    FitFirstLevel,
    FitSecondLevel,
    PermutationTest,
    ThresholdMap,
)

import graphs
from graphs import HRF, SUBJECTS
from support import one, read_tsv, save_table, voxels

pytestmark = pytest.mark.usefixtures("project")


def design_of(subject="01", **inputs):
    return BuildDesign(in_file=graphs.files(subject)[0], **inputs).run().outputs.design_file


def fit_of(subject):
    recording, events = graphs.files(subject)
    design = design_of(subject, events_file=events, hrf_model=HRF)
    step = FitFirstLevel(in_file=recording, design_file=design, signal_scaling="percent")
    return step.run().outputs.fit_file


def contrast_of(fit, contrast):
    return ComputeContrast(fit_file=fit, contrast=contrast).run().outputs


def test_help_gives_types_and_choices():
    pages = {
        name: " ".join(getattr(interfaces, name).help(returnhelp=True).split())
        for name in interfaces.__all__
    }
    assert not [name for name, page in pages.items() if "a setting" in page or "(any val" in page]
    assert "method: ('ols' or 'mixed', nipype default value: ols)" in pages["FitSecondLevel"]
    assert "low_cutoff: (a number or 'auto'" in pages["BuildDesign"]


def test_a_list_input_takes_one_file_a_path_or_a_tuple():
    path = Path(graphs.files("01")[1])
    for given in (path, str(path), (path,), [[path]]):
        assert CombineFixedEffects(contrast_files=given).inputs.contrast_files == [str(path)]


def test_a_bunch_gives_the_design_of_the_same_table():
    speed = np.sin(np.arange(240) / 7)
    info = Bunch(
        conditions=["a", "b"],
        onsets=[np.array([5.0, 50.0]), [30]],
        durations=[[4], [6.5]],
        amplitudes=[[1, 2], [1]],
        regressors=[speed],
        regressor_names=["speed"],
        tmod=None,
        pmod=[None, None],
    )
    events = {"onset": [5, 50, 30], "duration": [4, 4, 6.5], "modulation": [1, 2, 1]}
    tables = {
        "events_file": save_table("events.tsv", events | {"trial_type": ["a", "a", "b"]}),
        "confounds_file": save_table("speed.tsv", {"speed": speed}),
    }
    expected = read_tsv(design_of(hrf_model=HRF, **tables))
    found = read_tsv(design_of(hrf_model=HRF, subject_info=[info]))
    assert list(found) == list(expected)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    with pytest.raises(InputError, match="Keep one"):
        design_of(subject_info=info, **tables)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"durations": [[1, 2]]}, "2 durations for the 3 onsets of 'a'"),
        ({"onsets": [1, 2, 3]}, "one list of onsets for each"),
        ({"pmod": [Bunch(name=["x"], param=[[1, 2, 3]], poly=[1])]}, "'pmod'"),
        ({"onsets": [["soon"]]}, "numbers"),
    ],
)
def test_a_bunch_that_cannot_be_modelled_is_refused(change, message):
    info = {"conditions": ["a"], "onsets": [[1, 2, 3]], "durations": [[1]]} | change
    with pytest.raises(TraitError, match=message):
        BuildDesign(subject_info=Bunch(**info))


def test_a_design_without_an_hrf_says_so_unless_that_was_asked_for():
    events = graphs.files("01")[1]
    with pytest.warns(FusiglmWarning, match="no HRF was given"):
        design_of(events_file=events)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FusiglmWarning)
        design_of(events_file=events, hrf_model="none")


def test_contrast_tuples_give_the_maps_of_the_same_expressions_under_their_names():
    fit, rows = fit_of("01"), [(name, "T", [name], [1]) for name in ("left", "right")]
    for given, same, name in [
        (("right > left", "T", ["left", "right"], [-1, 1]), "right - left", "rightOverLeft"),
        (["any", "F", rows], ["left", "right"], "any"),
    ]:
        path = contrast_of(fit, given).zscore_file
        assert Path(path).name == f"sub-01_task-whisker_run-01_contrast-{name}_zscore.nii.gz"
        np.testing.assert_allclose(voxels(path), graphs.estimated("01", same, "zscore"), rtol=1e-5)
    for bad in (rows, ("a", "T", ["left"], [1, 2]), ("a", "T", ["left"], [1], [1, 0])):
        with pytest.raises(TraitError):
            ComputeContrast(contrast=bad)


def test_different_contrasts_have_different_names():
    contrasts = ["left - right", "left + right", "2*left", "left*2", "left/2", [1, 0], [0, 1]]
    recording = graphs.files("01")[0]
    names = {ComputeContrast(fit_file=recording, contrast=each).prefix() for each in contrasts}
    assert len(names) == len(contrasts)


@pytest.mark.parametrize("kind", [FitSecondLevel, PermutationTest])
@pytest.mark.parametrize("ending", ["_contrast.nc", "_stat-effect_statmap.nii.gz"])
def test_a_group_of_unlike_contrasts_or_with_an_animal_twice_is_refused(tiny, kind, ending):
    def path(subject, contrast):
        return one(tiny, f"first/sub-{subject}/*whisker_contrast-{contrast}{ending}")

    left = [path(subject, "left") for subject in SUBJECTS]
    copy = shutil.copy(left[0], f"unnamed{ending}")
    for files, message in [
        ([*left, *(path(subject, "right") for subject in SUBJECTS)], "of the contrast 'right'"),
        ([*left[:2], path("03", "right")], "of the contrast 'right'"),
        ([*left, copy], "counted twice"),
    ]:
        with pytest.raises(InputError, match=message):
            kind(in_files=files).run()
        with pytest.warns(FusiglmWarning, match=message):
            kind(in_files=files, strict=False).run()


def test_two_runs_of_an_animal_are_refused_and_one_contrast_in_two_spellings_is_not():
    spellings = ["left - right", "-right+left", {"left": 1, "right": -1}]
    files = [
        contrast_of(fit_of(subject), text).contrast_file
        for subject, text in zip(SUBJECTS, spellings, strict=True)
    ]
    made = contrast_of(FitSecondLevel(in_files=files).run().outputs.fit_file, "intercept")
    expected = np.mean([graphs.estimated(subject, "left - right") for subject in SUBJECTS], axis=0)
    np.testing.assert_allclose(voxels(made.effect_file), expected, atol=1e-5)
    files[2] = shutil.move(files[2], "sub-1_run-02_contrast.nc")
    with pytest.raises(InputError, match="same subject"):
        FitSecondLevel(in_files=files).run()


def test_files_that_do_not_belong_together_are_named(tiny):
    left, right, other = (
        one(tiny, f"first/sub-{name}_contrast.nc") for name in ("01/*left", "01/*right", "02/*left")
    )
    for files, message in [
        ([left, left], "counted twice"),
        ([left, right], "of the contrast 'right'"),
        ([left, other], "averaged as one animal"),
    ]:
        with pytest.warns(FusiglmWarning, match=message):
            CombineFixedEffects(contrast_files=files).run()
    with pytest.warns(FusiglmWarning, match=r"whose labels differ\. Check events_file"):
        design_of("01", events_file=graphs.files("02")[1], hrf_model=HRF)
    with pytest.warns(FusiglmWarning, match="a map of pvalue, not of effects"):
        FitSecondLevel(
            in_files=sorted(tiny.glob("first/*/*whisker_contrast-left_stat-p*.gz"))
        ).run()


def test_a_threshold_tells_the_permutation_behind_it(tiny):
    files = sorted(tiny.glob("first/*/*left_contrast.nc"))
    mean = contrast_of(FitSecondLevel(in_files=files).run().outputs.fit_file, "intercept")
    permuted = PermutationTest(in_files=files, statistic="tfce").run().outputs.pvalue_file
    made = ThresholdMap(contrast_file=mean.contrast_file, pvalue_file=permuted).run().outputs
    assert json.loads(Path(made.metadata_file).read_text())["Threshold"]["correction"] == "tfce"
    with pytest.raises(InputError, match="no corrected p-values"):
        ThresholdMap(contrast_file=mean.contrast_file, pvalue_file=mean.pvalue_file).run()
