"""Make Python's logic, comparisons and arithmetic work on columns, as R's do."""

import ast
import operator
from functools import partial, reduce
from typing import Any

import numpy as np

from calme._core.data.columns import id_text
from calme._core.formula.arguments import Context, Misuse, as_number, defined, is_labels
from calme._core.formula.factors import labels_of, learned_order, positions
from calme._core.messages import listing, suggestion

_ORDERINGS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}


def is_among(values: Any, choices: Any, *, _context: Context) -> Any:
    """Labels match by their text, so that 2 and "2" are one level."""
    is_list = np.iterable(choices) and not isinstance(choices, str)
    choices = list(choices) if is_list else [choices]
    if not is_labels(values):
        return np.isin(values, [_as_typed(choice, values) for choice in choices])
    labels = labels_of(values)
    levels = [_text(level) for level in labels.cat.categories]
    wanted = list(map(_text, choices))
    _context.learn("checked", lambda: _note_absent(wanted, levels, _context))
    return np.isin(levels, wanted)[labels.cat.codes.to_numpy()]


def _as_typed(choice: Any, values: Any) -> Any:
    """The caller's "01" is the number 1 in a column that was read as numbers."""
    if not (isinstance(choice, str) and np.asarray(values).dtype.kind in "iuf"):
        return choice
    try:
        return float(choice)
    except ValueError:
        raise Misuse(f"it compares numbers with the text '{choice}'.") from None


def _text(level: Any) -> str:
    text = id_text(level)
    return text.title() if text in ("TRUE", "FALSE") else text


def _note_absent(wanted: list[str], levels: list[str], context: Context) -> None:
    """A misspelt level would quietly match no row."""
    for text in (text for text in wanted if text not in levels):
        hint = suggestion(text, [level for level in levels if level not in wanted])
        (context.notes.warn if hint else context.notes.add)(
            f"The formula looks for the level '{text}', which no row used has.{hint}"
        )


def equal(left: Any, right: Any, *, _context: Context) -> Any:
    if np.ndim(left) == 0 and not is_labels(left):
        left, right = right, left
    if np.ndim(right) == 0 and not is_labels(right):
        return is_among(left, right, _context=_context)
    if is_labels(left) or is_labels(right):
        return _texts(left) == _texts(right)
    return np.asarray(left) == np.asarray(right)


def _texts(values: Any) -> Any:
    labels = labels_of(values).cat
    return np.array(list(map(_text, labels.categories)))[labels.codes.to_numpy()]


def compare(name: str, left: Any, right: Any, *, _context: Context) -> Any:
    """``<`` and its like. An ordered factor goes by the order of its levels."""
    sides = [left, right]
    if not any(map(is_labels, sides)):
        return getattr(operator, name)(as_number(left), as_number(right))
    orders = [
        learned_order(side, _context, f"order {k}")
        for k, side in enumerate(sides)
        if is_labels(side)
    ]
    if orders[0] is None or orders[0] != orders[-1]:
        levels = labels_of(next(filter(is_labels, sides))).cat.categories
        raise Misuse(
            f"the levels {listing(levels, most=4)} have no order to compare by. Give "
            "one, as in ordered(g, levels=c(...)); use == or %in%; or, if they are "
            "numbers, as.numeric()."
        )
    columns = [labels_of(s if is_labels(s) else np.ravel(s)) for s in sides]
    return getattr(operator, name)(*(positions(c, orders[0]) for c in columns))


def _truth(value: Any) -> Any:
    return defined(as_number(value))


#: What the source from `vectorise` calls, beside ``_call``.
HELPERS = {
    "_defined": defined,
    "_number": as_number,
    "_and": lambda left, right: np.logical_and(_truth(left), _truth(right)),
    "_or": lambda left, right: np.logical_or(_truth(left), _truth(right)),
    "_not": lambda value: np.logical_not(_truth(value)),
}
#: Those that go through ``_call``, as they remember what they saw.
COMPARISONS = {"_isin": is_among, "_equal": equal, "_compare": compare}


def vectorise(tree: ast.expr) -> str:
    """The source of ``tree`` for columns. ``f(x)`` becomes ``_call(number, f, x)``."""
    return ast.unparse(_Vectoriser().visit(tree))


def _helper(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Vectoriser(ast.NodeTransformer):
    calls = 0

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = (self._operand(side) for side in (node.left, node.right))
        if isinstance(node.op, ast.Pow):  # 9^9^9 in integers would run for hours
            left = ast.BinOp(ast.Constant(1.0), ast.Mult(), left)
        return ast.BinOp(left, node.op, right)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        return self._numbered(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _helper("_not", self.visit(node.operand))
        return ast.UnaryOp(node.op, self._operand(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "_and" if isinstance(node.op, ast.And) else "_or"
        return reduce(partial(_helper, name), map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [_helper("_defined", side) for side in (node.left, *node.comparators)]
        tests = map(self._comparison, sides, node.ops, sides[1:])
        return reduce(partial(_helper, "_and"), tests)

    def _comparison(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> ast.expr:
        if name := _ORDERINGS.get(type(sign)):
            return self._numbered(_helper("_compare", ast.Constant(name), left, right))
        if isinstance(sign, ast.Is | ast.IsNot):
            raise SyntaxError("'is' does not compare values")
        name = "_equal" if isinstance(sign, ast.Eq | ast.NotEq) else "_isin"
        test = self._numbered(_helper(name, left, right))
        return (
            _helper("_not", test) if isinstance(sign, ast.NotEq | ast.NotIn) else test
        )

    def _numbered(self, call: ast.Call) -> ast.Call:
        self.calls += 1
        numbered = _helper("_call", ast.Constant(self.calls), call.func, *call.args)
        numbered.keywords = call.keywords
        return numbered

    def _operand(self, node: ast.expr) -> ast.expr:
        visited = self.visit(node)
        is_number = isinstance(visited, ast.Constant) and not isinstance(
            visited.value, str
        )
        if is_number or isinstance(visited, ast.BinOp):
            return visited
        return _helper("_number", visited)
