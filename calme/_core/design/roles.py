"""Sort the terms of a formula by role: fixed, random, smooth, mismeasured, offset."""

from dataclasses import dataclass, replace

from calme._core.errors import FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.markers import Markers, Mismeasured, Smooth
from calme._core.formula.parse import Formula
from calme._core.formula.scope import Scope
from calme._core.formula.terms import Terms, expand_terms
from calme._core.formula.tokens import tokenize
from calme._core.messages import listing


@dataclass(frozen=True, kw_only=True)
class Roles:
    fixed: Terms
    random: Terms
    smooths: tuple[Smooth, ...]
    subject_curve: Smooth | None
    mismeasured: tuple[Mismeasured, ...]
    offsets: tuple[Expression, ...]
    strata: tuple[Expression, ...]


def read_roles(formula: Formula, scope: Scope, reserved: list[Expression]) -> Roles:
    """A dot in the formula does not stand for the ``reserved`` variables."""
    markers = Markers(scope, stratified=formula.response_call == "Surv")
    parts = formula.fixed, formula.random.terms if formula.random else "0"
    # What a dot or a plain name stands for is known only once the markers have been read.
    for _ in range(
        1 + any(t.text in (".", "me") for part in parts for t in tokenize(part))
    ):
        taken = [*reserved, *markers.reserved]
        fixed, random = (
            expand_terms(part, scope, reserved=taken, bind=markers.bind)
            for part in parts
        )
    fixed, offsets = markers.take("offset", fixed)
    if markers.take("offset", random)[1]:
        raise FormulaError("offset() belongs among the fixed terms, not the random.")
    fixed, strata = markers.take("strata", fixed)
    fixed, smooths = markers.take_smooths(fixed)
    random, curves = markers.take_smooths(random)
    _check_curves(smooths, curves)
    times = list(dict.fromkeys(smooth.variable for smooth in curves or smooths))
    predictors = [*fixed.variables, *random.variables]
    mismeasured = tuple(
        replace(marked, time=marked.time or (times[0] if len(times) == 1 else None))
        for marked in markers.mismeasured.values()
        if marked.variable in predictors
    )
    in_smooths = [e for smooth in smooths for e in (smooth.variable, smooth.by) if e]
    for marked in mismeasured:
        _check_marked(marked, [*predictors, *offsets, *strata, *in_smooths])
        if marked.variable in in_smooths:
            raise FormulaError(
                f"'{marked.variable.label}' is in both me() and s(). A curve cannot be "
                "corrected for error in its variables: remove one of the two."
            )
    # A curve or a baseline hazard holds the intercept, so factors are coded as beside one.
    implied = bool(smooths) or formula.response_call == "Surv"
    return Roles(
        fixed=replace(fixed, intercept=fixed.intercept or implied),
        random=replace(random, intercept=random.intercept or bool(curves)),
        smooths=tuple(smooths),
        subject_curve=curves[0] if curves else None,
        mismeasured=mismeasured,
        offsets=tuple(offsets),
        strata=tuple(strata),
    )


def _check_curves(fixed: list[Smooth], random: list[Smooth]) -> None:
    labels = [smooth.label for smooth in fixed]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise FormulaError(
            f"The formula has {twice[0]} twice, with different k=. Keep one."
        )
    if len(random) > 1 or any(curve.by for curve in random):
        raise FormulaError(
            f"The random part has {listing(curve.label for curve in random)}. Subjects "
            "can have one curve each, without by=."
        )
    if random and random[0].variable not in [smooth.variable for smooth in fixed]:
        raise FormulaError(
            f"Subject curves vary around a population curve. Add {random[0].label} to the "
            "fixed terms too."
        )


def _check_marked(marked: Mismeasured, others: list[Expression]) -> None:
    variable, name = marked.variable, marked.variable.label
    if marked.follows_trajectory and marked.time is None:
        raise FormulaError(
            f"me({name}) needs a time to follow its trajectory over, or the size of its "
            f"error. Give the error's SD, me({name}, sd=1); replicate readings, "
            f"me({name}, second); or, in calme.gplmm, me({name}, time=day)."
        )
    if marked.time == variable:
        raise FormulaError(
            f"'{name}' cannot be both the time and a variable measured with error."
        )
    for other in others:
        readings = marked.replicates or (variable,)
        if other != variable and any(r.names <= other.names for r in readings):
            raise FormulaError(
                f"'{other.label}' would use the uncalibrated readings behind me({name}). "
                f"Use '{name}' only as it stands, alone or in interactions."
            )
