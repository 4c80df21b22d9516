"""One variable of a model, such as ``age`` or ``log(ca.abs)``, and its evaluation."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from calme._design.functions import FUNCTIONS, as_number
from calme._errors import CalmeError, FormulaError

_HELPERS = {
    "_number": as_number,
    "_and": np.logical_and,
    "_or": np.logical_or,
    "_not": np.logical_not,
    "_isin": np.isin,
}


class Column(NamedTuple):
    """A column of the table; ``as_labels`` when the formula makes it a factor."""

    name: str
    as_labels: bool = False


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

    def evaluate(self, data: Mapping[Column, pd.Series], state: dict[str, Any]) -> Any:
        """Compute the values. ``state`` learns or replays transforms like ``scale``."""
        if self.is_column:
            return data[self.columns[self.source]]
        names = {
            **_HELPERS,
            **self.borrowed,
            **{alias: FUNCTIONS[name] for alias, name in self.functions.items()},
            # Copies: the caller's function must not be able to change the caller's data.
            **{alias: data[column].copy() for alias, column in self.columns.items()},
        }
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(self.source, names, None, state, None)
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


class _Vectoriser(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = (self._operand(side) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", self.visit(node.operand))
        return ast.UnaryOp(node.op, self._operand(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        helper = "_and" if isinstance(node.op, ast.And) else "_or"
        combined, *others = map(self.visit, node.values)
        for other in others:
            combined = _call(helper, combined, other)
        return combined

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if [type(operator) for operator in node.ops] == [ast.In]:
            return _call("_isin", node.left, *node.comparators)
        return node

    def _operand(self, node: ast.expr) -> ast.expr:
        visited = self.visit(node)
        if isinstance(visited, ast.BinOp | ast.Constant):
            return visited
        return _call("_number", visited)
