"""Wald tests of linear hypotheses."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.errors import CalmeError, FormulaError
from calme._core.formula.hypotheses import read_hypothesis
from calme._core.messages import count

#: One number for all contrasts; a function from (k, p) contrasts to (k,); None for z.
Degrees: TypeAlias = float | Callable[[Array], Array] | None

#: A share of a length or a variance below this is rounding error.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class WaldTest:
    """A chi-squared test on ``df`` degrees of freedom; an F test if ``df_resid`` is set."""

    hypothesis: str
    statistic: float
    df: int
    df_resid: float | None
    p_value: float

    @property
    def pvalue(self) -> float:
        """The p-value, under statsmodels' name for it."""
        return self.p_value

    def __repr__(self) -> str:
        name = (
            f"chi2({self.df})"
            if self.df_resid is None
            else f"F({self.df}, {self.df_resid:g})"
        )
        return (
            f"Wald test of {self.hypothesis}: {name} = {self.statistic:.4g}, "
            f"p = {self.p_value:.3g}"
        )


def wald_test(
    hypothesis: Any,
    names: Sequence[str],
    estimate: Array,
    covariance: Array,
    df: Degrees,
) -> WaldTest:
    """Test a text, a list of texts, or the rows of a matrix of weights."""
    text, matrix, target = _read(hypothesis, names)
    test = contrast_test(text, matrix, estimate, covariance, df, target)
    if np.isnan(test.statistic):
        raise CalmeError(
            f"The covariance of the {count(test.df, 'contrast')} in '{text}' is singular, "
            "as when there are fewer clusters or bootstrap replicates than that. Test "
            "fewer at once."
        )
    return test


def contrast_test(
    text: str,
    matrix: Array,
    estimate: Array,
    covariance: Array,
    df: Degrees,
    target: Array | float = 0.0,
) -> WaldTest:
    """Test that the (k, p) ``matrix`` times the coefficients equals ``target``.

    Rows that earlier ones imply are left out. A singular covariance gives NaN.
    """
    matrix, target = _independent(text, matrix, np.broadcast_to(target, len(matrix)))
    spread, rank = matrix @ covariance @ matrix.T, len(matrix)
    chi2 = _quadratic_form(matrix @ estimate - target, spread)
    if callable(df):
        df = np.nan if np.isnan(chi2) else _denominator_df(matrix, spread, df)
    if df is None or np.isinf(df):
        return WaldTest(text, chi2, rank, None, float(special.chdtrc(rank, chi2)))
    p_value = float(special.fdtrc(rank, df, chi2 / rank))
    return WaldTest(text, chi2 / rank, rank, df, p_value)


def _read(hypothesis: Any, names: Sequence[str]) -> tuple[str, Array, Array]:
    """The hypothesis in words, its matrix, and its right side."""
    is_list = isinstance(hypothesis, Iterable) and not isinstance(
        hypothesis, str | bytes | Mapping
    )
    items = list(hypothesis) if is_list else [hypothesis]
    if all(isinstance(item, str) for item in items) and not hasattr(
        hypothesis, "columns"
    ):
        text = ", ".join(items)
        return text, *read_hypothesis(text, names)
    matrix = _weights(hypothesis, names)
    sums = (
        " + ".join(f"{w:g} * {name}" for w, name in zip(row, names, strict=True) if w)
        for row in matrix
    )
    text = ", ".join(f"{terms or 0} = 0" for terms in sums).replace("+ -", "- ")
    return text, matrix, np.zeros(len(matrix))


def _weights(given: Any, names: Sequence[str]) -> Array:
    """A table's labels are not read, so they must be the coefficients' own."""
    labels = list(given.keys()) if hasattr(given, "keys") else list(names)
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=np.float64))
    except (TypeError, ValueError):
        matrix = np.empty(0)
    fits = matrix.shape[1:] == (len(names),) and np.isfinite(matrix).all()
    if not (fits and labels == list(names)):
        raise FormulaError(
            "A hypothesis must be a text, such as 'a = b', a list of texts, or a matrix "
            f"with a column for each of the {len(names)} coefficients, in their order."
        )
    return matrix


def _independent(text: str, matrix: Array, target: Array) -> tuple[Array, Array]:
    """Without the equations that follow from earlier ones."""
    sizes = np.abs(matrix).max(axis=0, initial=0)
    scaled = matrix / np.where(sizes > 0, sizes, 1)
    kept: list[int] = []
    for k, row in enumerate(scaled):
        weights = np.linalg.lstsq(scaled[kept].T, row, rcond=None)[0]
        left = np.linalg.norm(row - weights @ scaled[kept])
        if left > _NEGLIGIBLE * np.linalg.norm(row):
            kept.append(k)
        elif abs(target[k] - weights @ target[kept]) > 1e-9 * np.abs(target).max():
            raise FormulaError(
                f"No coefficients can satisfy '{text}': its equations contradict each "
                "other or themselves. Correct or remove one."
            )
    if not kept:
        raise FormulaError(
            f"'{text}' holds whatever the coefficients are, so there is nothing to test."
        )
    return matrix[kept], target[kept]


def _quadratic_form(gap: Array, spread: Array) -> float:
    """In units of each contrast's SE, so that the rank does not depend on the data's."""
    variance = np.diag(spread)
    if not (np.isfinite(spread).all() and variance.min() > 0):
        return np.nan
    error = np.sqrt(variance)
    values, vectors = np.linalg.eigh(spread / np.outer(error, error))
    if values[0] < _NEGLIGIBLE:
        return np.nan
    return float(((gap / error) @ vectors) ** 2 @ (1 / values))


def _denominator_df(
    matrix: Array, spread: Array, contrast_df: Callable[[Array], Array]
) -> float:
    """Match the mean of F to that of its independent t statistics (Fai and Cornelius)."""
    df = np.asarray(contrast_df(np.linalg.eigh(spread)[1].T @ matrix), dtype=np.float64)
    if np.allclose(df, df[0], rtol=0, atol=1e-8):
        return float(df[0])
    if df.min() <= 2:
        return 2.0
    excess = np.sum(2 / (df - 2))
    return float(2 * (len(df) + excess) / excess)
