"""Decide which variables the confounder distorts, and check that they can be restored.

A *distorted variable* is a numeric column, and has one curve for all its transforms. A
transform that no `ColumnMap` undoes, such as ``log(x + 1)``, is a variable of its own.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.design.checks import check_varies
from calme._core.design.design import Design
from calme._core.design.variables import Variable, learn
from calme._core.errors import DataError, FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.scope import Scope
from calme._core.messages import Notes
from calme._core.numerics.groups import Groups
from calme._distortion.column_map import ColumnMap
from calme._distortion.spline.options import Names
from calme._distortion.terms import (
    UNCENTRE,
    DistortedTerms,
    check_transforms,
    has_zero_mean,
    near_zero_mean,
)

#: The cure for what only spline restoration can do.
BY_SPLINE = "method='spline' has no such limit."


@dataclass(frozen=True, eq=False, kw_only=True)
class Distortion:
    """The confounder U and the d distorted predictors, in model order."""

    confounder: Variable
    u: Array  #: (rows,) for a categorical confounder, the position of the level
    response: bool  #: whether the response is distorted
    predictors: tuple[Expression, ...]
    values: Array  #: (rows, d)
    fixed_map: ColumnMap
    random_map: ColumnMap
    #: The numeric predictors that are distorted, as they are written.
    expressions: tuple[Variable, ...]
    roles: list[str]  #: of each fixed column
    response_form: str  #: as `response_form` gives it

    @property
    def categorical(self) -> bool:
        return self.confounder.kind != "number"

    def level_names(self, u: Array) -> Array:
        """Values of the confounder as the user knows them."""
        if self.confounder.kind == "factor":
            return np.array(self.confounder.levels, dtype=object)[u.astype(np.intp)]
        return u.astype(bool) if self.confounder.kind == "boolean" else u


def find_distortion(
    design: Design, undistorted: Names, scope: Scope, *, cure: str = BY_SPLINE
) -> Distortion:
    """Assign the roles in a design that has one confounder.

    ``cure`` ends each message on a transform that cannot be undone.
    """
    terms = DistortedTerms.of(design, undistorted, scope)
    return distortion_of(terms, scope.notes, cure)


def distortion_of(
    terms: DistortedTerms, notes: Notes, cure: str = BY_SPLINE
) -> Distortion:
    design = terms.design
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

    transforms = terms.transforms
    check_transforms(terms, cure, notes)
    d = len(transforms.variables)
    fixed_map, random_map = (*transforms.maps, ColumnMap(np.empty((0, d))))[:2]
    distorted = {variable.expression for variable in terms.numeric}
    return Distortion(
        confounder=confounder,
        u=u.astype(np.float64),
        response=terms.response,
        predictors=tuple(transforms.variables),
        values=np.reshape(list(transforms.variables.values()), (d, len(u))).T,
        fixed_map=fixed_map,
        random_map=random_map,
        expressions=tuple(terms.numeric),
        roles=[
            "undistorted" if distorted.isdisjoint(factors) else "distorted"
            for factors in design.fixed.factors
        ],
        response_form=terms.response_form,
    )


def check_means(
    distortion: Distortion, groups: Groups, notes: Notes, *, cure: str = BY_SPLINE
) -> None:
    """The adjustment divides by each distorted predictor's mean: it must not be 0."""
    for expression, x in zip(distortion.predictors, distortion.values.T, strict=True):
        if has_zero_mean(x):
            raise DataError(
                f"The distorted predictor '{expression.label}' has mean zero, as after "
                f"centring or scaling, and the adjustment divides by its mean. "
                f"{UNCENTRE} {cure}"
            )
        if near_zero_mean(x, groups):
            notes.warn(
                f"The mean of the distorted predictor '{expression.label}' is within "
                "three standard errors of zero. The adjustment divides by it, so the "
                f"estimates are unstable. {UNCENTRE} {cure}"
            )
