"""The mixture's log-likelihood and its scores.

For a subject in a component with the mean μ and the covariance Ω, let E = σ²A,
P = (Ω + E)⁻¹, u = P(x̂ - μ), a = Eβ1 and b = Pa. Given the marker, the linear predictor
is normal, with the mean Z'β0 + x̂'β1 - a'u and the variance a'(β1 - b). The chance of the
endpoint is one integral over that. Components lie on the axis before the subjects.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._joint_glm.cohort import Cohort
from calme._joint_glm.mixture.firth import firth_penalty

#: An even grid: Gauss-Hermite nodes are too far apart for a steep logistic curve.
_GRID = np.linspace(-6, 6, 25)
_MASS = special.softmax(-(_GRID**2) / 2)
#: Subjects evaluated at once, so that the working arrays stay in the cache.
_BLOCK = 2048
_SIDES = np.array([-0.5, 0.5])


class MixtureParameters(NamedTuple):
    """The parts of a vector of parameters."""

    coefficients: Array  #: (p + q,) β0 and β1
    log_error_variance: float
    means: Array  #: (r, q) G, which gives the point midway between the components
    gap: Array  #: (q,) the second component's mean minus the first's
    factors: Array  #: (q, q, 2) L, lower triangular, with Ω = LL'
    log_odds: float  #: of the second component

    @classmethod
    def of(cls, vector: Array, k: int, r: int, q: int) -> "MixtureParameters":
        means = k + 1 + r * q
        factors = np.zeros((q, q, 2))
        factors[np.tri(q, dtype=bool)] = vector[means + q : -1].reshape(-1, 2)
        return cls(
            vector[:k],
            vector[k],
            vector[k + 1 : means].reshape(r, q),
            vector[means : means + q],
            factors,
            vector[-1],
        )

    def vector(self) -> Array:
        lower = self.factors[np.tri(len(self.gap), dtype=bool)]
        of_features = [self.means.ravel(), self.gap, lower.ravel(), self.log_odds]
        return np.hstack([self.coefficients, self.log_error_variance, *of_features])


class Components:
    """What each component makes of n subjects, given their markers.

    ``regressors`` is (r, n): the ``covariates``, and a constant if they do not span one.
    """

    def __init__(
        self,
        parts: MixtureParameters,
        covariates: Array,
        regressors: Array,
        x: Array,
        inverse_gram: Array,
    ) -> None:
        self.slopes = slopes = parts.coefficients[len(covariates) :]
        self.error = np.exp(parts.log_error_variance) * inverse_gram
        omega = np.einsum("ikc,jkc->ijc", parts.factors, parts.factors)
        lower = batched.cholesky(omega[..., None] + self.error[:, :, None])
        self.precision = batched.gram(batched.triangular_inverse(lower))
        centred = x - parts.means.T @ regressors
        deviation = centred[:, None] - np.outer(parts.gap, _SIDES)[..., None]
        self.u = np.einsum("ijcn,jcn->icn", self.precision, deviation)
        self.a = np.einsum("ijn,j->in", self.error, slopes)
        self.b = np.einsum("ijcn,jn->icn", self.precision, self.a)
        eta = parts.coefficients[: len(covariates)] @ covariates + slopes @ x
        self.mean = eta - np.einsum("in,icn->cn", self.a, self.u)
        variance = slopes @ self.a - np.einsum("in,icn->cn", self.a, self.b)
        self.sd = np.sqrt(np.maximum(variance, 1e-12))
        #: (2, n) the log of the component's weight times its density of x̂
        self.log_density = (
            special.log_expit(2 * _SIDES * parts.log_odds)[:, None]
            - np.einsum("icn,icn->cn", deviation, self.u) / 2
            - np.log(batched.diagonal(lower).prod(axis=0))
        )

    def chance(self, sign: Array | float) -> tuple[Array, Array, Array]:
        """P(y), for y of this ``sign``, and its log's slopes in the mean and variance."""
        values = np.multiply.outer(-_GRID, self.sd)
        values -= sign * self.mean
        np.exp(values, out=values)
        values += 1
        values = np.reciprocal(values, out=values).reshape(len(_GRID), -1)
        chance = (_MASS @ values).reshape(self.sd.shape) + 1e-300
        values *= 1 - values
        slopes = np.array([_MASS, _MASS * _GRID]) @ values
        by_mean, by_sd = slopes.reshape(2, *chance.shape) / chance
        return chance, sign * by_mean, by_sd / (2 * self.sd)

    def risk(self) -> Array:
        """P(y = 1) given the marker: (n,)."""
        with np.errstate(over="ignore"):
            chance = self.chance(1.0)[0]
        return (special.softmax(self.log_density, axis=0) * chance).sum(axis=0)


