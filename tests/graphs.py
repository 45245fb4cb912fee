"""Workflows as Nipype's users build them, over the study `s` of the current folder."""

from pathlib import Path

import pytest

import fusiglm
from fusiglm.interfaces import BuildDesign, ComputeContrast, FitFirstLevel
from fusiglm.workflows import init_first_level_wf, run_workflow

from support import read_tsv

from nipype import DataSink, IdentityInterface, Node, SelectFiles, Workflow  # isort: skip

HRF = {"name": "gamma", "peak_delay": 2.0, "dispersion": 0.6}
MODEL = {
    "first_level": {"hrf_model": HRF, "noise_model": "ar1"},
    "contrasts": {"left": "left", "right": "right"},
}
SUBJECTS = ["01", "02", "03"]
RUN_FILES = {"rec": "s/sub-{subject}/fusi/*_pwd.nii.gz", "ev": "s/sub-{subject}/fusi/*.tsv"}


def ours(workflow, out="out", **options):
    return run_workflow(workflow, out, **{"nprocs": 1} | options)


def nipypes(workflow, out="out"):
    workflow.base_dir = str(Path(f"{out}_work").absolute())
    workflow.config["execution"]["crashdump_dir"] = workflow.base_dir
    return workflow.run()


either_way = pytest.mark.parametrize("run", [ours, nipypes])


def with_settings(**first_level):
    return MODEL | {"first_level": MODEL["first_level"] | first_level}


def files(subject):
    stem = Path(f"s/sub-{subject}/fusi/sub-{subject}_task-whisker_run-01").absolute()
    return f"{stem}_pwd.nii.gz", f"{stem}_events.tsv"


def estimated(subject, contrast="left", output_type="effect", **settings):
    """Return the map that the estimator gives, with the axes of a NIfTI file."""
    recording, events = files(subject)
    model = fusiglm.FirstLevelModel(HRF, **{"signal_scaling": "percent"} | settings)
    model.fit(fusiglm.load_recording(recording), read_tsv(events))
    return model.compute_contrast(contrast, output_type=output_type).values.T


def each_subject(workflow, subjects=SUBJECTS, **templates):
    info = Node(IdentityInterface(["subject"]), "info", iterables=("subject", subjects))
    select = Node(SelectFiles(templates or RUN_FILES, base_directory=str(Path.cwd())), "select")
    workflow.connect(info, "subject", select, "subject")
    return select


def first_level(animal, model=MODEL, **options):
    workflow = init_first_level_wf(model, **options)
    workflow.inputs.inputnode.in_files, workflow.inputs.inputnode.events_files = files(animal)
    return workflow


def sink(folder, **settings):
    return Node(DataSink(base_directory=str(Path(folder).absolute()), **settings), "sink")


def classic(folder="out", subjects=SUBJECTS, noise_model="ar1", name="w", **sunk):
    workflow = Workflow(name)
    select, design = each_subject(workflow, subjects), Node(BuildDesign(hrf_model=HRF), "design")
    fit = Node(FitFirstLevel(noise_model=noise_model, signal_scaling="percent"), "fit")
    test = Node(ComputeContrast(contrast="left"), "test")
    workflow.connect(
        [
            (select, design, [("rec", "in_file"), ("ev", "events_file")]),
            (select, fit, [("rec", "in_file")]),
            (design, fit, [("design_file", "design_file")]),
            (fit, test, [("fit_file", "fit_file")]),
            (test, sink(folder, **sunk), [("effect_file", "maps")]),
        ]
    )
    return workflow


def contents(folder):
    """Return the bytes of every file, but for those that describe the folder or are hidden."""
    paths = (path for path in Path(folder).glob("*/**/*") if path.is_file())
    found = {path.relative_to(folder).as_posix(): path for path in paths}
    return {n: p.read_bytes() for n, p in found.items() if not n.startswith((".", "provenance"))}


def texts(result):
    """Return a run's warnings, but for the true one that AR(1) does not whiten these data."""
    return " ".join(n["text"] for n in result.notices if "far from white" not in n["text"])
