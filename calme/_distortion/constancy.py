"""Test whether a coefficient is the same in every bin.

Under the null hypothesis, coefficient r has one value and the others are free in each
bin. Bin v's score for r is then S_v = I_v (b_v - b̄), where I_v is its information and
b̄ the weighted mean. For an ordered confounder the statistic is the mean square of the
running sums of S, which is sensitive to smooth trends; for a categorical one it is
Σ S_v²/I_v. The null distribution comes from flipping the sign of each subject's part
of the score, so unequal variances and a wrong working covariance do no harm.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from calme._core.arrays import Array
from calme._core.inference.bootstrap import Resampling, bootstrap
from calme._core.messages import Notes
from calme._core.numerics.groups import Groups


@dataclass(frozen=True, eq=False)
class BinnedRows:
    """A generalised least-squares problem in each bin, on standardised columns."""

    x: Array  #: (rows, p)
    precision_x: Array  #: (rows, p) V⁻¹X
    y: Array  #: (rows,)
    groups: Groups
    labels: Array  #: (subjects,) each subject's bin


def constancy_tests(
    rows: BinnedRows, contrasts: Array, *, ordered: bool, resampling: Resampling
) -> tuple[Array, Array]:
    """The statistic and p-value of each of (k, p) ``contrasts`` of the coefficients."""
    subjects, bins = len(rows.labels), rows.labels.max() + 1
    to_bins = sparse.csr_array((np.ones(subjects), (rows.labels, np.arange(subjects))))

    def by_subject(values: Array) -> Array:
        """Each subject's X'V⁻¹ times ``values``: (subjects, p)."""
        return rows.groups.sums(rows.precision_x * values[:, None])

    def fitted(coefficients: Array) -> Array:
        return (rows.x * coefficients[rows.labels[rows.groups.codes]]).sum(axis=1)

    inverse = np.linalg.inv(
        np.stack([to_bins @ by_subject(x) for x in rows.x.T], axis=2)
    )
    beta = np.einsum("vij,vj->vi", inverse, to_bins @ by_subject(rows.y))
    scores, corrected = np.empty((2, len(contrasts), subjects))
    information = np.empty((len(contrasts), bins))
    for k, contrast in enumerate(contrasts):
        information[k] = 1 / (inverse @ contrast @ contrast)
        direction = inverse @ contrast * information[k][:, None]
        departure = beta @ contrast - np.average(
            beta @ contrast, weights=information[k]
        )
        residual = rows.y - fitted(beta - direction * departure[:, None])
        own_direction = direction[rows.labels]
        scores[k] = (by_subject(residual) * own_direction).sum(axis=1)
        # Fitting the other coefficients shrinks a subject's score; undo that.
        gradient = by_subject(fitted(direction))
        own = (gradient * own_direction).sum(axis=1)
        explained = np.einsum("ni,nij,nj->n", gradient, inverse[rows.labels], gradient)
        left = own - explained + own**2 / information[k][rows.labels]
        ratio = np.divide(
            own, left, out=np.ones(subjects), where=left > 1e-8 * np.abs(own)
        )
        corrected[k] = scores[k] * np.sqrt(np.maximum(ratio, 1))

    unit = np.linalg.norm(corrected, axis=1, keepdims=True)
    shares = information / information.sum(axis=1, keepdims=True)
    null = _Statistic(to_bins, corrected / unit, shares, ordered)
    observed = null.of(scores / unit)
    draws = bootstrap(null, resampling, Notes(), cost=subjects).values
    return observed, (1 + (draws >= observed).sum(axis=0)) / (1 + len(draws))


@dataclass(frozen=True, eq=False)
class _Statistic:
    to_bins: sparse.csr_array
    scores: Array  #: (k, subjects)
    shares: Array  #: (k, bins) of the information
    ordered: bool

    def of(self, scores: Array) -> Array:
        sums = (self.to_bins @ scores.T).T
        sums -= self.shares * sums.sum(axis=1, keepdims=True)
        if self.ordered:
            return (np.cumsum(sums, axis=1) ** 2 * self.shares).sum(axis=1)
        return (sums**2 / self.shares).sum(axis=1)

    def __call__(self, generators: Sequence[np.random.Generator]) -> Array:
        signs = (2.0 * g.integers(2, size=self.scores.shape[1]) - 1 for g in generators)
        return np.array([self.of(self.scores * flip) for flip in signs])