@dataclass(frozen=True, eq=False)
class MixtureLikelihood:
    """The likelihood of a cohort, less the terms that hold no parameter."""

    cohort: Cohort
    regressors: Array  #: (r, n) of the features' means
    calibrated: Array  #: (p + q, n) Z and x̃, which Firth's term holds fixed

    def take(self, subjects: Array) -> "MixtureLikelihood":
        return MixtureLikelihood(
            self.cohort.take(subjects),
            self.regressors.take(subjects, axis=1),
            self.calibrated.take(subjects, axis=1),
        )

    def parts(self, vector: Array) -> MixtureParameters:
        sizes = len(self.calibrated), len(self.regressors), len(self.cohort.x)
        return MixtureParameters.of(vector, *sizes)

    def __call__(self, vector: Array) -> tuple[float, Array]:
        """The penalised log-likelihood, and its gradient."""
        parts = self.parts(vector)
        value, gradient = self.penalty(parts)
        for block in self._blocks:
            values, scores = block._by_subject(parts)
            value, gradient = value + values.sum(), gradient + scores.sum(axis=1)
        return (value if np.isfinite(gradient).all() else np.nan), gradient

    def scores(self, vector: Array) -> Array:
        """Each subject's score, without the penalty: (parameters, n)."""
        parts = self.parts(vector)
        return np.hstack([block._by_subject(parts)[1] for block in self._blocks])

    def penalty(self, parts: MixtureParameters) -> tuple[float, Array]:
        value, slope = firth_penalty(self.calibrated, parts.coefficients)
        gradient = np.zeros_like(parts.vector())
        gradient[: len(slope)], gradient[-1] = slope, -np.tanh(parts.log_odds / 2)
        return value + special.log_expit(2 * _SIDES * parts.log_odds).sum(), gradient

    @cached_property
    def _blocks(self) -> list["MixtureLikelihood"]:
        subjects = np.arange(len(self.cohort.y))
        return list(
            map(self.take, np.array_split(subjects, len(subjects) // _BLOCK + 1))
        )

    def _by_subject(self, parts: MixtureParameters) -> tuple[Array, Array]:
        """Each subject's log-likelihood (n,) and score (parameters, n)."""
        cohort, (q, n) = self.cohort, self.cohort.x.shape
        c = Components(
            parts, cohort.covariates, self.regressors, cohort.x, cohort.inverse_gram
        )
        chance, by_mean, by_variance = c.chance(2 * cohort.y - 1)
        joint = c.log_density + np.log(chance)
        total = np.logaddexp(*joint)
        share = np.exp(joint - total)
        ratio = cohort.rss * np.exp(-parts.log_error_variance)
        values = total - (cohort.df_resid * parts.log_error_variance + ratio) / 2

        by_mean, by_variance = share * by_mean, share * by_variance
        residual, slopes = by_mean.sum(axis=0), c.slopes[:, None, None]
        by_location = share * c.u + by_mean * c.b
        # Twice the derivative in Ω, which is also that in E as far as it acts through P.
        by_spread = (
            by_location[:, None] * c.u
            + (by_mean * c.u + 2 * by_variance * c.b)[:, None] * c.b
            - share * c.precision
        )
        by_a = (2 * by_variance * (slopes - c.b) - by_mean * c.u).sum(axis=1)
        by_error = (
            np.einsum("ijcn,ijn->n", by_spread, c.error) / 2
            + np.einsum("in,in->n", by_a, c.a)
            - by_variance.sum(axis=0) * (c.slopes @ c.a)
        )
        by_factor = np.einsum("ikcn,kjc->ijcn", by_spread, parts.factors)
        scores = [
            residual * cohort.covariates,
            residual * cohort.x + np.einsum("ijn,jn->in", c.error, by_a),
            by_error + (ratio - cohort.df_resid) / 2,
            (self.regressors[:, None] * by_location.sum(axis=1)).reshape(-1, n),
            _SIDES @ by_location,
            by_factor[np.tri(q, dtype=bool)].reshape(-1, n),
            share[1] - special.expit(parts.log_odds),
        ]
        return values, np.vstack(scores)
