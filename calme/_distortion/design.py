"""Decide which variables the confounder distorts, and check that they can be restored.

A *distorted variable* is one numeric expression, such as ``x`` or ``log(x)``. A column
of a design matrix holds none (the intercept), one (``x``, ``x:group``) or several.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.design.checks import check_varies
from calme._core.design.design import Design
from calme._core.design.matrices import Matrix
from calme._core.design.variables import Variable, learn
from calme._core.errors import CalmeError, DataError, FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.scope import Scope
from calme._core.messages import Notes, listing, suggestion
from calme._core.numerics.groups import Groups

#: The cure for a distorted predictor whose mean is near zero.
UNCENTRE = (
    "Leave it uncentred, or, if the confounder does not distort it, name it in "
    "undistorted=."
)


@dataclass(frozen=True, eq=False)
class Distortion:
    """The confounder U and the d distorted predictors, in model order."""

    confounder: Variable
    u: Array  #: (rows,) for a categorical confounder, the position of the level
    response: bool  #: whether the response is distorted
    predictors: tuple[Expression, ...]
    values: Array  #: (rows, d)
    in_fixed: Array  #: (fixed columns, d) True where a column holds a predictor
    in_random: Array  #: (random columns, d)

    @property
    def categorical(self) -> bool:
        return self.confounder.kind != "number"

    @property
    def roles(self) -> list[str]:
        """The role of each fixed column."""
        return ["distorted" if row.any() else "undistorted" for row in self.in_fixed]

    def level_names(self, u: Array) -> Array:
        """Values of the confounder as the user knows them."""
        if self.confounder.kind == "factor":
            return np.array(self.confounder.levels, dtype=object)[u.astype(np.intp)]
        return u.astype(bool) if self.confounder.kind == "boolean" else u


def find_distortion(
    design: Design, undistorted: str | Iterable[str] | None, scope: Scope
) -> Distortion:
    """Assign the roles in a design that has a confounder."""
    (named,) = design.confounders
    confounder, u = learn(named, design.frame)
    if confounder.kind == "basis":
        raise FormulaError(
            f"The confounder '{confounder.label}' has several columns. "
            "Name the plain variable: its effect is allowed any smooth shape."
        )
    check_varies(u, confounder.label, "confounder")
    if named == design.response.expression:
        raise FormulaError(f"'{confounder.label}' is both response and confounder.")

    variables = {e: v for m in design.matrices for e, v in m.variables.items()}
    inputs = {e: x for m in design.matrices for e, x in m.inputs.items()}
    response = design.response.expression
    exempt = _exempt(undistorted, [response, *variables], scope)
    predictors = tuple(
        expression
        for expression, variable in variables.items()
        if variable.kind in ("number", "basis") and expression not in exempt
    )
    for expression in predictors:
        _check_restorable(variables[expression], inputs[expression], scope.notes)
    return Distortion(
        confounder,
        u.astype(np.float64),
        response not in exempt,
        predictors,
        np.array([inputs[e] for e in predictors]).reshape(-1, len(u)).T,
        _incidence(design.fixed, predictors),
        _incidence(design.random, predictors),
    )


def check_means(distortion: Distortion, groups: Groups, notes: Notes) -> None:
    """The adjustment divides by each distorted predictor's mean: it must not be 0."""
    for expression, x in zip(distortion.predictors, distortion.values.T, strict=True):
        if abs(x.mean()) <= 1e-7 * x.std():
            raise DataError(
                f"The distorted predictor '{expression.label}' has mean zero, as after "
                f"centring or scaling, and the adjustment divides by its mean. {UNCENTRE}"
            )
        if near_zero_mean(x, groups):
            notes.warn(
                f"The mean of the distorted predictor '{expression.label}' is within "
                "three standard errors of zero. The adjustment divides by it, so the "
                f"estimates are unstable. {UNCENTRE}"
            )


def near_zero_mean(values: Array, groups: Groups) -> bool:
    """Whether the mean is within three standard errors, by subject, of zero."""
    error = np.linalg.norm(groups.sums(values - values.mean())) / len(values)
    return bool(abs(values.mean()) < 3 * error)


def _exempt(
    undistorted: str | Iterable[str] | None, variables: list[Expression], scope: Scope
) -> set[Expression]:
    """The variables that are named, or computed only from columns that are named."""
    names = [undistorted] if isinstance(undistorted, str) else undistorted
    if names is None:
        return set()
    if not isinstance(names, Iterable):
        raise CalmeError(f"undistorted= must be a name or a list, not {names!r}.")
    labels = {variable.label: variable for variable in variables}
    columns = {name for variable in variables for name in variable.names}
    named = set()
    for name in names:
        expression = labels.get(name) or scope.variable(name, "undistorted=")
        if expression not in variables and not (
            expression.is_column and expression.names <= columns
        ):
            raise FormulaError(
                f"undistorted= names '{name}', which is not a variable of the model."
                f"{suggestion(name, labels)} Choose from {listing(labels)}."
            )
        named.add(expression)
    plain = {name for e in named if e.is_column for name in e.names}
    return {v for v in variables if v in named or v.names <= plain}


def _check_restorable(variable: Variable, values: Array, notes: Notes) -> None:
    name = sorted(variable.expression.names)[0]
    if variable.kind == "basis":
        raise DataError(
            f"'{variable.label}' is a spline or polynomial basis of a distorted "
            "variable. Its columns are not distorted by a factor each, and may have "
            f"mean zero, so it cannot be adjusted. Leave it uncentred, as in {name} + "
            f"I({name}^2), or name '{name}' in undistorted=."
        )
    if ((values == values.min()) | (values == values.max())).all():
        notes.warn(
            f"'{variable.label}' takes only two values, so the confounder can hardly "
            "have distorted it, yet it is treated as distorted. Name it in "
            f"undistorted=, or write C({variable.label})."
        )


def _incidence(matrix: Matrix | None, predictors: tuple[Expression, ...]) -> Array:
    factors = matrix.factors if matrix else ()
    table = [[predictor in column for predictor in predictors] for column in factors]
    return np.array(table, dtype=bool).reshape(len(factors), len(predictors))
