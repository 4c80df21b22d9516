"""Read a data frame from R's ``saveRDS`` or ``save``. No R code is run.

rdata parses the file. Its converter is not used, as that stops at a function, a model or
a matrix column anywhere in the file, and drops labels and columns of the same name.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calme._core.data.r_objects import RObject, parse
from calme._core.data.read_options import Reading
from calme._core.data.typed_columns import StoredColumn, table_of
from calme._core.messages import listing

_KIND = "an R data file"


def read_r(path: Path, reading: Reading) -> pd.DataFrame:
    reading.only(_KIND, "sheet", "encoding", "value_labels")
    with reading.blaming_the_file(_KIND):
        held = parse(path, reading)
        is_one = held.kind not in ("LIST", "VEC") or "data.frame" in held.classes
        objects = {path.stem: held} if is_one else dict(held.items())
        frames = dict(_frames(objects))
        if not frames:
            raise reading.error(
                f"it holds no data frame{_contents(objects)}. In R, make one with "
                "as.data.frame() and save it with saveRDS()."
            )
        frame = reading.choose(frames, list(frames))
        variables = [v for item in frame.items() for v in _variables(*item)]
    if odd := [v.name for v in variables if v.values is None]:
        reading.warn(
            f"left out {listing(odd)}: a column must hold one value in each row."
        )
    kept = [variable for variable in variables if variable.values is not None]
    return table_of(kept, reading, has_missing_text=True)


def _frames(objects: dict[str, RObject]) -> list[tuple[str, RObject]]:
    """The data frames among ``objects``, or else those in its plain lists."""
    frames = [item for item in objects.items() if "data.frame" in item[1].classes]
    return frames or [
        (f"{outer}${inner}", part)
        for outer, held in objects.items()
        if held.kind == "VEC" and not held.classes
        for inner, part in held.items()
        if "data.frame" in part.classes
    ]


def _contents(objects: dict[str, RObject]) -> str:
    return f", only {listing(objects)}" if len(objects) > 1 else ""


def _variables(name: str, column: RObject) -> Iterator[StoredColumn]:
    """A matrix or a data frame in a column is spread out, named as by ``write.csv``."""
    if "data.frame" in column.classes:
        for inner, part in column.items():
            yield from _variables(f"{name}.{inner}", part)
        return
    values = _values(column)
    shape = column.attribute("dim")
    width = 1 if values is None or shape is None else int(np.prod(shape.vector()[1:]))
    if values is None or width == 1:
        yield StoredColumn(name, values, _labels(column))
        return
    names = column.attribute("dimnames")
    suffixes = np.array([]) if names is None else names.items()[1][1].vector()
    if len(suffixes) != width:
        suffixes = np.arange(1, width + 1)
    rows = len(values) // max(width, 1)
    for k, suffix in enumerate(suffixes):
        yield StoredColumn(f"{name}.{suffix}", values.iloc[k * rows : (k + 1) * rows])


def _values(column: RObject) -> pd.Series | None:
    """None for what is no vector."""
    classes = column.classes
    if column.kind == "VEC" and "POSIXlt" not in classes:
        cells = [cell.vector() for _, cell in column.items()]
        return pd.Series(
            [c[0] if len(c) == 1 else list(c) for c in cells], dtype=object
        )
    if column.kind not in ("LGL", "INT", "REAL", "CPLX", "STR"):
        return None
    vector = column.vector()
    if "factor" in classes:
        return _factor(column)
    if "integer64" in classes:
        # bit64 keeps the bits of an integer in a double, and the smallest is its NA.
        bits = vector.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(bits, bits == -(2**63)))
    values = _series(vector)
    for name, unit in [("Date", "D"), ("POSIXct", "s")]:
        if name in classes:
            times = values.astype(np.float64).replace([np.inf, -np.inf], np.nan)
            return pd.to_datetime(times, unit=unit, errors="coerce")
    return _without_declared(values, column)


def _series(vector: np.ndarray) -> pd.Series:
    data, gaps = np.ma.getdata(vector), np.ma.getmaskarray(vector)
    if data.dtype.kind == "f":
        # R's NA is a signalling NaN, at which NumPy's arithmetic warns.
        return pd.Series(np.where(np.isnan(data), np.nan, data))
    dtype = {"b": "boolean", "i": "Int32", "O": "string"}.get(data.dtype.kind)
    return pd.Series(data.astype(data.dtype.newbyteorder("=")), dtype=dtype).mask(gaps)


def _factor(column: RObject) -> pd.Series:
    levels = column.attribute("levels")
    # addNA() makes a level of the missing values.
    texts = (
        [] if levels is None else ["NA" if t is None else t for t in levels.vector()]
    )
    positions, distinct = pd.factorize(pd.Index(texts))
    codes = np.append(-1, positions)[np.ma.filled(column.vector(), 0)]
    ordered = "ordered" in column.classes
    return pd.Series(pd.Categorical.from_codes(codes, distinct, ordered=ordered))


def _without_declared(values: pd.Series, column: RObject) -> pd.Series:
    """haven keeps SPSS's missing codes and range beside the values."""
    if (codes := column.attribute("na_values")) is not None:
        values = values.mask(values.isin(codes.vector().tolist()))
    if (limits := column.attribute("na_range")) is not None:
        values = values.mask(values.between(*limits.vector()).fillna(False))
    return values


def _labels(column: RObject) -> dict[Any, str]:
    labels = column.attribute("labels")
    if labels is None or not {"haven_labelled", "labelled"} & {*column.classes}:
        return {}
    return dict(zip(labels.vector().tolist(), labels.names(), strict=False))
