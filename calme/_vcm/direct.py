"""Multiplicative distortion curves that hold at all times, and the direct method.

A distorted predictor follows X̃ ≈ m·φ(U), where m is its mean at the row's time. The
response follows Ỹ ≈ m·ψ(U), where m is the adjusted model's prediction. Each curve is the
local-linear coefficient of that relation over all rows. The direct method divides the
curves out, and alternates least squares at each time with ψ until ψ settles.
"""

from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._distortion.confounded import Confounded
from calme._distortion.curves import Curves, CurveSmoother
from calme._distortion.local_linear import take_rows
from calme._vcm.least_squares import LeastSquaresByTime
from calme._vcm.time_groups import TimeGroups

#: Kernel SDs, as shares of the confounder's range, for cross-validation. They are those
#: of Epanechnikov kernels with these half-widths.
_CANDIDATES = np.array([0.2, 0.3, 0.4, 0.5, 0.7, 1, 2]) / np.sqrt(5)
_FOLDS = 5
_TOLERANCE = 1e-8
_MAX_ROUNDS = 1000


@dataclass(frozen=True, eq=False)
class TimeRestoration:
    """The restored data of r replicates, and their fits."""

    curves: Curves
    coefficients: Array  #: (r, p, T); NaN where the replicate failed
    singular: Array  #: (r,) times


@dataclass(frozen=True, eq=False)
class Restorer:
    """Smooths n rows, which are those of `TimeGroups.rows`."""

    data: Confounded
    smoothers: tuple[CurveSmoother, ...]  #: the response's, then the d predictors'
    means: Array  #: (1 + d, n) each variable's mean at the row's time

    @classmethod
    def of(
        cls, data: Confounded, times: TimeGroups, bandwidth: float | None = None
    ) -> "Restorer":
        subject = data.groups.codes[times.rows]
        data = replace(take_rows(data, times.rows), levels=data.levels)
        variables = np.column_stack([data.y, data.distorted])
        means = times.groups.means(variables)[times.groups.codes].T
        problems = [data] + [
            replace(data, y=x, response_distorted=True) for x in data.distorted.T
        ]
        smoothers = tuple(
            _choose_smoother(problem, mean, subject, bandwidth)
            for problem, mean in zip(problems, means, strict=True)
        )
        return cls(data, smoothers, means)

    def fit(self, coefficients: Array) -> Curves:
        """The sample's curves, given (p, n) adjusted coefficients at the rows' times."""
        counts = np.ones((1, len(self.data.y)))
        curves = self._first_curves(counts)
        x = curves.restore(self.data.x, self.data.x_map, self.data.u)
        prediction = (x * coefficients).sum(axis=1)
        return self.smoothers[0].with_response(curves, counts, prediction)

    def restore(self, start: LeastSquaresByTime, counts: Array) -> TimeRestoration:
        """The direct method under (r, n) ``counts``, about the fits in ``start``."""
        data, curves = self.data, self._first_curves(counts)
        x = curves.restore(data.x, data.x_map, data.u)
        psi, active = curves.response.copy(), np.arange(len(counts))
        beta = np.empty((len(counts), *start.coefficients.shape))
        singular = np.zeros(len(counts))
        for _ in range(_MAX_ROUNDS):
            now = Curves(curves.grid, psi[active], curves.predictors[active])
            beta[active], singular[active] = start.refit(
                x[active], data.y / now.psi(data.u), counts[active]
            )
            at_rows = np.repeat(beta[active], start.times.sizes, axis=2)
            updated = self.smoothers[0].with_response(
                now, counts[active], (x[active] * at_rows).sum(axis=1)
            )
            moving = np.abs(updated.response - now.response).max(axis=1) > _TOLERANCE
            active = active[moving]
            if not len(active):
                break
            psi[active] = updated.response[moving]
        beta[active] = np.nan
        curves = Curves(curves.grid, psi, curves.predictors)
        lowest = curves.phi(data.u).min(axis=1, initial=1.0)
        lowest = np.minimum(lowest, curves.psi(data.u))
        beta[((lowest <= 0) & (counts > 0)).any(axis=1)] = np.nan
        return TimeRestoration(curves, beta, singular)

    def _first_curves(self, counts: Array) -> Curves:
        """The φ, and a ψ that takes the response's means for the prediction."""
        heights = np.stack(
            [
                _curve(smoother, mean, counts).response
                for smoother, mean in zip(self.smoothers, self.means, strict=True)
            ],
            axis=1,
        )
        return Curves(self.smoothers[0].grid, heights[:, 0], heights[:, 1:])


def _curve(smoother: CurveSmoother, mean: Array, counts: Array) -> Curves:
    """The curve of the smoother's response, which may be one of the predictors."""
    flat = np.ones((len(counts), len(smoother.grid)))
    return smoother.with_response(
        Curves(smoother.grid, flat, flat[:, None][:, :0]), counts, mean
    )


def _choose_smoother(
    data: Confounded, mean: Array, subject: Array, bandwidth: float | None
) -> CurveSmoother:
    """The smoother that best predicts subjects who were left out."""
    subjects, number = np.unique(subject, return_inverse=True)
    if bandwidth or data.levels is not None or not data.response_distorted:
        return CurveSmoother.of(data, len(subjects), bandwidth)
    fold, rows = number % _FOLDS, np.arange(len(number))
    counts = (fold != np.arange(_FOLDS)[:, None]).astype(np.float64)

    def error(smoother: CurveSmoother) -> float:
        left_out = _curve(smoother, mean, counts).psi(data.u)[fold, rows]
        return float(np.sum((data.y - mean * left_out) ** 2))

    widths = _CANDIDATES * np.ptp(data.u)
    return min((CurveSmoother.of(data, len(subjects), h) for h in widths), key=error)
