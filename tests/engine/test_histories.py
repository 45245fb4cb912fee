"""Random histories of edits and runs in one output folder, checked against fresh runs."""

import hashlib
import itertools
import random
import shutil
from pathlib import Path

import pytest

from fusiglm import InputError
from fusiglm.workflows import init_group_wf, run_study

import graphs
from graphs import SUBJECTS, contents, ours
from support import fusiglm, out_of_date, record

CONTRASTS = {"left": "left", "right": "right", "diff": "left - right"}


class History:
    def __init__(self, seed):
        self.chance, self.log = random.Random(seed), []
        self.noise_model, self.contrasts, self.subjects = "ar1", ["left"], list(SUBJECTS)
        self.notes = {}  # what the user has written, and in which file
        self.fresh_folders = (f"fresh{number}" for number in itertools.count())
        self.group_inputs = None

    @property
    def model(self):
        model = graphs.with_settings(noise_model=self.noise_model)
        return model | {"contrasts": {name: CONTRASTS[name] for name in self.contrasts}}

    def change_model(self):
        self.noise_model = self.chance.choice(["ar1", "ar2"])

    def change_contrasts(self):
        self.contrasts = self.chance.sample(sorted(CONTRASTS), self.chance.randint(1, 2))

    def change_events(self):
        path = Path(graphs.files(self.chance.choice(self.subjects))[1])
        old, new = ("8.0\t", "7.0\t") if "7.0\t" not in path.read_text() else ("7.0\t", "8.0\t")
        path.write_text(path.read_text().replace(old, new, 1))

    def change_subjects(self):
        if "03" in self.subjects:
            shutil.move("s/sub-03", "away")
        else:
            shutil.move("away", "s/sub-03")
        self.subjects = SUBJECTS[: 5 - len(self.subjects)]

    def write_notes(self):
        if tables := sorted(Path("out").glob("[sg]*/*clusters.tsv")):
            path, note = self.chance.choice(tables), f"note {len(self.log)}.\n".encode()
            path.write_bytes(path.read_bytes() + note)
            self.notes[note] = path

    # Each run returns the start of the names within its scope.
    def run_all(self):
        return self.study(), ("sub-", "group/task")

    def run_first_level(self):
        return self.study(level="first"), ("sub-",)

    def run_subject(self):
        subject = self.chance.choice(self.subjects)
        return self.study(participants=[subject]), (f"sub-{subject}",)

    def run_group_level(self):
        try:
            return self.study(level="group"), ("group/task",)
        except InputError as error:
            assert "is missing, or older" in str(error)
            return None, ()

    def run_second_workflow(self):
        paths = sorted(map(str, Path("out").absolute().glob("sub-*/*left_contrast.nc")))
        if len(paths) < 2:
            return None, ()
        self.group_inputs = paths
        return ours(self.second()), ("group/test",)

    def study(self, **options):
        return run_study("s", "out", self.model, nprocs=1, **options)

    def second(self):
        workflow = init_group_wf()
        workflow.inputs.inputnode.contrast_files = self.group_inputs
        return workflow

    def fresh(self, model, with_second):
        folder = next(self.fresh_folders)
        # Its cache is not that of the folder under test.
        run_study("s", folder, model, work_dir="fresh_work", nprocs=1)
        if with_second:
            ours(self.second(), f"{folder}_second", work_dir="fresh_work")
        return contents(folder) | contents(f"{folder}_second")

    def check(self, before, result, scope):
        now, content = contents("out"), record("out")
        edited = {path.relative_to("out").as_posix() for path in self.notes.values()}
        for name, data in before.items():
            if not name.startswith(scope):
                assert now.get(name) == data, name
            assert name in now or name in result.removed or f"earlier/{name}" in now, name
        assert all(any(note in data for data in now.values()) for note in self.notes)
        stale, parts = out_of_date("out"), [content, *content["kept"]]
        listed = {name: file for part in parts for name, file in part["outputs"].items()}
        current = [n for n in now if n in listed and n not in stale and n[:7] != "earlier"]
        assert all(name in listed or name in edited or name[:6] == "edited" for name in now)
        model = next(part["model"] for part in parts if part.get("model"))
        fresh = self.fresh(model, any(name.startswith("group/test") for name in current))
        for name in current:
            assert listed[name]["sha256"] == hashlib.sha256(fresh[name]).hexdigest(), name
            assert name in edited or now[name] == fresh[name], name
        assert {name for name in fresh if name.startswith(scope)} <= set(current)
        faults = [line for line in fusiglm("verify", "out").text.splitlines() if "put: " in line]
        assert all(line.endswith(tuple(edited)) for line in faults), faults

    def step(self):
        edits = [name for name in dir(self) if name.startswith(("change_", "write_"))]
        runs = [name for name in dir(self) if name.startswith("run_")]
        *chosen, run = [
            *self.chance.sample(edits, self.chance.randint(0, 2)),
            self.chance.choice(runs),
        ]
        for name in chosen:
            self.log.append(name)
            getattr(self, name)()
        before = contents("out")
        self.log.append(run)
        print(self.log)
        result, scope = getattr(self, run)()
        if result:
            self.check(before, result, scope)
        else:
            assert contents("out") == before


SEEDS = [pytest.param(seed, marks=pytest.mark.long if seed else ()) for seed in range(8)]


@pytest.mark.parametrize("seed", SEEDS)
def test_what_is_current_is_fresh_and_nothing_else_is_gone(project, seed):
    history = History(seed)
    history.study()
    for _ in range(8):
        history.step()
