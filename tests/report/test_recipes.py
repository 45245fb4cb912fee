"""For every recipe of the manual, the methods paragraph claims just what the record shows."""

import re
import tomllib
from itertools import product

import numpy as np
import pandas as pd
import pytest

import fusiglm
from fusiglm.workflows import run_study

import support
from claims import check_methods
from support import save_image, save_table

PAGES = sorted((support.ROOT / "docs").glob("*.md"))
RECIPES = {
    f"{page.stem}-{number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), re.S))
    # The rig's recipes are run on the tutorial's study, and the reference's are no analyses.
    if "[recordings]" not in code and page.stem != "model-file"
}
TIMES = np.arange(160) / 2


def events_for(code, task):
    if "phases" in code:
        return pd.DataFrame({"onset": [30], "duration": [49], "trial_type": ["drug"]})
    names = ["tone", "light", "touch"] if "tone" in code else ["left", "right"]
    names = {"auditory": ["tone", "start"], "visual": ["light", "start"]}.get(task, names)
    return pd.DataFrame(
        {"onset": range(5, 70, 12), "duration": 4, "trial_type": np.resize(names, 6)}
    )


def sessions_for(code):
    for words, sessions in {"day3": "day1 day2 day3", "day2": "day1 day2", "slope": "1 3"}.items():
        if words in code:
            return sessions.split()
    return ["drug", "vehicle"] if "vehicle" in code else [None]


def write_study(code):
    """Write small moving animals that have whatever a recipe names."""
    rows, random = [], np.random.default_rng(0)
    shape = (32, 36) if 'template = "auto"' in code else (20, 22)
    tasks = ["auditory", "visual"] if "auditory" in code else [None]
    for number, session, task in product(range(8 if "*" in code else 6), sessions_for(code), tasks):
        name, events = f"{number}{session}{task}", events_for(code, task)
        effects = dict.fromkeys(events.trial_type, np.indices(shape)[0] // 15 * 10.0)
        run = fusiglm.simulate_run(
            events, effects, n_frames=160, rate=2, shape=shape, seed=random, drift=0.05, flashes=2
        )
        signals = {"speed": random.normal(size=160), "trans_x": random.normal(size=160)}
        row = {"subject": f"{number + 1:02d}", "session": session, "task": task}
        row |= {"genotype": ["wt", "ko"][number % 2], "sex": "mmff"[number % 4], "age": number**2}
        row |= {"given": session, "dose": session}
        row |= {"recording": save_image(f"{name}.nii", run.values.T, 0.5)}
        row |= {"confounds": save_table(f"{name}_signals.tsv", signals)}
        if "[connectivity]" not in code and "seeds" not in code:
            row["events"] = save_table(f"{name}_events.tsv", events)
        rows.append(row)
    save_image("template.nii", run.values.mean(axis=0).T)
    save_image("labels.nii", (np.indices(shape)[0] // 5 + 1).T[..., None].astype("i2"))
    save_table("names.tsv", {"index": range(1, 5), "name": ["S1", "V1", "VISp", "SSp-bfd"]})
    save_table("hrf.tsv", {"time": TIMES[:40], "hrf": fusiglm.gamma_hrf(0.5, 1)[:40]})
    np.savetxt("identity.txt", np.eye(4))
    return save_table("runs.tsv", pd.DataFrame(rows).dropna(axis=1))


def with_our_files(model):
    inputs, first = model.setdefault("inputs", {}), model.setdefault("first_level", {})
    files = {"template": "template.nii", "transform": "identity.txt", "regions": "labels.nii"}
    inputs |= {key: name for key, name in files.items() if inputs.get(key, "auto") != "auto"}
    inputs |= {"region_names": "names.tsv"} if "regions" in inputs else {}
    inputs |= {"merge_regions": ["VISp", "SSp-bfd"]} if "merge_regions" in inputs else {}
    for key in ("invert_transform", "hemispheres"):
        inputs.pop(key, None)
    if isinstance(first.setdefault("hrf_model", "verhoef2025"), dict):
        first["hrf_model"] = {"file": "hrf.tsv"}
    first |= {"phase_bins": 25} if "phase_bins" in first else {}
    return model


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=name, marks=() if '"both"' in code else pytest.mark.long)
        for name, code in RECIPES.items()
    ],
)
def test_the_methods_agree_with_the_record(code):
    run_study(write_study(code), "out", with_our_files(tomllib.loads(code)), nprocs=1)
    check_methods("out")
