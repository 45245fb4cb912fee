"""What a report's methods paragraph claims, against its provenance record."""

import html
import re
from pathlib import Path

import support

# Words of the paragraph, and the interface and the setting of the steps that they describe.
CLAIMS = {
    "Rigid motion was measured": ("CorrectMotion", None),
    "smoothed with a Gaussian": ("FitFirstLevel", "smoothing_fwhm"),
    "flashes and bouts": ("EstimateConfounds", "censor_bursts"),
    "response was (learned|detected)": ("EstimateHRF", None),
    "Single trials": ("BuildDesign", "single_trials"),
    "of each seed": ("FitFirstLevel", "seeds"),
    "Time courses were": ("EstimateTimeCourse", None),
    "each pair of regions": ("EstimateConnectivity", None),
    "labelled regions": ("ExtractRegions", None),
    "template was built": ("BuildTemplate", None),
    "transform of each run": ("EstimateTransform", None),
    "Effects and their variances were carried": ("ApplyTransform", None),
    "had its own variance": ("FitSecondLevel", "variance_groups"),
    "permutation of": ("PermutationTest", None),
}


def check_methods(out):
    record = support.record(out)
    page = html.unescape(Path(out, "report.html").read_text("utf-8"))
    methods, steps = page.split("<h2>Methods</h2>")[1].split("</p>")[0], record["steps"]

    def taken(interface, setting=None):
        own = [step for step in steps if step["interface"] == interface]
        return [step for step in own if not setting or step["settings"].get(setting)]

    for words, step in CLAIMS.items():
        assert bool(re.search(words, methods)) == bool(taken(*step)), words
    runs = {run["files"]["recording"]: run["entities"]["sub"] for run in record["study"]["runs"]}
    assert {int(total) for total in re.findall(r"\d+ of (\d+) runs", methods)} <= {len(runs)}
    assert f", {len(runs)} runs</p>" in page
    for count in re.findall(r"learned from (\d+) animals|of (\d+) cases", methods):
        assert int("".join(count)) == len(set(runs.values()))
    sizes = sorted({len(step["inputs"]["in_files"]) for step in taken("FitSecondLevel")})
    stated = re.search(r"effects of (\d+)(?: to (\d+))? subjects", methods)
    assert [int(stated[1]), int(stated[2] or stated[1])] == [sizes[0], sizes[-1]]
    measures = {step["settings"]["effect"] for step in taken("FitFirstLevel")}
    assert ("was the height" in methods) == ("height" in measures)
    assert ("compared within each subject" in methods) == ("paired-" in str(record["outputs"]))
