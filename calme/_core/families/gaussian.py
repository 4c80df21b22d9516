"""A measurement with a constant variance."""

import numpy as np

from calme._core.arrays import Array
from calme._core.families.family import Family


class Gaussian(Family):
    name = "gaussian"
    default_link = "Identity"
    mean_range = (-np.inf, np.inf)
    has_scale = True

    def supports(self, y: Array) -> Array:
        return np.isfinite(y)

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def cumulant(self, eta: Array) -> Array:
        return eta**2 / 2

    def log_kernel(self, y: Array, eta: Array) -> Array:
        return -((y - self.mean(eta)) ** 2) / 2

    def log_likelihood(self, y: Array, eta: Array, weights: Array) -> float:
        variance = np.mean(weights * (y - self.mean(eta)) ** 2)
        return float(-(np.log(2 * np.pi * variance / weights) + 1).sum() / 2)

    def _mean(self, eta: Array) -> Array:
        return eta

    def _predictor(self, mean: Array) -> Array:
        return mean
