"""Take `calme.vcm` from raw estimates to a fit: smooth over time, and bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.variables import Variable
from calme._core.inference.bootstrap import Draws, Resampling, resample_subjects
from calme._core.messages import Notes
from calme._distortion import checks as distortion_checks
from calme._distortion import local_checks
from calme._distortion.design import Distortion
from calme._vcm import checks, raw_estimates
from calme._vcm.adjusted_results import AdjustedVaryingFit
from calme._vcm.raw_estimates import RawEstimates
from calme._vcm.results import SmoothedEstimates, VaryingFit
from calme._vcm.smoothing import TimeSmoother, bandwidths_by_cv
from calme._vcm.time_groups import TimeGroups

#: Singular fits in more than this share of the resamples could distort the intervals.
_MANY_SINGULAR = 0.05
#: About how many numbers step 1 holds for each row of the time that it is fitting.
_NUMBERS_PER_ROW = 20


@dataclass(frozen=True, eq=False)
class VaryingSetting:
    """What the adjusted and the unadjusted fit have in common."""

    design: Design
    time: Variable
    times: Array  #: (rows,)
    groups: TimeGroups
    time_bandwidths: Array | None  #: (p,)
    safeguards: bool
    resampling: Resampling | None

    def fittable(self, notes: Notes, u: Array | None = None) -> Array:
        least = 4 if self.time_bandwidths is None else 3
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
    checks.check_means_over_time(distortion, times, setting.time.label, design, notes)
    data = distortion_checks.confounded(design, distortion, distortion.u)
    if local:
        raw = raw_estimates.by_local_lines(
            data, times, distortion, notes,
            bandwidth=bandwidth, safeguards=setting.safeguards,
        )  # fmt: skip
    else:
        raw = raw_estimates.by_curves(
            data, times, design, distortion, notes, bandwidth=bandwidth
        )
    return AdjustedVaryingFit(
        _title="Covariate-adjusted varying coefficient model",
        _formula=str(design.formula),
        **_finish(setting, kept, raw, notes),
        _distortion=distortion,
        _data=data,
        _bandwidth=raw.bandwidth,
        _local=raw.local,
        _direct_curves=raw.curves,
        _fit_unadjusted=partial(_unadjusted, setting, so_far),
    )


def _unadjusted(
    setting: VaryingSetting, notes: Notes, *, bootstrap: bool
) -> VaryingFit:
    chosen = setting if bootstrap else replace(setting, resampling=None)
    return ordinary(chosen, notes.quiet_copy())


def _finish(
    setting: VaryingSetting, kept: Array, raw: RawEstimates, notes: Notes
) -> dict[str, Any]:
    """Step 2 and the bootstrap, as the fields of a `VaryingFit`."""
    times, weights = setting.groups.keep(kept), np.ones_like(raw.coefficients)
    if setting.safeguards:
        weights = raw.variance_factors.min(axis=1, keepdims=True) / raw.variance_factors
    bandwidths = setting.time_bandwidths
    if bandwidths is None:
        bandwidths = bandwidths_by_cv(times.time, raw.coefficients, weights)
    draws = _bootstrap(setting, times, raw, notes)
    steps = SmoothedEstimates(
        description=raw.description,
        time=setting.time,
        times=setting.times,
        groups=setting.groups,
        kept=kept,
        raw=raw.coefficients,
        smoother=TimeSmoother(times.time, weights, bandwidths),
        cross_validated=setting.time_bandwidths is None,
        safeguards=setting.safeguards,
    )
    if draws is not None and setting.safeguards:
        checks.note_oversmoothing(steps.bands(draws), setting.design, notes)
    return {
        "_sample": setting.design.sample,
        "_notes": tuple(notes),
        "_draws": draws,
        "_design": setting.design,
        "_steps": steps,
    }


def _bootstrap(
    setting: VaryingSetting, times: TimeGroups, raw: RawEstimates, notes: Notes
) -> Draws | None:
    """Replicates of the raw estimates, each flattened from (p, T)."""
    if setting.resampling is None:
        return None
    subjects = setting.design.sample.groups
    draws = resample_subjects(
        partial(_statistics, raw.replicate, subjects.codes[times.rows]),
        len(subjects),
        setting.resampling,
        notes,
        cost=max(len(subjects.codes), _NUMBERS_PER_ROW * times.groups.sizes.max()),
    )
    singular = np.count_nonzero(draws.values[:, -1])
    text = (
        f"{singular:,} of {len(draws.values):,} resamples have a singular fit at some "
        "time, where the minimum-norm solution is used."
    )
    if singular > _MANY_SINGULAR * len(draws.values):
        notes.warn(
            f"{text} The intervals may be too wide or too narrow. Use "
            f"{'' if setting.safeguards else 'safeguards=True, or '}a larger "
            "min_subjects=, or merge rare factor levels."
        )
    elif singular:
        notes.add(text)
    return replace(draws, values=draws.values[:, :-1])


def _statistics(
    replicate: Callable[[Array], tuple[Array, Array]], subject: Array, counts: Array
) -> Array:
    coefficients, singular = replicate(counts.take(subject, axis=1))
    return np.column_stack([coefficients.reshape(len(counts), -1), singular])
