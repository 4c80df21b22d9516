"""Sort the terms of a formula by role: fixed, random, smooth, mismeasured, offset."""

from dataclasses import dataclass, replace

from calme._core.errors import FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.markers import Markers, Mismeasured
from calme._core.formula.parse import Formula
from calme._core.formula.scope import Scope
from calme._core.formula.terms import Terms, expand_terms
from calme._core.formula.tokens import tokenize
from calme._core.messages import listing


@dataclass(frozen=True, kw_only=True)
class Roles:
    fixed: Terms
    random: Terms
    smooth: Expression | None
    subject_curves: bool
    mismeasured: tuple[Mismeasured, ...]
    offsets: tuple[Expression, ...]


def read_roles(formula: Formula, scope: Scope, reserved: list[Expression]) -> Roles:
    """A dot in the formula does not stand for the ``reserved`` variables."""
    markers = Markers(scope)
    parts = formula.fixed, formula.random.terms if formula.random else "0"
    # What a dot stands for is known only once the markers have been read.
    for _ in range(1 + any(t.text == "." for part in parts for t in tokenize(part))):
        taken = [*reserved, *markers.reserved]
        fixed, random = (
            expand_terms(part, scope, reserved=taken, bind=markers.bind)
            for part in parts
        )
    fixed, offsets = markers.take("offset", fixed)
    if markers.take("offset", random)[1]:
        raise FormulaError("offset() belongs among the fixed terms, not the random.")
    fixed, smooths = markers.take("s", fixed)
    random, curves = markers.take("s", random)
    smooth = _one_smooth(smooths, curves)
    predictors = [*fixed.variables, *random.variables]
    mismeasured = tuple(
        replace(marked, time=marked.time or smooth)
        for marked in markers.mismeasured.values()
        if marked.variable in predictors
    )
    for marked in mismeasured:
        _check_marked(marked, [*predictors, *offsets, *smooths])
    # A curve holds the intercept, so factors are coded as they are beside one.
    return Roles(
        fixed=replace(fixed, intercept=fixed.intercept or bool(smooths)),
        random=replace(random, intercept=random.intercept or bool(curves)),
        smooth=smooth,
        subject_curves=bool(curves),
        mismeasured=mismeasured,
        offsets=tuple(offsets),
    )


def _one_smooth(fixed: list[Expression], random: list[Expression]) -> Expression | None:
    names = [f"s({e.label})" for e in dict.fromkeys([*fixed, *random])]
    if len(names) > 1:
        raise FormulaError(
            f"The model has the smooth terms {listing(names)}, and calme.gplmm fits one "
            "s(). Enter the other variable as a regression spline, such as bs(x, df=4)."
        )
    if random and not fixed:
        raise FormulaError(
            f"Subject curves vary around a population curve. Add {names[0]} to the "
            "fixed terms too."
        )
    return fixed[0] if fixed else None


def _check_marked(marked: Mismeasured, others: list[Expression]) -> None:
    variable, name = marked.variable, marked.variable.label
    if marked.sd is None and marked.time is None:
        raise FormulaError(
            f"me({name}) needs a time to follow its trajectory over, and there is no "
            f"s(). Write me({name}, time=day), or give the error's SD: me({name}, sd=1)."
        )
    if marked.time == variable:
        raise FormulaError(
            f"'{name}' cannot be both the time and a variable measured with error."
        )
    for other in others:
        if other != variable and variable.names <= other.names:
            raise FormulaError(
                f"'{other.label}' would use the uncalibrated readings behind me({name}). "
                f"Use '{name}' only as it stands, alone or in interactions."
            )
