"""The record of the call that made a fit, from which ``update()`` makes another."""

import copy
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calme._core.formula.expressions import Borrowed
from calme._core.results.updating import updated_formula

#: The caller's functions and constants that the formula of the current call has used.
BORROWED: ContextVar[Borrowed | None] = ContextVar("borrowed", default=None)


@dataclass(frozen=True, eq=False)
class Call:
    """A model's function and its arguments, which share nothing with the caller's."""

    function: Callable[..., Any]
    arguments: dict[str, Any]
    borrowed: Borrowed

    @property
    def formula(self) -> str:
        """The formula, with its random part however that was given."""
        return updated_formula(
            self.arguments["formula"], ". ~ .", self.arguments.get("random")
        )

    def again(self, formula: str | None, changes: Mapping[str, Any]) -> Any:
        """Call it with a formula that may have dots, and other options; None removes one."""
        arguments = dict(self.arguments)
        if formula is not None or "random" in changes:
            arguments["formula"] = updated_formula(
                arguments["formula"],
                ". ~ ." if formula is None else formula,
                arguments.pop("random", None),
                keep_random="random" not in changes,
            )
        arguments = {k: v for k, v in {**arguments, **changes}.items() if v is not None}
        token = BORROWED.set(Borrowed(self.borrowed))
        try:
            return self.function(**arguments)
        finally:
            BORROWED.reset(token)

    def __getstate__(self) -> dict[str, Any]:
        arguments = {name: _picklable(value) for name, value in self.arguments.items()}
        return {**self.__dict__, "arguments": arguments}


class Remembering(Mapping[str, Any]):
    """The caller's names. Each one that is indexed keeps its value in later updates."""

    def __init__(self, names: Mapping[str, Any], borrowed: Borrowed) -> None:
        self._names, self._borrowed = names, borrowed

    def __getitem__(self, name: str) -> Any:
        if name not in self._borrowed:
            self._borrowed[name] = snapshot(self._names[name])
        return self._borrowed[name]

    def get(self, name: str, default: Any = None) -> Any:
        """Look at a name without keeping it, as the formula may pass it over."""
        return self._borrowed.get(name, self._names.get(name, default))

    def __contains__(self, name: object) -> bool:
        return name in self._borrowed or name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter({**self._names, **self._borrowed})

    def __len__(self) -> int:
        return len({**self._names, **self._borrowed})


def snapshot(value: Any) -> Any:
    """An argument that later edits of the caller's object cannot change."""
    if isinstance(value, pd.DataFrame):
        return value.copy()
    is_container = isinstance(value, list | set | dict | np.ndarray | pd.Series)
    return copy.copy(value) if is_container else value


def _picklable(value: Any) -> Any:
    """A table without the columns that pickle refuses, which no model can have used."""
    if not isinstance(value, pd.DataFrame):
        return value
    keep = [c.dtype.kind != "O" or _pickles(c) for _, c in value.items()]
    return value if all(keep) else value.loc[:, keep]


def _pickles(value: object) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # an object's own __reduce__ may raise anything
        return False
    return True
