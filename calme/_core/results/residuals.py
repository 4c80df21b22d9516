"""Residuals that are standard normal if the model holds, whatever the family."""

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.design.design import Design


def quantile_residuals(
    design: Design, fitted: Array, alpha: float | None
) -> tuple[Array, str]:
    """The (rows,) residuals and their name. ``alpha`` is a negative binomial's.

    A discrete response gets Dunn and Smyth's (1996): a random point in its step of the
    distribution function. The seed is fixed, so a fit always draws the same plot.
    """
    family, weights = design.family, design.prior_weights
    if family.has_scale:
        residuals = (design.y - fitted) * np.sqrt(weights)
        return residuals / (residuals.std() or 1), "Standardised residual"
    from scipy import stats

    y, mean = design.y, np.clip(fitted, *family.mean_range)
    if family.is_binary:
        is_share = design.totals is None and not np.isin(y, (0, 1)).all()
        trials = np.ceil(weights) if is_share else design.totals
        trials = np.ones(len(y)) if trials is None else trials
        y, law = np.round(y * trials), stats.binom(trials, mean)
    elif alpha:
        law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean))
    else:
        law = stats.poisson(mean)
    share = np.random.default_rng(0).uniform(size=len(y))
    probability = law.cdf(y - 1) + share * law.pmf(np.floor(y))
    return special.ndtri(probability.clip(1e-15, 1 - 1e-15)), "Quantile residual"
