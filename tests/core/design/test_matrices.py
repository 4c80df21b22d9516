"""A design matrix at other values of its variables."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose

from calme._core.design.frame import model_frame
from calme._core.design.matrices import build_matrix
from calme._core.formula.scope import Scope
from calme._core.formula.terms import expand_terms
from calme._core.messages import Notes

ROWS = 40


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    numbers = {name: rng.normal(size=ROWS) for name in "xz"}
    labels = {"g": np.resize(list("abc"), ROWS), "h": np.resize(list("ppqq"), ROWS)}
    return pd.DataFrame({**numbers, **labels, "b": np.arange(ROWS) % 5 < 2})


def matrix_of(text, table):
    """The matrix, and the table in its order."""
    terms = expand_terms(text, Scope(table.columns, Notes()))
    frame = model_frame(table, terms.variables, Notes())
    return build_matrix(terms, frame), table.iloc[frame.sample.order]


@pytest.mark.parametrize(
    "text",
    [
        "x * g * h",
        "g:h",
        "0 + g:h + x:g",
        "g / x + h:z",
        "C(g, Sum) * C(h, Helmert) + C(g, Sum):x",
        "C(g, Poly) + poly(x, 2) * h",
        "C(g, Diff) + bs(x, df=4):h",
        "C(g, Treatment('c')) * x:z",
    ],
)
def test_columns_have_formulaics_names_order_and_values(text, table):
    matrix, ordered = matrix_of(text, table)
    expected = model_matrix(text, ordered)
    assert matrix.names == tuple(expected.columns)
    assert_allclose(matrix.values, expected.to_numpy(dtype=float), atol=1e-12)


def test_replacing_takes_replicates(table):
    text = "x * g + b:x:z + h"
    matrix, ordered = matrix_of(text, table)
    x = next(e for e in matrix.variables if e.label == "x")
    scales = np.arange(1.0, 7).reshape(2, 3)
    replicates = matrix.replacing({x: scales[..., None] * matrix.inputs[x]})
    assert replicates.shape == (2, 3, *matrix.values.shape)
    expected = matrix_of(text, ordered.assign(x=6 * ordered.x))[0]
    assert_allclose(replicates[1, 2], expected.values)


def test_replacing_takes_replicates_of_a_basis(table):
    matrix, _ = matrix_of("0 + poly(x, 2):g", table)
    basis = next(iter(matrix.variables))
    values = matrix.inputs[basis]
    replicates = matrix.replacing({basis: np.stack([values, 2 * values])})
    assert_allclose(replicates, [matrix.values, 2 * matrix.values])
