"""`calme.anova`: tests of nested fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from calme._core.errors import CalmeError
from calme._core.messages import warn
from calme._core.results import nesting
from calme._core.results.fit import Fit
from calme._core.results.likelihood import Likelihood

#: A larger model's log-likelihood may fall short of a smaller one's by rounding alone.
_ROUNDING = 1e-3


def anova(*fits: Fit) -> pd.DataFrame:
    """Test each of some nested fits against the next smaller one.

    Least-squares fits get F tests, and all others likelihood-ratio tests. Fits by REML
    whose fixed effects differ are refitted by ML, with a warning that says so.

    Parameters
    ----------
    *fits
        Two or more fits of one response, to the same rows.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, from the smallest, indexed by its formula: ``parameters``,
        ``llf``, ``aic``, ``bic``, and the ``statistic``, ``df``, ``df_denominator``
        (infinite for chi-squared) and ``p_value`` of the test against the row above.
        ``method`` is ``"F"``, ``"ML"`` or ``"REML"``.

    References
    ----------
    Bates, Mächler, Bolker and Walker (2015). Fitting linear mixed-effects models using
    lme4. Journal of Statistical Software 67(1).

    Examples
    --------
    >>> import calme
    >>> pigs = calme.datasets.load("dietox")
    >>> small = calme.lme("weight ~ week + (week | id)", pigs, reml=False)
    >>> table = calme.anova(small, small.update(". ~ . + cu"))
    >>> table["df"].tolist()
    [nan, 2.0]
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise CalmeError(
            "calme.anova takes two or more fits, as in calme.anova(small, large). To "
            "test the terms of one fit, use fit.anova()."
        )
    ordered = sorted(fits, key=lambda fit: fit._checked_likelihood().parameters)
    for small, large in zip(ordered, ordered[1:], strict=False):
        nesting.check_nested(small, large)
        if caveat := small._nesting_caveat(large):
            warn(caveat)
    likelihoods = _comparable_likelihoods(ordered)
    names = ("parameters", "value", "aic", "bic")
    table = pd.DataFrame(
        [[getattr(likelihood, name) for name in names] for likelihood in likelihoods],
        index=pd.Index([fit._full_formula for fit in ordered], name="model"),
        columns=["parameters", "llf", "aic", "bic"],
    )
    df = table["parameters"].diff().to_numpy(dtype=float)
    # Curves shrink to make room, so a larger fit may gain next to no effective parameters.
    df = np.where(df > 0, np.maximum(df, _terms_added(ordered)), df)
    if not (df[1:] > 0).all():
        raise CalmeError(
            "Two of the fits have the same number of parameters, so neither is nested "
            "in the other. Compare their .aic."
        )
    if all(likelihood.residual_ss is not None for likelihood in likelihoods):
        return table.assign(**_f_tests(likelihoods, df), method="F")
    method = "ML" if likelihoods[0].by_ml is None else "REML"
    return table.assign(**_ratio_tests(table["llf"], df), method=method)


def _terms_added(fits: Sequence[Any]) -> np.ndarray:
    """The coefficients that each fit adds to the one before, and at least 1."""
    return np.diff([len(fit.params) for fit in fits], prepend=0).clip(1)


def _comparable_likelihoods(fits: Sequence[Fit]) -> list[Likelihood]:
    """Restricted likelihoods can be compared only if the fixed parts are one."""
    likelihoods = [fit._checked_likelihood() for fit in fits]
    restricted = [likelihood.by_ml is not None for likelihood in likelihoods]
    if not any(restricted):
        return likelihoods
    if all(restricted) and all(nesting.same_fixed_part(fits[0], f) for f in fits[1:]):
        return likelihoods
    cause = "their fixed effects differ" if all(restricted) else "only some used REML"
    warn(
        f"The fits by REML were refitted by ML, as {cause}. Fit them with reml=False "
        "to skip this step."
    )
    return [each if each.by_ml is None else each.by_ml() for each in likelihoods]


def _f_tests(
    likelihoods: Sequence[Likelihood], df: np.ndarray
) -> dict[str, np.ndarray]:
    """As in R, every test takes its residual variance from the largest fit."""
    squares = np.array([likelihood.residual_ss for likelihood in likelihoods], float)
    df_resid = likelihoods[-1].observations - (likelihoods[-1].parameters - 1)
    gain = -np.diff(squares, prepend=np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = gain.clip(0) / df / (squares[-1] / df_resid)
    return {
        "statistic": statistic,
        "df": df,
        "df_denominator": np.where(np.isnan(df), np.nan, df_resid),
        "p_value": special.fdtrc(df, df_resid, statistic),
    }


def _ratio_tests(llf: pd.Series, df: np.ndarray) -> dict[str, np.ndarray]:
    gain = llf.diff().to_numpy()
    if (gain < -_ROUNDING).any():
        warn(
            f"'{llf.index[np.nanargmin(gain)]}' has more parameters than the fit above "
            "it, but a lower likelihood. They may not be nested: compare their .aic."
        )
    statistic = 2 * gain.clip(0)
    return {
        "statistic": statistic,
        "df": df,
        "df_denominator": np.where(np.isnan(df), np.nan, np.inf),
        "p_value": special.chdtrc(df, statistic),
    }
