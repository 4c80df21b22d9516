"""Random formulas give the rank, fit and predictions of R's ``lm``, or a listed refusal.

The suite runs every tenth. ``CALME_ALL_CASES=1`` runs them all.
"""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme

ROOT = Path(__file__).parents[3]
CASES = pd.read_csv(
    ROOT / "tests/reference/formulas_generated.tsv", sep="\t", keep_default_na=False
)[:: 1 if os.environ.get("CALME_ALL_CASES") else 10]
TABLE = pd.read_csv(ROOT / "tests/reference/formulas_table.csv").astype(
    {
        "a1c": "float32",
        "dose (mg)": "Float32",
        "k": "int8",
        "n": "Int64",
        "m": "boolean",
        "h": pd.CategoricalDtype(["q", "unused", "p"]),
        "o": pd.CategoricalDtype(["none", "low", "mid", "high"], ordered=True),
    }
)
FITTED, NEW = TABLE[:-3], TABLE[-3:].astype({"h": object, "o": object})

#: The words of each refusal, and when it is due.
REFUSALS = {
    "collinear (aliased) columns": lambda case: case.aliased,
    "has no terms": lambda case: case.rank == 0,
    "For a power, write": lambda case: "k^2" in case.formula,
    "no term left in it": lambda case: " - " in case.formula,
}


def numbers(text):
    return np.array(text.split(), dtype=float)


def check(case):
    """The case's outcome, in a word. A wrong one fails."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", calme.CalmeWarning)
            fit = calme.lm(case.formula, FITTED)
            predicted = fit.predict(NEW) if case.new else None
    except calme.CalmeError as error:
        for words, is_due in REFUSALS.items():
            if words in str(error) and is_due(case):
                return words
        raise
    rank_and_rss = len(fit.params), (fit.resid**2).sum()
    if case.every_level:
        assert any("R may leave out" in note for note in fit.notes)
        assert_allclose(rank_and_rss, numbers(case.every_level), rtol=1e-8)
        return "warned"
    assert_allclose(rank_and_rss, [case.rank, case.rss], rtol=1e-8)
    assert_allclose(fit.fittedvalues[:5], numbers(case.fitted), rtol=1e-6, atol=1e-7)
    if case.new:
        known = predicted.notna() if case.aliased else np.ones(3, dtype=bool)
        assert_allclose(
            predicted[known], numbers(case.new)[known], rtol=1e-6, atol=1e-7
        )
    return "same"


@pytest.mark.parametrize("case", list(CASES.itertuples()), ids=lambda case: case.Index)
def test_a_random_formula_means_what_it_does_in_r(case):
    check(case)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("x + poly(x, 2)", "collinear (aliased) columns"),
        ("x^2", "For a power, write"),
        ("0", "has no terms"),
        ("x * (z - z)", "no term left in it"),
        ("x + log(y)", "is also a predictor"),
        ("log(z)", "undefined in row"),
        ("cut(x, c(2, 5, 9))", "holds the value"),
        ("factor(g, levels=c('a', 'b'), labels=1:2)", "is not one of the levels"),
        ("is.na(n)", "before the fit"),
        ("I(g >= 'b')", "have no order"),
        ("as.numeric(g)", "have no order"),
        ("bs(x, df=2)", "3 or more"),
        ("ns(x, knots=20)", "must lie in its variable's range"),
        ("poly(x, z, degree=2)", "takes one variable"),
        ("d$x", "not data$x"),
    ],
)
def test_the_manual_lists_each_refusal(terms, words):
    with pytest.raises(calme.CalmeError, match=re.escape(words)):
        calme.lm(f"y ~ {terms}", FITTED)
    manual = (ROOT / "docs/formulas.md").read_text("utf-8").replace("`", "")
    listed = manual.partition("### Refusals")[2]
    assert all(refusal in listed for refusal in [words, *REFUSALS])
