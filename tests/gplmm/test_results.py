"""The members of a `calme.gplmm` fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme

pytestmark = pytest.mark.filterwarnings("ignore:(On its own|.*differ widely)")


@pytest.fixture(scope="module")
def data():
    data = calme.simulate.partially_linear(
        20, 20, design="B", family="poisson", error_sd=0.1, curve_sd=0.5
    )
    rng = np.random.default_rng(1)
    data = data.assign(
        v=rng.normal(size=400), days=rng.uniform(1, 2, 400), arm=data["id"] % 2 == 0
    )
    data.loc[5, "v"] = np.nan
    return data.sample(frac=1, random_state=0)


@pytest.fixture(scope="module", params=["likelihood", "pql"])
def method(request):
    return request.param


@pytest.fixture(scope="module")
def fit(data, method):
    return calme.gplmm(
        "y ~ me(x) * arm + me(v, sd=0.3) + s(z)",
        data,
        random="~ x + s(z) | id",
        family="poisson",
        offset="log(days)",
        method=method,
    )


def test_the_parts_add_up_to_the_fitted_values(fit, data):
    rows = data.dropna()
    x, v, b = fit.calibrated["x"], fit.calibrated["v"], fit.params
    fixed = b["x"] * x + b["v"] * v + (b["arm"] + b["x:arm"] * x) * rows["arm"]
    fixed += np.log(rows["days"])
    population = fixed + fit.curves(rows["z"])["estimate"].to_numpy()
    assert_allclose(fit.predict(level="population", scale="link"), population)
    own = np.diag(fit.subject_curves(rows["z"]).loc[rows["id"]])
    slopes = fit.random_effects.loc[rows["id"], "x"].to_numpy()
    assert_allclose(fit.fittedvalues, np.exp(fixed + own + slopes * x))
    assert_allclose(fit.resid, rows["y"] - fit.fittedvalues)


@pytest.mark.parametrize("level", ["subject", "population"])
def test_predicting_fitted_rows_gives_their_fitted_values(fit, data, level):
    """They are whole subjects, as a reading is calibrated from all of its subject's."""
    some = data[data["id"].isin(data.loc[[5, 100], "id"])]
    assert_allclose(
        fit.predict(some, level=level), fit.predict(level=level).reindex(some.index)
    )


def test_an_unseen_subject_is_calibrated_from_its_own_readings(fit, data):
    new = data.dropna().assign(id=lambda d: d["id"] + 100)
    assert_allclose(fit.predict(new), fit.predict(level="population"))


def test_true_values_are_not_calibrated_again(fit):
    new = pd.DataFrame({"x": [0, 1], "v": 0, "arm": False, "z": 0.5, "days": 1})
    eta = fit.predict(new, level="population", scale="link", calibrated=True)
    curve = fit.curves(0.5)["estimate"].item()
    assert_allclose(eta, [curve, curve + fit.params["x"]])
    readings = fit.predict(new, level="population", scale="link")
    assert 0 < np.ptp(readings) < np.ptp(eta)


def test_the_curve_is_not_extrapolated_silently(fit, data):
    with pytest.raises(calme.CalmeError, match="range over which s.z. was fitted"):
        fit.curves([0.5, 1.5])
    with pytest.warns(calme.CalmeWarning, match="held at its nearest end"):
        fit.predict(data.head(1).assign(z=2))


def test_the_unadjusted_fit_is_the_plain_model(fit, data, method):
    plain = calme.gplmm(
        "y ~ x * arm + v + s(z) + offset(log(days)) + (x + s(z) | id)",
        data,
        family="poisson",
        method=method,
    )
    assert_allclose(fit.unadjusted.params, plain.params)
    assert plain.unadjusted is plain
    assert plain.calibrated.shape == (399, 0)


def test_summary(fit, method):
    text = fit.summary().as_text()
    assert max(map(len, text.splitlines())) <= 88
    assert text.isascii()
    for part in (
        "plug-in" if method == "pql" else "maximum likelihood",
        "Rate ratio",
        "Unadjusted",
        "known error SD",
        "Dropped 1 row",
        "log(days)",
    ):
        assert part in text
    roles = {tuple(line.split()[:2]) for line in text.splitlines()}
    assert {("x:arm", "calibrated"), ("arm", "exact")} <= roles


def test_pickling_and_immutability(fit, data):
    copy = pickle.loads(pickle.dumps(fit))
    for table in (copy.calibrated, copy.subject_curves(), copy.curves()):
        table.iloc[:, 1] = 0.0
    assert_allclose(copy.predict(data), fit.predict(data))
    pd.testing.assert_frame_equal(copy.curves(), fit.curves())


def test_a_centred_curve_averages_zero(fit, data):
    at = data.dropna()["z"]
    whole, centred = fit.curves(at), fit.curves(at, centred=True)
    assert_allclose(centred["estimate"], whole["estimate"] - whole["estimate"].mean())
    assert centred["std_error"].mean() < whole["std_error"].mean()


def test_the_last_effect_is_the_mean_of_the_subject_s_curve(fit, data):
    assert list(fit.cov_re) == list(fit.random_effects) == ["x", "s(z)"]
    at = data.dropna().query("id == 3")["z"]
    gaps = fit.subject_curves(at).loc[3].to_numpy() - fit.curves(at)["estimate"]
    assert_allclose(gaps.mean(), fit.random_effects.loc[3, "s(z)"])


def test_plots(fit, data):
    estimate, unadjusted = fit.plot().axes[0].lines
    assert_allclose(estimate.get_ydata(), fit.curves()["estimate"])
    assert_allclose(unadjusted.get_ydata(), fit.unadjusted.curves()["estimate"])
    at, heights = fit.plot(subjects=[7, 2]).axes[0].lines[1].get_data()
    assert at[-1] == data.loc[data["id"] == 7, "z"].max()
    assert_allclose(heights, fit.subject_curves(at).loc[7])
    with pytest.raises(calme.CalmeError, match="'99', not among"):
        fit.plot(subjects=99)


def test_a_curve_alone_and_a_model_without_one(data, method):
    alone = calme.gplmm("y ~ s(z) + (1 | id)", data, family="poisson", method=method)
    assert alone.tidy().empty
    gaps = alone.subject_curves(0.5)[0.5] - alone.curves(0.5)["estimate"].item()
    assert_allclose(gaps, alone.random_effects["Intercept"])
    parametric = calme.gplmm("y ~ z + (1 | id)", data, family="poisson", method=method)
    assert parametric.bandwidth is None
    with pytest.raises(calme.CalmeError, match="no s"):
        parametric.curves()
