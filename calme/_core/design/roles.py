"""The design of a partially linear mixed model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.build import refuse_as_predictor, subject_column
from calme._core.design.checks import check_matrix, check_subjects, check_varies
from calme._core.design.frame import Frame, model_frame
from calme._core.design.matrices import Matrix, build_matrix
from calme._core.design.response import Family, family_response
from calme._core.design.sample import Sample
from calme._core.design.variables import Variable, learn, learn_numbers
from calme._core.errors import DataError, FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.markers import Markers, Mismeasured
from calme._core.formula.parse import Formula
from calme._core.formula.scope import Scope
from calme._core.formula.terms import Terms, expand_terms
from calme._core.formula.tokens import tokenize
from calme._core.messages import count, listing

_FEWEST_DISTINCT = 3


@dataclass(frozen=True, eq=False)
class SmoothDesign:
    """Checked arrays, in model order. A matrix keeps the intercept that s() holds."""

    formula: Formula
    family: Family
    frame: Frame
    response: Expression
    y: Array
    fixed: Matrix
    random: Matrix
    smooth: Expression | None  #: the variable in s()
    subject_curves: bool
    mismeasured: tuple[Mismeasured, ...]  #: their time is the smooth one by default
    offsets: tuple[Expression, ...]
    weights: Expression | None
    variables: Mapping[Expression, Variable]  #: the numbers in those four roles
    values: Mapping[Expression, Array]  #: and their (rows,) values

    @property
    def sample(self) -> Sample:
        return self.frame.sample

    @property
    def smooth_name(self) -> str:
        assert self.smooth is not None
        return f"s({self.smooth.label})"

    @property
    def fixed_columns(self) -> slice:
        """The columns of the fixed matrix that have a coefficient."""
        return slice(int(self.smooth is not None), None)

    @property
    def random_columns(self) -> slice:
        return slice(int(self.subject_curves), None)


@dataclass(frozen=True)
class _Roles:
    fixed: Terms
    random: Terms
    smooth: Expression | None
    subject_curves: bool
    mismeasured: tuple[Mismeasured, ...]
    offsets: tuple[Expression, ...]


def build_smooth_design(
    formula: Formula,
    table: pd.DataFrame,
    scope: Scope,
    family: Family,
    *,
    weights: str | None,
    offset: str | None,
) -> SmoothDesign:
    assert formula.random is not None
    response = scope.variable(formula.response, "response")
    subject = subject_column(formula.random.group, scope)
    weight = None if weights is None else scope.variable(weights, "weights=")
    offsets = [] if offset is None else [scope.variable(offset, "offset=")]
    roles = _read_roles(formula, scope, [response, subject, *offsets, *_listed(weight)])
    offsets += roles.offsets
    times = [*_listed(roles.smooth), *(m.time for m in roles.mismeasured if m.time)]
    for terms in (roles.fixed, roles.random, Terms(False, tuple((t,) for t in times))):
        refuse_as_predictor(response, "response", terms)

    numbers = {
        **dict.fromkeys(_listed(weight), "weight"),
        **dict.fromkeys(offsets, "offset"),
        **{m.variable: "mismeasured variable" for m in roles.mismeasured},
        **dict.fromkeys(times, "time"),
        **dict.fromkeys(_listed(roles.smooth), "smooth variable"),
    }
    needed = [response, *roles.fixed.variables, *roles.random.variables, *numbers]
    frame = model_frame(table, needed, scope.notes, group=min(subject.names))
    learned = {e: learn_numbers(e, frame, role) for e, role in numbers.items()}
    for expression, role in numbers.items():
        _check_numbers(*learned[expression], role)
    is_share = weight is not None and learn(response, frame)[0].kind == "number"
    trials = learned[weight][1] if weight and is_share else None
    design = SmoothDesign(
        formula,
        family,
        frame,
        response,
        family_response(response, frame, family, scope.notes, trials=trials),
        build_matrix(roles.fixed, frame),
        build_matrix(roles.random, frame),
        roles.smooth,
        roles.subject_curves,
        roles.mismeasured,
        tuple(offsets),
        weight,
        {e: variable for e, (variable, _) in learned.items()},
        {e: values for e, (_, values) in learned.items()},
    )
    if weight is not None:
        _check_weights(design.values[weight], weight.label, frame.sample)
    check_matrix(design.fixed.values, design.fixed.names)
    check_subjects(frame.sample, len(design.random.names))
    check_matrix(design.random.values, design.random.names, "random")
    return design


def _listed(expression: Expression | None) -> list[Expression]:
    return [] if expression is None else [expression]


def _read_roles(formula: Formula, scope: Scope, reserved: list[Expression]) -> _Roles:
    assert formula.random is not None
    markers, parts = Markers(scope), (formula.fixed, formula.random.terms)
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
    return _Roles(
        replace(fixed, intercept=fixed.intercept or bool(smooths)),
        replace(random, intercept=random.intercept or bool(curves)),
        smooth,
        bool(curves),
        mismeasured,
        tuple(offsets),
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


def _check_numbers(variable: Variable, values: Array, role: str) -> None:
    if role in ("weight", "offset"):
        return
    check_varies(values, variable.label, role)
    distinct = len(np.unique(values))
    if role == "smooth variable" and distinct < _FEWEST_DISTINCT:
        raise DataError(
            f"s({variable.label}) has {count(distinct, 'distinct value')}, too few for "
            f"a curve. Enter it as a factor, C({variable.label})."
        )
    if role == "mismeasured variable" and distinct == 2:
        raise DataError(
            f"me({variable.label}) has two values. Calibration is for a continuous "
            "reading with additive error, not for misclassification: remove me()."
        )


def _check_weights(weights: Array, name: str, sample: Sample) -> None:
    if weights.min() <= 0:
        row = int(weights.argmin())
        raise DataError(
            f"The weight '{name}' is {weights[row]:g} in {sample.describe(row)}. Weights "
            "must be positive: correct or remove such rows."
        )
