"""The quasi-likelihood of a family and link: means, working responses and deviances.

With μ = g⁻¹(η) and Var(y) = φ v(μ), the working weight is (dμ/dη)² / v(μ), and the
working residual is (y - μ) / (dμ/dη).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from calme._core.arrays import Array

#: Means keep this far from 0 and 1, so that no working weight vanishes.
_EDGE = 1e-10
_RANGES = {
    "gaussian": (-np.inf, np.inf),
    "binomial": (_EDGE, 1 - _EDGE),
    "poisson": (_EDGE, 1e100),
}


@dataclass(frozen=True, eq=False)
class Quasi:
    family: str  #: gaussian, binomial or poisson
    link: Any = None  #: a statsmodels link; None for the canonical one

    @property
    def is_linear(self) -> bool:
        """Whether the working model is the model itself, so that one pass fits it."""
        return self.family == "gaussian" and self.link is None

    @property
    def has_scale(self) -> bool:
        """Whether φ is estimated. Otherwise it is 1."""
        return self.family == "gaussian"

    def mean(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.link is not None:
                return np.asarray(self.link.inverse(eta))
            if self.family == "binomial":
                return 1 / (1 + np.exp(-eta))
            return np.exp(eta) if self.family == "poisson" else eta

    def predictor(self, mean: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.link is not None:
                return np.asarray(self.link(mean))
            if self.family == "binomial":
                return special.logit(mean)
            return np.log(mean) if self.family == "poisson" else mean

    def start(self, y: Array) -> Array:
        """A first η: halfway from each response to the mean, where the link allows."""
        eta = self.predictor((y + y.mean()) / 2)
        return np.where(np.isfinite(eta), eta, self.predictor(y.mean(keepdims=True)))

    def unit(self, eta: Array) -> float:
        """A large change in η: 1, unless a power link leaves η with the units of y."""
        has_units = self.is_linear or hasattr(self.link, "power")
        return float(np.abs(eta).mean()) if has_units else 1.0

    def working(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The working weights and residuals."""
        mean = self._inside(eta)
        variance = self._variance(mean)
        if self.link is None:
            return variance, (y - mean) / variance
        stretch = self.link.deriv(mean)
        return 1 / (variance * stretch**2), (y - mean) * stretch

    def deviance(self, y: Array, eta: Array) -> Array:
        """Each row's deviance, for a weight of 1."""
        mean = self._inside(eta)
        if self.family == "gaussian":
            return (y - mean) ** 2
        failures = special.kl_div(1 - y, 1 - mean) if self.family == "binomial" else 0
        return 2 * (special.kl_div(y, mean) + failures)

    def overshoot(self, eta: Array) -> Array:
        """How far each mean lies past the edge of its range; negative inside it."""
        mean, (low, high) = self.mean(eta), _RANGES[self.family]
        return np.maximum(low - mean, mean - high)

    def _inside(self, eta: Array) -> Array:
        return np.clip(self.mean(eta), *_RANGES[self.family])

    def _variance(self, mean: Array) -> Array:
        if self.family == "binomial":
            return mean * (1 - mean)
        return mean if self.family == "poisson" else np.ones_like(mean)
