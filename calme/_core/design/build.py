"""The design of a regression: its response, and its fixed and random matrices."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from calme._core.arrays import Array
from calme._core.design.checks import check_matrix, check_subjects, check_varies
from calme._core.design.frame import Frame, model_frame
from calme._core.design.matrices import Matrix, build_matrix
from calme._core.design.sample import Sample
from calme._core.design.variables import Variable, learn_numbers
from calme._core.errors import FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.functions import FACTOR_MAKERS
from calme._core.formula.parse import Formula
from calme._core.formula.scope import Scope
from calme._core.formula.terms import Terms, expand_terms


@dataclass(frozen=True, eq=False)
class Design:
    """Checked arrays, in model order."""

    formula: Formula
    frame: Frame
    response: Variable
    y: Array  #: (rows,)
    fixed: Matrix
    random: Matrix | None
    confounder: Expression | None
    group: str | None  #: the subject column

    @property
    def sample(self) -> Sample:
        return self.frame.sample

    @property
    def matrices(self) -> list[Matrix]:
        return [self.fixed] if self.random is None else [self.fixed, self.random]


def build_design(
    formula: Formula,
    table: pd.DataFrame,
    scope: Scope,
    *,
    group: str | None = None,
    extra: Mapping[str, Expression] | None = None,
) -> Design:
    """Build the design of a model with a numeric response.

    ``group`` is the subject column of a model without a random part. ``extra`` holds,
    by role, further variables that a row must have, such as the time.
    """
    response = scope.variable(formula.response, "response")
    reserved = {"response": response, **(extra or {})}
    if formula.confounder:
        reserved["confounder"] = scope.variable(formula.confounder, "confounder")
    needed = list(reserved.values())
    if formula.random or group is not None:
        text = formula.random.group if formula.random else str(group)
        reserved["group"] = subject_column(text, scope, option=not formula.random)
        (group,) = reserved["group"].names

    parts = [formula.fixed, *([formula.random.terms] if formula.random else [])]
    terms = [expand_terms(part, scope, reserved=reserved.values()) for part in parts]
    for part in terms:
        refuse_as_predictor(response, "response", part)
        if formula.confounder:
            refuse_as_predictor(reserved["confounder"], "confounder", part)
    predictors = [variable for part in terms for variable in part.variables]
    frame = model_frame(table, [*needed, *predictors], scope.notes, group=group)

    variable, y = learn_numbers(response, frame, "response")
    fixed = build_matrix(terms[0], frame)
    check_matrix(fixed.values, fixed.names)
    check_varies(y, response.label, "response")
    random = build_matrix(terms[1], frame) if formula.random else None
    if random is not None:
        check_subjects(frame.sample, len(random.names))
        check_matrix(random.values, random.names, "random")
    confounder = reserved.get("confounder")
    return Design(formula, frame, variable, y, fixed, random, confounder, group)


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
