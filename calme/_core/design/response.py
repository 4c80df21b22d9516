"""Response families: read ``family=``, and check that a response belongs to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.design.checks import check_varies
from calme._core.design.frame import Frame
from calme._core.design.variables import learn, learn_numbers
from calme._core.errors import CalmeError, DataError
from calme._core.formula.expressions import Expression
from calme._core.messages import Notes, listing

_CANONICAL_LINKS = {"gaussian": "Identity", "binomial": "Logit", "poisson": "Log"}


@dataclass(frozen=True, eq=False)
class Family:
    name: str  #: gaussian, binomial or poisson
    link: Any = None  #: a statsmodels link; None for the canonical one

    @property
    def link_name(self) -> str:
        canonical = _CANONICAL_LINKS[self.name]
        return (canonical if self.link is None else type(self.link).__name__).lower()


def read_family(family: Any) -> Family:
    """From a name, or from a statsmodels family or its class."""
    if isinstance(family, str):
        return Family(_options.choice("family", family.lower(), _CANONICAL_LINKS))
    name = (family if isinstance(family, type) else type(family)).__name__.lower()
    if name not in _CANONICAL_LINKS:
        raise CalmeError(
            f"family= must be {listing(_CANONICAL_LINKS, 'or')}, by name or as a "
            f"statsmodels family, not '{name}'."
        )
    if isinstance(family, type) or type(family.link).__name__ == _CANONICAL_LINKS[name]:
        return Family(name)
    return Family(name, family.link)


def family_response(
    response: Expression,
    frame: Frame,
    family: Family,
    notes: Notes,
    *,
    trials: Array | None = None,
) -> Array:
    """(rows,) the response as numbers. With ``trials``, a binomial one is a share."""
    if family.name == "binomial" and trials is None:
        y = _binary(response, frame, notes)
    else:
        y = learn_numbers(response, frame, "response")[1]
    if family.name == "poisson":
        whole = (y >= 0) & (y == np.round(y))
        _require(whole, y, response, frame, "poisson", "a count (0, 1, 2, ...)")
    elif family.name == "binomial" and trials is not None:
        share = (y >= 0) & (y <= 1)
        _require(
            share, y, response, frame, "binomial", "the share of successes, 0 to 1"
        )
    check_varies(y, response.label, "response")
    return y


def _binary(response: Expression, frame: Frame, notes: Notes) -> Array:
    variable, y = learn(response, frame)
    levels = variable.levels or (
        (False, True) if variable.kind == "boolean" else (0, 1)
    )
    if len(levels) > 2 or variable.kind == "basis":
        raise DataError(
            f"The binomial response '{response.label}' has the levels "
            f"{listing(levels)}. It must have two: merge them, or write "
            f"I({response.label} == {levels[-1]!r})."
        )
    wanted = f"0 or 1, boolean, or two labels, as from C({response.label})"
    _require((y == 0) | (y == 1), y, response, frame, "binomial", wanted)
    notes.add(f"The event is {response.label} = {levels[-1]}.")
    return y.astype(np.float64)


def _require(
    good: Array, y: Array, response: Expression, frame: Frame, family: str, wanted: str
) -> None:
    if not good.all():
        row = int(np.argmin(good))
        raise DataError(
            f"The {family} response '{response.label}' is {y[row]:g} in "
            f"{frame.sample.describe(row)}. It must be {wanted}; recode it, or choose "
            "another family."
        )
