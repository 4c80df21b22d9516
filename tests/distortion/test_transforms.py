"""Transforms of a distorted variable, by the methods that fit near each confounder value."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme
from calme._lm.inference import row_influences

#: Each of three batches holds the same true values, so that bins restore them exactly.
PHI = {"x": [0.5, 0.9, 1.6], "v": [1.3, 0.6, 1.1], "y": [0.7, 1.4, 0.9]}


def square(values):
    return values * values


@pytest.fixture(scope="module")
def latent():
    rng = np.random.default_rng(0)
    x, v, age = rng.uniform(1, 4, (3, 60))
    table = pd.DataFrame({"x": x, "v": v, "age": age, "g": np.tile(["a", "b"], 30)})
    table["y"] = 3 + x * v + np.log(x) + age + rng.normal(size=60)
    return pd.concat([table.assign(u=k + 1.0) for k in range(3)], ignore_index=True)


@pytest.fixture(scope="module")
def observed(latent):
    batch = latent["u"].to_numpy(int) - 1
    return latent.assign(**{n: latent[n] * np.take(f, batch) for n, f in PHI.items()})


UNDONE = [
    "x + I(x^2)",
    "x + I(x * x) + I(x**3 / 10)",
    "x + square(x)",
    "x + np.square(x)",
    "I(x^2)",
    "sqrt(x)",
    "I(1 / x)",
    "I(x / v^2)",
    "I(x * v) + x",
    "log(x)",
    "np.log10(x) * g",
    "log(x / v) + v",
    "log(x) * v",
    "log(x) + I(log(x)^2)",
    "I(x - 1)",
    "I(x - 1) + I((x - 1)^2)",
    "x + I((x - 2)^2) * g + x:g",
    "I(x / age)",
]


@pytest.mark.parametrize("terms", UNDONE)
def test_bins_give_the_fit_to_the_true_values(latent, observed, terms):
    expected = calme.lm(f"y ~ {terms} + age", latent).params
    fit = calme.lm(f"y ~ {terms} + age | u", observed, undistorted="age", method="bins")
    assert_allclose(fit.params, expected, rtol=1e-6)


@pytest.mark.parametrize("terms", ["x + I(x^2)", "log(x) * g", "I(x - 1) + I(x / v)"])
@pytest.mark.parametrize(
    "options", [{"method": "direct"}, {"method": "local", "bandwidth": 0.5}]
)
def test_the_other_methods_do_too(latent, observed, terms, options):
    fit = calme.lm(f"y ~ {terms} | u", observed, n_boot=5, **options)
    expected = calme.lm(f"y ~ {terms}", latent).params
    # The local method smooths the three batches' curves a little.
    assert_allclose(fit.params, expected, rtol=5e-3 if "bandwidth" in options else 1e-5)
    assert_allclose(fit.replicates.mean(), expected, atol=3 * fit.bse.max())


@pytest.mark.parametrize(
    ("terms", "culprit"),
    [
        ("log(x + 1)", r"log\(x \+ 1\)"),
        ("x + exp(x)", r"exp\(x\)"),
        ("I(x + v)", r"I\(x \+ v\)"),
        ("I((x - 1)^2)", r"I\(\(x - 1\) \*\* 2\)"),
        ("x + pmax(x - 2, 0)", "pmax"),
        ("x + I(x > 2)", r"I\(x > 2\)"),
        ("0 + log(x)", r"log\(x\)"),
        ("round(x)", "round"),
    ],
)
@pytest.mark.filterwarnings("ignore:The bins are too wide")
def test_what_bins_cannot_undo_names_the_spline(observed, terms, culprit):
    with pytest.warns(calme.CalmeWarning, match=f"undo.*'{culprit}.*method='spline'"):
        calme.lm(f"y ~ {terms} | u", observed, method="bins")


@pytest.mark.filterwarnings("ignore:The bins are too wide")
def test_a_comparison_with_one_value_is_no_power(observed):
    data = observed.assign(v=np.tile([1.0, 2.0, 3.0], 60))
    with pytest.warns(calme.CalmeWarning, match="cannot undo"):
        calme.lm("y ~ I(x * (v == 2)) | u", data, method="bins")


def test_a_transformed_response_is_reported(observed):
    with pytest.warns(calme.CalmeWarning, match="as a whole.*method='spline'"):
        calme.lm("sqrt(y) ~ x | u", observed, method="bins")
    fit = calme.lm("log(y) ~ x | u", observed, method="bins")
    assert any("shifts 'log(y)'" in note for note in fit.notes)
    with pytest.warns(calme.CalmeWarning, match="shifts 'log.y.'.*method='spline'"):
        calme.lm("log(y) ~ x | u", observed, method="direct", n_boot=2)


@pytest.mark.parametrize("terms", ["log(x)", "sqrt(x)", "x + I(x^2)"])
def test_the_units_of_x_change_no_test_of_a_slope(observed, terms):
    fit, other = (
        calme.lm(f"y ~ {terms} | u", data, method="bins")
        for data in (observed, observed.assign(x=1e3 * observed["x"]))
    )
    assert_allclose(
        other.tidy()["statistic"][1:], fit.tidy()["statistic"][1:], rtol=1e-6
    )


@pytest.mark.parametrize("terms", ["x + I(x^2)", "log(x) * v", "I(x / v) + I(x - 1)"])
def test_a_rows_influence_is_the_derivative_in_its_weight(observed, terms):
    data = observed.sample(150, random_state=0)
    fit = calme.lm(f"y ~ {terms} | u", data, method="bins")
    adjustment = fit._adjustment
    (rows,) = row_influences(adjustment.binned.problem, adjustment.fits)
    steps = 1e-5 * np.eye(150)[::15]
    up, down = (
        adjustment.binned.replicate(adjustment.rule, 1 + s) for s in (steps, -steps)
    )
    ours = rows.sampling + rows.per_residual * rows.residual
    assert_allclose(ours.T[::15], (up - down) / 2e-5, atol=1e-6)


def test_tables_have_each_variable_and_each_transform(latent, observed):
    fit = calme.lm("y ~ I(x^2) + log(v) | u", observed, method="bins")
    curves, data = fit.distortions(), fit.adjusted_data()
    assert_allclose(curves["x"], PHI["x"])
    assert_allclose(curves["I(x ** 2)"], np.square(PHI["x"]))
    assert_allclose(curves["log(v)"], 1 + np.log(PHI["v"]) / np.log(latent["v"]).mean())
    assert_allclose(data[["x", "v", "y"]], latent[["x", "v", "y"]], rtol=1e-6)
    assert_allclose(data["log(v)"], np.log(latent["v"]), atol=1e-9)
    truth = calme.lm("y ~ I(x^2) + log(v)", latent)
    assert_allclose(fit.predict(adjusted=True), truth.fittedvalues, rtol=1e-6)


def test_an_expression_that_is_named_undistorted_is_left_alone(observed):
    named = calme.lm("y ~ x + log(x) | u", observed, undistorted="log(x)")
    data = observed.assign(logged=np.log(observed["x"]))
    column = calme.lm("y ~ x + logged | u", data, undistorted="logged")
    assert_allclose(named.params, column.params)


@pytest.mark.parametrize(
    ("formula", "options", "method"),
    [
        ("y ~ x * v + I(x^2) + x:g | u", {}, "least squares within bins"),
        ("I(y / 10) ~ I(x / 10) | u", {}, "least squares within bins"),
        ("y ~ x + log(age) | u", {"undistorted": "age"}, "least squares within bins"),
        ("y ~ x + cut(age, c(0, 2, 5)) | u", {}, "least squares within bins"),
        ("y ~ log(x) | u", {"min_bin": 10}, "least squares within bins"),
        ("y ~ log(x) | u", {"se": "asymptotic"}, "least squares within bins"),
        ("y ~ x + log(x) | u", {}, r"as log\(x\) transforms a distorted variable"),
        ("y ~ sqrt(x) | u", {}, r"as sqrt\(x\) transforms"),
        ("y ~ I(x / v) | u", {}, r"as I\(x / v\) transforms"),
        ("y ~ center(x) | u", {}, r"as center\(x\) transforms"),
        ("y ~ poly(x, 2) | u", {}, r"as poly\(x, 2\) transforms"),
        ("log(y) ~ x | u", {}, r"as log\(y\) transforms"),
        ("y ~ signed | u", {}, "as the mean of signed is near zero"),
        ("y ~ x | u + age", {}, "as there are several confounders"),
        ("y ~ x | u", {"weights": "age"}, "as the rows have weights"),
        ("y ~ x | u", {"survey_weights": "age"}, "as the sample has a design"),
        ("y ~ x + offset(age) | u", {}, "as the model has an offset"),
        ("y ~ x + u | u", {"undistorted": "y"}, "as u is also a predictor"),
        ("y ~ x + age | u", {"given": "age"}, r"spline restoration \(\d df\)\n"),
    ],
)
@pytest.mark.filterwarnings("ignore:After restoration")
def test_the_default_method_and_its_reason(observed, formula, options, method):
    data = observed.assign(signed=observed["x"] * np.tile([-1, 1], 90))
    fit = calme.lm(formula, data, **options)
    assert isinstance(fit, calme.results.AdjustedLinearFit)
    assert re.search(method, str(fit.summary()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"method": "bins", "weights": "age"},
            "rows have weights. Use method='spline'",
        ),
        ({"bins": 3, "cluster": "g"}, "without the options of the bins"),
        ({"bins": 3, "additive": "x"}, "bins= does not apply to method='spline'"),
        ({"method": "direct", "additive": "x"}, "additive= does not apply"),
        ({"method": "spline", "bandwidth": 1}, "bandwidth= does not apply"),
        ({"method": "spline", "se": "model"}, "ignores the error of the correction"),
    ],
)
def test_options_that_do_not_go_together(observed, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        calme.lm("y ~ x | u", observed, **options)
