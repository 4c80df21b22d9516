"""What the adjustment needs of the variables' means at each time."""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import DataError
from calme._core.messages import Notes
from calme._distortion.design import Distortion, check_means
from calme._distortion.terms import UNCENTRE
from calme._vcm.checks import BY_LME, list_times
from calme._vcm.covariance import Influences, RawCovariance
from calme._vcm.curve_tests import curve_test
from calme._vcm.spline_limits import SplineLimits
from calme._vcm.time_groups import TimeGroups

#: A mean within this many SEs of zero makes its time's raw estimate unstable,
_NEAR_ZERO = 3
#: and within this many, meaningless.
_AT_ZERO = 1
#: A spline gives unstable estimates little weight, and can spare this share of them.
_SPARED = 1 / 3
#: The confounder drifts if the test of a constant mean has a p-value below this,
_DRIFT_ALPHA = 0.001
#: and that matters if it moves some curve by this many SEs.
_DRIFT_EFFECT = 0.5


@dataclass(frozen=True, eq=False)
class TimeMeans:
    """The means at T times of the d distorted predictors, and then of the confounder."""

    distortion: Distortion
    name: str  #: of the time
    means: Array  #: (d + 1, T)
    covariance: RawCovariance

    @classmethod
    def of(
        cls, distortion: Distortion, name: str, times: TimeGroups, design: Design
    ) -> "TimeMeans":
        values = np.column_stack([distortion.values, distortion.u])[times.rows]
        means, codes = times.groups.means(values), times.groups.codes
        weights = np.broadcast_to(1 / times.groups.sizes[codes], values.T.shape)
        influences = Influences(
            weights=weights,
            residuals=(values - means[codes]).T,
            leverage=1 / times.groups.sizes,
        )
        subject = design.sample.groups.codes[times.rows]
        return cls(
            distortion, name, means.T, RawCovariance.of(influences, times, subject)
        )

    def check_predictors(self, design: Design, notes: Notes, *, spline: bool) -> None:
        """Step 1 divides by the mean of each distorted predictor at each time."""
        check_means(
            self.distortion, design.sample.groups, notes.quiet_copy(), cure=BY_LME
        )
        times = self.covariance.times
        for k, expression in enumerate(self.distortion.predictors):
            lead = f"The mean of the distorted predictor '{expression.label}'"
            means, errors = self.means[k], np.sqrt(np.diag(self.covariance.by_term[k]))
            zero = np.abs(means) <= 1e-7 * errors * np.sqrt(times.groups.sizes)
            if zero.any():
                raise DataError(
                    f"{lead} is zero at {list_times(self.name, times.time[zero])}, and "
                    f"the adjustment divides by it. {UNCENTRE}"
                )
            if faults := self._faults(means, errors, _SPARED if spline else 0):
                notes.warn(
                    f"{lead} {', and '.join(faults)}. The adjustment divides by it, so "
                    f"the estimates are unstable there. {UNCENTRE}"
                )

    def check_drift(self, slopes: Array, limits: SplineLimits, notes: Notes) -> None:
        """Each time is adjusted to its own subjects' confounder, which should not move.

        ``slopes`` is (p, T): how fast the observed coefficients change along it.
        """
        means, times = self.means[-1], self.covariance.times
        shifts = slopes * (means - np.average(means, weights=times.subjects))
        effects = np.abs(limits.smoother.smooth(shifts, times.time))
        if (effects <= _DRIFT_EFFECT * limits.errors(times.time)).all():
            return
        last = np.eye(len(self.means))[-1:]
        if (
            curve_test(last, self.means, self.covariance, constant=True).p_value
            < _DRIFT_ALPHA
        ):
            name = self.distortion.confounder.label
            notes.warn(
                f"The confounder '{name}' drifts with '{self.name}': its mean runs from "
                f"{means.min():.3g} to {means.max():.3g}. Each time is adjusted to its "
                f"own values of '{name}', so part of the curves' change over time is "
                "distortion. For one distortion at all times, use calme.lme with "
                f"method='spline' and given='{self.name}', and let the predictors "
                f"interact with bs({self.name})."
            )

    def _faults(self, means: Array, errors: Array, spared: float) -> list[str]:
        times, faults = self.covariance.times.time, []
        crossings = np.flatnonzero(np.diff(means > 0))
        if len(crossings):
            before, after = times[crossings[0] : crossings[0] + 2]
            faults.append(
                f"crosses zero between {self.name} = {before:g} and {after:g}"
            )
        near = np.abs(means) < _NEAR_ZERO * errors
        if near.mean() > spared or (np.abs(means) < _AT_ZERO * errors).any():
            where = list_times(self.name, times[near])
            faults.append(f"is within three standard errors of zero at {where}")
        return faults
