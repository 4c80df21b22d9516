"""The errors of several markers, which are correlated at a visit that they share.

Markers j and l have the error covariance Σ_jl. With G = Σ d_j d_l' over their shared
visits, their least-squares features have the error covariance Σ_jl A_j G A_l. The sum of
products of their residuals there has the mean ν Σ_jl, where ν = tr((I - H_j)(I - H_l))
over those visits, and H is a hat matrix.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._trajectories.readings import MarkerReadings

Pair = tuple[int, int]

#: With fewer residual degrees of freedom in all, two markers share too few visits.
_LEAST_DF = 1.0


@dataclass(frozen=True, eq=False)
class ErrorMoments:
    """What each subject tells of the s entries of Σ: first the variances."""

    pairs: tuple[Pair, ...]
    products: Array  #: (s, n) of residuals
    df_resid: Array  #: (s, n) ν

    @classmethod
    def of(cls, markers: Sequence[MarkerReadings]) -> "ErrorMoments":
        moments = {
            (j, j): (marker.lines.rss, marker.lines.df_resid)
            for j, marker in enumerate(markers)
        }
        for j, k in itertools.combinations(range(len(markers)), 2):
            products, df_resid = _cross_moments(markers[j], markers[k])
            if df_resid.sum() >= _LEAST_DF:
                moments[j, k] = products, df_resid
        products, df_resid = np.array(list(moments.values())).swapaxes(0, 1)
        return cls(tuple(moments), products, df_resid)

    @property
    def estimate(self) -> Array:
        """The pooled entries of Σ: (s,)."""
        return self.products.sum(axis=1) / self.df_resid.sum(axis=1)

    @property
    def influences(self) -> Array:
        """How each subject moves them: (s, n)."""
        excess = self.products - self.df_resid * self.estimate[:, None]
        return excess / self.df_resid.sum(axis=1, keepdims=True)

    def take(self, subjects: Array) -> "ErrorMoments":
        return ErrorMoments(
            self.pairs, self.products[:, subjects], self.df_resid[:, subjects]
        )


def covariance_matrix(pairs: Sequence[Pair], entries: Array) -> Array:
    """Σ from its (s,) ``entries``. Markers that share no visits get 0."""
    rows, columns = np.array(pairs).T
    matrix = np.zeros((rows.max() + 1,) * 2)
    matrix[rows, columns] = matrix[columns, rows] = entries
    return matrix


def error_patterns(markers: Sequence[MarkerReadings], pairs: Sequence[Pair]) -> Array:
    """The stacked features' error covariance, per unit of each entry: (s, Q, Q, n)."""
    ends = np.cumsum([marker.design.shape[1] for marker in markers])
    blocks = [slice(*bounds) for bounds in itertools.pairwise([0, *ends])]
    patterns = np.zeros((len(pairs), ends[-1], ends[-1], len(markers[0].groups)))
    for pattern, (j, k) in zip(patterns, pairs, strict=True):
        block = markers[j].lines.inverse_gram
        if j != k:
            gram = _shared_gram(
                markers[j], markers[k], *markers[j].shared_with(markers[k])
            )
            block = cross_pattern(block, gram, markers[k].lines.inverse_gram)
        pattern[blocks[j], blocks[k]] = block
        pattern[blocks[k], blocks[j]] = block.swapaxes(0, 1)
    return patterns


def cross_pattern(first: Array, gram: Array, second: Array) -> Array:
    """A_j G A_l for each subject: (q_j, q_l, n)."""
    return np.einsum("ikn,kln->iln", np.einsum("ijn,jkn->ikn", first, gram), second)


def _shared_gram(
    first: MarkerReadings, second: MarkerReadings, own: Array, other: Array
) -> Array:
    subject, n = first.subject[own], len(first.groups)
    return np.array(
        [
            [np.bincount(subject, a * b, n) for b in second.design[other].T]
            for a in first.design[own].T
        ],
        dtype=np.float64,
    )


def _cross_moments(
    first: MarkerReadings, second: MarkerReadings
) -> tuple[Array, Array]:
    """Each subject's sum of products of residuals, and its ν."""
    own, other = first.shared_with(second)
    subject, n = first.subject[own], len(first.groups)
    a, b = first.lines, second.lines
    products = np.bincount(subject, a.residuals[own] * b.residuals[other], n)
    free = 1 - a.leverage[own] - b.leverage[other]
    gram = _shared_gram(first, second, own, other)
    overlap = (cross_pattern(a.inverse_gram, gram, b.inverse_gram) * gram).sum(
        axis=(0, 1)
    )
    df_resid = np.bincount(subject, free, n) + overlap
    return products, np.where(a.determined & b.determined, df_resid, 0)
