"""The covariance of the raw estimates, clustered by subject.

At one time it rests on a few dozen rows, too few to weight by. So there are two: the
sandwich, which gives the standard errors, and a steadier *working* covariance, which
gives the smoother's weights. A wrong working covariance costs precision, not coverage.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from calme._core.arrays import Array
from calme._core.inference.sandwich import row_variances
from calme._core.numerics.blocks import row_blocks
from calme._vcm.posterior import spline_posterior
from calme._vcm.time_groups import TimeGroups

_MOST_CORRELATION = 0.99
_MOST_LEVERAGE = 0.9
#: The least variance, beside the largest. A change from baseline has none at baseline.
_FLOOR = 1e-12
_NORMAL_IQR = 2 * float(special.ndtri(0.75))
#: A replicate counts as at most this many SDs out.
_WILD = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Influences:
    """How n rows, in the order of time, move the p raw estimates of T times."""

    weights: Array  #: (p, n) each estimate is the sum of the responses with these
    residuals: Array  #: (n,), or (p, n) if each estimate has a response of its own
    leverage: Array  #: (T,) its mean at each time
    in_average: Array | float = 0.0  #: (p, n) through an average over the confounder
    #: (n, q) on q parameters that all times share, and (p, T, q) the effects of those.
    shared: tuple[Array, Array] | None = None


def unshrunk_residuals(residuals: Array, leverage: Array) -> Array:
    """The (n,) residuals of one time, enlarged for their leverage."""
    leverage = np.where(leverage < 1 - 1e-8, np.minimum(leverage, _MOST_LEVERAGE), 1)
    sign = np.where((residuals < 0) & (leverage < 1), -1, 1)
    return sign * np.sqrt(row_variances(residuals, leverage))


@dataclass(frozen=True, eq=False, kw_only=True)
class RawCovariance:
    times: TimeGroups
    matrix: Array  #: (p, T, p, T)
    factors: Array  #: (p, T) the variances, if the errors' were 1
    df: Array  #: (p, T) the degrees of freedom of the variances
    overlap: Array  #: (T, T) the share of their subjects that two times have in common
    subjects: Array  #: (p,) how many equal subjects would hold as much of the weight

    @classmethod
    def of(
        cls, influences: Influences, times: TimeGroups, subject: Array
    ) -> "RawCovariance":
        """``subject`` is (n,), the code of each row's subject."""
        weights, groups, p = influences.weights, times.groups, len(influences.weights)
        seen = _by_subject(np.ones((1, len(subject))), times, subject).sign()
        overlap = _cross_products(seen) / np.sqrt(
            np.outer(times.subjects, times.subjects)
        )
        factors = groups.sums(weights.T**2)
        shares = weights.T**2 / factors[groups.codes]
        # Satterthwaite's, for a sum of squares with these shares.
        rows = 1 / groups.sums(shares**2).T
        df = np.minimum(rows * times.subjects / groups.sizes, times.subjects - p)
        by_subject = np.array([np.bincount(subject, share) for share in shares.T])
        return cls(
            times=times,
            matrix=_sandwich(influences, times, subject, overlap).reshape(
                2 * factors.T.shape
            ),
            factors=factors.T,
            df=np.maximum(df, 1),
            overlap=overlap,
            subjects=len(times) ** 2 / (by_subject**2).sum(axis=1),
        )

    @property
    def by_term(self) -> Array:
        """The covariance of each coefficient's estimates: (p, T, T)."""
        return np.einsum("rjrk->rjk", self.matrix)

    def from_replicates(self, replicates: Array) -> "RawCovariance":
        """The same, from (r, p, T) bootstrap replicates in place of the sandwich."""
        flat = replicates.reshape(len(replicates), -1)
        limit = _WILD * robust_sd(flat)
        tamed = np.clip(flat - np.median(flat, axis=0), -limit, limit)
        matrix = np.cov(tamed, rowvar=False).reshape(self.matrix.shape)
        return replace(
            self, matrix=matrix, subjects=np.minimum(self.subjects, len(flat))
        )

    def of_contrasts(self, contrasts: Array) -> Array:
        """The covariance of (k, p) ``contrasts`` of the coefficients: (k, T, k, T)."""
        half = np.tensordot(contrasts, self.matrix, 1)
        return np.einsum("ajsk,bs->ajbk", half, contrasts)

    def working(self, term: int) -> Array:
        """A coefficient's working covariance: (T, T)."""
        sandwich = self.by_term[term]
        variances = steady_variances(
            self.times.time, np.diag(sandwich), self.factors[term], self.df[term]
        )
        return self._correlation(sandwich) * np.outer(variances**0.5, variances**0.5)

    def _correlation(self, sandwich: Array) -> Array:
        """One correlation within all subjects; the sandwich's own would overfit."""
        unit, sd = np.eye(len(sandwich)), np.sqrt(_floored(np.diag(sandwich)))
        overlap = self.overlap - unit
        found = sandwich / np.outer(sd, sd)
        common = (found * overlap).sum() / ((overlap**2).sum() or 1)
        return unit + np.clip(common, 0, _MOST_CORRELATION) * overlap


