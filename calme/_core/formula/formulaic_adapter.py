"""All that calme assumes of formulaic. No other module imports it.

formulaic supplies the algebra of terms, the coding of factors, its stateful transforms
and the reading of linear constraints. It sees only plain names and clean values.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.constraints import LinearConstraints
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from calme._core.arrays import Array

#: What `operations` and `expand` raise for terms that cannot be read.
UNREADABLE = (FormulaicError, ValueError, TypeError, StopIteration, RecursionError)


@dataclass(frozen=True, eq=False)
class Operation:
    """A node of parsed terms: an operator and its operands, or a leaf with none."""

    symbol: str
    operands: list["Operation"]


def transforms() -> dict[str, Any]:
    """The functions of formulaic's formulas, by name."""
    return dict(TRANSFORMS)


def stateful(function: Callable[..., Any]) -> Any:
    """Make `evaluate` pass ``function`` a ``_state`` that lasts from fit to prediction."""
    return stateful_transform(function)


def evaluate(source: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Run Python ``source``. Stateful transforms learn ``state``, or replay it."""
    return stateful_eval(source, names, None, state, None)


def unwrap(result: Any) -> tuple[Any, Sequence[Any] | None]:
    """A transform's plain values, and the names of their columns if it gave any."""
    if isinstance(result, FactorValues):
        return result.__wrapped__, result.__formulaic_metadata__.column_names
    return result, None


def operations(terms: str) -> list[Operation]:
    """The parse tree of ``terms``, unexpanded, with each node before its operands."""
    pending: list[tuple[Any, list[Operation]]] = [
        (DefaultFormulaParser().get_ast(terms), [])
    ]
    nodes = []
    for node, siblings in pending:
        is_operator = isinstance(node, ASTNode)
        nodes.append(Operation(node.operator.symbol if is_operator else str(node), []))
        siblings.append(nodes[-1])
        if is_operator:
            pending.extend((operand, nodes[-1].operands) for operand in node.args)
    return nodes


def expand(terms: str) -> list[tuple[str, ...]]:
    """The products in ``terms``, by degree. The intercept is the empty one."""
    expanded: Any = Formula(terms)
    return [tuple(f.expr for f in term.factors if f.expr != "1") for term in expanded]


def factor(positions: Array, levels: Sequence[Any], contrasts: Any) -> Any:
    """A factor for `code`, from each row's position among the ``levels``."""
    categories = pd.Index(levels, dtype=object)
    labels = pd.Series(pd.Categorical.from_codes(positions, categories=categories))
    return C(labels, contrasts, levels=list(categories))


def basis(columns: Mapping[Any, Array]) -> Any:
    """Several named numeric columns, as one variable for `code`."""
    return FactorValues(columns, kind="numerical")


def code(
    products: Sequence[Sequence[str]], variables: Mapping[str, Any], rows: int
) -> tuple[Array, list[int], tuple[str, ...]]:
    """The matrix, the number of columns of each product, and the columns' names."""
    terms = [
        Term(
            [Factor(name, eval_method="lookup") for name in product]
            or [Factor("1", eval_method="literal")]
        )
        for product in products
    ]
    spec = ModelSpec(
        formula=Formula(terms, _ordering="none"), output="numpy", na_action="ignore"
    )
    with np.errstate(over="ignore"):
        coded: Any = spec.get_model_matrix(pd.DataFrame(index=range(rows)), variables)
    widths = [len(term.columns) for term in coded.model_spec.structure]
    values = np.asfortranarray(coded.__wrapped__, dtype=np.float64)
    return values, widths, tuple(coded.model_spec.column_names)


def constraints(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    """The matrix and right side of linear equations in plain ``names``."""
    read = LinearConstraints.from_spec(text, variable_names=list(names))
    return np.array(read.constraint_matrix), np.array(read.constraint_values)
