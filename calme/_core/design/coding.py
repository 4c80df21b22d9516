"""Plan the columns of a design matrix once, and multiply them out for any values."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from calme._core.arrays import Array
from calme._core.design.variables import Variable
from calme._core.errors import FormulaError
from calme._core.formula import formulaic_adapter
from calme._core.formula.expressions import Expression
from calme._core.formula.terms import Terms
from calme._core.messages import listing


@dataclass(frozen=True, eq=False)
class Multiplier:
    """What one variable contributes to a column: by default, its own values."""

    expression: Expression
    name: str
    by_level: Array | None = None  #: of a factor: (levels,), the value at each
    column: int | None = None  #: of a basis
    origin: float = 0.0  #: what is subtracted from that column
    negated: bool = False  #: of a boolean, for the rows where it is False

    def of(self, inputs: Mapping[Expression, Array]) -> Array:
        values = inputs[self.expression]
        if self.by_level is not None:
            return self.by_level[values]
        if self.column is not None:
            return values[..., self.column] - self.origin
        return 1 - values if self.negated else values


@dataclass(frozen=True, eq=False)
class CodedColumn:
    """A column of a design matrix: a product of multipliers, none for the intercept."""

    term: tuple[Expression, ...]
    multipliers: tuple[Multiplier, ...]

    @property
    def name(self) -> str:
        return ":".join(m.name for m in self.multipliers) or "Intercept"

    def fill(self, column: Array, inputs: Mapping[Expression, Array]) -> None:
        """Write the values into ``column``, (..., rows)."""
        column[...] = self.multipliers[0].of(inputs) if self.multipliers else 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            for multiplier in self.multipliers[1:]:
                column *= multiplier.of(inputs)


def plan_columns(
    terms: Terms, variables: Mapping[Expression, Variable]
) -> tuple[CodedColumn, ...]:
    """The columns of ``terms``. Within a term, the first variable varies fastest."""

    @cache
    def coding(variable: Variable, reduced: bool) -> list[Multiplier]:
        if variable.kind == "basis":
            return _basis_coding(variable, terms, variables)[reduced:]
        return _coding(variable, reduced)

    return tuple(
        CodedColumn(term, combination[::-1])
        for term, block in _blocks(terms, variables)
        for combination in itertools.product(
            *(coding(variable, reduced) for variable, reduced in reversed(block))
        )
    )


def _blocks(
    terms: Terms, variables: Mapping[Expression, Variable]
) -> Iterator[tuple[tuple[Expression, ...], list[tuple[Variable, bool]]]]:
    """Each term's blocks of columns, and whether a variable loses a column there."""
    listed = list(variables.values())
    number = {expression: k for k, expression in enumerate(variables)}
    products = tuple(tuple(number[e] for e in term) for term in terms.with_intercept)
    spanning = frozenset(k for k, v in enumerate(listed) if v.spans_intercept)
    blocks = formulaic_adapter.full_rank_blocks(products, spanning)
    for term, own in zip(terms.with_intercept, blocks, strict=True):
        for block in own:
            yield term, [(listed[k], reduced) for k, reduced in block]


def _coding(variable: Variable, reduced: bool) -> list[Multiplier]:
    expression, label = variable.expression, variable.label
    if variable.kind == "factor":
        return _factor_coding(variable, reduced)
    if variable.kind == "boolean" and not reduced:
        return [
            Multiplier(expression, f"{label}[False]", negated=True),
            Multiplier(expression, f"{label}[True]"),
        ]
    return [Multiplier(expression, label)]


def _basis_coding(
    variable: Variable, terms: Terms, variables: Mapping[Expression, Variable]
) -> list[Multiplier]:
    """``ns`` stays centred only where other terms take up its constant."""
    expression, origin = variable.expression, variable.origin
    if origin is None or all(
        is_spanned({*term} - {expression}, terms.with_intercept, variables)
        for term in terms.products
        if expression in term
    ):
        origin = np.zeros(len(variable.levels))
    return [
        Multiplier(expression, f"{variable.label}[{name}]", column=k, origin=origin[k])
        for k, name in enumerate(variable.levels)
    ]


def is_spanned(
    term: set[Expression],
    others: Iterable[tuple[Expression, ...]],
    variables: Mapping[Expression, Variable],
) -> bool:
    """Whether one of the ``others`` is ``term``, or ``term`` times some factors."""
    return any(
        term <= {*other} and all(variables[e].spans_intercept for e in {*other} - term)
        for other in others
    )


def _factor_coding(variable: Variable, reduced: bool) -> list[Multiplier]:
    label = variable.label
    is_patsys = hasattr(variable.contrasts, "code_without_intercept")
    code = _patsy_columns if is_patsys else formulaic_adapter.contrast_columns
    try:
        columns = code(label, variable.levels, variable.contrasts, reduced=reduced)
    except Exception as error:  # contrasts are the user's code
        raise FormulaError(
            f"The contrasts of '{label}' cannot be built. Give Treatment, Sum, Helmert, "
            "Diff, Poly or a matrix with a row for each level, and check that the "
            f"reference is one of the levels, {listing(variable.levels)}."
        ) from error
    listed = [f"{label}[{level}]" for level in variable.listed]
    return [
        Multiplier(variable.expression, name, by_level=columns[name])
        for name in (listed if set(listed) == set(columns) else columns)
    ]


def _patsy_columns(
    label: str, levels: Sequence[Any], contrasts: Any, *, reduced: bool
) -> dict[str, Array]:
    """The columns of contrasts that were written for patsy."""
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    code = (
        contrasts.code_without_intercept if reduced else contrasts.code_with_intercept
    )
    coded = code(list(levels))
    names = [label + suffix for suffix in coded.column_suffixes]
    return dict(zip(names, np.array(coded.matrix, dtype=np.float64).T, strict=True))
