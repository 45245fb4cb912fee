"""Fits that together cover an image: one per clock, or per pattern of coverage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.across_runs import Pieces, Support, choose_runs, spanned
from fusiglm.core.contrasts.estimate import Estimate, choose_stat_type
from fusiglm.core.contrasts.fit import Fit, WhiteNoise
from fusiglm.core.contrasts.fixed_effects import combine
from fusiglm.core.contrasts.scale import EffectScale, summed_scale
from fusiglm.core.contrasts.seeded import estimate_seed, seed_estimate, seed_tested
from fusiglm.core.contrasts.selection import Selection
from fusiglm.core.contrasts.timing import estimate_timing, tests_timing
from fusiglm.core.design.absorption import DesignSummary
from fusiglm.core.design.expression import Weights, contrast_matrix, describe, parse_for
from fusiglm.core.design.hrf_names import seed_column, timing_column
from fusiglm.core.errors import InputError, NotEstimableError, listing, warn
from fusiglm.core.numerics.basis import ColumnMap, independent_rows


@dataclass(frozen=True)
class Part:
    voxels: Indices
    fit: Fit


@dataclass(frozen=True)
class GridFit:
    """All that a later contrast needs."""

    names: tuple[str, ...]
    n_voxels: int
    parts: tuple[Part, ...]
    selection: Selection | None = None  # if the response was learned from the same data
    design: DesignSummary | None = None  # of a first-level fit
    seeds: Mapping[str, Estimate] = field(default_factory=dict)
    # Columns of a ready-made design whose role was guessed, where that mattered to the fit.
    assumed_confounds: tuple[str, ...] = ()
    scales: Mapping[str, EffectScale] = field(default_factory=dict)  # by term, if it has an HRF
    timings: Mapping[str, Estimate] = field(default_factory=dict)  # with heights, by their terms

    @classmethod
    def of_design(
        cls,
        names: Sequence[str],
        columns: ColumnMap,
        design: DesignSummary,
        seeds: Sequence[str],
        timed: Sequence[str],
    ) -> "GridFit":
        """Return a fit of no voxel, which takes and refuses the contrasts that a real one would."""
        part = Part(np.empty(0, np.intp), Fit.empty(columns, 0, 0, WhiteNoise()))
        empty = seed_estimate(*np.empty((3, 0)))
        fit = cls(tuple(names), 0, (part,), design=design, seeds=dict.fromkeys(seeds, empty))
        return replace(fit, timings={timing_column(n): empty for n in timed if fit.has_column(n)})

    @property
    def maps(self) -> dict[str, Estimate]:
        """The terms that are no columns of the design."""
        return {**self.seeds, **self.timings}

    @property
    def terms(self) -> tuple[str, ...]:
        """What a contrast can name."""
        return (*self.names, *self.maps)

    def gather(self, field: str) -> Floats:
        """Return a per-voxel field of the fits on the whole grid, NaN where there is none."""
        first = getattr(self.parts[0].fit, field)
        if self.parts[0].voxels.size == self.n_voxels:
            return np.asarray(first)
        whole = np.full((*first.shape[:-1], self.n_voxels), np.nan)
        for part in self.parts:
            whole[..., part.voxels] = getattr(part.fit, field)
        return whole

    def _matrix(self, rows: Sequence[Weights]) -> Floats:
        used = np.abs(self.design.root).sum(axis=0) if self.design else np.ones(len(self.names))
        empty = [name for name, size in zip(self.names, used, strict=True) if not size]
        return contrast_matrix(rows, self.names, empty)

    def _scale(self, rows: Sequence[Weights]) -> EffectScale | None:
        """Return what a contrast measures. The rows of an F test need not measure the same."""
        weights = rows[0] if len(rows) == 1 else {name: 1.0 for row in rows for name in row}
        scales = list(map(self.scales.get, weights))
        if len(rows) > 1 and len({scale.measure for scale in scales if scale}) > 1:
            return None
        return summed_scale(scales, list(weights.values()))

    def has_column(self, name: str) -> bool:
        """Say whether a column, or a phase that was cut into bins, can be estimated on its own."""
        try:
            row = self._matrix([{name: 1.0}])
        except NotEstimableError:
            return False
        return not any(part.fit.columns.non_estimable(row).any() for part in self.parts)

    def effects(self, names: Sequence[str]) -> Floats:
        matrix = self._matrix([{name: 1.0} for name in names])
        effects = np.full((len(names), self.n_voxels), np.nan)
        for part in self.parts:
            effects[:, part.voxels] = part.fit.effect(matrix)
        return effects

    def estimable_columns(
        self, rows: Sequence[Weights], task: str | None = None
    ) -> dict[str, Weights]:
        """Return the columns of a contrast that this run has, by their names or as `task.name`."""
        local = {n: n.removeprefix(f"{task}.") if task else n for row in rows for n in row}
        own = {n: {c: 1.0} for n, c in local.items() if c in self.maps or self.has_column(c)}
        columns = [row for row in own.values() if row.keys().isdisjoint(self.maps)]
        # A phase and all its bins are one effect too many.
        if columns and len(independent_rows(self._matrix(columns), 0.0)) < len(columns):
            return {}
        return own

    def pieces(
        self, rows: Sequence[Weights], task: str | None = None, n_jobs: int | None = None
    ) -> Pieces | None:
        own = self.estimable_columns(rows, task)
        if not own:
            return None
        variances = {
            name: self.design.variance(self.parts[0].fit.on_columns(self._matrix([row])))
            if self.design and row.keys().isdisjoint(self.maps)
            else 1.0
            for name, row in own.items()
        }
        return Pieces(variances, self.estimate(list(own.values()), n_jobs=n_jobs))

    def estimate(
        self,
        rows: Sequence[Weights],
        stat_type: str | None = None,
        baseline: float = 0.0,
        n_jobs: int | None = None,
    ) -> Estimate:
        if not np.isfinite(baseline):
            raise InputError(f"baseline is {baseline}. Give a finite number.")
        kind = choose_stat_type(len(rows), stat_type)
        if seed := seed_tested(rows, list(self.seeds)):
            return estimate_seed(self.seeds, seed, kind, baseline)
        if tests_timing(rows, self.names):
            timing = estimate_timing(self.timings, rows, baseline)
            return replace(
                timing, stat_type=kind, baseline=float(baseline), scale=self._scale(rows)
            )
        for name in rows[0]:
            if name.startswith(seed_column("")) and name not in self.names:
                raise NotEstimableError(
                    f"the run has no map of {name!r}. Check that it has the region."
                )
        matrix = self._matrix(rows)
        matrix = matrix[independent_rows(matrix, baseline)]
        whole = self._joined(
            [part.fit.estimate(matrix, self.names, n_jobs) for part in self.parts], matrix
        )
        if self.design:
            # Each condition on its own was checked when it was fitted.
            mixed = [row for row in rows if len(row) > 1]
            labels = list(map(describe, mixed))
            self.design.check(contrast_matrix(mixed, self.names), labels, self.names)
        if tested := [name for name in self.assumed_confounds if any(name in row for row in rows)]:
            warn(
                f"the contrast tests {listing(tested, 4)}, which the fit took for a confound. If "
                "the response to it has another shape than its column, that passes for noise, and "
                "the effect and z may be far too small. Name the design's responses in conditions."
            )
        return replace(whole, stat_type=kind, baseline=float(baseline), scale=self._scale(rows))

    def estimate_columns(self, names: Sequence[str], n_jobs: int | None) -> dict[str, Estimate]:
        """Return the estimate of each of some columns that the design can estimate on its own."""
        known = list(filter(self.has_column, names))
        if not known:
            return {}
        matrix = self._matrix([{name: 1.0} for name in known])
        by_part = [part.fit.estimate_each(matrix, n_jobs) for part in self.parts]
        each = zip(known, matrix, *by_part, strict=True)
        return {name: self._joined(parts, row[None]) for name, row, *parts in each}

    def _joined(self, estimates: Sequence[Estimate], matrix: Floats) -> Estimate:
        """Put the parts' estimates of a contrast on the whole grid."""
        whole = estimates[0].scattered(self.parts[0].voxels, self.n_voxels)
        for part, estimate in zip(self.parts[1:], estimates[1:], strict=True):
            whole.fill(part.voxels, estimate)
        matrix = self.parts[0].fit.on_columns(matrix)
        if self.selection:
            theta = self.gather("theta")
            covariance = self.selection.widened(whole.covariance, matrix, self.names, theta)
            whole = replace(whole, covariance=covariance, search=self.selection.search)
        if self.design:
            whole = replace(whole, design_variance=self.design.variance(matrix))
        return replace(whole, satterthwaite=any(estimate.satterthwaite for estimate in estimates))


