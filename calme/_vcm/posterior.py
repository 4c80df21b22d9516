"""A cubic smoothing spline through estimates of known covariance, averaged over penalties.

The spline is the posterior mean of a curve whose second derivative is white noise of
variance τ, the *roughness*, with a flat prior on straight lines (Wahba 1983). Whiten the
estimates, take out their line, and rotate to the prior's eigenvectors. What is left are
independent scores zₖ ~ N(0, 1 + τgₖ), of which the spline keeps the share τgₖ/(1 + τgₖ).
Each τ on a grid is weighted by that likelihood, so that no one penalty is chosen.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array

#: The grid of τ starts where the smoothest score has this ratio of signal to noise,
_LEAST_SIGNAL = 0.1
#: ends this far beyond the τ that any one score asks for,
_BEYOND = 1e3
#: and has this step in log τ.
_STEP = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior:
    """The spline at the T times of its estimates."""

    matrix: Array  #: (T, T) from the estimates to the spline
    bias: (
        Array  #: (T, T) the posterior covariance, less the part that is sampling error
    )
    roughness: float  #: τ, for times scaled to a range of 1


def spline_posterior(times: Array, estimates: Array, covariance: Array) -> Posterior:
    """``times`` and ``estimates`` are (T,), and ``covariance`` is (T, T)."""
    position = (times - times[0]) / np.ptp(times)
    root = np.linalg.cholesky(covariance)
    whiten = np.linalg.inv(root)
    line = whiten @ np.column_stack([np.ones(len(times)), position])
    contrasts = np.linalg.qr(line, mode="complete")[0][:, 2:]
    to_contrasts = contrasts.T @ whiten
    prior = to_contrasts @ prior_covariance(position[:, None] - position)
    signal, rotation = np.linalg.eigh(prior @ to_contrasts.T)
    signal = np.maximum(signal, 1e-15 * signal[-1])
    to_scores, from_scores = rotation.T @ to_contrasts, root @ contrasts @ rotation

    scores = to_scores @ estimates
    log_roughness, weight = _weighted_grid(scores, signal)
    removed = 1 / (1 + np.exp(log_roughness)[:, None] * signal)
    mean = weight @ removed
    departures = (removed - mean) * scores
    bias = np.diag(mean * (1 - mean)) + (departures.T * weight) @ departures
    return Posterior(
        matrix=np.eye(len(times)) - (from_scores * mean) @ to_scores,
        bias=from_scores @ bias @ from_scores.T,
        roughness=float(np.exp(weight @ log_roughness)),
    )


def prior_covariance(distance: Array) -> Array:
    """The curve's covariance when τ = 1; it holds for contrasts that vanish on lines."""
    return np.abs(distance) * distance**2 / 12


def _weighted_grid(scores: Array, signal: Array) -> tuple[Array, Array]:
    """Values of log τ, and their posterior probabilities."""
    most = _BEYOND * ((1 + scores**2) / signal).max()
    grid = np.arange(np.log(_LEAST_SIGNAL / signal[-1]), np.log(most), _STEP)
    variance = 1 + np.exp(grid)[:, None] * signal
    log_weight = -(scores**2 / variance + np.log(variance)).sum(axis=1) / 2
    weight = np.exp(log_weight - log_weight.max())
    return grid, weight / weight.sum()
