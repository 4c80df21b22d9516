import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import calme
from calme._core.data.columns import as_ids, as_labels, as_variable


def column(values):
    return pd.Series(values, name="x", index=range(10, 10 + len(values)))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.5, 2, "<0.1"], "row 12 has the text '<0.1'"),
        (["n.d.", "n.d.", "n.d.", "1", "2"], "row 10 has the text 'n.d.'"),
        (["1,5", "2,25", "3,5"], "row 10 has the text '1,5'"),
        ([f"{k} kg" for k in range(50, 80)], "row 10 has the text '50 kg'"),
        (["2020-01-31", "2020-02-01"], "pd.to_datetime"),
        (["31/01/2020", "1/2/2020"], "pd.to_datetime"),
        (["31 Jan 2020", "01FEB2020"], "pd.to_datetime"),
        (pd.to_datetime(["2020-01-31", "2020-02-01"]), "holds dates"),
        (pd.to_timedelta([1, 2], "D"), "holds durations"),
        ([[1], [2]], "containers"),
    ],
)
def test_spoiled_numbers_never_become_a_factor(values, message):
    with pytest.raises(calme.DataError, match=message):
        as_variable(column(values))


@pytest.mark.parametrize(
    "values", [["10 mg", "20 mg"], ["0", "high", "low"], ["18-39", "40-64", "65+"]]
)
def test_labels_with_digits_are_a_factor(values):
    assert list(as_variable(column(values)).cat.categories) == values


def test_numbers_as_text_keep_every_digit():
    values = np.random.default_rng(0).normal(size=200)
    read = as_variable(column([*map(str, values), " NA ", "."]))
    np.testing.assert_array_equal(read, [*values, np.nan, np.nan])


def test_ids_are_as_written_and_of_one_type():
    assert as_ids(column([7, "007", 7.0, None, " "]))[0].tolist() == [0, 1, 0, -1, -1]
    with pytest.raises(calme.DataError, match="ids 7 and '7'"):
        as_ids(column([7, "7"]))


def test_arrow_nan_is_neither_a_subject_nor_a_level():
    values = column(pd.arrays.ArrowExtensionArray(pa.array([1.0, np.nan, None, 2.0])))
    assert as_ids(values)[0].tolist() == [0, -1, -1, 1]
    assert list(as_labels(values).cat.categories) == [1, 2]


@pytest.mark.parametrize(
    ("formula", "noun"), [("y ~ g", "levels"), ("y ~ (1 | g)", "ids")]
)
def test_twin_labels_get_a_warning(formula, noun):
    data = {"g": ["male", "Male ", "female"] * 4, "y": np.sqrt(np.arange(12))}
    with pytest.warns(calme.CalmeWarning, match=f"{noun} .*'Male '.* only in case"):
        calme.fit(formula, data)
