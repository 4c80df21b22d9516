import pytest
import statsmodels.api as sm

import calme

DATA = calme.datasets.load("diabetes").rename(columns={"tc": "0"})


@pytest.fixture(scope="module")
def fit():
    return calme.fit("glu ~ bp + I(bp^2) + I(sex == 2) + `0` + bp:age", DATA)


@pytest.mark.parametrize(
    ("hypothesis", "same"),
    [
        ("bp = 0", "x1 = 0"),
        ("I(bp^2) == 1e-3, bp = 0", "x2 = 0.001, x1 = 0"),
        (["I(bp ** 2)", "bp:age"], "x2 = 0, x5 = 0"),
        ("I(sex == 2) = 2 * bp - 1", "x3 = 2 * x1 - 1"),
        ("`0` = 0", "x4 = 0"),
    ],
)
def test_agrees_with_statsmodels(fit, hypothesis, same):
    d = DATA.astype(float)
    columns = [d.bp, d.bp**2, d.sex - 1, d["0"], d.bp * d.age]
    x = sm.add_constant(list(zip(*columns, strict=True)))
    expected = sm.OLS(d.glu.to_numpy(), x).fit().f_test(same)
    test = fit.wald_test(hypothesis)
    assert test.statistic == pytest.approx(expected.fvalue)
    assert test.p_value == pytest.approx(expected.pvalue)


@pytest.mark.parametrize(
    "hypothesis",
    ["", "age = 0", "b1 = 0", "bp * bp = 0", "bp = 1e999", "bp = bp", "bp = 0, bp = 1"],
)
def test_a_bad_hypothesis_is_refused(fit, hypothesis):
    with pytest.raises(calme.FormulaError):
        fit.wald_test(hypothesis)
