"""The type III hypothesis of each term, whatever the coding of its factors.

This is Goodnight's construction, which SAS and lmerTest use. Give every cell of every
term a column. A term's hypothesis is then the estimable function of its own effects,
made orthogonal to the hypotheses of the terms that contain it. So a factor's levels
are compared with the other factors averaged equally, and with covariates at 0.

Satterthwaite's degrees of freedom depend a little on the rows that state a hypothesis.
These are lmerTest's: comparisons with each factor's first level.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.matrices import Matrix
from calme._core.formula.expressions import Expression
from calme._core.inference.wald import WaldTest
from calme._core.numerics.scaling import triangular_factor

Term = tuple[Expression, ...]

#: The stand-in data have unit scale, so one tolerance serves.
_TOLERANCE = 1e-7


def term_contrasts(fixed: Matrix | None, names: Sequence[str]) -> dict[str, Array]:
    """Each term's (k, p) hypothesis. A coefficient outside ``fixed`` is its own term."""
    columns = () if fixed is None else fixed.names
    to_coefficients = np.equal.outer(np.array(columns, object), np.array(names, object))
    contrasts = {}
    if fixed is not None and fixed.terms.products:
        for term, rows in _type_three(fixed).items():
            rows = rows @ to_coefficients
            if (stated := np.abs(rows).max(axis=1, initial=0) > _TOLERANCE).any():
                contrasts[":".join(e.label for e in term)] = rows[stated]
    for name, row in zip(names, np.eye(len(names)), strict=True):
        if name not in columns and name != "Intercept":
            contrasts[name] = row[None]
    return contrasts


def anova_frame(tests: Mapping[str, WaldTest]) -> pd.DataFrame:
    """The table of ``anova()``."""
    rows = [
        (test.statistic, test.df, test.df_resid or np.inf, test.p_value)
        for test in tests.values()
    ]
    columns = ["statistic", "df", "df_denominator", "p_value"]
    table = pd.DataFrame(rows, pd.Index(list(tests), name="term"), columns)
    return table.astype({"df_denominator": float})


@dataclass(frozen=True, eq=False)
class _Cells:
    """The matrix in which each cell of each term has a column."""

    values: Array  #: (rows, cells)
    of: dict[Term, Array]  #: the positions of each term's columns

    @classmethod
    def build(
        cls,
        fixed: Matrix,
        inputs: Mapping[Expression, Array],
        levels: dict[Expression, int],
    ) -> "_Cells":
        blocks = [_term_cells(t, inputs, levels) for t in fixed.terms.with_intercept]
        ends = np.cumsum([block.shape[1] for block in blocks])
        positions = np.split(np.arange(ends[-1]), ends[:-1])
        of = dict(zip(fixed.terms.with_intercept, positions, strict=True))
        return cls(np.hstack(blocks), of)


def _type_three(fixed: Matrix) -> dict[Term, Array]:
    levels = _factor_levels(fixed)
    inputs = _stand_in(fixed, levels)
    cells = _Cells.build(fixed, inputs, levels)
    own = replace(fixed, aliases=None).at(inputs, len(cells.values))
    both = np.asarray(np.linalg.qr(np.hstack([cells.values, own]), mode="r"))
    full = both[:, : cells.values.shape[1]]
    kept = _independent_columns(full)
    if len(kept) != len(fixed.names):  # contrasts that leave some differences out
        return {term: _own_columns(fixed, term) for term in fixed.terms.products}
    # The kept columns are the treatment coding, whose coefficients are `recode` @ β.
    solved = np.linalg.lstsq(full[:, kept], both, rcond=None)[0]
    estimable, recode = np.hsplit(_exact_zeros(solved), [full.shape[1]])
    rows = {term: np.isin(kept, cells.of[term]) for term in fixed.terms.products}
    if len(rows) == 1:
        return {t: _sequential(fixed, recode, r) for t, r in rows.items()}
    for term in sorted(rows, key=len, reverse=True):
        if above := [rows[t] for t in rows if _contains(t, term, levels)]:
            larger, mine = estimable[np.any(above, axis=0)], estimable[rows[term]]
            shared = np.linalg.lstsq(larger.T, mine.T, rcond=None)[0].T @ larger
            estimable[rows[term]] = mine - shared
    return {t: _exact_zeros(estimable[r][:, kept] @ recode) for t, r in rows.items()}


