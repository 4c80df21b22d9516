"""Covariances of the parameters that solve Σψ = 0, where J is Σ∂ψ/∂θ'."""

import numpy as np

from calme._core.arrays import Array


def empirical_sandwich(scores: Array, jacobian: Array) -> Array:
    """J⁻¹(Σψψ')J⁻ᵀ from the (k, n) ``scores``, with no small-sample correction."""
    influence = np.linalg.solve(jacobian, scores)
    return influence @ influence.T


def inverse_information(jacobian: Array, dispersion: float) -> Array:
    """The model-based covariance, when ψ is a likelihood's score times ``dispersion``."""
    return dispersion * np.linalg.inv(-jacobian)
