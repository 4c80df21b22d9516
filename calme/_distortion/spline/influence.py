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
from calme._core.numerics.blocks import leverages, weighted_products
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
        if axis.expected is not None and axis.spline:
            v = axis.position(axis.u, given)
            terms, gram = (
                given * (weights * v),
                weighted_products(given, given, weights),
            )
            if leverage:
                terms = unshrunk(terms, leverages(given, weights, gram))
            moves = influence(terms, -gram)
            found.append(Expectation(block, axis.spline.slopes(v), given, moves))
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
    equations, weights, k = problem.equations(curve), problem.weights, problem.others
    instruments = problem.instruments(equations.multiplier)
    residual, curvature = weights * equations.residual, weights * equations.curvature
    gram = weighted_products(instruments, instruments, curvature)
    information = _information(problem, equations, instruments, gram)
    own = (
        unshrunk(residual, leverages(instruments, curvature, gram))
        if leverage
        else residual
    )
    solver = np.linalg.inv(information)[k:]
    moves = np.empty((len(solver) + sum(len(e.given) for e in expected) + 1, len(own)))
    on_shape = np.matmul(solver, instruments, out=moves[: len(solver)])
    on_shape *= own
    if coding is not None:
        scores = _response_scores(problem, curve, equations, coding)
        on_shape += solver @ stacked_terms(scores, predictors)
    gradients = [-(curve.shape[e.block] @ e.slopes) * e.given for e in expected]
    for expectation, gradient in zip(expected, gradients, strict=True):
        slope = -weighted_products(
            instruments, gradient, weights * equations.sensitivity
        )
        through = (
            residual
            if equations.multiplier is None
            else residual * equations.multiplier
        )
        slope[k:][expectation.block] -= weighted_products(
            expectation.slopes, expectation.given, through
        )
        on_shape += solver @ slope @ expectation.influence
    if expected:
        moves[len(solver) : -1] = np.vstack([e.influence for e in expected])
    gradient = np.vstack([problem.basis, *gradients, -np.ones(len(own))])
    moves[-1] = _on_level(problem, curve, gradient[:-1], moves[:-1])
    return CurveInfluence(gradient, moves)


def _information(
    problem: CurveProblem, equations: Equations, instruments: Array, gram: Array
) -> Array:
    """Minus the derivative of the equations in the coefficients of A, and in a."""
    if problem.estimator in ("log", "linear"):
        return gram
    weights, k = problem.weights, problem.others
    by_shape = weighted_products(
        instruments, problem.basis, weights * equations.sensitivity
    )
    information = np.hstack([gram[:, :k], by_shape])
    if equations.multiplier is not None:  # the instruments mB move with m too
        residual = weights * equations.residual
        information[k:, :k] -= weighted_products(
            problem.basis, problem.beside, residual
        )
    return information


def _response_scores(
    problem: CurveProblem, curve: Curve, equations: Equations, coding: Array
) -> Scores:
    """A response's equations as an outcome model's, for what the predictors add to them."""
    residual = problem.weights * equations.residual
    loading = problem.instruments(equations.multiplier) * problem.weights
    if equations.multiplier is not None:
        loading[problem.others :] -= problem.basis * residual
    return Scores(
        coefficients=coding @ curve.beside,
        basis=np.hstack([coding, np.zeros((len(coding), len(problem.basis)))]),
        terms=np.zeros(loading.shape),
        information=np.empty((0, 0)),
        residual=residual,
        loading=loading,
    )


def _on_level(
    problem: CurveProblem, curve: Curve, gradient: Array, moves: Array
) -> Array:
    """The influence on c, whose equation is Σ w (exp(L/power) - 1) = 0, or Σ w L = 0."""
    heights, power = curve.heights(problem.basis), curve.form.power
    tilt = problem.shares * (np.exp(heights / power) if power else 1)
    own = power * (tilt - problem.shares) if power else problem.shares * heights
    return (own + (gradient @ tilt) @ moves) / tilt.sum()
