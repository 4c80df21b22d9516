"""How each row moves a curve: the derivatives of its estimating equations.

A curve L = B'a - c has the parameters a and c. With relative=True, B itself depends on
the coefficients γ that predict each confounder. A response's curve also depends on the
restored predictors. Knots are held fixed.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.sandwich import influence, unshrunk
from calme._core.inference.stacking import Dependence, Scores, stacked_terms
from calme._distortion.spline.basis import Basis
from calme._distortion.spline.curves import Curve, CurveProblem, Equations


@dataclass(frozen=True, eq=False)
class Expectation:
    """How one confounder's columns of B depend on its γ: ∂B/∂γ = -slopes × given."""

    block: slice
    slopes: Array  #: (width, rows) ∂B/∂v
    given: Array  #: (g, rows)
    influence: Array  #: (g, rows) on γ


@dataclass(frozen=True, eq=False)
class CurveInfluence:
    """For the parameters a, then each γ, then c."""

    gradient: Array  #: (k, rows) of L
    influence: Array  #: (k, rows)


def expectations(basis: Basis, weights: Array, *, leverage: bool) -> list[Expectation]:
    found, given = [], basis.given
    for axis, block in zip(basis.axes, basis.blocks, strict=True):
        if axis.expected is not None:
            v = axis.position(axis.u, given)
            terms = given * (weights * v)
            if leverage:
                terms = unshrunk(terms, _leverage(given, weights))
            moves = influence(terms, -(given * weights) @ given.T)
            found.append(Expectation(block, axis.columns(v, 1), given, moves))
    return found


def curve_influence(
    problem: CurveProblem,
    curve: Curve,
    expected: list[Expectation],
    *,
    leverage: bool,
    coding: Array | None = None,
    predictors: Iterable[Dependence] = (),
) -> CurveInfluence:
    """For a response, the columns beside its basis move by ``coding``' dx."""
    equations, weights, k = (
        problem.equations(curve),
        problem.weights,
        len(problem.beside),
    )
    instruments = problem.instruments(equations.multiplier)
    residual = weights * equations.residual
    terms = instruments * residual
    if leverage:
        terms = unshrunk(terms, _leverage(instruments, weights * equations.curvature))
    loading = instruments * (weights * equations.curvature)
    if problem.estimator == "model":  # its instruments mB move with m too
        loading[k:] -= problem.basis * residual
    by_shape = instruments * (weights * equations.sensitivity)
    information = np.hstack([loading @ problem.beside.T, by_shape @ problem.basis.T])
    if coding is not None:
        scores = Scores(
            coefficients=coding @ curve.beside,
            basis=np.hstack([coding, np.zeros((len(coding), len(problem.basis)))]),
            terms=terms,
            information=information,
            residual=residual,
            loading=loading,
        )
        terms = stacked_terms(scores, predictors)
    gradients = [-(curve.shape[e.block] @ e.slopes) * e.given for e in expected]
    for expectation, gradient in zip(expected, gradients, strict=True):
        slope = -by_shape @ gradient.T
        slope[k:][expectation.block] += _through_instruments(
            expectation, equations, residual
        )
        terms = terms + slope @ expectation.influence
    moves = np.linalg.inv(information)[k:] @ terms
    return _with_level(
        problem,
        curve,
        [problem.basis, *gradients],
        [moves, *(e.influence for e in expected)],
    )


def _through_instruments(
    expectation: Expectation, equations: Equations, residual: Array
) -> Array:
    return (
        -(expectation.slopes * (equations.multiplier * residual)) @ expectation.given.T
    )


def _with_level(
    problem: CurveProblem, curve: Curve, gradients: list[Array], moves: list[Array]
) -> CurveInfluence:
    """Add c, whose equation is Σ w (exp(L/power) - 1) = 0, or Σ w L = 0."""
    heights, power = curve.heights(problem.basis), curve.form.power
    tilt = problem.shares * (np.exp(heights / power) if power else 1)
    own = power * (tilt - problem.shares) if power else problem.shares * heights
    carried = sum((g @ tilt) @ m for g, m in zip(gradients, moves, strict=True))
    return CurveInfluence(
        np.vstack([*gradients, -np.ones(len(heights))]),
        np.vstack([*moves, (own + carried) / tilt.sum()]),
    )


def _leverage(columns: Array, weights: Array) -> Array:
    weighted = columns * weights
    return np.einsum(
        "kn,kn->n", np.linalg.inv(weighted @ columns.T) @ columns, weighted
    )