def estimate_across(
    fits: Sequence[GridFit],
    contrast: Any,
    stat_type: str | None,
    baseline: float,
    weighting: str = "mean",
    n_jobs: int | None = None,
) -> Estimate:
    """Resolve a contrast by name in each run, and combine the runs that can estimate it.

    If none can, its conditions are taken from whichever runs have them.
    """
    rows = parse_for(contrast, [fit.terms for fit in fits])
    estimates, supports = {}, []
    for place, fit in enumerate(fits):
        try:
            estimates[place] = fit.estimate(rows, stat_type, baseline, n_jobs)
            supports.append(Support(design_variance=estimates[place].design_variance))
        except NotEstimableError as error:
            supports.append(Support(error.reason, fit.estimable_columns(rows)))
    choice = choose_runs(supports, _labels(len(fits)), rows, weighting)
    if choice.support.reason:
        raise NotEstimableError(choice.support.reason)
    if choice.whole:
        return combine([estimates[place] for place in choice.whole], weighting)
    found = [fit.pieces(rows, None, n_jobs) for fit in fits]
    pieces = [replace(own, run=number) for number, own in enumerate(found, start=1) if own]
    return spanned(pieces, rows, stat_type, baseline, weighting)


def _labels(n_runs: int) -> list[str]:
    return [f"run {number} of {n_runs}" for number in range(1, n_runs + 1)]


def columns_across(
    fits: Sequence[GridFit], names: Sequence[str], weighting: str, n_jobs: int | None
) -> list[Estimate]:
    """Return what `estimate_across` gives for each of many columns, such as FIR delays."""
    each, combined = [fit.estimate_columns(names, n_jobs) for fit in fits], []
    for name in names:
        if all(name in own for own in each):
            supports = [Support(design_variance=own[name].design_variance) for own in each]
            used = choose_runs(supports, _labels(len(fits)), name, weighting).whole
            combined.append(combine([each[place][name] for place in used], weighting))
        else:
            combined.append(estimate_across(fits, {name: 1.0}, None, 0.0, weighting, n_jobs))
    return combined
