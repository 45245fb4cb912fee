"""A study's tables of signals: with times, several per run, and BIDS's continuous recordings."""

import gzip
from pathlib import Path

import numpy as np
import pytest

import fusiglm

import support
from small_study import TIMES, analyse, bids, design, foreseen, put, stem, table
from support import one, ran, read_tsv, save_table

pytestmark = pytest.mark.usefixtures("empty_folder")
FAST = np.arange(-5, 130, 0.02)


def wave(times):
    return np.sin(2 * np.pi * 0.11 * times)


def continuous(path, columns, start=-5, sidecar=None):
    text = "".join("\t".join(map(str, row)) + "\n" for row in zip(*columns.values(), strict=True))
    Path(f"{path}.tsv.gz").write_bytes(gzip.compress(text.encode()))
    put(
        f"{sidecar or path}.json",
        {"SamplingFrequency": 50, "StartTime": start, "Columns": list(columns)},
    )


def test_physio_and_stim_join_the_confounds_and_count_from_the_onsets_zero():
    bids()
    put("s/task-x_pwd.json", {"RepetitionTime": 0.5, "DelayAfterTrigger": 2})
    continuous(f"{stem('01')}_recording-wheel_physio", {"speed": wave(FAST), "trigger": FAST * 0})
    continuous(f"{stem('01')}_recording-heart_physio", {"cardiac": FAST, "trigger": FAST * 0})
    continuous("s/task-x_stim", {"light": wave(2 * FAST)})
    save_table(f"{stem('01')}_desc-confounds_timeseries.tsv", {"motion": np.cos(TIMES)})
    analyse(first={"confounds": ["*", "speed"], "regressors": "light"})
    assert [name for name in design() if not name.startswith(("cos", "before"))] == [
        "a", "light", "motion", "speed", "constant"
    ]  # fmt: skip
    np.testing.assert_allclose(design()["speed"], wave(TIMES + 2), atol=0.002)
    assert "recording-heart_physio.tsv.gz" in Path("out/report.html").read_text("utf-8")
    assert "'cardiac'" in support.fusiglm("init", "s").text


def test_an_inherited_sidecar_is_part_of_the_input():
    bids()
    continuous(f"{stem('01')}_physio", {"speed": wave(FAST)}, sidecar="s/physio")
    analyse(first={"confounds": "speed"})
    put("s/physio.json", {"SamplingFrequency": 50, "StartTime": -4, "Columns": ["speed"]})
    assert "physio.json" in support.fusiglm("verify", "out").text
    analyse(first={"confounds": "speed"})
    assert ran("out", "BuildDesign")
    np.testing.assert_allclose(design()["speed"], wave(TIMES - 1), atol=0.02)


def test_a_recording_that_the_model_does_not_name_is_not_read():
    bids()
    put(f"{stem('01')}_physio.tsv.gz", "")
    assert analyse().effects == {"sub-01_task-x_contrast-a": 5}


@pytest.mark.parametrize(
    ("sidecar", "cause"),
    [
        ({"Columns": ["speed"], "SamplingFrequency": 50}, "must give Columns"),
        (
            {"Columns": ["speed", "other"], "SamplingFrequency": 50, "StartTime": 0},
            "as its sidecar says",
        ),
        (
            {"Columns": ["speed"], "SamplingFrequency": 100, "StartTime": 0},
            "runs from 0 to 67.49 s",
        ),
    ],
)
def test_a_sidecar_that_does_not_fit(sidecar, cause):
    bids()
    continuous(f"{stem('01')}_physio", {"speed": wave(FAST)})
    put(f"{stem('01')}_physio.json", sidecar)
    with pytest.raises(fusiglm.InputError, match=rf"physio\.tsv\.gz: .*{cause}"):
        foreseen(first={"confounds": "speed"})


def test_several_tables_in_a_table_of_runs_also_censor():
    moving = (FAST > 20.1) & (FAST < 21.2) | (np.abs(FAST - 50.3) < 0.01)
    save_table("video.tsv", {"Time (s)": FAST, "pupil": wave(FAST), "moving": moving})
    save_table("motion.tsv", {"motion": np.cos(TIMES)})
    first = {"confounds": ["pupil", "mot*"], "censor_columns": "moving", "hrf_model": "auto"}
    assert analyse(table(["m"], confounds="video.tsv; motion.tsv"), first).effects == {
        "sub-m_contrast-a": 5
    }
    np.testing.assert_allclose(design()["pupil"], wave(TIMES), atol=0.002)
    censored = read_tsv(one("out/sub-m", "*censored*"))["censored"]
    assert TIMES[censored == 1].tolist() == [20, 20.5, 21, 50]
    save_table("motion.tsv", {"pupil": np.cos(TIMES), "motion": TIMES})
    with pytest.raises(fusiglm.InputError, match=r"'pupil' is also in 'motion\.tsv'"):
        foreseen("runs.tsv", first)


def test_a_table_that_starts_late_is_refused_with_both_spans():
    save_table("motion.tsv", {"time": TIMES + 20, "motion": wave(TIMES)})
    with pytest.raises(fusiglm.InputError, match=r"motion\.tsv: .*20 to 139\.5 s.*0 to 119\.5 s"):
        foreseen(table(["m"], confounds="motion.tsv"), {"confounds": "motion"})
