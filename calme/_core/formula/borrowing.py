"""What a formula may take from the code that calls calme."""

import copy
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from calme._core.data.floats import widen
from calme._core.formula import formulaic_adapter
from calme._core.formula.expressions import BUILTINS


def look_up(caller: Mapping[str, Any], word: str) -> Any:
    """The value of a name such as ``cutoff`` or ``settings.cutoff``, or None."""
    root, *attributes = word.split(".")
    return _attribute(caller.get(root), attributes)


def builtin_twin(own: Any, attributes: str) -> str | None:
    """calme's name for a function imported from patsy or formulaic, which it replaces.

    patsy's need its own evaluator, to learn their knots and to code their contrasts.
    """
    function = _attribute(own, attributes.split(".") if attributes else [])
    if not callable(function):
        return None
    patsy = (
        vars(sys.modules["patsy.builtins"]) if "patsy.builtins" in sys.modules else {}
    )
    for library in (patsy, formulaic_adapter.transforms()):
        for name, theirs in library.items():
            if (
                theirs is function
                and name in BUILTINS
                and not isinstance(theirs, np.ufunc)
            ):
                return str(name)
    return None


def takes_columns(own: Any) -> bool:
    """Not so what ``from math import *`` brings, nor NumPy's other ``log`` and ``poly``."""
    return (
        callable(own)
        and getattr(own, "__module__", "") != "math"
        and own is not np.log
        and own is not np.poly
    )


def is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or hasattr(value, "__array__")


def take(caller: Mapping[str, Any], word: str) -> Any:
    """A name's value as it is now, so that a later change cannot alter the predictions.

    Unlike `look_up`, this indexes ``caller``, which then keeps the name for ``update()``.
    """
    root, *attributes = word.split(".")
    value = _attribute(caller[root], attributes)
    if isinstance(value, np.floating | np.ndarray) and value.dtype.kind == "f":
        return widen(np.array(value))[()]
    if isinstance(value, list | dict | set | np.ndarray | pd.Series):
        return copy.copy(value)
    return value


def _attribute(value: Any, attributes: list[str]) -> Any:
    for attribute in attributes:
        value = None if value is None else getattr(value, attribute, None)
    return value
