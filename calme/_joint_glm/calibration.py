"""The normal model X | Z ~ N(G'Z, Ω), and what it says of a subject's features.

With P = (Ω + σ²A)⁻¹ and u = P(x̂ - G'Z), X given the marker has the mean
x̃ = x̂ - σ²Au and the covariance C = σ²APΩ. The likelihood equations for
α = (G, Ω, σ²) are Zu', the lower triangle of uu' - P, and

    u'Au - tr(PA) + (RSS - νσ²)/σ⁴.

Here Z always spans a constant, even when the endpoint's model has none.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._core.numerics.mixed import MixedEstimates, MixedProblem
from calme._joint_glm.cohort import Cohort, Endpoints
from calme._joint_glm.equations import EndpointEquations, System, residual_score
from calme._joint_glm.scores import Score
from calme._trajectories.least_squares import Trajectories, along_rows


@dataclass(frozen=True, eq=False)
class Population:
    """α, as the mixed model for the marker estimates it."""

    means: Array  #: (r, q) G; r is p, or p + 1 with a constant added
    covariance: Array  #: (q, q) Ω
    error_variance: float

    @classmethod
    def of(cls, fits: MixedEstimates, problem: int = 0) -> "Population":
        covariance = fits.cov_re[problem]
        means = fits.coefficients[problem].reshape(-1, len(covariance))
        return cls(means, covariance, float(fits.scale[problem]))

    def regressors(self, covariates: Array) -> Array:
        """The (p, n) ``covariates``, with the constant if one was added: (r, n)."""
        return np.vstack(
            [
                covariates,
                np.ones((len(self.means) - len(covariates), covariates.shape[1])),
            ]
        )


def with_constant(covariates: Array) -> Array:
    """The (p, n) ``covariates``, and a constant unless they span one: (r, n)."""
    ones = np.ones(covariates.shape[1])
    if len(covariates):
        explained = np.linalg.lstsq(covariates.T, ones, rcond=None)[0] @ covariates
        if np.allclose(explained, ones, rtol=0, atol=1e-6):
            return covariates
    return np.vstack([covariates, ones])


def rough_population(
    cohort: Endpoints, inverse_gram: Array, error_variance: float, steps: int = 20
) -> Population:
    """Some steps of EM from x̂, with σ² held fixed. Unlike the maximum's, Ω is regular."""
    regressors = with_constant(cohort.covariates)
    regression = np.linalg.pinv(regressors.T)
    x, unexplained = cohort.x, np.zeros((len(cohort.x),) * 2)
    for _ in range(steps):
        means = regression @ x.T
        residuals = x - means.T @ regressors
        covariance = residuals @ residuals.T / len(cohort.y) + unexplained
        population = Population(means, covariance, error_variance)
        features = Calibrated(population, cohort.covariates, cohort.x, inverse_gram)
        x, unexplained = features.mean, features.covariance.mean(axis=-1)
    return population


def marker_model(
    cohort: Cohort, lines: Trajectories, design: Array, marker_scale: float
) -> MixedProblem:
    """W = D(G'Z + b) + U by maximum likelihood; ``design`` is D as ``cohort`` has it."""
    covariates, groups = with_constant(cohort.covariates), lines.groups
    fixed = covariates.take(groups.codes, axis=1)[:, None] * design.T
    marker = along_rows(design, cohort.x, groups) + lines.residuals / marker_scale
    return MixedProblem.of(
        fixed.reshape(-1, len(marker)).T, design, marker, groups, reml=False
    )


class Calibrated:
    """The distribution of each subject's X, given Z, x̂ and A."""

    def __init__(
        self, population: Population, covariates: Array, x: Array, inverse_gram: Array
    ) -> None:
        omega = population.covariance[..., None]
        error = population.error_variance * inverse_gram
        self._population, self._inverse_gram = population, inverse_gram
        self._covariates = population.regressors(covariates)
        self._precision = batched.gram(
            batched.triangular_inverse(batched.cholesky(omega + error))
        )
        self._u = _apply(self._precision, x - population.means.T @ self._covariates)
        self._shrinkage = _multiply(error, self._precision)
        self.mean = x - _apply(error, self._u)  #: (q, n) x̃
        self.covariance = _multiply(self._shrinkage, omega)  #: (q, q, n) C

    def stacked_system(self, score: Score, cohort: Cohort, theta: Array) -> System:
        """The endpoint's equations for θ, with those for α under them."""
        endpoint = EndpointEquations(score, cohort, self.mean, self.covariance, theta)
        u, precision = self._u, self._precision
        own, own_slope = residual_score(cohort, self._population.error_variance)
        scores = np.vstack(
            [endpoint.scores(), self._rows(u, u[:, None] * u - precision, 2 * own)]
        )
        jacobian = np.zeros((len(scores), len(scores)))
        jacobian[: len(theta), : len(theta)] = endpoint.jacobian()
        for column, move in enumerate(self._moves(), start=len(theta)):
            dmean, domega, dvariance = move
            derror = dvariance * self._inverse_gram
            du = -_apply(precision, dmean + _apply(domega + derror, u))
            dprecision = -_congruent(precision, domega + derror)
            rest = batched.identity(len(u)) - self._shrinkage
            dx = _apply(self._shrinkage, dmean + _apply(domega, u))
            dx -= _apply(rest, _apply(derror, u))
            dcovariance = _congruent(self._shrinkage, domega) + _congruent(rest, derror)
            dspread = du[:, None] * u + u[:, None] * du - dprecision
            jacobian[:, column] = np.append(
                endpoint.derivative(dx, dcovariance),
                self._rows(du, dspread, 2 * dvariance * own_slope).sum(axis=1),
            )
        return System(scores, jacobian)

    def _rows(self, u: Array, spread: Array, residual_part: Array) -> Array:
        """The equations for α, which are linear in u and in ``spread``, uu' - P."""
        return np.vstack(
            [
                (self._covariates[:, None] * u).reshape(-1, u.shape[1]),
                spread[np.tril_indices(len(u))],
                np.einsum("ijn,ijn->n", spread, self._inverse_gram) + residual_part,
            ]
        )

    def _moves(self) -> Iterator[tuple[Array, Array, float]]:
        """How G'Z, Ω and σ² move with each entry of α."""
        q = len(self._u)
        same_mean, same_omega = np.zeros((q, 1)), np.zeros((q, q, 1))
        for covariate in self._covariates:
            for feature in np.eye(q):
                yield np.outer(feature, covariate), same_omega, 0.0
        for i, j in zip(*np.tril_indices(q), strict=True):
            domega = same_omega.copy()
            domega[i, j] = domega[j, i] = 1
            yield same_mean, domega, 0.0
        yield same_mean, same_omega, 1.0


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ij...,j...->i...", matrices, vectors)


def _multiply(left: Array, right: Array) -> Array:
    return np.einsum("ij...,jk...->ik...", left, right)


def _congruent(outer: Array, inner: Array) -> Array:
    return _multiply(_multiply(outer, inner), outer.swapaxes(0, 1))
