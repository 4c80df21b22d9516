"""Give a column one of three plain types: float64, boolean or categorical.

Every column that a model uses passes through here, whatever table or file it came in.
"""

import re
from collections import Counter

import numpy as np
import pandas as pd
from pandas.api import types

from calme._core.data.floats import widen
from calme._core.data.rows import describe_row, origin_of
from calme._core.errors import DataError
from calme._core.messages import Notes, listing

#: Text that stands for a missing value among numbers.
MISSING_TEXT = frozenset(
    {
        "",
        ".",
        "NA",
        "N/A",
        "n/a",
        "NaN",
        "nan",
        "#N/A",
        "NULL",
        "null",
        "<NA>",
        "#NULL!",
    }
)

_DATE_KINDS = frozenset({"date", "datetime", "datetime64", "period", "time"})
_DURATION_KINDS = frozenset({"timedelta", "timedelta64"})
_CLOCK = r"\d\d?:\d\d(:\d\d)?"
_DATE_TEXT = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d\d(\d\d)?"
    rf"|\d\d?[- ]?[A-Za-z]{{3,9}}[- ]?\d\d(\d\d)?|[A-Za-z]{{3,9}} \d\d?, \d{{4}})"
    rf"([ T]{_CLOCK}.*)?|{_CLOCK}"
)
#: Numbers with a decimal comma or with thousands marks, which only files may have.
_NUMBER_TEXT = re.compile(r"[-+\u2212]?\d+([.,'\s]\d{3})*([.,]\d+)?")
#: Numbers with a unit or a sign, as in 12 kg, $5 or <0.1. A few, as doses, are levels.
_MEASUREMENT = re.compile(r"[^\w\s]{0,2}\s?\d[\d.,]*\s?(\D\S{0,11})?")
_FEW_LEVELS = 12


def as_variable(column: pd.Series) -> pd.Series:
    """The column as numbers or booleans if it holds them, and else as categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_labels(column)
    if types.is_bool_dtype(column.dtype):
        return column.astype("boolean")
    if types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column):
        values = widen(column.to_numpy(dtype=_float_type(column), na_value=np.nan))
        return pd.Series(values, index=column.index, name=column.name, copy=False)
    codes, distinct = _distinct_objects(column)
    kind = types.infer_dtype(distinct)
    if kind == "boolean":
        return column.astype(object).astype("boolean")
    if kind in _DATE_KINDS | _DURATION_KINDS:
        raise _date_error(str(column.name), duration=kind in _DURATION_KINDS)
    return _numbers_or_labels(column, codes, distinct)


def as_labels(column: pd.Series) -> pd.Series:
    """The column as categories: in its own order if it has one, and else sorted.

    An ordered factor stays one, with all its levels: a formula may compare with any.
    """
    is_ordered = False
    if isinstance(column.dtype, pd.CategoricalDtype):
        is_ordered = bool(column.cat.ordered)
        own = column.array if is_ordered else without_unused(column.array)
        codes, distinct = own.codes, np.asarray(_widened(own.categories).astype(object))
        order = np.arange(len(distinct))
    else:
        codes, distinct = _distinct_objects(column)
        order = sorting_order(distinct)
    levels = pd.Index([_whole(level) for level in distinct[order]], dtype=object)
    rank = np.append(np.argsort(order), -1)
    labels = pd.Categorical.from_codes(rank[codes], levels, is_ordered)
    blank = [level for level in levels if isinstance(level, str) and not level.strip()]
    if blank:
        labels = labels.set_categories(levels.drop(blank))
    return pd.Series(labels, index=column.index, name=column.name)


def without_unused(labels: pd.Categorical) -> pd.Categorical:
    """As pandas' ``remove_unused_categories``, which sorts every row to find them."""
    used = np.bincount(labels.codes + np.intp(1), minlength=len(labels.categories) + 1)
    if used[1:].all():
        return labels
    return labels.set_categories(labels.categories[used[1:] > 0])


