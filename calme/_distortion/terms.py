"""Which of a model's terms a confounder distorts, and which the bins cannot undo."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.variables import Variable
from calme._core.errors import DataError
from calme._core.formula.expressions import Expression
from calme._core.formula.scope import Scope
from calme._core.messages import Notes
from calme._core.numerics.groups import Groups
from calme._distortion.spline.frames import column_values, is_two_valued
from calme._distortion.spline.options import Names, as_names, named_variables
from calme._distortion.spline.roles import Distorted
from calme._distortion.transforms import (
    Transforms,
    find_transforms,
    response_form,
    scalable_columns,
)

#: The cure for a distorted predictor whose mean is near zero.
UNCENTRE = (
    "Leave it uncentred, or, if the confounder does not distort it, name it in "
    "undistorted=."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class DistortedTerms:
    design: Design
    response: bool  #: whether the response is distorted
    moved: list[Variable]  #: the predictors that undistorted= leaves, of any kind
    spared: set[str]  #: the columns that it names

    @classmethod
    def of(cls, design: Design, undistorted: Names, scope: Scope) -> "DistortedTerms":
        variables = {e: v for m in design.matrices for e, v in m.variables.items()}
        known = [design.response.expression, *variables]
        named = named_variables(
            "undistorted", as_names("undistorted", undistorted), known, scope
        )
        spared = {name for e in named if e.is_column for name in e.names}
        exempt = {e for e in known if e in named or e.names <= spared}
        response = known[0] not in exempt
        if response and is_two_valued(design.y):
            response = False
            scope.notes.add(
                f"'{known[0].label}' takes only two values, so it is treated as undistorted."
            )
        return cls(
            design=design,
            response=response,
            moved=[v for e, v in variables.items() if e not in exempt],
            spared=spared,
        )

    @classmethod
    def of_restored(cls, design: Design, distorted: Distorted) -> "DistortedTerms":
        """The roles that spline restoration gave to the observed ``design``."""
        variables = {e: v for m in design.matrices for e, v in m.variables.items()}
        names = {name for expression in variables for name in expression.names}
        return cls(
            design=design,
            response=distorted.response is not None,
            moved=[variables[expression] for expression in distorted.expressions],
            spared=names - set(distorted.columns),
        )

    @property
    def numeric(self) -> list[Variable]:
        return [variable for variable in self.moved if variable.kind == "number"]

    @property
    def bases(self) -> list[Variable]:
        """The splines and polynomials of distorted variables."""
        return [variable for variable in self.moved if variable.kind == "basis"]

    @cached_property
    def transforms(self) -> Transforms:
        """A column with a mean near zero gives no curve, unless it must: as it stands."""
        design, centred = self.design, set()
        plain = {
            n
            for v in self.numeric
            if v.expression.is_column
            for n in v.expression.names
        }
        for variable in self.numeric:
            for name in scalable_columns(variable.expression, design.frame, plain):
                values = column_values(design.frame, name)
                if name not in self.spared and near_zero_mean(
                    values, design.sample.groups
                ):
                    centred.add(variable.expression)
        moved = [v.expression for v in self.moved if v.kind != "basis"]
        return find_transforms(design, moved, self.spared, centred)

    @cached_property
    def response_form(self) -> str:
        return response_form(self.design, self.spared) if self.response else "plain"

    def values(self, expression: Expression) -> Array:
        """A predictor's observed (rows,) values."""
        matrices = self.design.matrices
        return next(m.inputs[expression] for m in matrices if expression in m.inputs)


def check_transforms(terms: DistortedTerms, cure: str, notes: Notes) -> None:
    """Refuse or warn of what a fit near each value of the confounder cannot undo."""
    for variable in terms.bases:
        name = sorted(variable.expression.names)[0]
        raise DataError(
            f"'{variable.label}' is a spline or polynomial basis of a distorted "
            "variable. Its columns are not distorted by a factor each, and may have "
            f"mean zero, so it cannot be adjusted. Leave it uncentred, as in {name} + "
            f"I({name}^2), or name '{name}' in undistorted=. {cure}"
        )
    binary = set()
    for variable in terms.numeric:
        values = terms.values(variable.expression)
        if not variable.expression.is_column and has_zero_mean(values):
            raise DataError(
                f"The distorted predictor '{variable.label}' has mean zero, as after "
                f"centring or scaling, which this method does not take. {UNCENTRE} {cure}"
            )
        if is_two_valued(values):
            binary.add(variable.expression)
            notes.warn(
                f"'{variable.label}' takes only two values, so the confounder can hardly "
                "have distorted it, yet it is treated as distorted. Name it in "
                f"undistorted=, or write C({variable.label})."
            )
    for expression in terms.transforms.unsolved:
        if expression not in binary:
            notes.warn(
                f"This method cannot undo the distortion in '{expression.label}', so the "
                "coefficients are biased. It undoes powers, products and ratios of "
                "variables with means away from zero; and their logs and shifts, if the "
                f"model has the intercept and the lower terms. {cure}"
            )
    _check_random_part(terms, cure, notes)
    _check_response(terms, cure, notes)


def has_zero_mean(values: Array) -> bool:
    """Whether the mean is zero to rounding."""
    return bool(values.sum() ** 2 <= 1e-14 * len(values) * (values @ values))


def near_zero_mean(values: Array, groups: Groups) -> bool:
    """Whether the mean is within three standard errors, by subject, of zero."""
    mean = values.mean()
    return bool(
        abs(mean) * len(values) < 3 * np.linalg.norm(groups.sums(values - mean))
    )


def _check_random_part(terms: DistortedTerms, cure: str, notes: Notes) -> None:
    if any(own.generators is not None for own in terms.transforms.maps[1:]):
        notes.warn(
            "The random part has a log or a shift of a distorted variable. The fixed "
            "effects allow for that, but the bins' variance components and subject "
            f"effects do not. {cure}"
        )


def _check_response(terms: DistortedTerms, cure: str, notes: Notes) -> None:
    name = terms.design.response.label
    if terms.response_form == "log":
        notes.add(
            f"The distortion shifts '{name}'. The slopes allow for that, and the intercept "
            "is that of a shift that averages 0."
        )
    elif terms.response_form == "other":
        notes.warn(
            f"'{name}' is taken to be distorted as a whole, by a factor that averages 1. "
            "If it is the variables in it that are so distorted, this method cannot undo "
            f"that, and the coefficients are biased. {cure}"
        )
