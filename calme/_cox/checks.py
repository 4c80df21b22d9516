"""Why a Cox model has no fit, and when its fit misleads."""

import pandas as pd

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import FormulaError
from calme._core.messages import Notes
from calme._core.outcomes.cox import Cox, CoxProblem
from calme._core.outcomes.events import check_events, fit_or_explain
from calme._core.outcomes.proportionality import check_proportionality
from calme._cox.baseline import Strata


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

    return fit_or_explain(problem, x, names)


def check_fit(model: Cox, design: Design, tests: pd.DataFrame, notes: Notes) -> None:
    times = model.problem.survival
    check_events(times.event.sum(), len(model.beta), design.formula.response, notes)
    if times.event.all() and times.entry is None:
        notes.add("Every row has an event: no time is censored.")
    check_proportionality(
        tests,
        "See proportional_hazards_test(). Put a factor in strata(), or split the follow-up "
        "with Surv(start, stop, event).",
        notes,
    )
