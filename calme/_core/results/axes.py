"""The values that each variable takes on the reference grid of marginal means.

As in R's emmeans, factors and covariates with two values keep their levels, and every
other column is held at its mean.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import id_text
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Expression
from calme._core.messages import listing, suggestion
from calme._core.results.predictor import LinearPredictor


@dataclass(frozen=True, eq=False)
class Axis:
    """A column's values on the grid; or a computed factor's, as of ``cut(age, ...)``."""

    values: list[Any]
    codes: Array | None = None  #: (rows,) the position of each fitted row's value
    factor: Expression | None = None  #: the computed factor


#: A further replicate reading, which is left missing.
_UNREAD = Axis([np.nan])


def choose_axes(
    predictor: LinearPredictor, factors: Any, at: Any
) -> tuple[dict[str, Axis], list[str], list[str]]:
    """All axes by name; the names of ``factors``; and the further names in ``at``."""
    factors = [factors] if isinstance(factors, str) else factors
    if not (isinstance(factors, list | tuple) and factors):
        raise CalmeError("Name a variable, as in 'arm', or several in a list.")
    if not isinstance(at, Mapping | None):
        raise CalmeError(f"at= must be a dict, as in {{'week': [0, 12]}}, not {at!r}.")
    axes, aliases = _column_axes(predictor), _aliases(predictor)
    computed = _computed_axes(predictor, axes)

    def resolve(name: object) -> str:
        columns = [key for key, axis in axes.items() if axis is not _UNREAD]
        known = [*columns, *computed, *aliases]
        if name not in known:
            raise CalmeError(
                f"The model's mean does not depend on '{name}'."
                f"{suggestion(str(name), known)} Its variables are {listing(columns)}."
            )
        return str(name) if name in axes or name in computed else aliases[str(name)]

    compared = list(dict.fromkeys(map(resolve, factors)))
    given = {resolve(name): values for name, values in (at or {}).items()}
    for name, values in given.items():
        if name in computed:
            raise CalmeError(f"In at=, give the column that '{name}' is computed from.")
        axes[name] = Axis(_given_values(name, values, axes[name]))
    # A computed factor follows its column, if that has a value of its own in the mean.
    numbers = [e for e in predictor.variables if e.label not in computed]
    valued = {n for e in numbers for n in e.names if axes[n].codes is None}
    for label, axis in computed.items():
        assert axis.factor is not None
        if label in compared or axis.factor.names.isdisjoint(
            [*valued, *given, *compared]
        ):
            axes[label] = axis
    return axes, compared, [name for name in given if name not in compared]


def _column_axes(predictor: LinearPredictor) -> dict[str, Axis]:
    """Each column's levels, or else its mean."""
    design, axes = predictor.design, {}
    columns = [c for e in predictor.variables for c in e.columns.values()]
    for column in sorted(columns, key=lambda c: c.as_labels):  # labels prevail
        values = design.frame.columns[column]
        is_numeric = pd.api.types.is_float_dtype(values)
        if is_numeric and not _has_two_values(values):
            axes[column.name] = Axis([float(values.mean())])
        else:
            codes, levels = pd.factorize(values, sort=True)
            axes[column.name] = Axis(list(levels), codes[design.sample.order])
    for marked in design.mismeasured:
        if marked.replicates:  # the first reading's column stands for the true value
            first, *others = (min(reading.names) for reading in marked.replicates)
            axes[first] = Axis([float(design.values[marked.variable].mean())])
            axes.update(dict.fromkeys(others, _UNREAD))
    for e, variable in design.fixed.variables.items():
        if variable.kind == "factor" and len(e.names) == 1:
            (name,) = e.names
            if set(map(id_text, variable.levels)) == set(
                map(id_text, axes[name].values)
            ):
                axes[name] = _in_order(axes[name], variable.levels)
    return axes


def _has_two_values(values: pd.Series) -> bool:
    return bool(values.isin([values.min(), values.max()]).all())


def _in_order(axis: Axis, levels: Sequence[Any]) -> Axis:
    """The axis in the order that the formula gives its levels."""
    place = {id_text(level): k for k, level in enumerate(levels)}
    places = np.array([place[id_text(value)] for value in axis.values])
    return Axis([axis.values[k] for k in np.argsort(places)], places[axis.codes])


def _computed_axes(
    predictor: LinearPredictor, axes: dict[str, Axis]
) -> dict[str, Axis]:
    """The factors and conditions that are computed from a covariate held at its mean."""
    fixed = predictor.design.fixed
    return {
        e.label: Axis(list(v.levels or (False, True)), fixed.inputs[e].astype(int), e)
        for e, v in fixed.variables.items()
        if v.kind in ("factor", "boolean")
        and any(axes[n].codes is None for n in e.names)
    }


def _aliases(predictor: LinearPredictor) -> dict[str, str]:
    """The column that each factor such as ``C(sex)`` stands for."""
    return {
        e.label: min(e.names)
        for e, variable in predictor.design.fixed.variables.items()
        if variable.kind == "factor" and len(e.names) == 1
    }


def _given_values(name: str, given: Any, axis: Axis) -> list[Any]:
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if (
        not values
        or not all(map(pd.api.types.is_scalar, values))
        or pd.isna(values).any()
    ):
        raise CalmeError(f"at= needs one or more values of '{name}', not {given!r}.")
    if axis.codes is not None and not isinstance(axis.values[0], float):
        levels = {id_text(level): level for level in axis.values}
        if unknown := [value for value in values if id_text(value) not in levels]:
            raise CalmeError(
                f"at= gives '{name}' the value {listing(unknown[:1])}, which no fitted "
                f"row has, so its mean cannot be estimated. The levels are "
                f"{listing(levels)}."
            )
        values = [levels[id_text(value)] for value in values]
    elif not all(isinstance(v, Real) and math.isfinite(v) for v in values):
        raise CalmeError(f"at= needs numbers for '{name}', not {given!r}.")
    return list(dict.fromkeys(values))
