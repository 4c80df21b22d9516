"""Build the `Design` of a formula and a table."""

from collections.abc import Sequence

import pandas as pd

from calme._core.design.bar import warn_if_subjects
from calme._core.design.baseline import carry_baselines, refuse_baselines
from calme._core.design.checks import (
    check_matrix,
    check_role,
    check_separate,
    check_subjects,
    check_varies,
    check_weights,
)
from calme._core.design.design import Design
from calme._core.design.frame import model_frame
from calme._core.design.matrices import build_matrix
from calme._core.design.response import (
    learn_response,
    learn_totals,
    note_binary_response,
    read_response,
)
from calme._core.design.roles import Roles, read_roles
from calme._core.design.subjects import read_group
from calme._core.design.subjects import subject_column as subject_column
from calme._core.design.survey import SurveyOptions, as_factor, learn_survey
from calme._core.design.survival import learn_survival
from calme._core.design.variables import learn_numbers
from calme._core.errors import FormulaError
from calme._core.families import GAUSSIAN, Family
from calme._core.formula.expressions import Expression
from calme._core.formula.parse import Formula
from calme._core.formula.scope import Scope
from calme._core.formula.terms import Terms


def build_design(
    formula: Formula,
    table: pd.DataFrame,
    scope: Scope,
    *,
    family: Family = GAUSSIAN,
    weights: str | None = None,
    offset: str | None = None,
    survey: SurveyOptions | None = None,
    group: str | None = None,
    extra: Sequence[Expression] = (),
    covariates: Sequence[Expression] = (),
    confounder_may_predict: bool = False,
) -> Design:
    """Evaluate and check every part of a formula that its model has accepted.

    ``group`` is the subject column of a model without a random part. ``extra`` holds
    further variables that a row must have, such as the time. So does ``covariates``, but a
    dot in the formula may stand for those.
    """
    response = read_response(formula.response, scope, family)
    confounders = _confounders(formula, scope)
    subject: list[Expression] = []
    if formula.random or group is not None:
        text = formula.random.group if formula.random else str(group)
        group, subject = read_group(text, scope, option=not formula.random)
    weight = _named(weights, "weights=", scope)
    offsets = _named(offset, "offset=", scope)
    sampling = (survey or SurveyOptions()).bind(scope)
    leading = [*response.variables, *extra, *confounders]
    roles = read_roles(
        formula, scope, [*leading, *subject, *offsets, *weight, *sampling.values()]
    )
    offsets += roles.offsets
    numbers = {
        **dict.fromkeys(weight, "weight"),
        **dict.fromkeys(offsets, "offset"),
        **_marked_numbers(roles),
    }
    times = [e for e, role in numbers.items() if role in ("time", "smooth variable")]
    for terms in (roles.fixed, roles.random, Terms(False, tuple((t,) for t in times))):
        for outcome in filter(None, [response.main, response.event]):
            refuse_as_predictor(outcome, "response", terms)
        for confounder in [] if confounder_may_predict else confounders:
            refuse_as_predictor(confounder, "confounder", terms)
    strata = [as_factor(expression) for expression in roles.strata]
    needed = [*leading, *roles.fixed.variables, *roles.random.variables, *numbers]
    needed += [
        *(s.by for s in roles.smooths if s.by),
        *strata,
        *sampling.values(),
        *covariates,
    ]
    if group is not None:
        table = carry_baselines(table, group, confounders, scope.notes)
    frame = model_frame(table, needed, scope.notes, group=group)
    if formula.random and len(frame.sample.groups) == frame.sample.rows:
        refuse_baselines(table, str(group), needed)
    for confounder in confounders:
        warn_if_subjects(formula, confounder, frame)
    learned = {e: learn_numbers(e, frame, role) for e, role in numbers.items()}
    for expression, role in numbers.items():
        check_role(*learned[expression], role)
    totals = learn_totals(response.counts, frame) if response.counts else None
    survival = learn_survival(response, frame, scope.notes) if response.event else None
    variable, y = learn_response(
        response.main,
        frame,
        family,
        scope.notes,
        weighted=bool(weight or response.counts),
    )
    if survival is None:
        note_binary_response(variable, y, family, scope.notes)
    return _checked(
        Design(
            formula=formula,
            family=family,
            frame=frame,
            response=variable,
            y=y,
            fixed=build_matrix(roles.fixed, frame),
            random=build_matrix(roles.random, frame) if formula.random else None,
            group=group,
            confounders=tuple(confounders),
            mismeasured=roles.mismeasured,
            smooths=roles.smooths,
            subject_curve=roles.subject_curve,
            offsets=tuple(offsets),
            weights=weight[0] if weight else None,
            totals=totals,
            survival=survival,
            strata=tuple(strata),
            survey=learn_survey(sampling, frame),
            variables={e: variable for e, (variable, _) in learned.items()},
            values={e: values for e, (_, values) in learned.items()},
        )
    )


def _confounders(formula: Formula, scope: Scope) -> list[Expression]:
    return list(
        dict.fromkeys(
            scope.variable(text, "confounder") for text in formula.confounders
        )
    )


def _marked_numbers(roles: Roles) -> dict[Expression, str]:
    """The role of each numeric variable in me() and s()."""
    marked = roles.mismeasured
    return {
        **{m.sd_column: "error SD" for m in marked if m.sd_column},
        **{m.variable: "mismeasured variable" for m in marked},
        **{m.time: "time" for m in marked if m.time},
        **{smooth.variable: "smooth variable" for smooth in roles.smooths},
    }


def _named(text: str | None, role: str, scope: Scope) -> list[Expression]:
    return [] if text is None else [scope.variable(text, role)]


def _checked(design: Design) -> Design:
    if design.weights is not None:
        check_weights(
            design.values[design.weights], design.weights.label, design.sample
        )
    check_matrix(design.fixed.values, design.fixed.names)
    if design.survival is None:
        check_varies(design.y, design.response.label, "response")
    if design.random is not None:
        assert design.formula.random is not None
        check_separate(design.formula.random, design.random.variables.values())
        check_subjects(design.sample, len(design.random.names))
        check_matrix(design.random.values, design.random.names, "random")
    return design


def refuse_as_predictor(variable: Expression, role: str, terms: Terms) -> None:
    """Refuse a response or confounder that is also a predictor, however transformed."""
    for predictor in terms.variables:
        same_column = len(variable.names) == 1 and predictor.names == variable.names
        if predictor == variable or same_column:
            raise FormulaError(
                f"The {role} '{variable.label}' is also a predictor, as "
                f"'{predictor.label}'. It can have only one of these roles."
            )
