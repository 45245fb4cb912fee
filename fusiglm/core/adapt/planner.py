"""The adaptive steps taken in turn, from a slice group to the plans of its fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.adapt import filtered_least_squares, frame_weights, hrf_mismatch
from fusiglm.core.adapt.absorbed_baselines import baselines_to_absorb
from fusiglm.core.adapt.baseline_steps import plan_baseline_steps
from fusiglm.core.adapt.filter_evidence import FilterEvidence
from fusiglm.core.adapt.gap_classes import plan_gaps
from fusiglm.core.adapt.noise_order import SampleSums, lower_order
from fusiglm.core.adapt.noise_peaks import divide_out_peaks, mean_squared_correlation
from fusiglm.core.adapt.noise_profile import NoiseProfiles, is_testable
from fusiglm.core.adapt.passband import BandSetting, choose_passband
from fusiglm.core.adapt.plan import FitPlan, SpectralPlan
from fusiglm.core.adapt.sample import FEWEST_TO_POOL, SampleNoise, SampleSpectra, VoxelSample
from fusiglm.core.adapt.single_precision import choose_precision
from fusiglm.core.adapt.slow_blocks import plan_block_means
from fusiglm.core.adapt.variance_classes import split_by_variance
from fusiglm.core.arrays import Array
from fusiglm.core.decisions import Switches
from fusiglm.core.noise.bands import Bands
from fusiglm.core.noise.cosine_design import CosineDesign
from fusiglm.core.noise.cosines import to_cosines, to_frames
from fusiglm.core.numerics.blocks import by_voxels
from fusiglm.core.preparation.slice_group import SliceGroup


@dataclass(frozen=True)
class Planner:
    passband: BandSetting
    switches: Switches
    n_jobs: int | None

    def plan(
        self, group: SliceGroup, noise_model: str, *, of_phases: bool, noise_is_given: bool
    ) -> Iterator[FitPlan]:
        """Yield one plan, or one for each class of voxels if they need different weights."""
        plan = plan_block_means(FitPlan(group, noise_model), self.switches, of_phases=of_phases)
        for part in [plan] if noise_is_given else self.plan_frames(plan):
            yield self._plan_noise(part) if noise_model == "auto" else part

    def plan_frames(self, plan: FitPlan) -> list[FitPlan]:
        """Take the steps over time. Under other noise models than "auto" they only measure."""
        sample, is_auto = plan.group.well_fitted_sample(), plan.noise_model == "auto"
        if is_auto:
            plan = plan_baseline_steps(plan, sample, self.switches)
        if plan.block_shapes is not None or not is_testable(plan.group) or not sample.size:
            return [plan]
        profiles = NoiseProfiles(plan.group, plan.trial_starts)
        log_scale, plans = profiles.fit(sample), [plan]
        if is_auto and log_scale is not None and np.ptp(log_scale):
            if frame_weights.STEP.is_on(self.switches):
                plans = split_by_variance(
                    plan, profiles, sample, log_scale, self.switches, self.n_jobs
                )
        if len(plans) == 1:
            return [frame_weights.weight_frames(plans[0], sample, log_scale, self.switches)]
        weighted = []
        for part in plans:
            sample = part.group.well_fitted_sample()
            log_scale = profiles.fit(sample) if sample.size else None
            weighted.append(frame_weights.weight_frames(part, sample, log_scale, self.switches))
        return weighted

    def plan_common_spectrum(self, plan: FitPlan) -> SpectralPlan:
        """Return one spectrum for all voxels, under which the HRF is tested or learned.

        That always needs the flexible columns, since the design's HRF is not taken to be right.
        """
        switches = {**self.switches, "gap_classes": False, "hrf_mismatch": True}
        spectral = replace(self, switches=switches)._plan_spectrum(plan)[0].spectral
        assert spectral
        return spectral

    @np.errstate(all="ignore")
    def _plan_spectrum(self, plan: FitPlan) -> tuple[FitPlan, SampleNoise, Array]:
        """Settle all but the noise's order. Also return the sample's noise and data."""
        group, switches, n_jobs = plan.noise_group, self.switches, self.n_jobs
        if not hrf_mismatch.STEP.is_on(switches):
            group = group.without_flexible()
        absorbed, absorbing = baselines_to_absorb(plan, switches)
        design = CosineDesign.of(
            group.basis, group.slots, group.clock.n_slots, plan.frame_weights, absorbed
        )
        dtype, precision = choose_precision(group, switches)
        sample = VoxelSample.draw(group, design, dtype, n_jobs)
        flexible, residuals = group.flexible.mapped(design.weighted), sample.residuals

        # The imputers and the search for filters need noise that holds no HRF mismatch.
        cosines = by_voxels(to_cosines, residuals, n_jobs)
        clean = hrf_mismatch.without_clear_mismatch(cosines, sample.gamma, design, flexible)
        noise = residuals if clean is cosines else by_voxels(to_frames, clean, n_jobs)
        gaps, imputing = plan_gaps(noise, design, switches, n_jobs, absorbs=absorbing.fired)
        data, classes = sample.values - sample.values.mean(axis=0), gaps.classes(residuals)
        if not gaps.changes_nothing:
            # So far the kept frames stood side by side. From here on the gaps are filled.
            is_clean, cosines = clean is cosines, by_voxels(gaps.cosines, residuals, n_jobs)
            clean = cosines if is_clean else by_voxels(gaps.cosines, noise, n_jobs)
            data = by_voxels(gaps.filled, data, n_jobs)
            residuals, noise = (by_voxels(to_frames, own, n_jobs) for own in (cosines, clean))
        spectra = SampleSpectra(cosines, classes, sample.gamma[design.n_drift :])

        evidence = FilterEvidence(
            values=sample.values,
            data=data,
            residuals=residuals,
            noise=noise,
            starts=group.clock.slots[plan.trial_starts],
            slowest=design.slowest,
            response_power=filtered_least_squares.response_power(design, group.responses),
            n_jobs=n_jobs,
        )
        band, filters = choose_passband(
            evidence, group.clock, design.n_cosines, self.passband, switches
        )

        regressors = [np.ascontiguousarray(own.cosines(design.regressors)) for own in gaps.imputers]
        observed = min(own.observed[band.low : band.high].sum() for own in gaps.imputers)
        # Under weighted drifts an effect depends on noise that they hide. It is taken to be flat.
        flat_below = design.slowest if plan.frame_weights else band.low
        bands = Bands.cut(band, regressors[0], observed, flat_below)
        mismatch = hrf_mismatch.plan_mismatch(
            spectra, clean, design, regressors, flexible, gaps, bands, switches, n_jobs
        )
        weights = mismatch.common_weights
        spectral = SpectralPlan(
            design, gaps, bands, mismatch.projectors, weights, bands.shapes, dtype=dtype
        )
        decisions = (absorbing, imputing, *filters, *mismatch.decisions, precision)
        return plan.after(*decisions, spectral=spectral), mismatch.noise, data

    @np.errstate(all="ignore")
    def _plan_noise(self, plan: FitPlan) -> FitPlan:
        plan, noise, data = self._plan_spectrum(plan)
        spectral, switches = plan.spectral, self.switches
        assert spectral
        if noise.gap_class.size >= FEWEST_TO_POOL:
            sums = SampleSums.of(noise, spectral, self.n_jobs)
            correlation = mean_squared_correlation(noise.cosines, spectral.bands.edges)
            shapes, peaks = divide_out_peaks(sums, spectral.shapes, correlation, switches)
            shapes, lowering = lower_order(sums, shapes, switches)
            plan, spectral = plan.after(peaks, lowering), replace(spectral, shapes=shapes)
        if plan.block_shapes is None:
            decision = filtered_least_squares.decide(spectral, plan.group.responses, switches)
            plan = plan.after(decision, filtered_least_squares=decision.fired)
        if plan.least_squares:
            grams = filtered_least_squares.least_squares_grams(spectral, to_cosines(data))
            spectral = replace(spectral, least_squares_grams=grams)
        order, bands = spectral.order, spectral.bands
        return plan.after(
            spectral=spectral,
            passband=bands.passband,
            noise_order=order,
            noise_memory=bands.memory(order),
        )
