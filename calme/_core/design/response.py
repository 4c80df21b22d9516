"""Evaluate a response, and check that it belongs to its family."""

import numpy as np

from calme._core.arrays import Array
from calme._core.design.frame import Frame
from calme._core.design.variables import Variable, learn, require_numbers
from calme._core.errors import DataError
from calme._core.families import Family
from calme._core.formula.expressions import Expression
from calme._core.messages import Notes, listing


def learn_response(
    response: Expression, frame: Frame, family: Family, notes: Notes, *, weighted: bool
) -> tuple[Variable, Array]:
    """The response and its (rows,) values. A ``weighted`` binomial one may be a share."""
    name, wanted = response.label, family.support
    variable, y = learn(response, frame)
    is_event = family.is_binary and not (weighted and variable.kind == "number")
    if is_event:
        _check_two_levels(variable)
        good = (y == 0) | (y == 1)
        wanted = f"0 or 1, boolean, or two labels, as from C({name})"
    else:
        good = family.supports(require_numbers(variable, y, "response"))
    if not good.all():
        row = int(np.argmin(good))
        raise DataError(
            f"The {family.name} response '{name}' is {y[row]:g} in "
            f"{frame.sample.describe(row)}. It must be {wanted}; recode it, or choose "
            "another family."
        )
    if is_event:
        notes.add(f"The event is {name} = {binary_levels(variable)[-1]}.")
    return variable, y.astype(np.float64, copy=False)


def binary_levels(response: Variable) -> tuple[object, ...]:
    """The values of a binary response as the user knows them; the second is the event."""
    return response.levels or ((False, True) if response.kind == "boolean" else (0, 1))


def _check_two_levels(response: Variable) -> None:
    levels = binary_levels(response)
    if len(levels) > 2 or response.kind == "basis":
        raise DataError(
            f"The binomial response '{response.label}' has the levels "
            f"{listing(levels)}. It must have two: merge them, or write "
            f"I({response.label} == {levels[-1]!r})."
        )
