"""Score tests of proportional hazards (Grambsch and Therneau 1994).

Each asks whether a coefficient changes in step with 1 minus the Kaplan-Meier curve, a
scale of time on which no late event has undue weight.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.inference.sandwich import design_df, design_sandwich
from calme._core.messages import Notes
from calme._core.numerics.risk_sets import RiskSets
from calme._core.outcomes.cox import Cox

ALL_TERMS = "(all terms)"
_LEVEL = 0.01


def proportionality_tests(
    model: Cox, terms: Sequence[str], design: Design | None = None
) -> pd.DataFrame:
    """A row for each term, and a last one for all of them together.

    ``terms`` names the term of each column. Under the survey of a ``design``, the tests
    are robust ones.
    """
    surveyed = design if design and design.survey else None
    score, covariance = _score(model, surveyed)
    chosen = {term: np.array(terms) == term for term in terms}
    chosen[ALL_TERMS] = np.ones(len(terms), dtype=bool)
    df = design_df(surveyed) if surveyed else None
    rows = [
        _test(score[own], covariance[np.ix_(own, own)], df) for own in chosen.values()
    ]
    return pd.DataFrame(
        rows, pd.Index(chosen, name="term"), ["statistic", "df", "p_value"]
    )


def check_proportionality(tests: pd.DataFrame, cure: str, notes: Notes) -> None:
    if tests["p_value"].iloc[-1] < _LEVEL:
        worst = tests["p_value"].drop(ALL_TERMS).idxmin()
        notes.warn(
            f"Hazards are not proportional (p < {_LEVEL}), most clearly for '{worst}', so "
            f"its hazard ratio is an average over follow-up. {cure}"
        )


def _score(model: Cox, surveyed: Design | None) -> tuple[Array, Array]:
    """The score of the time-varying effects, and its covariance given β."""
    problem, sets, clock = model.problem, model.problem.risk_sets, _clock(model)
    observed = problem.x[:, sets.events] @ (problem.weights[sets.events] * clock)
    score = observed - model.means @ (problem.step_weights * clock)
    cross = model.information_times(clock)
    explained = np.linalg.solve(model.information, cross).T
    if surveyed:
        terms = model.score_residuals(clock) - explained @ model.score_residuals()
        covariance = design_sandwich(terms, surveyed)
    else:
        covariance = model.information_times(clock**2) - explained @ cross
    own = np.linalg.inv(problem.basis).T
    return own @ score, own @ covariance @ own.T


def _clock(model: Cox) -> Array:
    """At each step, 1 minus the pooled Kaplan-Meier curve just before it, centred."""
    sets, times = model.problem.risk_sets, model.problem.survival
    pooled = sets
    if model.problem.strata is not None:
        pooled = RiskSets.of(times.time, times.event, entry=times.entry)
    events = np.bincount(pooled.step_time)
    surviving = np.cumprod(1 - events / pooled.at_risk(np.ones(len(times.time))))
    by_row = np.empty(len(times.time))
    by_row[pooled.events] = 1 - np.append(1, surviving)[pooled.step_time]
    return by_row[sets.events] - by_row[sets.events].mean()


def _test(score: Array, covariance: Array, df: int | None) -> tuple[float, int, float]:
    """χ², and its p-value; from Hotelling's F if the covariance has ``df``."""
    size, error = len(score), np.sqrt(np.maximum(np.diag(covariance), 0))
    if not error.all() or (df is not None and df < size):
        return np.nan, size, np.nan
    score, correlation = score / error, covariance / np.outer(error, error)
    statistic = float(score @ np.linalg.lstsq(correlation, score, rcond=1e-10)[0])
    if df is None:
        return statistic, size, special.chdtrc(size, statistic)
    ratio = statistic * (df - size + 1) / (df * size)
    return statistic, size, special.fdtrc(size, df - size + 1, ratio)
