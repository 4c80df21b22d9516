"""All that calme assumes of formulaic. No other module imports it.

formulaic supplies the coding of factors and its stateful
transforms. It sees only plain names and clean values.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, ModelSpec
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS, encode_contrasts

from calme._core.arrays import Array


def transforms() -> dict[str, Any]:
    """The functions of formulaic's formulas, by name."""
    return dict(TRANSFORMS)


def is_stateful(function: Callable[..., Any]) -> bool:
    """Whether ``function`` takes a ``_state`` that lasts from fit to prediction."""
    return getattr(function, "__is_stateful_transform__", False) is True


def unwrap(result: Any) -> tuple[Any, Sequence[Any] | None]:
    """A transform's plain values, and the names of their columns if it gave any."""
    if isinstance(result, FactorValues):
        return result.__wrapped__, result.__formulaic_metadata__.column_names
    return result, None


def contrast_columns(
    label: str, levels: Sequence[Any], contrasts: Any, *, reduced: bool
) -> dict[str, Array]:
    """A factor's columns by name, each with its (levels,) values."""
    categories = pd.Index(levels, dtype=object)
    coded: Any = encode_contrasts(
        pd.Series(pd.Categorical.from_codes(range(len(levels)), categories)),
        contrasts,
        levels=list(levels),
        reduced_rank=reduced,
        output="numpy",
    )
    described = coded.__formulaic_metadata__
    pattern = described.get_format()
    names = [pattern.format(name=label, field=f) for f in described.column_names]
    values = np.array(coded.__wrapped__, dtype=np.float64).T
    return dict(zip(names, values, strict=True))


@lru_cache(maxsize=256)
def full_rank_blocks(
    products: tuple[tuple[int, ...], ...], spanning: frozenset[int]
) -> list[list[list[tuple[int, bool]]]]:
    """For each product of numbered variables, the blocks that earlier ones do not span.

    The columns of a ``spanning`` variable, such as a factor, sum to the intercept. A
    block lists its variables, each with True if it must lose a column.
    """
    if not spanning:
        return [[[(k, False) for k in product]] for product in products]
    terms = [
        Term(
            [Factor(f"v{k}", eval_method="lookup") for k in product]
            or [Factor("1", eval_method="literal")]
        )
        for product in products
    ]
    stand_ins = {
        f"v{k}": pd.Categorical(["a", "b"]) if k in spanning else [1.0, 2.0]
        for k in set().union(*products)
    }
    spec = ModelSpec(formula=Formula(terms, _ordering="none"), output="numpy")
    coded: Any = spec.get_model_matrix(pd.DataFrame(stand_ins))
    return [
        [
            [(int(f.factor.expr[1:]), f.reduced) for f in block.factors]
            for block in term.scoped_terms
        ]
        for term in coded.model_spec.structure
    ]
