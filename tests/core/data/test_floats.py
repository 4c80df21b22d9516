"""Short floats keep the decimals that were typed into them, and long ids stay apart."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import calme
from calme._core.data.floats import widen


@pytest.mark.parametrize(("kind", "digits"), [(np.float32, 6), (np.float16, 3)])
def test_a_typed_decimal_comes_back(kind, digits):
    rng = np.random.default_rng(0)
    mantissas = rng.integers(-(10**digits), 10**digits, 5000)
    exponents = rng.integers(-2 * digits + 2, digits - 1, 5000)
    typed = np.array(
        [float(f"{m}e{e}") for m, e in zip(mantissas, exponents, strict=True)]
    )
    assert_array_equal(widen(typed.astype(kind)), typed)


def test_any_float32_keeps_its_value_and_its_rank():
    bits = np.random.default_rng(0).integers(2**32, size=50_000, dtype=np.uint32)
    values = np.unique(bits.view(np.float32)[np.isfinite(bits.view(np.float32))])
    values = np.append(values, np.float32(np.inf))
    assert_array_equal(widen(values).astype(np.float32), values)
    assert (np.diff(widen(values)) > 0).all()


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    a1c = np.resize([5.3, 5.6, 5.7, 5.9, 6.1], 100)
    return pd.DataFrame({"a1c": a1c, "y": rng.normal(size=100)})


STORED = {
    "numpy": lambda d: d.astype({"a1c": "float32"}),
    "half": lambda d: d.astype({"a1c": "float16"}),
    "nullable": lambda d: d.astype({"a1c": "Float32"}),
    "arrow": lambda d: d.astype({"a1c": "float32[pyarrow]"}),
    "polars": lambda d: pl.from_pandas(d).cast({"a1c": pl.Float32}),
    "list with a gap": lambda d: {
        "a1c": [*d.a1c.to_numpy(np.float32), None],
        "y": [*d.y, 0],
    },
}


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize(
    "term",
    ["I(a1c >= 5.7)", "I(a1c == 5.9)", "cut(a1c, c(5, 5.3, 5.9, 7))", "factor(a1c)"],
)
def test_groups_are_those_of_float64(data, term, stored):
    short = STORED[stored](data)
    fit, expected = calme.fit(f"y ~ {term}", short), calme.fit(f"y ~ {term}", data)
    pd.testing.assert_series_equal(fit.params, expected.params)
    assert_allclose(fit.predict(data), expected.fittedvalues)
    assert_allclose(expected.predict(short)[:100], expected.fittedvalues)


def test_short_floats_as_categories_or_as_the_callers_cut_point(data):
    expected = calme.fit("y ~ a1c", data.astype({"a1c": "category"}))
    fit = calme.fit(
        "y ~ a1c", data.astype({"a1c": "float32"}).astype({"a1c": "category"})
    )
    pd.testing.assert_series_equal(fit.params, expected.params)
    cutoff = np.float32(5.7)  # noqa: F841
    fits = [calme.fit(f"y ~ I(a1c > {at})", data) for at in ("cutoff", "5.7")]
    assert_allclose(fits[0].params, fits[1].params)


def visits(ids):
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(size=20), 5) + rng.normal(size=100)
    return {"id": ids, "y": list(y)}


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
@pytest.mark.parametrize("kind", [int, np.int64])
def test_long_ids_beside_a_gap_stay_apart(kind, gap):
    columns = visits([gap] + [kind(10**18 + 100 * (k // 5)) for k in range(1, 100)])
    rows = [
        dict(zip(columns, row, strict=True))
        for row in zip(*columns.values(), strict=True)
    ]
    for table in (columns, rows):
        assert calme.fit("y ~ (1 | id)", table).ngroups == 20
        assert len(calme.fit("y ~ factor(id)", table).params) == 20
    one = calme.fit(f"y ~ I(id == {10**18 + 100})", columns)
    assert one.params.sum() == pytest.approx(np.mean(columns["y"][5:10]))


@pytest.mark.parametrize(("start", "kind"), [(10**17, np.float64), (10**8, np.float32)])
@pytest.mark.parametrize("terms", ["(1 | id)", "factor(id)"])
def test_ids_too_long_for_their_floats_are_warned_of(terms, start, kind):
    ids = (start + 3 * (np.arange(100) // 5)).astype(kind)
    with pytest.warns(calme.CalmeWarning, match="different ids may have become one"):
        calme.fit(f"y ~ {terms}", visits(ids))
