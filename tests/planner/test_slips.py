"""One name, label or unit of a clean study is changed. The result is the same, or it is named."""

import random
import re
import shutil
from pathlib import Path

import pytest

from fusiglm import InputError
from fusiglm.io.stored.record import load_record
from fusiglm.workflows import run_study

from graphs import HRF, contents
from small_study import EVENTS, FOUR, nifti, put, stem

pytestmark = pytest.mark.usefixtures("empty_folder")
MODEL = {
    "first_level": {"hrf_model": HRF, "noise_model": "ols", "confounds": ["motion_*"]},
    "group": {"formula": "1 + genotype", "contrasts": {"mean": "mean()"}},
    "outputs": {"run_maps": False},
}


def clean_study():
    for seed, subject in enumerate(FOUR):
        nifti(f"{stem(subject)}_pwd.nii.gz", seed)
        put(f"{stem(subject)}_events.tsv", EVENTS.replace("\ta\n", "\tleft_paw\n"))
        put(f"{stem(subject)}_pwd.json", {"RepetitionTime": 0.5, "DelayAfterTrigger": 0.25})
        rows = "".join(f"{n % 7}\t{n % 11}\n" for n in range(240))
        put(f"{stem(subject)}_desc-confounds_timeseries.tsv", f"motion_x\tmotion_y\n{rows}")
    rows = "".join(
        f"sub-{s}\t{g}\n" for s, g in zip(FOUR, ["wild", "wild", "ko", "ko"], strict=True)
    )
    put("s/participants.tsv", f"participant_id\tgenotype\n{rows}")


def slip(word, chance):
    """Return a word as a person might type it instead."""
    place = chance.randrange(1, len(word))
    others = {word.upper(), word.capitalize(), word + "s", word[:place] + word[place + 1 :]}
    others |= {word.replace("_", " "), word.replace("-", "_"), word.replace("-0", "-")}
    return chance.choice(sorted(others - {word}))


# Each of these makes a change, and returns the words of which a message must have one.
def rename_a_path(chance):
    path = chance.choice(sorted(Path("s").rglob("*")))
    start, dot, extension = path.name.partition(".")
    words = start.split("_")
    index = chance.randrange(len(words))
    words[index] = slip(words[index], chance)
    return [path.rename(path.with_name("_".join(words) + dot + extension)).name]


def retype(chance, pattern, words, typed=slip):
    path, word = chance.choice(sorted(Path("s").rglob(pattern))), chance.choice(words)
    new = typed(word, chance)
    path.write_text(path.read_text().replace(word, new, 1))
    return [new.removeprefix("sub-"), repr(word.removeprefix("sub-"))]


def rename_a_column(chance):
    pattern, words = chance.choice(
        [
            ("*events.tsv", ["onset", "duration", "trial_type"]),
            ("participants.tsv", ["participant_id", "genotype"]),
            ("*timeseries.tsv", ["motion_x"]),
        ]
    )
    return retype(chance, pattern, words)


def rename_a_key(chance):
    return retype(chance, "*pwd.json", ["RepetitionTime", "DelayAfterTrigger"])


def relabel(chance):
    pattern, words = chance.choice(
        [("*events.tsv", ["left_paw"]), ("participants.tsv", ["sub-02", "wild"])]
    )
    return retype(chance, pattern, words)


def put_a_placeholder(chance):
    retype(chance, "participants.tsv", ["wild"], lambda *_: chance.choice(["?", "NA", "-", ""]))
    return ["'01'"]


def comment_out(chance):
    return retype(chance, "participants.tsv", ["sub-03"], lambda word, _: f"#{word}")


def change_a_unit(chance):
    unit, factor = chance.choice([("milliseconds", 1000), ("minutes", 1 / 60), ("frames", 2)])
    what = chance.choice(["onset", "both", "rate"] + ["duration"] * (unit == "milliseconds"))
    if what == "rate":
        put(f"{stem('02')}_pwd.json", {"RepetitionTime": 0.5 * factor, "DelayAfterTrigger": 0.25})
        return [unit if unit != "frames" else "RepetitionTime"]

    def scaled(row):
        onset, duration = (
            float(value) * (factor if what in (name, "both") else 1)
            for name, value in zip(("onset", "duration"), row.groups(), strict=True)
        )
        return f"{onset}\t{duration}"

    path = Path(f"{stem('02')}_events.tsv")
    path.write_text(re.sub(r"(\d+)\t(\d+)", scaled, path.read_text()))
    return [unit]


SLIPS = [rename_a_path, rename_a_path, rename_a_column, rename_a_key, relabel]
SLIPS += [put_a_placeholder, comment_out, change_a_unit]


def results(out, dry_run):
    try:
        result = run_study("s", out, MODEL, work_dir="work", nprocs=1, dry_run=dry_run)
    except InputError as error:
        return str(error)
    return " ".join(notice["text"] for notice in result.notices if notice["level"] == "warning")


def numbers(out):
    assert load_record(Path(out)).pending_steps == []
    return {name: data for name, data in contents(out).items() if name.endswith(".nii.gz")}


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.long) for n in (1, 2, 3))])
def test_a_slip_changes_nothing_or_is_named(seed):
    clean_study()
    assert results("clean", dry_run=False) == ""
    shutil.copytree("s", "pristine")
    chance = random.Random(seed)
    for turn in range(40 if not seed else 120):
        words = SLIPS[turn % len(SLIPS)](chance)
        said = results("out", dry_run=True)
        if not any(word in said for word in words):
            assert results(f"out{turn}", dry_run=False) == said == "", words
            assert numbers(f"out{turn}") == numbers("clean"), words
        shutil.rmtree("s")
        shutil.copytree("pristine", "s")
