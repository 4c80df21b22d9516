"""One variable of a model, such as ``age`` or ``log(ca.abs)``, and its evaluation."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from numbers import Number
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from calme._core.data.columns import id_text
from calme._core.errors import CalmeError, FormulaError
from calme._core.formula import formulaic_adapter
from calme._core.formula.functions import FUNCTIONS, as_number


def _is_among(values: Any, choices: Any) -> Any:
    """Labels match by their text, so that 2 and "2" are one level."""
    choices = (
        list(choices)
        if np.iterable(choices) and not isinstance(choices, str)
        else [choices]
    )
    if not isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return np.isin(values, choices)
    wanted = set(map(id_text, choices))
    found = np.array([id_text(level) in wanted for level in values.cat.categories])
    return found[values.cat.codes]


def _equal(left: Any, right: Any) -> Any:
    if np.ndim(left) == 0:
        left, right = right, left
    if np.ndim(right) == 0:
        return _is_among(left, right)
    return np.asarray(left) == np.asarray(right)


def _defined(values: Any) -> Any:
    """A comparison would turn NaN into False, and hide it."""
    if np.any(pd.isna(values)):
        raise ValueError("it compares values that are undefined in some rows")
    return values


_HELPERS = {
    "_defined": _defined,
    "_number": as_number,
    "_and": np.logical_and,
    "_or": np.logical_or,
    "_not": np.logical_not,
    "_isin": _is_among,
    "_equal": _equal,
}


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

    def evaluate(self, data: Mapping[Column, pd.Series], state: dict[str, Any]) -> Any:
        """Compute the values. ``state`` learns or replays transforms like ``scale``."""
        if self.is_column:
            return data[self.columns[self.source]]

        def remember(key: str, value: Any) -> Any:
            # New data are centred by the fitted mean(x), and not by their own.
            return state.setdefault(key, value) if isinstance(value, Number) else value

        names = {
            **_HELPERS,
            "_remember": remember,
            **self.borrowed,
            **{alias: FUNCTIONS[name] for alias, name in self.functions.items()},
            # Copies: the caller's function must not be able to change the caller's data.
            **{alias: data[column].copy() for alias, column in self.columns.items()},
        }
        try:
            with np.errstate(all="ignore"):
                return formulaic_adapter.evaluate(self.source, names, state)
        except CalmeError:
            raise
        except Exception as error:  # the formula is the user's code
            raise FormulaError(
                f"'{self.label}' cannot be computed ({type(error).__name__}: {error}). "
                "Check its arguments, and that its columns hold numbers."
            ) from error


def vectorise(tree: ast.expr) -> str:
    """The source of ``tree`` with logic and arithmetic that work on columns."""
    return ast.unparse(_Vectoriser().visit(tree))


def _call(helper: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


def _comparison(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(operator, ast.Eq | ast.NotEq):
        test = _call("_equal", left, right)
    elif isinstance(operator, ast.In | ast.NotIn):
        test = _call("_isin", left, right)
    else:
        return ast.Compare(left, [operator], [right])
    return _call("_not", test) if isinstance(operator, ast.NotEq | ast.NotIn) else test


class _Vectoriser(ast.NodeTransformer):
    calls = 0

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = (self._operand(side) for side in (node.left, node.right))
        if isinstance(node.op, ast.Pow):  # 9^9^9 in integers would run for hours
            left = ast.BinOp(ast.Constant(1.0), ast.Mult(), left)
        return ast.BinOp(left, node.op, right)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.calls += 1
        key = ast.Constant(f"call {self.calls}")
        self.generic_visit(node)
        return _call("_remember", key, node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", self.visit(node.operand))
        return ast.UnaryOp(node.op, self._operand(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        helper = "_and" if isinstance(node.op, ast.And) else "_or"
        return reduce(partial(_call, helper), map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [_call("_defined", side) for side in (node.left, *node.comparators)]
        tests = map(_comparison, sides, node.ops, sides[1:])
        return reduce(partial(_call, "_and"), tests)

    def _operand(self, node: ast.expr) -> ast.expr:
        visited = self.visit(node)
        if isinstance(visited, ast.BinOp | ast.Constant):
            return visited
        return _call("_number", visited)
