"""Build the `Design` of a formula and a table."""

from collections.abc import Sequence

import pandas as pd

from calme._core.design.checks import (
    check_matrix,
    check_role,
    check_subjects,
    check_varies,
    check_weights,
)
from calme._core.design.design import Design
from calme._core.design.frame import model_frame
from calme._core.design.matrices import build_matrix
from calme._core.design.response import learn_response
from calme._core.design.roles import read_roles
from calme._core.design.variables import learn_numbers
from calme._core.errors import FormulaError
from calme._core.families import GAUSSIAN, Family
from calme._core.formula.expressions import Expression
from calme._core.formula.functions import FACTOR_MAKERS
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
    group: str | None = None,
    extra: Sequence[Expression] = (),
) -> Design:
    """Evaluate and check every part of a formula that its model has accepted.

    ``group`` is the subject column of a model without a random part. ``extra`` holds
    further variables that a row must have, such as the time.
    """
    response = scope.variable(formula.response, "response")
    confounders = _named(formula.confounder, "confounder", scope)
    subject = []
    if formula.random or group is not None:
        text = formula.random.group if formula.random else str(group)
        subject = [subject_column(text, scope, option=not formula.random)]
        (group,) = subject[0].names
    weight, offsets = (
        _named(weights, "weights=", scope),
        _named(offset, "offset=", scope),
    )
    leading = [response, *extra, *confounders]
    roles = read_roles(formula, scope, [*leading, *subject, *offsets, *weight])
    offsets += roles.offsets
    smooths = [roles.smooth] if roles.smooth else []
    times = [*smooths, *(m.time for m in roles.mismeasured if m.time)]
    for terms in (roles.fixed, roles.random, Terms(False, tuple((t,) for t in times))):
        refuse_as_predictor(response, "response", terms)
        for confounder in confounders:
            refuse_as_predictor(confounder, "confounder", terms)
    numbers = {
        **dict.fromkeys(weight, "weight"),
        **dict.fromkeys(offsets, "offset"),
        **{m.variable: "mismeasured variable" for m in roles.mismeasured},
        **dict.fromkeys(times, "time"),
        **dict.fromkeys(smooths, "smooth variable"),
    }
    needed = [*leading, *roles.fixed.variables, *roles.random.variables, *numbers]
    frame = model_frame(table, needed, scope.notes, group=group)
    learned = {e: learn_numbers(e, frame, role) for e, role in numbers.items()}
    for expression, role in numbers.items():
        check_role(*learned[expression], role)
    variable, y = learn_response(
        response, frame, family, scope.notes, weighted=bool(weight)
    )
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
            smooth=roles.smooth,
            subject_curves=roles.subject_curves,
            offsets=tuple(offsets),
            weights=weight[0] if weight else None,
            variables={e: variable for e, (variable, _) in learned.items()},
            values={e: values for e, (_, values) in learned.items()},
        )
    )


def _named(text: str | None, role: str, scope: Scope) -> list[Expression]:
    return [] if text is None else [scope.variable(text, role)]


def _checked(design: Design) -> Design:
    if design.weights is not None:
        check_weights(design.prior_weights, design.weights.label, design.sample)
    check_matrix(design.fixed.values, design.fixed.names)
    check_varies(design.y, design.response.label, "response")
    if design.random is not None:
        check_subjects(design.sample, len(design.random.names))
        check_matrix(design.random.values, design.random.names, "random")
    return design


def subject_column(text: str, scope: Scope, *, option: bool = False) -> Expression:
    """The column that identifies subjects. R's ``factor(id)`` means ``id``."""
    expression = scope.variable(text, "group=" if option else "subject column")
    labelled = [column.as_labels for column in expression.columns.values()] == [True]
    wrapped = labelled and text.partition("(")[0].strip() in FACTOR_MAKERS
    if not (expression.is_column or wrapped):
        raise FormulaError(
            f"Subjects must be identified by a column, not by '{text}'. "
            "Compute it as a column first."
        )
    return expression


def refuse_as_predictor(variable: Expression, role: str, terms: Terms) -> None:
    """Refuse a response or confounder that is also a predictor, however transformed."""
    for predictor in terms.variables:
        same_column = len(variable.names) == 1 and predictor.names == variable.names
        if predictor == variable or same_column:
            raise FormulaError(
                f"The {role} '{variable.label}' is also a predictor, as "
                f"'{predictor.label}'. It can have only one of these roles."
            )
