"""A count whose variance is μ + αμ²."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.families.poisson import Poisson


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
    alpha: float = 0.0  #: a model estimates it, and then replaces its family

    name = "negative_binomial"
    has_alpha = True

    @property
    def is_canonical(self) -> bool:
        return False

    def variance(self, mean: Array) -> Array:
        return mean + self.alpha * mean**2

    def stretch(self, mean: Array) -> Array:
        return 1 / mean if self.link is None else super().stretch(mean)

    def log_kernel(self, y: Array, eta: Array) -> Array:
        if not self.alpha:
            return super().log_kernel(y, eta)
        mean = self.mean(eta)
        return special.xlogy(y, mean) - (y + 1 / self.alpha) * np.log1p(
            self.alpha * mean
        )

    def log_likelihood(self, y: Array, eta: Array, weights: Array) -> float:
        if not self.alpha:
            return super().log_likelihood(y, eta, weights)
        size = 1 / self.alpha
        ways = -special.betaln(y + 1, size) - np.log(y + size) + y * np.log(self.alpha)
        return float(weights @ (self.log_kernel(y, eta) + ways))

    def refitted(self, y: Array, mean: Array, weights: Array) -> "NegativeBinomial":
        from scipy import optimize

        def score(log_size: float) -> float:
            size = np.exp(log_size)
            terms = special.digamma(y + size) - special.digamma(size)
            terms += (mean - y) / (size + mean) - np.log1p(mean / size)
            return float(weights @ terms)

        # Past the upper end, the variance is the Poisson's to four digits.
        low, high = -12.0, np.log(1e4 * max(mean.mean(), 1))
        if weights @ ((y - mean) ** 2 - y) <= 0 or score(high) >= 0:
            return replace(self, alpha=0.0)
        root = optimize.brentq(score, low, high, xtol=1e-10) if score(low) > 0 else low
        return replace(self, alpha=float(np.exp(-root)))

    def _statsmodels(self) -> Any:
        from statsmodels.genmod import families

        return families.NegativeBinomial(alpha=max(self.alpha, 1e-10))
