"""The progress bar's estimate against a clock that the test moves."""

import os
import pty
import re
import subprocess
from contextlib import suppress
from types import SimpleNamespace

import pytest

from fusiglm.cli.progress import described
from fusiglm.engine.forecast import Forecast

from support import COMMAND


class Node:
    def __init__(self, name, kind, *, light=False, n_procs=1):
        self.name, self.n_procs = name, n_procs
        self.interface = type(kind, (), {"light": light})()


def test_the_time_left_follows_from_the_finished_steps_of_each_kind():
    now = SimpleNamespace(seconds=0.0)
    forecast = Forecast(lambda: now.seconds)
    fits = [Node(f"fit{n}", "Fit") for n in range(10)]
    figures = [Node(f"figure{n}", "Draw", light=True) for n in range(10)]
    assert described(forecast.status()) == "Checking the inputs"
    forecast.expect([*fits, *figures], 2)
    forecast.started(fits[0])
    forecast.started(figures[0])
    now.seconds = 4
    forecast.finished(figures[0])
    assert described(forecast.status()) == "1 of 20 steps: fit0"
    forecast.started(fits[1])
    now.seconds = 60
    forecast.finished(fits[0])
    assert forecast.status().seconds_left == (9 * 60 + 9 * 4 - 56) / 2
    assert described(forecast.status()) == "2 of 20 steps, about 4 min left: fit1"


@pytest.mark.long
def test_a_terminal_is_shown_the_running_step(reference, tmp_path):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "run", reference.study, tmp_path / "out", "--model", reference.model]
    options = {
        "stdout": subprocess.DEVNULL,
        "stderr": theirs,
        "env": os.environ | {"TERM": "xterm"},
    }
    with subprocess.Popen([*command, "--nprocs", "1"], **options) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # Reading fails once the command has closed the terminal.
            while part := os.read(ours, 4096):
                shown += part
    os.close(ours)
    assert process.returncode == 0
    assert re.search(rb"\d+ of \d+ steps, about \d+ s left: sub-0\d_task-whisker", shown)
