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
from calme._core.inference.stacking import Dependence
from calme._core.numerics.blocks import (
    Stacked,
    add_combinations,
    leverages,
    row_blocks,
    weighted_products,
)
from calme._distortion.spline.basis import Basis
from calme._distortion.spline.curves import Curve, CurveProblem, Equations


@dataclass(frozen=True, eq=False)
class Expectation:
    """How one confounder's columns of B depend on its γ: ∂B/∂γ = -slopes × given."""

    block: slice
    slopes: Array  #: (width, rows) ∂B/∂v
    given: Array  #: (g, rows)
    influence: Array  #: (g, rows) on γ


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
) -> list[Dependence]:
    """The error that a, each γ, and c give the curve, with no dx or dy as yet.

    For a response, the columns beside its basis move by ``coding``' dx.
    """
    equations = problem.equations(curve)
    solver, on_shape = _own_influence(problem, equations, leverage=leverage)
    for moved in predictors:
        assert coding is not None
        slope = _slope_in_predictor(problem, curve, equations, coding, moved)
        add_combinations(on_shape, solver @ slope, moved.influence)
    parts = [_part(problem.basis, on_shape)]
    for expectation in expected:
        gradient = (
            -(curve.shape[expectation.block] @ expectation.slopes) * expectation.given
        )
        slope = _slope_in_expectation(problem, equations, expectation, gradient)
        add_combinations(on_shape, solver @ slope, expectation.influence)
        parts.append(_part(gradient, expectation.influence))
    return [*parts, _level_part(problem, curve, parts)]


def _part(gradient: Array, moves: Array) -> Dependence:
    return Dependence(dx=None, dy=None, gradient=gradient, influence=moves)


def _own_influence(
    problem: CurveProblem, equations: Equations, *, leverage: bool
) -> tuple[Array, Array]:
    """a's rows of the inverse information, and the (K, rows) influence through them."""
    instruments = problem.instruments(equations.multiplier)
    residual, curvature = (
        problem.weights * equations.residual,
        problem.weights * equations.curvature,
    )
    gram = weighted_products(instruments, instruments, curvature)
    solver = np.linalg.inv(_information(problem, equations, instruments, gram))[
        len(problem.beside) :
    ]
    if leverage:
        residual = unshrunk(residual, leverages(instruments, curvature, gram))
    on_shape = np.empty(problem.basis.shape)
    for rows in row_blocks(len(residual)):
        on_shape[:, rows] = solver @ instruments[:, rows] * residual[rows]
    return solver, on_shape


def _information(
    problem: CurveProblem, equations: Equations, instruments: Stacked, gram: Array
) -> Array:
    """Minus the derivative of the equations in the coefficients of A, and in a."""
    if problem.estimator in ("log", "linear"):
        return gram
    weights, k = problem.weights, len(problem.beside)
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


def _slope_in_predictor(
    problem: CurveProblem,
    curve: Curve,
    equations: Equations,
    coding: Array,
    moved: Dependence,
) -> Array:
    """The derivative of a response's equations in some parameters of a predictor's curve."""
    assert moved.dx is not None
    k, residual = len(problem.beside), problem.weights * equations.residual
    change = (coding @ curve.beside) @ moved.dx
    instruments = problem.instruments(equations.multiplier)
    slope = -weighted_products(instruments, moved.gradient, problem.weights * change)
    slope[:k] += coding.T @ weighted_products(moved.dx, moved.gradient, residual)
    if equations.multiplier is not None:
        slope[k:] += weighted_products(problem.basis, moved.gradient, residual * change)
    return slope


def _slope_in_expectation(
    problem: CurveProblem,
    equations: Equations,
    expectation: Expectation,
    gradient: Array,
) -> Array:
    """The derivative of the equations in γ, through the curve and the instruments."""
    instruments, multiplier = (
        problem.instruments(equations.multiplier),
        equations.multiplier,
    )
    slope = -weighted_products(
        instruments, gradient, problem.weights * equations.sensitivity
    )
    through = (
        problem.weights * equations.residual * (1 if multiplier is None else multiplier)
    )
    own = slope[len(problem.beside) :][expectation.block]
    own -= weighted_products(expectation.slopes, expectation.given, through)
    return slope


def _level_part(
    problem: CurveProblem, curve: Curve, parts: list[Dependence]
) -> Dependence:
    """That of c, whose equation is Σ w (exp(L/power) - 1) = 0, or Σ w L = 0."""
    heights, power = curve.heights(problem.basis), curve.form.power
    tilt = problem.shares * (np.exp(heights / power) if power else 1)
    own = power * (tilt - problem.shares) if power else problem.shares * heights
    carried = sum((part.gradient @ tilt) @ part.influence for part in parts)
    return _part(-np.ones((1, len(own))), ((own + carried) / tilt.sum())[None])
