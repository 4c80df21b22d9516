"""Turn a score's multipliers into estimating equations and their Jacobian.

θ is (β0, β1), then φ if the endpoint is gaussian. `scores` sets out the notation.
"""

from typing import NamedTuple

import numpy as np

from calme._core.arrays import Array
from calme._joint_glm.cohort import Cohort, Endpoints, Parameters
from calme._joint_glm.scores import Multipliers, Score, plug_in


class System(NamedTuple):
    """Estimating equations at one value of their k parameters."""

    scores: Array  #: (k, n) ψ of each subject
    jacobian: Array  #: (k, k) Σ ∂ψ/∂θ'


class EndpointEquations:
    """The equations for θ, given (q, n) features ``x`` and their (q, q, n) ``error``."""

    def __init__(
        self,
        score: Score,
        cohort: Endpoints,
        x: Array,
        error: Array,
        theta: Array,
        weights: Array | None = None,
    ) -> None:
        self._columns, self._error = np.concatenate([cohort.covariates, x]), error
        k = len(self._columns)
        self._features = slice(k - len(x), k)
        self._size, self._slopes = len(theta), theta[self._features]
        self._error_slopes = self._times_slopes(error)
        self.kappa = self._slopes @ self._error_slopes
        phi = theta[k] if len(theta) > k else 1.0
        jets = score(
            cohort.family, cohort.y, theta[:k] @ self._columns, self.kappa, phi
        )
        if weights is not None:
            jets = Multipliers._make(j if j is None else j * weights for j in jets)
        self.jets = jets

    def scores(self) -> Array:
        """Each subject's score ψ: (len(θ), n)."""
        return self._rows(np.ones((1, 1)))

    def jacobian(self) -> Array:
        a, b, c, _ = self.jets
        features = self._features
        jacobian = self._columns @ self.gradient(a).T
        jacobian[features] += self._error_slopes @ self.gradient(b).T
        jacobian[features, features] += self._error @ b[0]
        return jacobian if c is None else np.vstack([jacobian, self.gradient(c).sum(1)])

    def gradient(self, jet: Array) -> Array:
        """The derivatives of one multiplier in θ: (len(θ), n)."""
        k = len(self._columns)
        gradient = np.empty((self._size, jet.shape[1]))
        gradient[:k], gradient[k:] = self._columns * jet[1], jet[3]
        gradient[self._features] += 2 * jet[2] * self._error_slopes
        return gradient

    def derivative(self, dx: Array, derror: Array) -> Array:
        """The change in Σψ as x and its error move by these amounts: (len(θ),)."""
        derror_slopes = self._times_slopes(derror)
        moves = np.array(
            [0 * self.kappa, self._slopes @ dx, self._slopes @ derror_slopes]
        )
        change = self._rows(moves).sum(axis=1)
        change[self._features] += dx @ self.jets.a[0] + derror_slopes @ self.jets.b[0]
        return change

    def _rows(self, mix: Array) -> Array:
        """The score, with each multiplier replaced by a ``mix`` of its jet's first rows."""
        a, b, c = (
            None if jet is None else (jet[: len(mix)] * mix).sum(axis=0)
            for jet in self.jets[:3]
        )
        rows = self._columns * a
        rows[self._features] += self._error_slopes * b
        return rows if c is None else np.vstack([rows, c])

    def _times_slopes(self, matrices: Array) -> Array:
        return np.einsum("ijn,j->in", matrices, self._slopes)


def naive_equations(cohort: Endpoints, theta: Array) -> EndpointEquations:
    """Those of the GLM on x̂."""
    no_error = np.zeros((len(cohort.x), *cohort.x.shape))
    return EndpointEquations(plug_in, cohort, cohort.x, no_error, theta)


def conditioned_system(
    score: Score,
    cohort: Cohort,
    parameters: Array,
    share: float = 1.0,
    weights: Array | None = None,
) -> System:
    """The sufficiency or conditional equations for (θ, σ²), with A times ``share``."""
    parts = Parameters.of(parameters, cohort.family)
    variance = parts.error_variance if parts.error_variance > 0 else np.nan
    inverse_gram = share * cohort.inverse_gram
    endpoint = EndpointEquations(
        score, cohort, cohort.x, variance * inverse_gram, parts.endpoint, weights
    )
    d, k = endpoint.jets.d, endpoint.kappa / variance
    assert d is not None
    own, own_slope = residual_score(cohort, variance)
    if weights is not None:
        own, own_slope = own * weights, own_slope * weights
    term = d * k
    term[2] += d[0] / variance

    jacobian = np.empty((len(parameters), len(parameters)))
    jacobian[:-1, :-1] = endpoint.jacobian()
    jacobian[:-1, -1] = endpoint.derivative(np.zeros_like(cohort.x), inverse_gram)
    jacobian[-1, :-1] = endpoint.gradient(term).sum(axis=1)
    jacobian[-1, -1] = own_slope.sum() + d[2] @ k**2
    return System(np.vstack([endpoint.scores(), own + term[0]]), jacobian)


def residual_score(cohort: Cohort, variance: float) -> tuple[Array, Array]:
    """The score for σ² from the marker's residuals alone, and its derivative: (n,)."""
    ratio = cohort.rss / variance
    return (
        (ratio - cohort.df_resid) / (2 * variance),
        (cohort.df_resid / 2 - ratio) / variance**2,
    )
