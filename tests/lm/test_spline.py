"""`lm` by spline restoration, and the bins' warning that points to it."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme
from validation.designs import lm as designs

LOGGED = "y ~ log(x) + z | u"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = designs.study(rng, x=designs.positive, effect=np.log)
    return table.assign(
        w=rng.uniform(0.5, 2, len(table)), v=rng.uniform(1, 2, len(table))
    )


# A check of the form may fire by chance, and these tests are of other things.
pytestmark = pytest.mark.filterwarnings("ignore:After restoration")


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w"}, {"survey_weights": "w"}, {"offset": "v"}, {"given": "z"}],
)
def test_it_is_the_gaussian_glm(data, options):
    ours, theirs = (
        model(LOGGED, data, undistorted="z", **options)
        for model in (calme.lm, calme.glm)
    )
    assert_allclose(ours.tidy().iloc[:, 1:], theirs.tidy().iloc[:, 1:], rtol=1e-6)
    assert_allclose(ours.predict(data), theirs.fittedvalues)
    assert_allclose(ours.predict(adjusted=True), theirs.predict(adjusted=True))
    assert_allclose(ours.scale, theirs.scale)


def test_the_members_that_use_bins_are_those_of_the_bins(data):
    spline, bins = (
        calme.lm(LOGGED, data, undistorted="z", method=m) for m in (None, "bins")
    )
    spline = pickle.loads(pickle.dumps(spline))
    pd.testing.assert_frame_equal(spline.bins, bins.bins)
    pd.testing.assert_frame_equal(spline.sensitivity(), bins.sensitivity())
    pd.testing.assert_frame_equal(
        spline.distortion_test(n_boot=99, seed=3),
        bins.distortion_test(n_boot=99, seed=3),
    )
    assert list(spline.distortion_test(by="variable").index) == ["y", "x"]
    assert list(spline.distortions()) == list(bins.distortions())
    assert set(spline.adjusted_data()) == set(bins.adjusted_data())
    assert_allclose(spline.unadjusted.params, bins.unadjusted.params)
    for fit in (spline, bins):
        assert len(fit.plot().axes) >= 3
        for kind in (
            "distortions",
            "sensitivity",
            "residuals",
            "quantiles",
            "influence",
        ):
            assert fit.plot(kind).axes
        assert "O'Brien" in str(fit.alternatives())


@pytest.mark.parametrize(
    ("formula", "reason"),
    [("y ~ x | u + v", "several confounders"), ("y ~ center(x) | u", "mean zero")],
)
def test_without_bins_the_members_say_what_to_use(data, formula, reason):
    fit = calme.lm(formula, data)
    assert not hasattr(fit, "bins")
    with pytest.raises(calme.CalmeError, match=f"{reason}.*distortions"):
        fit.sensitivity()
    assert list(fit.distortion_test().index) == ["y", "x"]
    assert fit.plot().axes


@pytest.mark.parametrize("method", ["bins", "spline"])
def test_editing_the_table_after_the_fit_changes_nothing(data, method):
    table = data.copy()
    fit, twin = (
        calme.lm(LOGGED, t, undistorted="z", method=method) for t in (table, data)
    )
    for name in ("x", "y", "z", "u"):
        table.loc[:, name] = 1.0
    pd.testing.assert_frame_equal(fit.adjusted_data(), twin.adjusted_data())
    assert_allclose(fit.unadjusted.params, twin.unadjusted.params)


@pytest.mark.parametrize("method", ["bins", "local", "spline"])
def test_influence_is_near_the_change_without_the_row(method):
    data = designs.study(np.random.default_rng(0), 200, confounder="batches")
    options = {"undistorted": "z", "method": method, "n_boot": 2}
    formula = "y ~ x + z | " + ("u" if method == "local" else "C(u)")
    options |= {"bandwidth": 2.5} if method == "local" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", calme.CalmeWarning)  # two replicates give no SE
        fit = calme.lm(formula, data, **options)
        without = [calme.lm(formula, data.drop(k), **options) for k in range(15)]
    ours = fit.influence()["x"].loc[:14] * fit.bse["x"]
    exact = [fit.params["x"] - other.params["x"] for other in without]
    assert np.linalg.norm(ours - exact) < 0.5 * np.linalg.norm(exact)


def test_the_direct_methods_influence_holds_the_curves_fixed(data):
    fit = calme.lm("y ~ x | u", data, method="direct", n_boot=20)
    restored = calme.lm("y ~ x", fit.adjusted_data())
    assert_allclose(
        *(f.influence()["x"] * f.bse["x"] for f in (fit, restored)), atol=1e-8
    )


def test_bins_that_are_too_wide_warn_by_about_their_bias():
    data = designs.diluted(np.random.default_rng(0), 5000)
    with pytest.warns(
        calme.CalmeWarning, match="too wide.*'x'.*method='spline'"
    ) as caught:
        bins = calme.lm("y ~ x + z + g | u", data, undistorted="z", bins=40)
    stated = float(re.search(r"about (\S+)", str(caught[0].message))[1])
    truth = calme.lm("true_y ~ true_x + z + g", data).params["true_x"]
    assert stated == pytest.approx(bins.params["x"] - truth, rel=0.5)


def test_a_square_is_on_target():
    fit = calme.lm(
        "y ~ x + I(x^2) | u", designs.curved(np.random.default_rng(0), 20_000)
    )
    assert (abs(fit.params - [4, 1, 1]) < 4 * fit.bse).all()
    assert fit.bse.iloc[2] < 0.02


def test_a_spline_that_the_data_chose_gives_way_to_the_bins(data):
    """A response with a mean of zero everywhere shows no factor on that mean."""
    flat = pd.concat([data, data.assign(y=-data["y"])], ignore_index=True)
    with pytest.raises(calme.ConvergenceError, match="Leave it uncentred"):
        calme.lm(LOGGED, flat, undistorted="z", method="spline")
    fit, bins = (
        calme.lm(LOGGED, flat, undistorted="z", method=m) for m in (None, "bins")
    )
    assert_allclose(fit.bse, bins.bse)
    assert any("Bins were used" in note for note in fit.notes)
