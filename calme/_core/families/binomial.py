"""An event, or the share of some trials that succeed."""

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.families.family import EDGE, Family

#: expit(t) is close to Φ(t/c) for c = 15π/16√3. This is c².
PROBIT_SCALE = (15 * np.pi / 16) ** 2 / 3


class Binomial(Family):
    name = "binomial"
    default_link = "Logit"
    mean_range = (EDGE, 1 - EDGE)
    is_binary = True
    ratio = "Odds ratio"
    support = "the share of successes, 0 to 1"

    def supports(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def cumulant(self, eta: Array) -> Array:
        return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))

    def log_kernel(self, y: Array, eta: Array) -> Array:
        if self.link is None:
            return super().log_kernel(y, eta)
        mean = self.mean(eta)
        density = special.xlogy(y, mean) + special.xlog1py(1 - y, -mean)
        return np.where((mean >= 0) & (mean <= 1), density, -np.inf)

    def log_likelihood(self, y: Array, eta: Array, weights: Array) -> float:
        ways = -np.log1p(weights) - special.betaln(
            weights * y + 1, weights * (1 - y) + 1
        )
        return float(weights @ self.log_kernel(y, eta) + ways.sum())

    def marginal_mean(self, eta: Array, variance: Array) -> Array:
        return self.mean(eta / np.sqrt(1 + variance / PROBIT_SCALE))

    def _mean(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(-eta))

    def _predictor(self, mean: Array) -> Array:
        return special.logit(mean)
