"""Check the value of an option. Each error names the option and what it accepts."""

import math
from collections.abc import Iterable
from numbers import Integral, Real

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import CalmeError
from calme._core.messages import listing, suggestion


def choice(name: str, value: object, allowed: Iterable[str]) -> str:
    allowed = list(allowed)
    if isinstance(value, str) and value in allowed:
        return value
    raise CalmeError(
        f"{name}= must be {listing(allowed, 'or', most=30)}, not {value!r}."
        f"{suggestion(str(value), allowed)}"
    )


def whole(name: str, value: object, least: int) -> int:
    if (
        isinstance(value, Integral)
        and not isinstance(value, bool)
        and int(value) >= least
    ):
        return int(value)
    raise CalmeError(f"{name}= must be a whole number, {least} or more, not {value!r}.")


def positive(name: str, value: object) -> float:
    if (
        isinstance(value, Real)
        and not isinstance(value, bool)
        and 0 < float(value) < math.inf
    ):
        return float(value)
    raise CalmeError(f"{name}= must be a positive number, not {value!r}.")


def flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise CalmeError(f"{name}= must be True or False, not {value!r}.")


def significance(alpha: object) -> float:
    if isinstance(alpha, Real) and 0 < float(alpha) < 1:
        return float(alpha)
    raise CalmeError(
        f"alpha= must lie between 0 and 1 (0.05 for 95% intervals), not {alpha!r}."
    )


def refuse(situation: str, **options: object) -> None:
    """Refuse each of ``options`` that was given, as it has no use in ``situation``."""
    for name, value in options.items():
        if value is not None:
            raise CalmeError(f"{name}= does not apply {situation}. Remove it.")


def numbers(name: str, value: object) -> Array:
    """One number, or a list of them: (k,)."""
    try:
        values = np.atleast_1d(np.asarray(value, dtype=np.float64))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise CalmeError(
            f"{name}= must be a number or a list of numbers, not {value!r}."
        )
    return values