def as_ids(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's subject (-1 if missing), and the ids as the user wrote them."""
    codes, distinct = _factorize(column)
    ids = pd.Index(distinct, name=column.name)
    if types.infer_dtype(ids).startswith("mixed"):
        _refuse_mixed_twins(ids)
    if not types.is_numeric_dtype(ids.dtype):
        blank = [k for k, i in enumerate(ids) if isinstance(i, str) and not i.strip()]
        codes = np.where(np.isin(codes, blank), -1, codes)
    return codes, ids


def id_text(subject: object) -> str:
    """An id as text: the same for 7, 7.0 and "7", and another for "007"."""
    return str(_whole(subject))


def sorting_order(labels: pd.Index | np.ndarray) -> np.ndarray:
    """The order that sorts labels; by their text when numbers and text are mixed."""
    try:
        return np.asarray(labels.argsort())
    except TypeError:
        return np.argsort([str(label) for label in labels])


def warn_of_twins(name: object, labels: pd.Index, noun: str, notes: Notes) -> None:
    """Warn of levels or ids, such as ``Male`` and ``male``, that are probably one."""
    keys = ["".join(str(label).split()).casefold() for label in labels.tolist()]
    repeated = [key for key, copies in Counter(keys).items() if key and copies > 1]
    for key in repeated[:3]:
        twins = labels[[other == key for other in keys]]
        notes.warn(
            f"Column '{name}' has the {noun} {listing(twins)}, which differ only in "
            "case or spaces. They are kept apart; if they are the same, spell them alike."
        )


def warn_of_rounded_ids(column: pd.Series, notes: Notes) -> None:
    """Warn of ids held as floats that are too large for a float to tell apart."""
    kind = np.dtype(_float_type(column))
    if not types.is_float_dtype(column.dtype):
        return
    values = column.to_numpy(dtype=kind, na_value=np.nan)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    if largest >= 2.0 ** (np.finfo(kind).nmant + 1):
        notes.warn(
            f"Column '{column.name}' holds ids as large as {largest:.3g} in {kind}, which "
            f"keeps about {np.finfo(kind).precision + 1} digits, so different ids may "
            "have become one. Read the column from its source as text or as integers."
        )


def _float_type(values: pd.Series | pd.Index) -> type[np.floating]:
    """float32 or float16 if the values are stored so, by NumPy, pandas or Arrow."""
    dtype = getattr(values.dtype, "numpy_dtype", values.dtype)
    if isinstance(dtype, pd.SparseDtype):
        dtype = dtype.subtype
    return next((t for t in (np.float32, np.float16) if dtype == t), np.float64)


def _widened(distinct: pd.Index) -> pd.Index:
    kind = _float_type(distinct)
    return distinct if kind is np.float64 else pd.Index(widen(distinct.to_numpy(kind)))


def _factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's code (-1 if missing), and the distinct values."""
    if _float_type(column) is not np.float64:
        column = as_variable(column)
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column '{column.name}' holds lists or other containers. "
            "Give it one number or one label in each row."
        ) from None
    if not types.is_float_dtype(distinct.dtype):
        return codes, distinct
    kept = ~np.isnan(distinct.to_numpy(dtype=np.float64))  # Arrow counts NaN as a value
    return np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[codes], distinct[kept]


def _refuse_mixed_twins(ids: pd.Index) -> None:
    first: dict[str, object] = {}
    for subject in ids:
        twin = first.setdefault(id_text(subject), subject)
        if twin is not subject:
            raise DataError(
                f"Column '{ids.name}' has the ids {twin!r} and {subject!r}, one as text "
                "and one as a number. Give the column one type, as with .astype(str)."
            )


def _distinct_objects(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    codes, distinct = _factorize(column)
    return codes, np.asarray(distinct.astype(object))


def _whole(level: object) -> object:
    """2.0 as 2, so that a missing value in a column does not rename its levels."""
    if isinstance(level, np.float32 | np.float16):
        level = float(widen(np.array(level)))
    is_whole = isinstance(level, float | np.floating) and level.is_integer()
    return int(level) if is_whole else level  # type: ignore[call-overload]


def _numbers_or_labels(
    column: pd.Series, codes: np.ndarray, distinct: np.ndarray
) -> pd.Series:
    """Decide whether text is numbers, labels, or numbers spoiled by stray text."""
    text = pd.Series([str(value).strip() for value in distinct], dtype=object)
    is_number = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    is_stray = ~is_number & ~text.isin(MISSING_TEXT).to_numpy()
    if not is_stray.any():
        # Through Python's float(), as to_numeric can miss the last digit.
        numbers = text.where(is_number, "nan").to_numpy().astype(np.float64)
        values = np.append(numbers, np.nan)[codes]
        return pd.Series(values, index=column.index, name=column.name)
    rows = np.bincount(codes[codes >= 0])
    if is_number.sum() < 2 and rows[is_number].sum() < rows[is_stray].sum():
        stray = text[is_stray]
        if _mostly(stray, _DATE_TEXT):
            raise _date_error(str(column.name), text=stray.iloc[0])
        in_words = len(stray) > _FEW_LEVELS and _mostly(stray, _MEASUREMENT)
        if not (in_words or _mostly(stray, _NUMBER_TEXT)):
            return as_labels(column)
    position = int(np.argmax(np.append(is_stray, False)[codes]))
    raise DataError(
        f"Column '{column.name}' holds numbers, but "
        f"{describe_row(column.index, position, origin_of(column))} has the text "
        f"'{distinct[codes[position]]}'. Replace it with a number or a missing value, "
        f"or write C({column.name}) if the column is a factor."
    )


def _mostly(text: pd.Series, pattern: re.Pattern[str]) -> bool:
    sample = text.iloc[:1000]
    return 2 * sum(pattern.fullmatch(cell) is not None for cell in sample) > len(sample)


def _date_error(name: str, *, duration: bool = False, text: str = "") -> DataError:
    column = f"data[{name!r}]"
    if text:
        return DataError(
            f"Column '{name}' holds dates or times as text, such as '{text}', and a "
            f"model needs numbers. Convert it first: dates = pd.to_datetime({column}, "
            "format=...), and then (dates - dates.min()).dt.days gives days. Or write "
            f"C({name}) for one level per value."
        )
    elapsed = column if duration else f"({column} - {column}.min())"
    return DataError(
        f"Column '{name}' holds {'durations' if duration else 'dates or times'}, and "
        f"a model needs numbers. Convert it first, for example to days with "
        f"{elapsed}.dt.days, or write C({name}) for one level per value."
    )
