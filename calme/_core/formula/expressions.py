"""One variable of a model, such as ``age`` or ``log(ca.abs)``, and its evaluation."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from numbers import Number
from types import CodeType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from calme._core.errors import CalmeError, CalmeWarning, FormulaError
from calme._core.formula import formulaic_adapter
from calme._core.formula.arguments import Context, Misuse, call_builtin
from calme._core.formula.functions import CONSTANTS, CONTRASTS, FUNCTIONS
from calme._core.formula.operators import COMPARISONS, HELPERS
from calme._core.messages import Notes

#: Every name that a formula has without the caller's help.
BUILTINS = {**CONSTANTS, **CONTRASTS, **FUNCTIONS}


class Column(NamedTuple):
    """A column of the table; ``as_labels`` when the formula makes it a factor."""

    name: str
    as_labels: bool = False
    may_be_missing: bool = False  #: a row needs one of an expression's such columns


class Borrowed(dict[str, Any]):
    """The caller's own functions and constants. They are pickled by value."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_borrowed, (cloudpickle.dumps(dict(self)),)


def _unpickle_borrowed(pickled: bytes) -> Borrowed:
    return Borrowed(cloudpickle.loads(pickled))


@dataclass(frozen=True)
class Expression:
    """Python source in which every name has been resolved and given an alias.

    Aliases keep a column called ``C`` apart from the function ``C``. Two expressions
    are equal when their labels are.
    """

    label: str
    source: str = field(compare=False)
    columns: Mapping[str, Column] = field(compare=False)
    functions: Mapping[str, str] = field(compare=False)
    borrowed: Borrowed = field(compare=False)

    @property
    def names(self) -> set[str]:
        """The table's columns that this uses."""
        return {column.name for column in self.columns.values()}

    @property
    def is_column(self) -> bool:
        """Whether this is a column as it stands, with no transform."""
        return self.source in self.columns

    @property
    def is_opaque(self) -> bool:
        """Whether this runs code, such as the caller's, that calme knows nothing of."""
        return any(map(callable, self.borrowed.values())) or any(
            isinstance(node, ast.Attribute | ast.Subscript)
            for node in ast.walk(ast.parse(self.source))
        )

    def with_gaps(self) -> "Expression":
        """The same, for rows that have at least one of its columns."""
        columns = {k: c._replace(may_be_missing=True) for k, c in self.columns.items()}
        return replace(self, columns=columns)

    def evaluate(
        self,
        data: Mapping[Column, pd.Series],
        state: dict[Any, Any],
        notes: Notes | None = None,
    ) -> Any:
        """Compute the values. ``state`` learns or replays transforms like ``scale``."""
        if self.is_column:
            return data[self.columns[self.source]]
        builtins = {alias: BUILTINS[name] for alias, name in self.functions.items()}
        checked = {id(function): name for name, function in COMPARISONS.items()} | {
            id(FUNCTIONS[name]): name
            for name in self.functions.values()
            if name in FUNCTIONS
        }
        names = {
            **HELPERS,
            **COMPARISONS,
            "_call": _Calls(checked, state, notes or Notes().quiet_copy()),
            **self.borrowed,
            **builtins,
            # Copies: the caller's function must not be able to change the caller's data.
            **{alias: data[column].copy() for alias, column in self.columns.items()},
        }
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.source), names)
        except (CalmeError, CalmeWarning):
            raise
        except Misuse as error:
            raise FormulaError(f"'{self.label}' cannot be computed: {error}") from None
        except Exception as error:  # the formula is the user's code
            raise FormulaError(
                f"'{self.label}' cannot be computed ({type(error).__name__}: {error}). "
                "Check its arguments, and that its columns hold numbers."
            ) from error


@lru_cache(maxsize=256)
def _compiled(source: str) -> CodeType:
    return compile(source, "<formula>", "eval")


@dataclass(frozen=True)
class _Calls:
    """Makes the calls of one evaluation, each with the state under its own number."""

    checked: Mapping[int, str]  #: the names of calme's own functions, by their ``id``
    state: dict[Any, Any]
    notes: Notes

    def __call__(
        self, number: int, function: Callable[..., Any], /, *args: Any, **options: Any
    ) -> Any:
        own = self.state.setdefault(number, {})
        if name := self.checked.get(id(function)):
            context = Context(own, self.notes)
            value = call_builtin(name, function, context, args, options)
        elif formulaic_adapter.is_stateful(function):
            value = function(*args, **options, _state=own)
        else:
            value = function(*args, **options)
        # New data are centred by the fitted mean(x), and not by their own.
        return own.setdefault("value", value) if isinstance(value, Number) else value
