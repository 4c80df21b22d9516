"""A row's log density ℓ as a function of η, with s = ℓ′, W = -ℓ″ and W′.

Arrays are (m, n), for the m rows of n subjects; η may have nodes on a leading axis. A
weight multiplies ℓ, or divides a gaussian variance, and a weight of 0 marks padding.
The dispersion φ is free of bounds: σ = exp φ, and the negative binomial's α = φ² + 10⁻⁶.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.families import Family

_LEAST_ALPHA = 1e-6
#: No η counts as larger, so that exp(η) stays finite at far nodes.
_LARGEST_ETA = 200.0
_TABLE_SIZE = 10_000


def alpha_of(phi: float) -> float:
    return phi**2 + _LEAST_ALPHA


def total(weights: Array, values: Array) -> Array:
    """Each subject's weighted sum over its rows: (..., n)."""
    return np.einsum("mn,...mn->...n", weights, values)


@dataclass(frozen=True, eq=False)
class Density(ABC):
    family: Family
    y: Array
    weights: Array
    phi: float = 0.0

    @abstractmethod
    def at(self, eta: Array) -> tuple[Array, Array]:
        """Each subject's Σℓ, less its terms without η, (..., n); and s, (..., m, n)."""

    @abstractmethod
    def curvature(self, eta: Array, score: Array) -> Array:
        """W at ``eta``, where s is ``score``."""

    @abstractmethod
    def skewness(self, eta: Array, score: Array, curvature: Array) -> Array:
        """W′ at ``eta``."""

    def by_dispersion(self, eta: Array) -> Array:
        """The derivative in φ of the sum that `at` gives."""
        return np.zeros_like(eta[..., 0, :])

    def normaliser(self) -> tuple[Array, Array]:
        """The terms of Σℓ that have φ but not η, and their derivative: (n,) each."""
        return (np.zeros(self.y.shape[1]),) * 2

    def cross_derivatives(self, eta: Array, step: float = 1e-5) -> tuple[Array, Array]:
        """∂s/∂φ and ∂W/∂φ, by central differences."""
        sides = []
        for side in (replace(self, phi=self.phi + h) for h in (step, -step)):
            score = side.at(eta)[1]
            sides.append(np.array([score, side.curvature(eta, score)]))
        by_score, by_curvature = (sides[0] - sides[1]) / (2 * step)
        return by_score, by_curvature


class LogitDensity(Density):
    def at(self, eta: Array) -> tuple[Array, Array]:
        eta = np.minimum(eta, _LARGEST_ETA)
        value = total(self.weights * self.y, eta)
        odds = np.exp(eta, out=eta)
        odds += 1
        value -= total(self.weights, np.log(odds))
        score = np.divide(self.weights, odds, out=odds)
        score -= self.weights * (1 - self.y)
        return value, score

    def curvature(self, eta: Array, score: Array) -> Array:
        mean = self._mean(score)
        return self.weights * mean * (1 - mean)

    def skewness(self, eta: Array, score: Array, curvature: Array) -> Array:
        return curvature * (1 - 2 * self._mean(score))

    def _mean(self, score: Array) -> Array:
        return self.y - score / (self.weights + 1e-300)


class PoissonDensity(Density):
    def at(self, eta: Array) -> tuple[Array, Array]:
        mean = _exp(eta)
        value = total(self.weights * self.y, eta) - total(self.weights, mean)
        score = np.subtract(self.y, mean, out=mean)
        score *= self.weights
        return value, score

    def curvature(self, eta: Array, score: Array) -> Array:
        return self.weights * _exp(eta)

    def skewness(self, eta: Array, score: Array, curvature: Array) -> Array:
        return curvature


class NegativeBinomialDensity(Density):
    """ℓ = Σ_{j<y} log(1 + jα) + yη - (y + 1/α) log(1 + αμ) - log y!."""

    def at(self, eta: Array) -> tuple[Array, Array]:
        alpha, mean = alpha_of(self.phi), _exp(eta)
        excess = alpha * mean
        value = total(self.weights * self.y, eta)
        value -= total(self.weights * (self.y + 1 / alpha), np.log1p(excess))
        return value, self.weights * (self.y - mean) / (1 + excess)

    def curvature(self, eta: Array, score: Array) -> Array:
        alpha, mean = alpha_of(self.phi), _exp(eta)
        return self.weights * mean * (1 + alpha * self.y) / (1 + alpha * mean) ** 2

    def skewness(self, eta: Array, score: Array, curvature: Array) -> Array:
        return curvature * (2 / (1 + alpha_of(self.phi) * _exp(eta)) - 1)

    def by_dispersion(self, eta: Array) -> Array:
        alpha, mean = alpha_of(self.phi), _exp(eta)
        excess = alpha * mean
        rows = np.log1p(excess) / alpha**2 - (self.y + 1 / alpha) * mean / (1 + excess)
        return 2 * self.phi * total(self.weights, rows)

    def normaliser(self) -> tuple[Array, Array]:
        # The gamma function loses the small counts' precision when α is near 0.
        alpha, tabled = alpha_of(self.phi), np.minimum(self.y, _TABLE_SIZE).astype(int)
        j = np.arange(-1, tabled.max()).clip(0)
        value = np.cumsum(np.log1p(j * alpha))[tabled]
        slope = np.cumsum(j / (1 + j * alpha))[tabled]
        if (beyond := self.y - tabled).any():
            high, low = self.y + 1 / alpha, tabled + 1 / alpha
            value += (
                special.gammaln(high) - special.gammaln(low) + beyond * np.log(alpha)
            )
            slope += (beyond - (special.psi(high) - special.psi(low)) / alpha) / alpha
        return total(self.weights, value), 2 * self.phi * total(self.weights, slope)


class NormalDensity(Density):
    def at(self, eta: Array) -> tuple[Array, Array]:
        residual = self.y - eta
        score = self.weights * np.exp(-2 * self.phi) * residual
        return -(score * residual).sum(axis=-2) / 2, score

    def curvature(self, eta: Array, score: Array) -> Array:
        return self.weights * np.exp(-2 * self.phi)

    def skewness(self, eta: Array, score: Array, curvature: Array) -> Array:
        return np.zeros_like(eta)

    def by_dispersion(self, eta: Array) -> Array:
        return -2 * self.at(eta)[0]

    def normaliser(self) -> tuple[Array, Array]:
        rows = (self.weights > 0).sum(axis=0)
        return -self.phi * rows, -1.0 * rows


def default_density(family: Family) -> type[Density]:
    """The density of ``family`` under its default link."""
    if family.has_alpha:
        return NegativeBinomialDensity
    if family.has_scale:
        return NormalDensity
    return LogitDensity if family.is_binary else PoissonDensity


def constant(family: Family, y: Array, weights: Array, totals: Array | None) -> float:
    """The terms of the log likelihood that have no parameter, from (rows,) arrays."""
    if family.has_scale:
        return float(np.log(weights / (2 * np.pi)).sum() / 2)
    if family.is_count:
        return float(-weights @ special.gammaln(y + 1))
    some = (y > 0) & (y < 1)
    share, n = y[some], (weights if totals is None else totals)[some]
    ways = -np.log1p(n) - special.betaln(n * share + 1, n * (1 - share) + 1)
    return float(weights[some] / n @ ways)


def _exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, _LARGEST_ETA))
