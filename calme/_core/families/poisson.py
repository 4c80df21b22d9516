"""A count whose variance is its mean."""

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.families.family import EDGE, Family


class Poisson(Family):
    name = "poisson"
    default_link = "Log"
    mean_range = (EDGE, 1e100)
    is_count = True
    ratio = "Rate ratio"
    support = "a count (0, 1, 2, ...)"

    def supports(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))

    def variance(self, mean: Array) -> Array:
        return mean

    def cumulant(self, eta: Array) -> Array:
        return np.exp(eta)

    def log_likelihood(self, y: Array, eta: Array, weights: Array) -> float:
        return float(weights @ (self.log_kernel(y, eta) - special.gammaln(y + 1)))

    def marginal_mean(self, eta: Array, variance: Array) -> Array:
        return self.mean(eta + variance / 2)

    def _mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def _predictor(self, mean: Array) -> Array:
        return np.log(mean)
