"""Checks that a design can be estimated. Each error names its cause and a cure."""

from collections.abc import Iterable, Sequence

import numpy as np

from calme._core.arrays import Array
from calme._core.design.sample import Sample
from calme._core.design.variables import Variable
from calme._core.errors import DataError, FormulaError
from calme._core.formula.limits import MAX_RANDOM_COLUMNS
from calme._core.formula.parse import RandomPart, partly_correlated
from calme._core.messages import count, listing
from calme._core.numerics.scaling import triangular_factor

#: A column is aliased when less than this share of its length is its own.
_ALIASED = 1e-9
#: The largest magnitude, and its inverse the smallest, whose products stay finite.
_EXTREME = 1e60
_FEWEST_DISTINCT = 3


def check_matrix(values: Array, names: Sequence[str], part: str = "fixed") -> None:
    """Refuse a matrix with no columns, too few rows, or columns that are aliased."""
    rows, columns = values.shape
    if not columns:
        raise FormulaError(f"The {part} part has no terms. Write 1 for an intercept.")
    if rows <= columns:
        raise DataError(
            f"Too few rows: the {part} part has {count(columns, 'coefficient')}, and "
            f"the data have {count(rows, 'complete row')}. Use fewer terms."
        )
    for name, column in zip(names, values.T, strict=True):
        _check_magnitude(column, name)
    aliased = aliased_columns(triangular_factor(values))
    if aliased:
        causes = "; ".join(_describe_alias(k, on, names) for k, on in aliased[:6])
        raise DataError(
            f"The {part} part has collinear (aliased) columns: {causes}. Remove a "
            "term, or merge factor levels that have too few rows for their terms."
        )


def check_varies(values: Array, name: str, role: str) -> None:
    """Refuse a response, confounder or time that is constant."""
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        raise DataError(
            f"The {role} '{name}' is constant in the rows used. Choose one that varies."
        )
    _check_magnitude(values, name)


def check_subjects(sample: Sample, random_columns: int) -> None:
    """Refuse too few subjects, or too few rows each, for a mixed model."""
    assert sample.ids is not None
    subjects, group = len(sample.ids), sample.ids.name
    if random_columns > MAX_RANDOM_COLUMNS:
        raise FormulaError(
            f"The random part has {random_columns} columns; the limit is "
            f"{MAX_RANDOM_COLUMNS}. Give subjects fewer effects of their own."
        )
    if subjects <= random_columns:
        raise DataError(
            f"Too few subjects: '{group}' has {count(subjects, 'value')}, and "
            f"{count(random_columns, 'random effect')} need at least "
            f"{random_columns + 1}. Check the column, or enter it as a fixed factor."
        )
    if subjects == sample.rows:
        raise DataError(
            f"There is one row per subject in '{group}', so subject effects cannot be "
            "told from the residual. Remove the random part, as in calme.lm."
        )


def check_separate(part: RandomPart, variables: Iterable[Variable]) -> None:
    """Refuse ``(1 | id) + (0 + g | id)``, whose second part has correlated columns."""
    if part.joined and any(variable.kind != "number" for variable in variables):
        raise partly_correlated(part.joined)


def _check_magnitude(values: Array, name: str) -> None:
    size = max(values.max(), -values.min())
    if size and not 1 / _EXTREME < size < _EXTREME:
        raise DataError(
            f"'{name}' has values of size {size:.0e}, whose squares and products "
            "cannot be computed. Change its units."
        )


def aliased_columns(factor: Array) -> list[tuple[int, list[int]]]:
    """Each column that earlier ones explain, with those that do."""
    lengths = np.linalg.norm(factor, axis=0)
    unit = factor / np.where(lengths > 0, lengths, 1)
    if len(unit) >= len(lengths) and np.abs(np.diag(unit)).min() > _ALIASED:
        return []
    basis, kept, aliased = np.empty((len(unit), 0)), [], []
    for k, column in enumerate(unit.T):
        for _ in range(2):  # once more, for the rounding error of the first pass
            column = column - basis @ (column @ basis)
        if (length := np.linalg.norm(column)) > _ALIASED:
            basis = np.column_stack([basis, column / length])
            kept.append(k)
        else:
            aliased.append(k)
    weights = np.linalg.lstsq(unit[:, kept], unit[:, aliased], rcond=None)[0]
    return [
        (k, [kept[j] for j in np.flatnonzero(abs(own) > 1e-6)])
        for k, own in zip(aliased, weights.T, strict=True)
    ]


def _describe_alias(column: int, explained_by: list[int], names: Sequence[str]) -> str:
    others = [names[k] for k in explained_by]
    if not others:
        return f"'{names[column]}' is zero in every row"
    if others == ["Intercept"]:
        return f"'{names[column]}' is constant"
    return f"'{names[column]}' is determined by {listing(others)}"


def check_role(variable: Variable, values: Array, role: str) -> None:
    """Refuse values that cannot serve as a time, a smooth variable and so on."""
    if role in ("weight", "offset", "error SD"):
        return
    check_varies(values, variable.label, role)
    distinct = len(np.unique(values))
    if role == "smooth variable" and distinct < _FEWEST_DISTINCT:
        raise DataError(
            f"s({variable.label}) has {count(distinct, 'distinct value')}, too few for "
            f"a curve. Enter it as a factor, C({variable.label})."
        )
    if role == "mismeasured variable" and distinct == 2:
        raise DataError(
            f"me({variable.label}) has two values. Calibration is for a continuous "
            "reading with additive error, not for misclassification: remove me()."
        )


def check_weights(weights: Array, name: str, sample: Sample) -> None:
    if weights.min() <= 0:
        row = int(weights.argmin())
        raise DataError(
            f"The weight '{name}' is {weights[row]:g} in {sample.describe(row)}. Weights "
            "must be positive: correct or remove such rows."
        )
