"""Decide which variables the confounders distort, and in what form."""

from dataclasses import dataclass

import numpy as np

from calme._core.design.design import Design
from calme._core.design.variables import Variable
from calme._core.errors import CalmeError, FormulaError
from calme._core.formula.expressions import Column, Expression
from calme._core.formula.scope import Scope
from calme._core.messages import Notes, listing
from calme._distortion.spline.curves import ADDS, MULTIPLIES, Form
from calme._distortion.spline.frames import column_values, is_two_valued, with_columns
from calme._distortion.spline.options import SplineOptions, named_variables


@dataclass(frozen=True, kw_only=True)
class Distorted:
    columns: dict[str, Form]  #: the table's columns that predictors are computed from
    expressions: tuple[Expression, ...]  #: the predictors that use them, restored
    response: Form | None


def find_distorted(
    design: Design, options: SplineOptions, scope: Scope, *, groups_observed: bool
) -> Distorted:
    """Every numeric column that no option or role exempts is distorted.

    With ``groups_observed``, a column that enters only by groups, as in cut(), is not.
    """
    variables = {e: v for m in design.matrices for e, v in m.variables.items()}
    known = [
        design.response.expression,
        *variables,
        *design.variables,
        *options.given.variables,
    ]
    exempt = named_variables("undistorted", options.undistorted, known, scope)
    additive = _additive_columns(options, known, design, scope)
    fixed = [
        *(e for e in exempt if e.is_column),
        *design.confounders,
        *options.given.variables,
    ]
    fixed += [e for smooth in design.smooths for e in (smooth.variable, smooth.by) if e]
    spared = {name for expression in fixed for name in expression.names}
    eligible = {e: v for e, v in variables.items() if e not in exempt}
    candidates = dict.fromkeys(
        column.name
        for variable in eligible.values()
        if variable.kind in ("number", "basis") or not groups_observed
        for column in variable.expression.columns.values()
        if not column.as_labels and column.name not in spared
    )
    columns = {
        name: ADDS if name in additive else MULTIPLIES
        for name in candidates
        if _is_continuous(name, design, scope.notes)
    }
    response = design.response.expression
    is_spared = response in exempt or response.names <= spared
    form = None if is_spared else _response_form(design, additive, scope.notes)
    if unused := additive - set(columns) - (response.names if form else set()):
        raise CalmeError(
            f"additive= names {listing(sorted(unused))}, which the model treats as "
            "undistorted. Remove it from additive=, or from undistorted= or given=."
        )
    distorted = Distorted(
        columns=columns,
        expressions=tuple(e for e in eligible if e.names & set(columns)),
        response=form,
    )
    _check_roles(design, distorted, options, variables, scope.notes)
    return distorted


def _additive_columns(
    options: SplineOptions, known: list[Expression], design: Design, scope: Scope
) -> set[str]:
    named = named_variables("additive", options.additive, known, scope)
    for expression in named - {design.response.expression}:
        if not expression.is_column:
            raise FormulaError(
                f"additive= takes columns, not '{expression.label}': columns are restored "
                "first, and then transformed. A log of a multiplied column needs no option."
            )
    return {name for e in named if e.is_column for name in e.names}


def _is_continuous(name: str, design: Design, notes: Notes) -> bool:
    if design.frame.columns[Column(name)].dtype != np.float64:
        return False
    if is_two_valued(column_values(design.frame, name)):
        notes.add(f"'{name}' takes only two values, so it is treated as undistorted.")
        return False
    return True


def _response_form(design: Design, additive: set[str], notes: Notes) -> Form | None:
    """What distorting the response's columns does to the response as it is written."""
    response = design.response
    if design.survival is not None or not design.family.has_scale:
        return None
    if not design.family.is_linear:
        raise CalmeError(
            f"A distorted response needs the identity link. Name '{response.label}' in "
            f"undistorted=, or fit log({response.label}) with that link."
        )
    if is_two_valued(design.y):
        notes.add(
            f"'{response.label}' takes only two values, so it is treated as undistorted."
        )
        return None
    if response.expression.names & additive:
        return ADDS
    if response.expression.is_column:
        return MULTIPLIES
    return _transformed_form(design, notes)


def _transformed_form(design: Design, notes: Notes) -> Form:
    """Scale one column a little: a power is then scaled too, and a log is shifted."""
    response, y, step = design.response, design.y, np.log(1.01)
    names = sorted(
        c.name for c in response.expression.columns.values() if not c.as_labels
    )
    frame = design.frame
    moved = response.values(
        with_columns(frame, {names[0]: column_values(frame, names[0]) * 1.01})
    )
    factor, shift = moved @ y / (y @ y), np.mean(moved - y)
    misses = [np.abs(moved - fitted).max() for fitted in (factor * y, y + shift)]
    adds = bool(misses[1] < misses[0])
    if min(misses) > 1e-9 * np.abs(y).max():
        notes.warn(
            f"'{response.label}' is neither a power nor a log, so a distortion of "
            f"{listing(names)} cannot be taken out of it exactly. It is treated as "
            f"{'shifted' if adds else 'multiplied'} as a whole. Use the variable as it "
            "stands, or its log; or name it in undistorted=."
        )
        return ADDS if adds else MULTIPLIES
    power = float(shift if adds else np.log(factor)) / step
    return Form(adds, round(power, 9) or 1.0) if len(names) == 1 else Form(adds, 1.0)


def _check_roles(
    design: Design,
    distorted: Distorted,
    options: SplineOptions,
    variables: dict[Expression, Variable],
    notes: Notes,
) -> None:
    response = design.response
    used = {
        name
        for e in [*variables, *design.variables, *design.strata]
        for name in e.names
    }
    for confounder in design.confounders:
        if confounder.names == response.expression.names:
            raise FormulaError(f"'{confounder.label}' is both response and confounder.")
        if distorted.response and confounder.names <= used:
            raise FormulaError(
                f"The confounder '{confounder.label}' is also a predictor, and its effect "
                f"on '{response.label}' cannot be told from its distortion of it. Remove "
                f"that term, or name '{response.label}' in undistorted=."
            )
    if not (distorted.columns or distorted.response):
        raise FormulaError(
            f"'{design.formula.confounder}' has nothing to distort: every variable is a "
            "factor, has two values, or is named in undistorted= or given=. To adjust for "
            "it as a covariate, write it before the bar."
        )
    for given in options.given.variables:
        if given.names & response.expression.names:
            raise FormulaError(
                f"given= names '{given.label}', which is the response. Remove it."
            )
        if not given.names <= used:
            notes.warn(
                f"'{given.label}' is in given=, but not in the formula. What drives both "
                "the confounder and the predictors can bias their slopes: add it as a term."
            )
