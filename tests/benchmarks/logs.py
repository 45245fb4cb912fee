"""A long log against pandas, and scans against confusius's reading of them."""

import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import confusius
import numpy as np
import pandas as pd
import rigs

import fusiglm
from fusiglm.io.images.labelled import recording_of
from fusiglm.io.images.recordings import open_recording
from fusiglm.io.tables.tables import read_table

from harness import agreement, extra_memory, interleave, row
from support import as_run


def long_log():
    log = rigs.log(1000, n_frames=2400, onsets=np.arange(20, 1180, 40.0))
    log = log.assign(b_ttl=np.roll(log["a_ttl"], 15_000), c_ttl=np.roll(log["a_ttl"], 25_000))
    log.iloc[:, 1:] += np.random.default_rng(0).normal(0, 0.02, (len(log), 4))
    log.round(3).to_csv("log.csv", index=False)
    lines, run = {name: f"{name}_ttl" for name in "abc"}, as_run(np.ones((2400, 2)))
    # Only the last table is kept, so with two in turn each is parsed anew.
    shutil.copy("log.csv", "copy.csv")
    tasks = {
        "pandas": lambda: pd.read_csv("log.csv"),
        "table": lambda: read_table("copy.csv").numbers("time"),
        "events": lambda: fusiglm.read_triggers(
            "log.csv", lines, frames="frame_ttl", recording=run
        ),
    }
    seconds, found = interleave(tasks, 5)
    assert len(found["events"]) == 87
    for name, work in (
        ("table", "1.2 million rows of 5 numbers"),
        ("events", "Its events and clock"),
    ):
        ratio = seconds[name] / seconds["pandas"]
        row(
            f"{work}, over pandas's reading",
            f"{ratio:.1f}x ({seconds[name]:.2f} s)",
            "3x",
            ratio <= 3,
        )
    tasks["table"]()
    size = Path("log.csv").stat().st_size / 1e6
    row(
        "Its memory",
        f"{extra_memory(tasks['events']):.0f} MB, for a file of {size:.0f} MB",
        "",
        None,
    )


def scans():
    for name, (write, *content) in rigs.scan_cases().items():
        path = write(f"{len(name)}{name[0]}{len(content[2])}.scan", *content)
        theirs = rigs.as_read(recording_of(confusius.load(path).compute(), name))
        agreement(
            f"A scan of version {name}",
            np.abs(rigs.as_read(open_recording(path)) - theirs).max(),
            1e-5,
        )


def main():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        long_log()
        scans()
