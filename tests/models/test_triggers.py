"""Events from logs of trigger lines, whose true onsets are known."""

import gzip
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import rigs
from rigs import LENGTH, ONSETS
from scipy import io, signal

from fusiglm import FusiglmWarning, InputError, read_triggers

from small_study import put
from support import as_run

pytestmark = pytest.mark.usefixtures("empty_folder")
SAMPLE = 0.005


def read(log, n_frames=240, step=0.5, **options):
    run = as_run(np.ones((n_frames, 2)), step)
    return read_triggers(log, {"a": "a_ttl"}, frames="frame_ttl", recording=run, **options)


def assert_true(events, sample=SAMPLE, length=LENGTH):
    np.testing.assert_allclose(events["onset"], ONSETS, atol=sample, rtol=0)
    np.testing.assert_allclose(events["duration"], length, atol=1.1 * sample, rtol=0)


def without_pulses(log, *numbers):
    pulse = np.cumsum(np.diff(log["frame_ttl"] > 2.5, prepend=False) & (log["frame_ttl"] > 2.5))
    return log.assign(frame_ttl=log["frame_ttl"].where(~np.isin(pulse, numbers), 0))


def test_the_offset_and_the_drift_are_found():
    events = read(rigs.log(drift=3e-4))
    assert_true(events)
    assert events.attrs["offset"] == pytest.approx(4.321, abs=SAMPLE)
    assert events.attrs["drift"] == pytest.approx(3e-4, abs=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_any_log_gives_the_true_onsets_or_an_error(seed):
    random = np.random.default_rng(seed)
    rate, step = random.choice([100, 250, 1000]), random.choice([0.2, 0.4, 1.0])
    n_frames = round(120 / step)
    log = rigs.log(rate, random.uniform(0.5, 30), random.normal(0, 3e-4), n_frames, step)
    lost = random.choice([1, n_frames, *range(2, n_frames, 9)], random.integers(0, 4))
    log = without_pulses(log, *lost)
    for index in random.integers(len(log), size=random.integers(0, 3)):
        log.loc[index : index + 1, "frame_ttl"] = 5.0
    noise = random.choice([0, 0.05, 0.3, 1.5])
    for name in ("frame_ttl", "a_ttl"):
        log[name] = random.choice([-1, 1]) * log[name] + random.normal(
            random.normal(), noise, len(log)
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            events = read(log, n_frames, step)
    except InputError:
        assert noise > 1 or {1, n_frames} & set(lost)
    else:
        assert_true(events, 1.001 / rate)


def test_bounce_a_slow_edge_hum_and_a_glitch():
    log = rigs.log(1000)
    for start in np.flatnonzero(np.diff(log["a_ttl"]) > 0):
        log.loc[[start + 2, start + 4], "a_ttl"] = 0
    log.loc[25_000, "a_ttl"] = 5
    log["a_ttl"] += 0.3 * np.sin(2 * np.pi * 50 * log["time"])
    log["frame_ttl"] = signal.lfilter([0.5], [1, -0.5], log["frame_ttl"])
    with pytest.warns(FusiglmWarning, match="1 pulse.* glitches"):
        assert_true(read(log), 0.002)


def test_a_train_is_one_stimulus_unless_that_is_switched_off():
    assert_true(read(rigs.log(train=4)), length=4.875)
    assert len(read(rigs.log(train=4), merge_gap=0)) == 80


def test_brief_stimuli_in_quick_succession_stay_apart():
    log, onsets = rigs.log(), np.cumsum(np.random.default_rng(0).uniform(0.7, 3, 50))
    since = log["time"].to_numpy()[:, None] - onsets
    log["a_ttl"] = ((since >= 0) & (since < 0.1)).any(axis=1)
    np.testing.assert_allclose(read_triggers(log, {"a": "a_ttl"})["onset"], onsets, atol=SAMPLE)


def test_two_strengths_on_one_line_are_refused():
    log = rigs.log()
    for scale in (0.2, 0.5, 0.7):
        with pytest.raises(InputError, match="'a_ttl' does not keep to two clear levels"):
            read(log.assign(a_ttl=log["a_ttl"] * np.where(log["time"] < 30, scale, 1)))


def test_a_line_that_is_mostly_on_needs_its_polarity():
    log = rigs.log()
    log = log[(log["time"] > 15) & (log["time"] < 97)]
    with pytest.warns(FusiglmWarning, match="taken to rest high"):
        read_triggers(log, {"a": "a_ttl"})
    with pytest.warns(FusiglmWarning, match="is on when the log starts"):
        assert len(read_triggers(log, {"a": "a_ttl"}, polarity={"a_ttl": "high"})) == 4


@pytest.mark.parametrize(("lost", "anchor"), [(1, "last"), (240, "first")])
def test_a_pulse_lost_at_an_end_needs_an_anchor(lost, anchor):
    log = without_pulses(rigs.log(), lost)
    with pytest.raises(InputError, match="has 239 pulses, but the recording has 240 frames"):
        read(log)
    assert_true(read(log, anchor=anchor))


def test_pulses_that_go_on_and_a_pulse_for_each_slice():
    assert_true(read(rigs.log(n_frames=260), anchor="first"))
    assert_true(read(rigs.log(n_frames=720, step=1 / 6)))


@pytest.mark.parametrize("anchor", [None, "first", "last"])
def test_a_pause_that_the_recording_does_not_have_is_named(anchor):
    log = rigs.log()
    log.loc[log["time"] > 60, "time"] += 4
    with pytest.raises(InputError, match=r"After frame 112 the pulses wait 4\.5 s"):
        read(log, anchor=anchor)


def test_a_stall_is_warned_of():
    log = rigs.log()
    log.loc[log["time"] > 60, "time"] += 0.15
    with pytest.warns(FusiglmWarning, match="from a steady clock"):
        read(log)


def test_a_line_that_only_picks_up_another_has_no_events():
    log = rigs.log()
    with pytest.warns(FusiglmWarning, match="only 0.05 high, and may be noise|has no pulse"):
        assert read(log.assign(a_ttl=0.01 * log["frame_ttl"])).empty


def test_an_injection_that_stays_on_and_a_log_of_changes():
    log = rigs.log()
    with pytest.warns(FusiglmWarning, match="taken to rest low"):
        found = read(log.assign(a_ttl=5.0 * (log["time"] > 34.321)))
    assert found["onset"].tolist() == pytest.approx([30], abs=0.01)
    changes = pd.DataFrame({"time": np.ravel([ONSETS, ONSETS + LENGTH], "F"), "a_ttl": [5, 0] * 4})
    with pytest.warns(FusiglmWarning, match="polarity|log starts"):
        assert_true(read_triggers(changes, {"a": "a_ttl"}))


def test_a_wrong_rate_is_named():
    with pytest.warns(FusiglmWarning, match="come at 2 Hz, but the recording's frames at 2.083"):
        np.testing.assert_allclose(read(rigs.log(), step=0.48)["onset"], 0.96 * ONSETS, atol=SAMPLE)
    with pytest.raises(InputError, match="Correct the recording's rate"):
        read(rigs.log(), step=0.25)


@pytest.mark.parametrize("kind", ["ms", "no time", "commas", "words", "mat", "matrix", "stim"])
def test_every_format(kind):
    log, path, options = rigs.log(), "log.csv", {}
    lines = log.drop(columns="time")
    if kind == "ms":
        lines.assign(**{"Time (ms)": np.arange(len(log)) * 5}).to_csv(path, index=False)
    elif kind == "no time":
        lines.to_csv(path, index=False)
        with pytest.raises(InputError, match="no time column"):
            read(path)
        options["rate"] = 200
    elif kind == "commas":
        log.to_csv(path, sep=";", decimal=",", index=False)
    elif kind == "words":
        log.assign(a_ttl=log["a_ttl"] > 0).to_csv(path)
    elif kind == "mat":
        io.savemat(path := "log.mat", {"daq": {**lines.to_dict("list"), "t": log["time"].values}})
    elif kind == "matrix":
        io.savemat("log.mat", {"data": lines.values, "fs": 200})
        return assert_true(
            read_triggers("log.mat", {"a": "data_2"}, rate=200).eval("onset = onset - 4.326"), 0.011
        )
    else:
        with gzip.open(path := "sub-1_stim.tsv.gz", "wt") as file:
            lines.to_csv(file, sep="\t", index=False, header=False)
        about = {"Columns": list(lines), "SamplingFrequency": 200, "StartTime": -4}
        put("sub-1_stim.json", json.dumps(about))
    return assert_true(read(path, **options))


def test_milliseconds_that_do_not_say_so_are_refused():
    log = rigs.log()
    with pytest.raises(InputError, match="as in time_ms"):
        read_triggers(log.assign(time=np.arange(len(log)) * 5), {"a": "a_ttl"})