def _exact_zeros(matrix: Array) -> Array:
    """Rounding error would be magnified by a coefficient in very small units."""
    return np.where(np.abs(matrix) < 1e-10, 0.0, matrix)


def _factor_levels(fixed: Matrix) -> dict[Expression, int]:
    """The number of levels of each factor, and of each boolean."""
    return {
        e: len(variable.levels) or 2
        for e, variable in fixed.variables.items()
        if variable.kind in ("factor", "boolean")
    }


def _stand_in(fixed: Matrix, levels: dict[Expression, int]) -> dict[Expression, Array]:
    """A few rows of each cell that the data have, with arbitrary covariates.

    The hypotheses depend only on which cells there are. Standard normal covariates
    keep the algebra well conditioned, whatever the units of the real ones.
    """
    cell = np.zeros(len(fixed.values), dtype=np.intp)
    for e, size in levels.items():
        cell = pd.factorize(cell * size + fixed.inputs[e].astype(np.intp))[0]
    enough = 2 + sum(any(e not in levels for e in term) for term in fixed.factors)
    rows = np.flatnonzero(pd.Series(cell).groupby(cell).cumcount() < enough)
    rng = np.random.default_rng(0)

    def covariate(values: Array) -> Array:
        """It stays 0 in a cell that has only zeros, as a placebo arm's dose."""
        varies = np.bincount(cell, (values != 0).reshape(len(cell), -1).any(axis=1)) > 0
        return (rng.standard_normal(values[rows].shape).T * varies[cell[rows]]).T

    return {
        e: v[rows] if e in levels else covariate(v) for e, v in fixed.inputs.items()
    }


def _term_cells(
    term: Term, inputs: Mapping[Expression, Array], levels: dict[Expression, int]
) -> Array:
    """A term's columns, with those of first levels last: the treatment coding omits them."""
    rows = len(next(iter(inputs.values())))
    parts, firsts = [np.ones((rows, 1))], [np.zeros(1)]
    for e in term:
        if e in levels:
            parts.append(inputs[e][:, None] == np.arange(levels[e]))
        else:
            parts.append(inputs[e].reshape(rows, -1))
        firsts.append((np.arange(parts[-1].shape[1]) == 0) * (e in levels))
    cells = reduce(lambda a, b: (a[:, None] * b[:, :, None]).reshape(rows, -1), parts)
    n_first = reduce(lambda a, b: (a + b[:, None]).ravel(), firsts)
    return cells[:, np.argsort(n_first, kind="stable")]


def _independent_columns(matrix: Array) -> Array:
    """The positions of the columns that earlier ones do not explain."""
    basis = np.empty((min(matrix.shape), len(matrix)))
    kept: list[int] = []
    for k, column in enumerate(matrix.T):
        earlier = basis[: len(kept)]
        rest = column - (earlier @ column) @ earlier
        rest -= (earlier @ rest) @ earlier  # once more, for rounding
        if (length := np.linalg.norm(rest)) > _TOLERANCE * np.linalg.norm(column):
            basis[len(kept)] = rest / length
            kept.append(k)
    return np.array(kept)


def _contains(larger: Term, term: Term, levels: dict[Expression, int]) -> bool:
    """Whether ``larger`` is ``term`` times further factors."""
    return set(term) < set(larger) and set(larger) - set(term) <= set(levels)


def _own_columns(fixed: Matrix, term: Term) -> Array:
    return np.eye(len(fixed.names))[[factors == term for factors in fixed.factors]]


def _sequential(fixed: Matrix, recode: Array, rows: Array) -> Array:
    """A model's only term. lmerTest states it as a type I hypothesis, which it equals."""
    factor = np.linalg.qr(
        triangular_factor(fixed.values) @ np.linalg.inv(recode), mode="r"
    )
    return (factor / np.diag(factor)[:, None])[rows] @ recode
