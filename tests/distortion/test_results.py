"""The tools to judge an adjustment, for `lm` and `lme` alike."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import calme

pytestmark = pytest.mark.filterwarnings(
    "ignore:The distortion curve", "ignore:The bins are too wide"
)


def linear(n, **design):
    data = calme.simulate.partial(n, **design)
    return data, calme.lm("y ~ x1 + x2 + z | u", data, undistorted="z")


def mixed(n, **design):
    data = calme.simulate.mixed(n, **design)
    return data, calme.lme(
        "y ~ x + w + (x | id) | u", data, undistorted="w", se="sandwich"
    )


def test_the_curves_are_the_true_ones_though_a_predictor_depends_on_the_confounder():
    curves = linear(40_000)[1].distortions()
    u = curves.index.to_numpy()
    assert (curves.index.name, list(curves)) == ("u", ["y", "x1", "x2"])
    np.testing.assert_allclose(curves["y"], (u + 3) / 7, atol=0.03)
    np.testing.assert_allclose(curves["x1"], (u + 1) ** 2 * 3 / 79, rtol=0.1)


@pytest.mark.parametrize(("model", "x"), [(linear, "x1"), (mixed, "x")])
def test_adjusted_data_are_near_the_latent_ones(model, x):
    data, fit = model(4000)
    restored = fit.adjusted_data()
    for name in ("y", x):
        errors = [(t[name] - data[f"{name}_latent"]).std() for t in (restored, data)]
        assert errors[0] < errors[1] / 4
    assert restored["u"].equals(data["u"])


def test_an_undistorted_response_is_left_alone():
    data = calme.simulate.partial(300)
    fit = calme.lm("y ~ x1 + z | u", data, undistorted=["y", "z"])
    assert list(fit.distortions()) == ["x1"]
    assert fit.adjusted_data()["y"].equals(data["y"])


def test_a_curve_near_zero_warns():
    data = calme.simulate.partial(2000, distortion="none")
    fit = calme.lm("y ~ x1 | u", data.assign(x1=data["x1"] * (data["u"] - 1.9) ** 3))
    with pytest.warns(calme.CalmeWarning, match="curve of 'x1' falls to"):
        fit.adjusted_data()


@pytest.mark.parametrize("model", [linear, mixed])
def test_sensitivity_refits_with_other_bins(model):
    fit = model(200)[1]
    table = fit.sensitivity()
    assert (table.index.min(), table.index.max()) == (7, 28)
    np.testing.assert_allclose(table.loc[14], fit.params)
    assert table.attrs["merged"][14] == len(fit.bins)
    assert not np.allclose(table.loc[7], fit.params)


@pytest.mark.parametrize("model", [linear, mixed])
@pytest.mark.parametrize("form", ["multiplicative", "additive", "none"])
def test_the_test_usually_names_the_form(model, form):
    tests = [
        model(600, seed=seed, distortion=form)[1].distortion_test(n_boot=199)
        for seed in range(9)
    ]
    right = [test for test in tests if test.verdict == form]
    assert len(right) >= 6
    assert f"point to {'no' if form == 'none' else form} distortion" in str(right[0])
    assert list(right[0]) == ["statistic", "p_value"]


def test_the_test_holds_its_level_with_unequal_variances():
    p_values = []
    for seed in range(80):
        data = calme.simulate.partial(200, seed=seed, distortion="additive")
        data["y"] += np.random.default_rng([1, seed]).normal(0, data["u"] - 2)
        fit = calme.lm("y ~ x1 + x2 + z | u", data, undistorted="z")
        p_values += list(fit.distortion_test(n_boot=99)["p_value"][1:])
    assert 0.04 < np.mean(np.array(p_values) <= 0.1) < 0.17


@pytest.mark.parametrize("model", [linear, mixed])
def test_plots(model):
    fit = model(200)[1]
    for kind in ("coefficients", "sensitivity"):
        figure = fit.plot(kind)
        assert [ax.get_title() for ax in figure.axes] == list(fit.params.index)
        heights = {
            line.get_label(): line.get_ydata()[0] for line in figure.axes[1].lines
        }
        assert heights["Adjusted (95% interval)"] == fit.params.iloc[1]
        assert heights["Unadjusted"] == fit.unadjusted.params.iloc[1]
    for options in (
        {"kind": "distortions"},
        {"kind": "residuals"},
        {"term": "Intercept"},
    ):
        figure, ax = plt.subplots()
        assert fit.plot(**options, ax=ax) is figure
        assert ax.has_data()
    with pytest.raises(calme.CalmeError, match="ax= holds one panel"):
        fit.plot(ax=ax)


def test_a_categorical_confounder_is_tested_and_plotted_by_level():
    data = calme.simulate.partial(600)
    data["u"] = np.array(list("cadb"))[data["u"].astype(int) - 2]
    fit = calme.lm("y ~ x1 + x2 + z | u", data, undistorted="z")
    assert fit.distortion_test(n_boot=199).verdict == "multiplicative"
    for kind in ("coefficients", "distortions"):
        assert [t.get_text() for t in fit.plot(kind).axes[0].get_xticklabels()] == list(
            "abcd"
        )
    with pytest.raises(calme.CalmeError, match="is categorical"):
        fit.sensitivity()
