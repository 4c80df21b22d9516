"""The generalized linear model: maximum likelihood by Fisher scoring, and its scores.

It starts other estimators and runs in every bootstrap replicate, where a call to
statsmodels would cost more than the rest of the fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.inference.stacking import Columns, Scores
from calme._core.numerics.ascent import maximise
from calme._core.numerics.blocks import leverages, weighted_products
from calme._core.numerics.scaling import whitener

_ALPHA_ROUNDS = 50


@dataclass(frozen=True, eq=False, kw_only=True)
class GlmProblem:
    """Arrays are (rows,), except that x is (p, rows), and about white."""

    family: Family
    x: Array
    basis: Array  #: (p, p) x is X @ basis
    y: Array
    weights: Array
    offset: Array | float = 0.0

    @classmethod
    def of(
        cls, family: Family, x: Array, y: Array, weights: Array, offset: Array
    ) -> "GlmProblem":
        """From (rows, p) predictors of full rank."""
        basis = whitener(x) * family.unit(family.start(y))
        return cls(
            family=family,
            x=basis.T @ x.T,
            basis=basis,
            y=y,
            weights=weights,
            offset=offset,
        )

    def fit(self, start: Array | None = None) -> "Glm | None":
        """The maximum, over a family's α too; None if there is none."""
        fit = self._fit_at_alpha(self._start() if start is None else start)
        if not self.family.has_alpha:
            return fit
        for _ in range(_ALPHA_ROUNDS):
            if fit is None:
                break
            before = fit.problem.family
            family = before.refitted(self.y, fit.mean, self.weights)
            if np.allclose(
                family.variance(fit.mean), before.variance(fit.mean), 1e-7, 0
            ):
                return fit
            fit = replace(self, family=family)._fit_at_alpha(fit.beta)
        return None

    def _fit_at_alpha(self, start: Array) -> "Glm | None":
        # Scaled to a unit information, whatever the units of y and of the weights.
        with np.errstate(all="ignore"):
            size = np.trace(Glm(self, start).information) / len(self.y)
        if not 0 < size < np.inf:
            return None
        scaled = replace(self, weights=self.weights / size)
        found = maximise(lambda beta: Glm(scaled, beta), start)
        return found and Glm(self, found.beta)

    def _start(self) -> Array:
        """Least squares on a first η; or, if that leaves the link's range, on its mean."""
        family, eta = self.family, self.family.start(self.y)
        gram = self.x @ self.x.T
        start = np.linalg.lstsq(gram, self.x @ (eta - self.offset), rcond=None)[0]
        if (
            family.is_canonical
            or family.overshoot(start @ self.x + self.offset).max() < 0
        ):
            return start
        level = family.predictor(self.y.mean(keepdims=True)) - np.mean(self.offset)
        return np.linalg.lstsq(gram, self.x.sum(axis=1) * level, rcond=None)[0]


@dataclass(frozen=True, eq=False)
class Glm:
    """The model at ``beta``, the coefficients of the white predictors."""

    problem: GlmProblem
    beta: Array

    @property
    def coefficients(self) -> Array:
        return self.problem.basis @ self.beta

    @property
    def covariance(self) -> Array:
        basis = self.problem.basis
        return self.scale * basis @ np.linalg.inv(self.information) @ basis.T

    @property
    def df_resid(self) -> int:
        return len(self.problem.y) - len(self.beta)

    @property
    def scale(self) -> float:
        """The dispersion φ."""
        if not self.problem.family.has_scale:
            return 1.0
        return float(self.pearson @ self.pearson / self.df_resid)

    @cached_property
    def eta(self) -> Array:
        return self.beta @ self.problem.x + self.problem.offset

    @cached_property
    def mean(self) -> Array:
        return self.problem.family.mean(self.eta)

    @property
    def pearson(self) -> Array:
        """Pearson's residuals: (rows,)."""
        weights, residual = self._working
        return residual / np.sqrt(weights)

    @cached_property
    def objective(self) -> float:
        """The log-likelihood, without its constant and with φ = 1."""
        problem = self.problem
        return float(problem.weights @ problem.family.log_kernel(problem.y, self.eta))

    @property
    def gradient(self) -> Array:
        return self.problem.x @ self._working[1]

    @cached_property
    def information(self) -> Array:
        x = self.problem.x
        return weighted_products(x, x, self._working[0])

    def scores(self) -> Scores:
        x, (weights, residual) = self.problem.x, self._working
        loading = x * weights
        return Scores(
            coefficients=self.coefficients,
            basis=self.problem.basis,
            terms=x * residual,
            information=self.information,
            residual=residual,
            loading=loading,
            leverage=leverages(x, weights, self.information),
        )

    def replicate(self, counts: Array, columns: Columns | None = None) -> Array:
        """The (r, p) coefficients under (r, rows) counts; NaN where there are none."""
        own, estimates = self.problem, np.full((len(counts), len(self.beta)), np.nan)
        for k, drawn in enumerate(counts):
            problem = replace(own, weights=own.weights * drawn)
            if columns is not None:
                problem = replace(problem, x=own.basis.T @ columns.x[k], y=columns.y[k])
            if (columns is None or columns.valid[k]) and (
                fit := problem.fit(self.beta)
            ):
                estimates[k] = fit.coefficients
        return estimates

    @cached_property
    def _working(self) -> tuple[Array, Array]:
        """The working weights, and the derivatives of the log-likelihood in η."""
        problem, family = self.problem, self.problem.family
        if family.is_canonical:
            weights = np.maximum(family.variance(self.mean), 1e-300)
            return problem.weights * weights, problem.weights * (problem.y - self.mean)
        weights, residual = family.working(problem.y, self.eta)
        return problem.weights * weights, problem.weights * weights * residual


def fit_glm(family: Family, y: Array, columns: Array) -> Array | None:
    """The coefficients of the white (k, n) ``columns``; None if no maximum exists."""
    fit = GlmProblem(
        family=family,
        x=columns,
        basis=np.eye(len(columns)),
        y=y,
        weights=np.ones(len(y)),
    ).fit()
    return None if fit is None else fit.beta


def is_separated(family: Family, y: Array, columns: Array) -> bool:
    """Whether the likelihood rises for ever along some combination of ``columns``.

    That is a linear program: move no row's predictor away from its response, and some
    toward it. Only a response at the edge of its range lets its predictor move at all.
    """
    from scipy import optimize

    if family.has_scale:
        return False
    toward = (
        np.linalg.qr(columns.T)[0] * np.where(y > 0, 1, -1)[:, None] * len(y) ** 0.5
    )
    fixed = (y > 0) & (family.is_count | (y < 1))
    best = optimize.linprog(
        -toward[~fixed].sum(axis=0),
        A_ub=np.vstack([-toward, toward[fixed]]),
        b_ub=np.zeros(len(y) + fixed.sum()),
        bounds=(-1, 1),
    )
    return bool(best.success and best.fun < -1e-4)


def separating_columns(family: Family, y: Array, columns: Array) -> list[int]:
    """A smallest set of the (k, n) ``columns`` that separates y; empty if none does."""
    kept = list(range(len(columns)))
    if not is_separated(family, y, columns):
        return []
    for column in reversed(range(len(columns))):
        others = [k for k in kept if k != column]
        if others and is_separated(family, y, columns[others]):
            kept = others
    return kept
