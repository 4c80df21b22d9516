"""Which of a column, the caller's name and calme's own a name means."""

import math
from types import SimpleNamespace

import numpy as np
import patsy
import pytest
from formulaic.transforms import TRANSFORMS
from numpy.testing import assert_allclose
from patsy import builtins

import calme


def fit_seeing(names, formula, data):
    """Fit from code that has these variables."""
    return eval("calme.fit(formula, data)", {"calme": calme, **names}, locals())


@pytest.mark.parametrize(
    ("names", "term", "same"),
    [
        ({"Z": 12}, "I(x / Z)", "I(x / 12)"),
        ({"T": 12}, "I(x / T)", "I(x / 12)"),
        ({"T": 2}, "pmin(T, x)", "pmin(2, x)"),
        ({"T": 2}, "poly(x, degree=T, raw=T)", "poly(x, 2, raw=TRUE)"),
        ({"T": 12}, "log(T)", "log(t)"),
        ({"T": 12}, "T", "t"),
        ({"T": 12, "X": 1}, "I(X / T)", "I(x / t)"),
        ({}, "I(x / T)", "I(x / t)"),
        ({}, "ifelse(x > 2, F, TRUE)", "I(x <= 2)"),
        ({"c": 1}, "log(x + c)", "log(x + 1)"),
        ({"c": 1}, "I(k %in% c(c, 3))", "I(k %in% c(1, 3))"),
        ({"scale": 2, "max": 2.5}, "pmin(x^scale, max)", "pmin(x^2, 2.5)"),
        ({"pi": 0.5}, "I(x^pi)", "sqrt(x)"),
        ({"Sum": 3}, "C(g, Sum)", "C(g, contr.sum)"),
        ({"math": math}, "sin(x * math.pi)", "sin(x * pi)"),
        ({"cfg": SimpleNamespace(top=2)}, "pmin(x, cfg.top)", "pmin(x, 2)"),
        ({"ends": [0, 2, 9]}, "cut(x, ends)", "I(x > 2)"),
        ({"ends": [0, 2, 9]}, "I(x > ends[1])", "I(x > 2)"),
        ({"scores": {1: 0, 2: 0, 3: 1, 4: 1}}, "k.map(scores)", "I(k > 2)"),
        ({"codes": ["01", "2"]}, "I(k %in% codes)", "I(k < 3)"),
        ({"interaction": np.multiply}, "interaction(x, z)", "x:z"),
        ({"seq": np.add}, "I(k %in% 1:2)", "I(k < 3)"),
        ({"log": np.log, "poly": np.poly}, "poly(log(x, 2), 2)", "poly(log2(x), 2)"),
        (vars(builtins), "C(g, Treatment('b'))", "relevel(g, 'b')"),
        (vars(builtins), "C(g, Sum) + center(x)", "C(g, Sum) + center(x)"),
        (vars(builtins), "bs(x, df=4) + cr(z, df=3)", "bs(x, df=4) + cr(z, df=3)"),
        (vars(builtins), "standardize(Q('x'))", "scale(x, ddof=0)"),
        ({"spline": patsy.bs}, "spline(x, df=4)", "bs(x, df=4)"),
        ({"patsy": patsy}, "patsy.bs(x, df=4)", "bs(x, df=4)"),
        ({"coding": patsy.Treatment("b")}, "C(g, coding)", "relevel(g, 'b')"),
        ({"coding": patsy.Helmert}, "C(g, coding)", "C(g, Helmert)"),
        (
            {"C": TRANSFORMS["C"], "bs": TRANSFORMS["bs"]},
            "C(k) + bs(x)",
            "C(k) + bs(x)",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_name_means_what_its_writer_meant(data, names, term, same):
    data = data.assign(t=data.z**2)
    fit, expected = (
        fit_seeing(names, f"y ~ {term}", data),
        calme.fit(f"y ~ {same}", data),
    )
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.predict(data[:3]), expected.fittedvalues[:3])


@pytest.mark.parametrize("term", ["log(x + c)", "log(w)", "pmin(x, scale)"])
def test_a_name_that_is_only_a_function_or_a_constant_is_a_missing_column(data, term):
    with pytest.raises(calme.FormulaError, match="no column"):
        fit_seeing({"w": 3}, f"y ~ {term}", data)


def test_a_borrowed_list_is_kept_as_it_was(data):
    chosen = ["a"]
    fit = calme.fit("y ~ I(g %in% chosen)", data)
    chosen.append("b")
    assert_allclose(fit.predict(data), fit.fittedvalues)


def test_a_comprehension_sees_the_names_of_its_function(data):
    Z = 12  # noqa: F841
    fits = [calme.fit(f"y ~ I(x / {divisor})", data) for divisor in ("Z", "12")]
    assert_allclose(fits[0].params, fits[1].params)


def test_an_update_elsewhere_has_the_names_that_the_fit_had(data):
    names = {"half": lambda x: x / 2, "ends": [0, 2, 9], "spline": patsy.bs}
    formula = "y ~ half(k) + cut(x, ends) + spline(z, df=3)"
    updated = fit_seeing(names, formula, data).update(". ~ . + b")
    assert_allclose(updated.params, fit_seeing(names, f"{formula} + b", data).params)
