"""An animal's response learned from its recordings: the call that estimator and node share."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.adapt.planner import Planner
from fusiglm.core.arrays import Floats
from fusiglm.core.errors import FusiglmWarning, InputError, naming, notify, warn
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.response.evidence import Evidence, Tally
from fusiglm.core.response.family import EARLIEST, LATEST, Shape
from fusiglm.core.response.learning import Learned, learn
from fusiglm.core.response.pooling import AnimalEvidence, pool
from fusiglm.core.response.scores import MOST_CONDITIONS, Scores, in_order, score_run
from fusiglm.core.response.stretch import within_reach
from fusiglm.io.images.grid import Grid, common_grid
from fusiglm.io.stored.responses import StoredHrf
from fusiglm.models.designs import Designs, RunTables, build_designs
from fusiglm.models.preparation import RunInputs, prepare_run
from fusiglm.specs.settings import DesignSpec, SpectrumSpec

# Any one response serves to check a design, and to tell the noise from the responses.
PROVISIONAL_HRF = StoredHrf(Shape().table())
# So many of an animal's responding voxels say all that it can about a study's HRF.
_MOST_POOLED = 1000


@dataclass(frozen=True)
class LearnedHrf:
    learned: Learned
    grid: Grid
    time_to_peak: Floats  # per voxel, in seconds
    standard_error: Floats
    evidence: AnimalEvidence  # what a study's HRF needs of this animal


def _score(
    inputs: RunInputs, designs: Designs, conditions: list[str], spec: SpectrumSpec
) -> list[Scores]:
    """Whatever the noise model of the fit is, the response is learned under one like "auto"."""
    run = prepare_run(inputs, designs, SpectrumSpec.taken_from(spec))
    stimuli = [in_order(own, conditions) for own in designs.stimuli]
    with naming(inputs.recording.source):
        return score_run(run, stimuli, Planner(spec.passband, spec.switches, inputs.n_jobs))


def report_learning(learned: Learned, effect: str) -> None:
    peak = learned.shape.peak
    if learned.selection is None and learned.n_animals:
        warn(
            "nothing responds clearly, even in all the animals together, so no HRF could be "
            f"learned, and a gamma that peaks at {peak:g} s stands in. Check the events and their "
            "clock. If the animals move, set censor_bursts = true."
        )
    elif learned.selection is None:
        warn(
            "nothing responds clearly in this animal, so no HRF could be learned, and a gamma "
            f"that peaks at {peak:g} s stands in. Check the events and their clock. If the "
            "animal moves, set censor_bursts = true. If the response is only weak, set "
            "smoothing_fwhm. An hrf_model of 'shared', or a named HRF, needs no response in each."
        )
    elif learned.mixed and learned.latencies:
        scan = learned.latencies.scan
        first, last = np.percentile(scan.peaks[scan.explained.argmax(axis=0)], [5, 95])
        if effect == "height" and within_reach(first, peak) and within_reach(last, peak):
            return
        warn(
            f"the voxels that respond peak from {first:.1f} to {last:.1f} s, too far apart for one "
            f"HRF. A compromise that peaks at {peak:.1f} s was used, so effects may be far off, or "
            "have the wrong sign. See the map of the time to peak. Analyse early and late regions "
            "apart, with a mask, or use hrf_model = 'fir'."
        )
    elif learned.rival_peak:
        warn(
            f"the learned HRF peaks at {peak:.1f} s, but one that peaks at "
            f"{learned.rival_peak:.1f} s fits about as well, and gives the response another sign "
            "or another condition. Name the HRF that you expect in hrf_model, or add runs whose "
            "events are less regular."
        )
    elif peak >= LATEST:
        warn(
            f"the learned HRF peaks at {peak:g} s, the end of its range, so effects may be too "
            "small or have the wrong sign. Check the onsets, or use hrf_model = 'fir'."
        )
    elif peak <= EARLIEST:
        notify(
            f"the learned HRF peaks at {peak:g} s, the start of its range. Onsets that are late, "
            "or movement with the stimulus, can look that fast."
        )


def _by_grid(grids: Sequence[Grid], positions: Sequence[int | None]) -> list[list[int]]:
    """Group the runs whose voxels can be matched. Regions are matched by name."""
    groups: list[list[int]] = []
    for index, (grid, position) in enumerate(zip(grids, positions, strict=True)):
        for group in groups:
            first = grids[group[0]]
            if first.regions or (positions[group[0]] == position and first.holds_same_voxels(grid)):
                group.append(index)
                break
        else:
            groups.append([index])
    return groups


def learn_hrf(
    runs: Sequence[RunInputs],
    tables: Sequence[RunTables],
    design: DesignSpec,
    spec: SpectrumSpec,
    *,
    allow_gaps: bool,
    positions: Sequence[int | None] | None = None,
) -> LearnedHrf:
    """Learn from all the runs, at these `positions` of the probe. Maps are on the first's grid."""
    source = runs[0].recording.source
    groups = _by_grid([run.recording.grid for run in runs], positions or [None] * len(runs))
    grids = [common_grid([runs[index].recording.grid for index in group]) for group in groups]
    with single_blas(), warnings.catch_warnings():
        # The designs and fits that follow give these warnings again.
        warnings.simplefilter("ignore", FusiglmWarning)
        designs = [
            build_designs(run.recording, own, design, PROVISIONAL_HRF, allow_gaps=allow_gaps)
            for run, own in zip(runs, tables, strict=True)
        ]
        conditions = list(dict.fromkeys(name for own in designs for name in own.stimuli[0]))
        if not conditions:
            raise InputError(
                f"{source}: an HRF is learned from events or regressors. Add some, or for seeds "
                "alone set hrf_model to 'none'."
            )
        merged = len(conditions) > MOST_CONDITIONS
        parts, sizes = [], [grid.size for grid in grids]
        for grid, group in zip(grids, groups, strict=True):
            tally = Tally(1 if merged else len(conditions), grid.size)
            for index in group:
                recording = runs[index].recording
                place = recording.grid.index_into(grid, (recording.source, source))
                scores = _score(runs[index], designs[index], conditions, spec)
                tally.add([replace(each, voxels=place[each.voxels]) for each in scores])
            with naming(source):
                parts.append(tally.evidence())
        named = () if merged else tuple(conditions)
        learned, responding = learn(Evidence.side_by_side(parts, sizes), named)
    peaks = np.full((2, sizes[0]), np.nan)
    if learned.latencies:
        peaks = learned.latencies.maps(sum(sizes))[:, : sizes[0]]
    evidence = AnimalEvidence(named, responding.thinned(_MOST_POOLED))
    return LearnedHrf(learned, grids[0], peaks[0], peaks[1], evidence)


def learn_shared_hrf(animals: Sequence[AnimalEvidence]) -> Learned:
    with single_blas():
        learned = pool(animals)
    report_learning(learned, "height")
    return learned
