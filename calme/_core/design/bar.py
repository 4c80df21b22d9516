"""Catch a random part whose brackets were forgotten: ``y ~ x + 1 | id``."""

import re

import numpy as np
import pandas as pd

from calme._core.design.frame import Frame
from calme._core.formula.expressions import Expression
from calme._core.formula.parse import Formula
from calme._core.formula.tokens import split

_ID_NAME = re.compile(
    r"(?i:(.*[_. ])?ids?|id[_. ]?(no|nr|num|number|code)|(u?subj|subject|patient|pat|pt"
    r"|participant|person|individual|child|animal|record|study|[psu])[_. ]?id"
    r"|(subj|subject|patient|participant|person|individual|animal)s?"
    r"([_. ]?(no|nr|num|number|code))?)|.*[a-z](ID|Id)"
)
#: Fewer values than this, or more rows of each, are more likely sites or batches.
_FEWEST_SUBJECTS, _MOST_VISITS = 10, 30


def warn_if_subjects(formula: Formula, confounder: Expression, frame: Frame) -> None:
    """Warn if a plain column after the bar was probably meant as a grouping factor."""
    if not confounder.is_column:
        return
    (column,) = confounder.columns.values()
    values, name = frame.columns[column], formula.confounder
    *others, last = split(formula.fixed, "+")[::2]
    ends_in_one = last == "1" and bool(others)
    if not _ID_NAME.fullmatch(column.name):
        rows = _rows_per_label(values)
        if rows is None or not (
            ends_in_one or (_are_visits(rows) and not formula.random)
        ):
            return
    fixed = " + ".join(others) if ends_in_one else formula.fixed
    frame.notes.warn(
        f"'{confounder.label}' follows a bar outside brackets, so it is the confounder "
        "that distorts the variables, but it looks like a grouping factor. For a random "
        f"intercept, write '{formula.response} ~ {fixed} + (1 | {name})'. If it is the "
        f"confounder, write '| I({name})' or '| factor({name})' to say so."
    )


def _rows_per_label(values: pd.Series) -> pd.Series | None:
    """How often each value occurs, if they are labels or whole numbers that repeat."""
    if values.dtype != "category":
        numbers = values.to_numpy(np.float64)
        if any((part != np.floor(part)).any() for part in (numbers[:100], numbers)):
            return None
    rows = values.value_counts(sort=False).loc[lambda counts: counts > 0]
    return rows if rows.mean() >= 1.5 else None


def _are_visits(rows: pd.Series) -> bool:
    """Whether these counts are those of many subjects with a few rows each."""
    if len(rows) < _FEWEST_SUBJECTS or rows.mean() > _MOST_VISITS:
        return False
    # Counts of an age or a height vary at least as Poisson counts do; visits vary less.
    if rows.var() < 0.3 * (rows.mean() - 1):
        return True
    if rows.index.dtype == "category":
        return bool(rows.mean() <= 10)
    return bool(len(rows) > 120 and rows.index.max() - rows.index.min() < len(rows))
