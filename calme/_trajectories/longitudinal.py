"""The formulas in ``longitudinal=``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from calme._core.design.build import refuse_as_predictor
from calme._core.design.subjects import subject_column
from calme._core.errors import FormulaError
from calme._core.formula.expressions import Column, Expression
from calme._core.formula.parse import parse_formula
from calme._core.formula.scope import Scope, column_expression
from calme._core.formula.terms import Terms, expand_terms
from calme._core.formula.tokens import normalise, split
from calme._core.messages import listing


@dataclass(frozen=True, eq=False)
class Longitudinal:
    """``marker ~ terms | subject``, bound to the table of visits."""

    text: str
    marker: Expression
    terms: Terms
    subject: Expression
    time: Expression | None  #: the one column of the terms, or that which time= names

    @classmethod
    def read(cls, formula: str, scope: Scope) -> "Longitudinal":
        text = normalise(formula, "longitudinal=")
        pieces = split(text, "~", "|", "||")
        parsed = None
        if pieces[1::2] == ["~", "|"] and all(pieces):
            parsed = parse_formula(text)
        if parsed is None or parsed.confounder is None or parsed.random:
            raise FormulaError(
                "longitudinal= must name the marker, the terms of its trajectory and "
                f"the subject column, as in 'w ~ time | id', not '{text}'. Each "
                "subject has its own coefficient for every term."
            )
        marker = scope.variable(parsed.response, "marker")
        subject = subject_column(parsed.confounder, scope)
        terms = expand_terms(parsed.fixed, scope, reserved=[marker, subject])
        refuse_as_predictor(marker, "marker", terms)
        columns = list({c for v in terms.variables for c in v.columns.values()})
        is_time = len(columns) == 1 and columns[0] == Column(columns[0].name)
        time = column_expression(columns[0].name) if is_time else None
        return cls(str(parsed), marker, terms, subject, time)

    @property
    def group(self) -> str:
        (name,) = self.subject.names
        return name

    @property
    def variables(self) -> list[Expression]:
        return [self.marker, *self.terms.variables, *filter(None, [self.time])]


def read_markers(
    longitudinal: str | Sequence[str], scope: Scope, time: str | None = None
) -> tuple[Longitudinal, ...]:
    """One formula or a list of them. ``time`` names the visits' times for all."""
    is_list = isinstance(longitudinal, list | tuple) and len(longitudinal) > 0
    formulas = list(longitudinal) if is_list else [longitudinal]
    models = [Longitudinal.read(formula, scope) for formula in formulas]  # type: ignore[arg-type]
    groups = dict.fromkeys(model.group for model in models)
    if len(groups) > 1:
        raise FormulaError(
            f"The markers in longitudinal= have the subject columns {listing(groups)}. "
            "They must share one."
        )
    labels = [model.marker.label for model in models]
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise FormulaError(
            f"longitudinal= has the marker {listing(sorted(repeated))} twice. Put all of "
            "a trajectory's terms in one formula."
        )
    if time is None:
        return tuple(models)
    column = column_expression(scope.column(normalise(time, "time=")))
    return tuple(replace(model, time=column) for model in models)
