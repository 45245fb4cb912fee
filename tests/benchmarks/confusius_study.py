"""The plain confusius script that the whole-study benchmark is timed against."""

import sys
from pathlib import Path

import confusius
import pandas as pd
from confusius.glm import FirstLevelModel, SecondLevelModel


def save(model, contrast, stem):
    for kind in ("effect", "variance", "statistic", "pvalue", "zscore"):
        confusius.save(model.compute_contrast(contrast, output_type=kind), f"{stem}_{kind}.nii.gz")


def main(study, out):
    out.mkdir(exist_ok=True)
    events, effects = pd.read_csv(study / "events.tsv", sep="\t"), []
    for subject in sorted(study.glob("sub-*")):
        runs = [confusius.load(path).load() for path in sorted(subject.glob("fusi/*_pwd.nii.gz"))]
        confounds = [
            pd.read_csv(path, sep="\t").to_numpy()
            for path in sorted(subject.glob("fusi/*_timeseries.tsv"))
        ]
        model = FirstLevelModel(hrf_model="verhoef2025", noise_model="ar1", low_cutoff=0.0101).fit(
            runs, events, confounds
        )
        save(model, "a", out / subject.name)
        effects.append(model.compute_contrast("a", output_type="effect"))
    save(SecondLevelModel().fit(effects), "intercept", out / "group")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
