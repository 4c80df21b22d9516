"""The joint between a correction and an outcome model.

A correction estimates parameters θ, and from them gives corrected columns. An outcome
model fits β to those columns by solving U = 0. Neither knows the other. This module
stacks their equations for the sandwich, and chains their refits for the bootstrap.

When one corrected variable moves in row i, so that the row's predictors move by dx and
its response by dy, every outcome model here changes its score by

    dU = aᵢ dx + bᵢ (dy - β'dx),

where aᵢ is the row's residual and bᵢ = -∂U/∂ηᵢ its loading.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.inference.sandwich import influence
from calme._core.numerics.blocks import weighted_products
from calme._core.numerics.groups import Groups


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns:
    """The corrected columns of r resamples."""

    x: Array  #: (r, p, rows)
    y: Array  #: (r, rows)
    z: Array  #: (r, q, rows); q is 0 without a random part
    valid: Array  #: (r,) False where the correction failed


@dataclass(frozen=True, eq=False, kw_only=True)
class Dependence:
    """How one corrected variable v carries the error of k parameters to the outcome."""

    dx: Array | None  #: (p, rows) ∂x/∂v
    dy: Array | None  #: (rows,) ∂y/∂v
    gradient: Array  #: (k, rows) ∂v/∂θ
    influence: Array  #: (k, rows) how each row moves θ


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores:
    """An outcome model's equations at its estimate, for the columns X @ basis."""

    coefficients: Array  #: (p,) β, for X itself
    basis: Array  #: (p, p)
    terms: Array  #: (p, rows) each row's part of U
    information: Array  #: (p, p) -∂U/∂β
    residual: Array  #: (rows,) a
    loading: Array  #: (p, rows) b
    leverage: Array | None = None  #: (rows,)


class Correction(Protocol):
    def refit(self, counts: Array) -> Columns:
        """Correct each resample afresh; ``counts`` is (r, rows)."""


class Corrected(Correction, Protocol):
    """A fitted correction, with all that any outcome model needs of it."""

    @property
    def design(self) -> Design:
        """The design, with corrected values in its matrices and its response."""

    def dependences(self) -> Iterable[Dependence]:
        """How the correction's own error reaches the outcome model."""

    def facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the correction."""


class Outcome(Protocol):
    def scores(self) -> Scores:
        """The equations at the estimate."""

    def replicate(self, counts: Array, columns: Columns | None = None) -> Array:
        """Refit under (r, units) ``counts``, to ``columns`` or else to its own.

        Each row of the result starts with β, and is NaN if that refit failed.
        """


def stacked_influence(scores: Scores, dependences: Iterable[Dependence] = ()) -> Array:
    """How each row moves β, directly and through the correction, (p, rows)."""
    return scores.basis @ influence(
        stacked_terms(scores, dependences), -scores.information
    )


def stacked_terms(scores: Scores, dependences: Iterable[Dependence]) -> Array:
    """Each row's part of U, with what it adds through the correction, (p, rows)."""
    terms = scores.terms
    for moved in dependences:
        shift = np.zeros(terms.shape[1]) if moved.dy is None else moved.dy
        slope = np.zeros((len(terms), len(moved.gradient)))
        if moved.dx is not None:
            shift = shift - scores.coefficients @ moved.dx
            slope += (
                scores.basis.T
                @ weighted_products(moved.gradient, moved.dx, scores.residual).T
            )
        slope += weighted_products(moved.gradient, scores.loading, shift).T
        terms = terms + slope @ moved.influence
    return terms


def chained_replicates(
    correction: Correction, outcome: Outcome, units: Groups, counts: Array
) -> Array:
    """Correct and refit each resample of ``units``; ``counts`` is (r, units)."""
    return outcome.replicate(counts, correction.refit(counts[:, units.codes]))
