"""Take `calme.vcm` from a design to a fit: raw estimates, then curves over time."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.variables import Variable
from calme._core.inference.bootstrap import Resampling
from calme._core.messages import Notes
from calme._distortion import checks as distortion_checks
from calme._distortion import local_checks
from calme._distortion.design import Distortion
from calme._vcm import checks, diagnostics, local_estimates, raw_estimates
from calme._vcm.adjusted_results import AdjustedVaryingFit
from calme._vcm.covariance import RawCovariance
from calme._vcm.local_smoother import LocalSmoother, bandwidths_by_cv
from calme._vcm.raw_estimates import RawEstimates
from calme._vcm.resampling import Resampler
from calme._vcm.results import VaryingFit
from calme._vcm.spline import SplineSmoother
from calme._vcm.spline_limits import SplineLimits
from calme._vcm.steps import Steps
from calme._vcm.time_groups import TimeGroups
from calme._vcm.time_means import TimeMeans


@dataclass(frozen=True, eq=False, kw_only=True)
class VaryingSetting:
    """What the adjusted and the unadjusted fit have in common."""

    design: Design
    time: Variable
    times: Array  #: (rows,)
    groups: TimeGroups
    spline: bool  #: whether step 2 is by splines, or by local lines
    time_bandwidths: Array | None  #: (p,) of local lines
    safeguards: bool
    se: str
    resampling: Resampling

    def fittable(self, notes: Notes, u: Array | None = None) -> Array:
        least = 3 if self.spline or self.time_bandwidths is not None else 4
        return checks.fittable_groups(
            self.groups, self.time.label, self.design, notes, u=u, least=least
        )


def ordinary(setting: VaryingSetting, notes: Notes) -> VaryingFit:
    """Fan and Zhang's fit."""
    design, kept = setting.design, setting.fittable(notes)
    raw = raw_estimates.by_least_squares(design, setting.groups.keep(kept))
    return VaryingFit(
        _title="Varying coefficient model",
        _formula=str(replace(design.formula, confounder=None)),
        **_finish(setting, kept, raw, notes),
    )


def adjusted(
    setting: VaryingSetting,
    distortion: Distortion,
    notes: Notes,
    *,
    method: str,
    bandwidth: float | None,
) -> AdjustedVaryingFit:
    design, local = setting.design, method == "local"
    if local:
        local_checks.refuse_categorical(distortion, "direct")
    so_far = notes.quiet_copy()
    kept = setting.fittable(notes, distortion.u if local else None)
    times = setting.groups.keep(kept)
    means = TimeMeans.of(distortion, setting.time.label, times, design)
    means.check_predictors(design, notes, spline=setting.spline)
    data = distortion_checks.confounded(design, distortion, distortion.u)
    if local:
        raw = local_estimates.by_local_lines(
            data, times, distortion, notes,
            bandwidth=bandwidth, safeguards=setting.safeguards,
            narrow=setting.spline and setting.safeguards,
            progress=setting.resampling.progress,
        )  # fmt: skip
    else:
        raw = raw_estimates.by_curves(
            data, times, design, distortion, notes, bandwidth=bandwidth
        )
    return AdjustedVaryingFit(
        _title="Covariate-adjusted varying coefficient model",
        _formula=str(design.formula),
        **_finish(setting, kept, raw, notes, means),
        _distortion=distortion,
        _data=data,
        _bandwidth=raw.bandwidth,
        _fit_local=raw.local,
        _direct_curves=raw.curves,
        _fit_unadjusted=partial(_unadjusted, setting, so_far),
    )


def _unadjusted(setting: VaryingSetting, notes: Notes, *, errors: bool) -> VaryingFit:
    return ordinary(
        setting if errors else replace(setting, se="none"), notes.quiet_copy()
    )


def _finish(
    setting: VaryingSetting,
    kept: Array,
    raw: RawEstimates,
    notes: Notes,
    means: TimeMeans | None = None,
) -> dict[str, Any]:
    """Step 2 and its uncertainty, as the fields of a `VaryingFit`."""
    design, times = setting.design, setting.groups.keep(kept)
    subjects = design.sample.groups
    covariance = RawCovariance.of(raw.influences, times, subjects.codes[times.rows])
    spline = SplineSmoother.of(raw.coefficients, covariance)
    smoother = spline if setting.spline else _local_lines(setting, raw, covariance)
    steps = Steps(
        descriptions=(raw.description, _describe(setting, smoother)),
        time=setting.time,
        times=setting.times,
        groups=setting.groups,
        kept=kept,
        raw=raw.coefficients,
        covariance=covariance,
        smoother=smoother,
        safeguards=setting.safeguards,
    )
    resampler = Resampler(
        replicate=raw.replicate,
        times=times,
        subjects=subjects,
        resampling=setting.resampling,
        safeguards=setting.safeguards,
    )
    draws = resampler.draw(notes) if setting.se == "bootstrap" else None
    _diagnose(setting, raw, steps, spline, means, notes)
    if draws is not None:
        resampled = covariance.from_replicates(steps.replicates(draws))
        steps = replace(steps, covariance=resampled)
    return {
        "_sample": design.sample,
        "_notes": tuple(notes),
        "_draws": draws,
        "_resampler": resampler if setting.se == "sandwich" else None,
        "_design": design,
        "_steps": steps,
    }


def _diagnose(
    setting: VaryingSetting,
    raw: RawEstimates,
    steps: Steps,
    spline: SplineSmoother,
    means: TimeMeans | None,
    notes: Notes,
) -> None:
    """The spline's limits are the yardstick, for local lines too."""
    design, covariance = setting.design, steps.covariance
    limits = SplineLimits(spline, covariance, steps.span)
    if setting.se == "sandwich":
        diagnostics.check_support(covariance, design.fixed.names, notes)
    if not setting.spline:
        diagnostics.check_local_lines(steps, limits, design.fixed.names, notes)
    diagnostics.check_dropout(
        raw.influences.residuals, covariance.times, design, setting.time.label, notes
    )
    if means is not None and raw.slopes is not None:
        means.check_drift(raw.slopes, limits, notes)


def _local_lines(
    setting: VaryingSetting, raw: RawEstimates, covariance: RawCovariance
) -> LocalSmoother:
    times, factors = covariance.times.time, covariance.factors
    weights = np.ones_like(factors)
    if setting.safeguards:
        weights = factors.min(axis=1, keepdims=True) / factors
    bandwidths = setting.time_bandwidths
    if bandwidths is None:
        bandwidths = bandwidths_by_cv(times, raw.coefficients, weights)
    return LocalSmoother(times, weights, bandwidths)


def _describe(setting: VaryingSetting, smoother: SplineSmoother | LocalSmoother) -> str:
    def by_term(values: Array, form: str) -> str:
        pairs = zip(setting.design.fixed.names, values, strict=True)
        return ", ".join(f"{name} {value:{form}}" for name, value in pairs)

    if setting.spline:
        return f"splines over time (effective df: {by_term(smoother.edf, '.1f')})"
    weighted = "precision-weighted " if setting.safeguards else ""
    source = ", by cross-validation" if setting.time_bandwidths is None else ""
    widths = by_term(smoother.bandwidths, ".3g")
    return f"{weighted}local lines over time (bandwidths: {widths}{source})"