def steady_variances(
    times: Array, variances: Array, factors: Array, df: Array
) -> Array:
    """Variances whose ratio to ``factors`` is smoothed over time. All are (T,)."""
    half = df / 2
    logs = np.log(_floored(variances / factors) * half) - special.digamma(half)
    smoother = spline_posterior(times, logs, np.diag(special.zeta(2, half))).matrix
    return factors * np.exp(smoother @ logs)


def robust_sd(draws: Array) -> Array:
    """An SD from the quartiles: a resampled mean near zero gives enormous draws."""
    lower, upper = np.quantile(draws, [0.25, 0.75], axis=0)
    return (upper - lower) / _NORMAL_IQR


def _floored(variances: Array) -> Array:
    return np.maximum(variances, max(_FLOOR * variances.max(), 1e-150))


def _sandwich(
    influences: Influences, times: TimeGroups, subject: Array, overlap: Array
) -> Array:
    """The products of the subjects' influences: (pT, pT). Most of those are zero.

    Two fits to the same subjects shrink the product of a subject's residuals by 1 - h,
    which has been undone. Fits to different subjects shrink it by that twice.
    """
    at_own_time = influences.weights * influences.residuals + influences.in_average
    own = _by_subject(at_own_time, times, subject)
    kept, p = 1 - np.minimum(influences.leverage, _MOST_LEVERAGE), len(at_own_time)
    products = _cross_products(own)
    products /= np.tile(np.outer(kept, kept) ** ((1 - overlap) / 2), (p, p))
    if influences.shared is not None:
        scores, effects = influences.shared
        shared = np.zeros((own.shape[0], scores.shape[1]))
        np.add.at(shared, subject, scores)
        effects = effects.reshape(len(products), scores.shape[1])
        cross = own.T @ shared @ effects.T
        products += cross + cross.T + effects @ (shared.T @ shared) @ effects.T
    return products


def _cross_products(matrix: sparse.csr_array) -> Array:
    """A'A, by blocks of rows: the whole product reads them in no order, and is slower."""
    total = np.zeros((matrix.shape[1],) * 2)
    for rows in row_blocks(matrix.shape[0]):
        block = matrix[rows]
        total += (block.T @ block).toarray()
    return total


def _by_subject(values: Array, times: TimeGroups, subject: Array) -> sparse.csr_array:
    """Sums of (p, n) ``values`` by subject, and by coefficient and time: (subjects, pT)."""
    column = len(times) * np.arange(len(values))[:, None] + times.groups.codes
    place = np.tile(subject, len(values)), column.ravel()
    shape = subject.max() + 1, len(values) * len(times)
    return sparse.csr_array((values.ravel(), place), shape)
