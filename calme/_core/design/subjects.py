"""The grouping factor: one column of ids, or lme4's ``site:patient``."""

import re

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import as_ids, id_text
from calme._core.errors import DataError, FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.functions import FACTOR_MAKERS
from calme._core.formula.scope import Scope
from calme._core.formula.tokens import call_parts, split


def subject_column(text: str, scope: Scope, *, option: bool = False) -> Expression:
    """The column that identifies subjects. R's ``factor(id)`` means ``id``."""
    expression = scope.variable(text, "group=" if option else "subject column")
    labelled = [column.as_labels for column in expression.columns.values()] == [True]
    wrapped = labelled and text.partition("(")[0].strip() in FACTOR_MAKERS
    if not (expression.is_column or wrapped):
        raise FormulaError(
            f"Subjects must be identified by a column, not by '{text}'. "
            "Compute it as a column first."
        )
    return expression


def read_group(
    text: str, scope: Scope, *, option: bool = False
) -> tuple[str, list[Expression]]:
    """The grouping factor's name, for `subject_ids`, and the columns that make it."""
    pieces = [text]
    if isinstance(text, str) and not (option and text in scope.columns):
        function, arguments = call_parts(text)
        pieces = arguments if function == "interaction" else split(text, ":")[::2]
    parts = [subject_column(piece, scope, option=option) for piece in pieces]
    names = list(dict.fromkeys(name for part in parts for name in part.names))
    if len(names) == 1:
        return names[0], parts
    group = ":".join(f"`{name}`" if ":" in name else name for name in names)
    if group in scope.columns:
        raise FormulaError(
            f"'{group}' is both a column and a combination of columns. Write "
            f"`{group}` for the column, or rename it."
        )
    return group, parts


def subject_ids(table: pd.DataFrame, group: str) -> tuple[Array, pd.Index]:
    """Each row's subject (-1 if missing), and the ids. Combined ones read ``A:1``."""
    names = id_columns(table, group)
    if not has_subjects(table, group):
        wanted = " and ".join(f"one column '{name}'" for name in names)
        raise DataError(
            f"The new data need {wanted} to predict for subjects. Add what is missing, "
            "or pass level='population'."
        )
    codes, ids = as_ids(table[names[0]])
    for name in names[1:]:
        codes, ids = _combined(codes, ids, *as_ids(table[name]))
    if len(names) > 1 and ids.has_duplicates:
        raise DataError(
            f"Two subjects of '{group}' would have the id '{ids[ids.duplicated()][0]}'. "
            "Remove the colons from their ids."
        )
    return codes, ids.rename(group)


def has_subjects(table: pd.DataFrame, group: str) -> bool:
    """Whether ``table`` has each column of the grouping factor, once."""
    present = list(table.columns)
    return all(present.count(name) == 1 for name in id_columns(table, group))


def id_columns(table: pd.DataFrame, group: str) -> list[str]:
    """The names of the columns that make the grouping factor."""
    if group in table.columns:
        return [group]
    return [part.strip("`") for part in re.findall(r"`[^`]+`|[^:]+", group)]


def _combined(
    codes: Array, ids: pd.Index, inner_codes: Array, inner_ids: pd.Index
) -> tuple[Array, pd.Index]:
    known = (codes >= 0) & (inner_codes >= 0)
    combined = np.full(len(codes), -1)
    combined[known], pairs = pd.factorize((codes * len(inner_ids) + inner_codes)[known])
    outer, inner = np.divmod(pairs, max(len(inner_ids), 1))
    texts = zip(map(id_text, ids[outer]), map(id_text, inner_ids[inner]), strict=True)
    return combined, pd.Index([":".join(pair) for pair in texts])
