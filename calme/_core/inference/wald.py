"""Wald tests of linear hypotheses that are written with the coefficients' names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.errors import FormulaError
from calme._core.formula import formulaic_adapter
from calme._core.messages import listing

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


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
    hypothesis: str | Sequence[str],
    names: Sequence[str],
    estimate: Array,
    covariance: Array,
    df_resid: float | None,
) -> WaldTest:
    is_list = isinstance(hypothesis, list | tuple)
    text = ", ".join(map(str, hypothesis)) if is_list else str(hypothesis)
    matrix, target = _read(text, names)
    # In units of each contrast's SE, so that the rank does not depend on the data's.
    spread = matrix @ covariance @ matrix.T
    error = np.sqrt(np.diag(spread))
    df = len(matrix)
    if (
        not error.all()
        or np.linalg.matrix_rank(spread / np.outer(error, error), 1e-10) < df
    ):
        raise FormulaError(
            f"The hypotheses '{text}' repeat or contradict each other. Remove one."
        )
    gap = (matrix @ estimate - target) / error
    chi2 = float(gap @ np.linalg.solve(spread / np.outer(error, error), gap))
    if df_resid is None:
        return WaldTest(text, chi2, df, None, float(special.chdtrc(df, chi2)))
    p_value = float(special.fdtrc(df, df_resid, chi2 / df))
    return WaldTest(text, chi2 / df, df, df_resid, p_value)


def _read(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    """Names such as ``x:g[T.b]`` look like syntax, so formulaic sees them masked."""
    masks = {name: f"b{k}" for k, name in enumerate(names)}
    longest_first = sorted(names, key=len, reverse=True)
    known = "|".join(f"(?P<{masks[n]}>{_spellings(n)})" for n in longest_first)

    def mask(match: re.Match[str]) -> str:
        if match.lastgroup == "number":
            return np.format_float_positional(float(match[0]), trim="0")
        return masks.get(match[0]) or match.lastgroup or "?"

    pattern = rf"`?(?:{known})`?(?![\w.])|(?P<number>{_NUMBER})|[\w.]+"
    masked = re.sub(pattern, mask, text).replace("==", "=")
    try:
        matrix, target = formulaic_adapter.constraints(masked, list(masks.values()))
        if len(matrix) and "?" not in masked and np.isfinite(matrix.T + target).all():
            return matrix, target
    except Exception:  # formulaic raises many kinds here
        pass
    raise FormulaError(
        f"The hypothesis '{text}' cannot be read. Write linear equations, such as "
        f"'a = b' or 'a = 0, b = 1', in the coefficients {listing(names, most=20)}."
    )


def _spellings(name: str) -> str:
    """A pattern for a name as a formula may have it: ``I(x^2)`` for ``I(x ** 2)``."""
    if name.isdecimal():
        return f"(?<=`){name}"
    pieces = map(re.escape, name.split())
    return r"\s*".join(pieces).replace(r"\*\*", r"(?:\*\*|\^)")
