"""Where the search for the mixture's maximum starts."""

import itertools

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._joint_glm.calibration import Calibrated
from calme._joint_glm.mixture.firth import firth_logistic
from calme._joint_glm.mixture.likelihood import MixtureLikelihood, MixtureParameters

#: The subjects are split in two at these quantiles, along each of several directions.
_SPLITS = (0.2, 0.5, 0.8)
_EM_STEPS = 20
#: This many subjects are enough to show where two clusters lie.
_MOST_SUBJECTS = 2000


def starting_point(likelihood: MixtureLikelihood, normal: Calibrated) -> Array | None:
    """Firth's fit to the ``normal`` model's features, and two clusters among them."""
    cohort, regressors = likelihood.cohort, likelihood.regressors
    beta = firth_logistic(cohort.y, likelihood.calibrated)
    if beta is None:
        return None
    regression = np.linalg.pinv(regressors.T)
    means = regression @ normal.mean.T
    residuals = normal.mean - means.T @ regressors
    stride = -(-len(cohort.y) // _MOST_SUBJECTS)
    share, gap, within = _two_clusters(residuals[:, ::stride])
    factor = np.linalg.cholesky(within + normal.covariance.mean(axis=-1))
    return MixtureParameters(
        coefficients=beta,
        log_error_variance=np.log(cohort.error_variance),
        means=means + np.outer(regression.sum(axis=1), (0.5 - share) * gap),
        gap=gap,
        factors=np.dstack([factor, factor]),
        log_odds=special.logit(share),
    ).vector()


def _two_clusters(residuals: Array) -> tuple[float, Array, Array]:
    """Two normals with one covariance, fitted to (q, n) points by EM from each split.

    Returns the second's share, the gap between the means, and the covariance. On white
    points with a share π and a gap d, that covariance is I - π(1 - π)dd'.
    """
    q, n = residuals.shape
    centred = residuals - residuals.mean(axis=1, keepdims=True)
    factor = np.linalg.cholesky(centred @ centred.T / n + 1e-8 * np.eye(q))
    white = np.linalg.solve(factor, centred)
    along = _directions(q) @ white
    cuts = np.quantile(along, _SPLITS, axis=1)
    membership = (along > cuts[..., None] + 1e-9).reshape(-1, n).astype(float)
    for _ in range(_EM_STEPS):
        share = (membership.sum(axis=1, keepdims=True) + 1) / (n + 2)
        spread = share * (1 - share)
        gap = membership @ white.T / (n * spread)
        squared = (gap**2).sum(axis=1, keepdims=True)
        left = np.maximum(1 - spread * squared, 1e-3)
        projection = gap @ white
        log_odds = special.logit(share) + (projection + (share - 0.5) * squared) / left
        membership = special.expit(log_odds)
    # The first component's density, over that of one normal, and then the second's part.
    first = np.log1p(-share) - np.log(left) / 2
    first = first - (
        spread * projection**2 + share * (2 * projection + share * squared)
    ) / (2 * left)
    best = (first + np.logaddexp(0, log_odds)).sum(axis=1).round(6).argmax()
    shrink = (1 - left[best]) / np.maximum(squared[best], 1e-12)
    within = np.eye(q) - shrink * np.outer(gap[best], gap[best])
    return float(share[best, 0]), factor @ gap[best], factor @ within @ factor.T


def _directions(q: int) -> Array:
    """The axes, and the diagonals between neighbouring ones: (3q - 2, q)."""
    axes = np.eye(q)
    diagonals = [a + s * b for a, b in itertools.pairwise(axes) for s in (1, -1)]
    return np.array([*axes, *diagonals])
