"""Why a Cox model has no fit, and when its fit misleads."""

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import DataError, FormulaError
from calme._core.messages import Notes, listing
from calme._core.outcomes.cox import Cox, CoxProblem
from calme._core.outcomes.events import check_events
from calme._cox.baseline import Strata
from calme._cox.proportionality import ALL_TERMS

_LEVEL = 0.01


def converged_fit(design: Design, strata: Strata, *, efron: bool) -> Cox:
    times, names = design.survival, design.fixed.names[design.fixed_columns]
    x = design.fixed.values[:, design.fixed_columns]
    assert times is not None
    if not names:
        raise FormulaError(
            "A Cox model needs a predictor: its baseline hazard takes the place of the "
            "intercept."
        )

    def problem(columns: Array) -> CoxProblem:
        return CoxProblem.of(
            columns,
            times,
            strata=strata.codes,
            weights=design.survey.weights,
            offset=design.offset,
            efron=efron,
        )

    if fit := problem(x).fit():
        return fit
    needed = list(range(len(names)))
    for column in reversed(range(len(names))):
        others = [k for k in needed if k != column]
        if others and problem(x[:, others]).fit() is None:
            needed = others
    raise _failure(problem(x[:, needed]), [names[k] for k in needed])


def _failure(problem: CoxProblem, names: list[str]) -> DataError:
    """``problem`` has a smallest set of columns with no finite, single estimate."""
    information = Cox(problem, np.zeros(len(names))).information
    if np.linalg.eigvalsh(information)[0] < 1e-9 * problem.step_weights.sum():
        return DataError(
            f"The effect of {listing(names)} cannot be estimated: it does not vary among "
            "the rows at risk at any event, as when it is constant within strata(). "
            "Remove that term."
        )
    return DataError(
        f"The data show separation: every event comes to a row with the highest, or the "
        f"lowest, {listing(names)} among those at risk, as when a group has no events. Its "
        "hazard ratio would be infinite. Remove that term, or merge the group with another."
    )


def check_fit(model: Cox, design: Design, tests: pd.DataFrame, notes: Notes) -> None:
    times = model.problem.survival
    check_events(times.event.sum(), len(model.beta), design.formula.response, notes)
    if times.event.all() and times.entry is None:
        notes.add("Every row has an event: no time is censored.")
    p_value = tests["p_value"].iloc[-1]
    if p_value < _LEVEL:
        worst = tests["p_value"].drop(ALL_TERMS).idxmin()
        notes.warn(
            f"Hazards are not proportional (p < {_LEVEL}), most clearly for "
            f"'{worst}', so its hazard ratio is an average over follow-up. See "
            "proportional_hazards_test(). Put a factor in strata(), or split the follow-up "
            "with Surv(start, stop, event)."
        )
