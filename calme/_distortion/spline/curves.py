"""Fit one variable's curve, beside columns whose own part is never divided out.

Those are the given covariates for a predictor, and the outcome model's for the response.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.ascent import maximise
from calme._core.numerics.blocks import Stacked, weighted_products

_ROUNDS = 200
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Form:
    """How a curve L acts on a value: it multiplies it by exp(L), or is added to it.

    The curve is levelled so that exp(L/power) averages 1, as that is the factor on the
    variable itself: power is 2 for y² and 1 for log(y). With no power, L averages 0.
    """

    adds: bool
    power: float | None

    @property
    def name(self) -> str:
        return "multiplicative" if self.power else "additive"

    def restore(self, seen: Array, heights: Array | float) -> Array:
        return seen - heights if self.adds else seen * np.exp(-heights)

    def distort(self, latent: Array, heights: Array) -> Array:
        return self.restore(latent, -heights)

    def slope(self, latent: Array) -> Array:
        """The derivative of the restored value in L."""
        return np.full(len(latent), -1.0) if self.adds else -latent

    def level(self, f: Array, weights: Array) -> float:
        if self.power is None:
            return float(np.average(f, weights=weights))
        top = (f / self.power).max()
        mean = np.average(np.exp(f / self.power - top), weights=weights)
        return float(self.power * (top + np.log(mean)))


MULTIPLIES, ADDS = Form(False, 1.0), Form(True, None)


@dataclass(frozen=True, eq=False)
class Curve:
    """L = B'a - c."""

    form: Form
    beside: Array  #: the coefficients of the other columns
    shape: Array  #: (K,) a
    level: float  #: c

    def heights(self, basis: Array) -> Array:
        return self.shape @ basis - self.level


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """Σ w (A, mB) e = 0, for the columns A beside the basis B. Arrays are (rows,)."""

    residual: Array  #: e
    multiplier: Array | None = None  #: m; None for 1
    curvature: Array | float = 1.0  #: -∂e/∂(A'α)
    sensitivity: Array | float = 1.0  #: -∂e/∂(B'a)


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveProblem:
    seen: Array  #: (rows,)
    form: Form
    beside: Array  #: (k, rows) A
    basis: Array  #: (K, rows) B
    weights: Array  #: (rows,) of the equations
    shares: Array  #: (rows,) the weights of the mean that levels the curve
    is_response: bool = False

    @cached_property
    def estimator(self) -> str:
        """A log is the most exact; a root allows zeros and both signs."""
        if self.form.adds:
            return "linear"
        if self.is_response:
            return "model"
        return "log" if self.seen.min() > 0 else "root"

    def fit(self, start: Curve | None = None) -> Curve | None:
        """None if the equations have no solution."""
        solve = {"model": self._by_model, "root": self._by_root}.get(self.estimator)
        try:
            with np.errstate(all="ignore"):
                found = solve(start) if solve else self._regress(self._target)
        except np.linalg.LinAlgError:
            return None
        if found is None or not np.isfinite(found).all():
            return None
        beside, shape = np.split(found, [len(self.beside)])
        return Curve(
            self.form, beside, shape, self.form.level(shape @ self.basis, self.shares)
        )

    def instruments(self, multiplier: Array | None = None) -> Stacked:
        return Stacked(self.beside, self.basis, multiplier)

    def equations(self, curve: Curve) -> Equations:
        own, f = curve.beside @ self.beside, curve.shape @ self.basis
        if self.estimator == "model":
            restored = self.seen * np.exp(-f)
            return Equations(
                residual=restored - own, multiplier=own, sensitivity=restored
            )
        if self.estimator == "root":
            ratio = np.sqrt(np.abs(self.seen)) * np.exp(-own - f / 2)
            return Equations(residual=ratio - 1, curvature=ratio, sensitivity=ratio / 2)
        return Equations(residual=self._target - own - f)

    @cached_property
    def _target(self) -> Array:
        return self.seen if self.form.adds else np.log(self.seen)

    def _regress(self, target: Array, multiplier: Array | None = None) -> Array:
        columns = self.instruments(multiplier)
        weighted = self.weights * target
        through = weighted if multiplier is None else weighted * multiplier
        sums = np.append(self.beside @ weighted, self.basis @ through)
        return np.linalg.solve(weighted_products(columns, columns, self.weights), sums)

    def _by_root(self, start: Curve | None) -> Array | None:
        """√|x| has a log-linear mean, whose coefficients of B are a/2."""
        root, columns = np.sqrt(np.abs(self.seen)), np.vstack([self.beside, self.basis])
        halves = np.repeat([1.0, 2.0], [len(self.beside), len(self.basis)])
        first = np.log(root.mean()) * np.eye(len(columns))[0]
        if start is not None:
            first = np.append(start.beside, start.shape) / halves
        best = maximise(lambda at: _RootFit(root, columns, self.weights, at), first)
        return None if best is None else best.coefficients * halves

    def _by_model(self, start: Curve | None) -> Array | None:
        """Gauss-Newton steps for y = exp(B'a) A'β, none of which moves B'a by over 1."""
        shape = np.zeros(len(self.basis)) if start is None else start.shape
        weighted = self.beside * self.weights
        projection = np.linalg.inv(weighted @ self.beside.T) @ weighted
        for _ in range(_ROUNDS):
            restored = self.seen * np.exp(-shape @ self.basis)
            beta = projection @ restored
            mean = beta @ self.beside
            step = self._regress(restored - mean, mean)[len(beta) :]
            move = np.abs(step @ self.basis).max()
            if not move > _TOLERANCE:
                return np.append(beta, shape + step)
            shape = shape + step / max(move, 1)
        return None


@dataclass(frozen=True, eq=False)
class _RootFit:
    """The concave -Σ w (root·exp(-η) + η)."""

    root: Array
    columns: Array
    weights: Array
    coefficients: Array

    @cached_property
    def _eta(self) -> Array:
        return self.coefficients @ self.columns

    @cached_property
    def _ratio(self) -> Array:
        return self.root * np.exp(-self._eta)

    @property
    def objective(self) -> float:
        return float(-self.weights @ (self._ratio + self._eta))

    @property
    def gradient(self) -> Array:
        return self.columns @ (self.weights * (self._ratio - 1))

    @property
    def information(self) -> Array:
        return weighted_products(self.columns, self.columns, self.weights * self._ratio)
