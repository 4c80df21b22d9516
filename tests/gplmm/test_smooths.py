"""The penalised curves of `calme.gplmm`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calme
from calme._core.numerics.kernels import biweight
from calme._core.outcomes.glmm.smoothing import PenaltyProfile
from validation.designs import gplmm as designs

pytestmark = pytest.mark.filterwarnings("ignore:On its own")


@pytest.fixture(scope="module")
def data():
    data = designs.visits(np.random.default_rng(0), 150, "gaussian", sd=1)
    data["arm"] = np.where(data["group"], "b", "a")
    return data.assign(y=data["y"] + data["group"] * 4 * (data["z"] - 0.5) ** 2)


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("one", "age + s(years, k=10)"),
        ("two", "age + s(years, k=10) + s(albumin, k=10)"),
        ("by_factor", "C(female) + s(years, by=C(female), k=10)"),
        ("by_number", "s(years, by=protime, k=10)"),
    ],
)
def test_gaussian_curves_agree_with_mgcv(reference, name, terms):
    pbc = calme.datasets.load("pbcseq").query("id <= 80")
    fit = calme.gplmm(f"logbili ~ {terms} + (1 | id)", pbc)
    r = reference("gplmm.json")["smooth"][name]
    assert_allclose(
        fit.predict(pbc[:40], level="population"), r["population"], atol=1e-3
    )
    assert_allclose(fit.params, np.ravel(r["params"])[-len(fit.params) :], atol=1e-3)
    # mgcv counts the constant of a curve that multiplies a number.
    assert_allclose(fit.edf + (name == "by_number"), r["edf"], atol=0.01)
    assert_allclose(fit.scale, r["scale"], rtol=1e-3)


def test_several_curves_are_centred_beside_an_intercept(data):
    fit = calme.gplmm("y ~ s(z) + s(x) + (1 | id)", data)
    parts = [fit.curves(data[v], term=f"s({v})")["estimate"] for v in "zx"]
    assert_allclose(np.mean(parts, axis=1), 0, atol=1e-10)
    assert_allclose(
        sum(parts) + fit.params["Intercept"], fit.predict(level="population")
    )
    assert len(fit.plot().axes) == 2
    with pytest.raises(calme.CalmeError, match="needs term="):
        fit.subject_curves()
    with pytest.raises(calme.CalmeError, match="term= must be"):
        fit.curves(term="s(t)")


@pytest.mark.parametrize("terms", ["arm * z", "arm + arm:z", "group * z"])
def test_a_term_may_share_the_line_of_a_curve(data, terms):
    plain = calme.gplmm("y ~ group + group:z + s(z) + (1 | id)", data)
    fit = calme.gplmm(f"y ~ {terms} + s(z) + (1 | id)", data)
    assert_allclose(fit.fittedvalues, plain.fittedvalues, atol=1e-5)
    pd.testing.assert_frame_equal(fit.curves(), plain.curves(), atol=1e-4)
    assert_allclose(fit.predict(data), fit.fittedvalues)


def test_each_level_of_by_has_its_own_curve(data):
    fit = calme.gplmm("y ~ x + arm + s(z, by=arm) + (1 | id)", data)
    curves = fit.curves([0.0 + data["z"].min(), 0.5]).set_index("term")["estimate"]
    gap = curves["s(z):arm[b]"].to_numpy() - curves["s(z):arm[a]"].to_numpy()
    means = fit.contrasts("arm", at={"z": 0.5})["estimate"].item()
    assert_allclose(-means, gap[1] + fit.params["arm[T.b]"])
    own = fit.subject_curves(0.5)[0.5] - fit.random_effects["Intercept"]
    assert_allclose(own.loc[[0, 1]], curves.iloc[[1, 3]])
    assert len(fit.plot().axes[0].lines) == 2
    shared = calme.gplmm("y ~ x + arm + s(z) + s(z, by=arm) + (1 | id)", data)
    assert np.corrcoef(shared.fittedvalues, fit.fittedvalues)[0, 1] > 0.99
    with pytest.warns(calme.CalmeWarning, match="Add 'arm' to the formula"):
        calme.gplmm("y ~ x + s(z, by=arm) + (1 | id)", data)


def test_the_basis_grows_for_a_curve_with_many_turns(data):
    truth = 2 * np.sin(12 * np.pi * data["z"])
    wavy = data.assign(y=truth + np.random.default_rng(1).normal(size=len(data)))
    fit = calme.gplmm("y ~ s(z) + (1 | id)", wavy)
    assert np.mean((fit.curves(data["z"])["estimate"] - truth) ** 2) < 0.08
    with pytest.warns(calme.CalmeWarning, match="more detail.*k=17"):
        calme.gplmm("y ~ s(z, k=10) + (1 | id)", wavy)


def test_a_bent_curve_over_a_skewed_variable_is_a_warning(data):
    skewed = data.assign(
        t=np.exp(1.5 * stats.norm.ppf(data["z"])), y=data["y"] + 20 * data["z"]
    )
    with pytest.warns(calme.CalmeWarning) as caught:
        calme.gplmm("y ~ x + s(t) + (1 | id)", skewed)
    assert any("Transform 't'" in str(warning.message) for warning in caught)


def test_three_visits_are_enough_for_a_curve(data):
    few = data.assign(t=data["visit"] % 3, y=data["y"] + 5 * (data["visit"] % 3 == 1))
    fit = calme.gplmm("y ~ s(t) + (s(t) | id)", few)
    means = few.groupby("t")["y"].mean()
    assert_allclose(fit.curves([0, 1, 2])["estimate"], means, atol=0.02)


def test_subject_curves_recover_their_variance():
    data = calme.simulate.partially_linear(
        100, 20, family="gaussian", error_sd=0, curve_sd=1
    )
    fit = calme.gplmm("y ~ x + s(z)", data, random="~ x + s(z) | id")
    departures = data["subject_curve_latent"] - data["curve_latent"]
    assert_allclose(fit.cov_re.loc["s(z)", "s(z)"], departures.var(), rtol=0.3)
    own = fit.predict(data.assign(x=0)) - data["subject_curve_latent"]
    assert np.mean(own**2) < 0.4 * departures.var()


def test_the_band_of_a_line_is_scheffes_at_most_and_wider_than_the_intervals(data):
    curve = calme.gplmm("y ~ x + s(z) + (1 | id)", data).curves(alpha=0.1)
    multiple = (curve["band_high"] - curve["estimate"]) / curve["std_error"]
    assert np.ptp(multiple) < 1e-9
    assert stats.norm.ppf(1 - 0.05 / 2) < multiple[0] < stats.norm.ppf(1 - 0.05 / 20)


@pytest.mark.filterwarnings("ignore:.*(times as much|more detail)")
def test_a_curve_is_never_surer_than_the_sandwich_or_the_model():
    data = designs.visits(np.random.default_rng(0), 100, "poisson", sd=0.7, alpha=1)
    model, robust = (
        calme.gplmm("y ~ x + s(z, k=8) + (1 | id)", data, family="poisson", se=se)
        for se in ("model", "sandwich")
    )
    ratio = (
        robust.curves(centred=True)["std_error"]
        / model.curves(centred=True)["std_error"]
    )
    assert ratio.min() > 1 - 1e-9
    assert ratio.mean() > 1.5


def test_where_the_model_holds_the_sandwich_of_a_curve_is_the_models():
    # It takes the prior's part to match: the scores alone leave out the bias of smoothing.
    data = designs.visits(np.random.default_rng(0), 1500, "gaussian", m=3, sd=0.3)
    model, robust = (
        calme.gplmm("y ~ x + s(z, k=30) + (1 | id)", data, se=se).predict(
            level="population", interval="confidence"
        )["std_error"]
        for se in ("model", "sandwich")
    )
    assert 0.955 < (robust / model).mean() < 1.045


def test_a_curve_smoothed_to_a_line_keeps_the_uncertainty_of_its_shape():
    z = np.tile(np.linspace(0, 1, 8), 40)
    noise = np.random.default_rng(0).normal(size=(40, 8))
    data = {
        "id": np.arange(40).repeat(8),
        "z": z,
        "y": z + (noise - noise.mean(0)).ravel(),
    }
    curve, line = (
        calme.gplmm(f"y ~ {trend} + (1 | id)", data, se="model")
        for trend in ("s(z)", "z")
    )
    assert curve.edf.item() == pytest.approx(1, abs=0.01)
    ends = line.predict({"z": [0.5]}, level="population", interval="confidence")
    assert curve.curves(0.5)["std_error"].item() > 1.1 * ends["std_error"].item()
    assert curve.aic == pytest.approx(line.aic, abs=0.01)


def test_the_penalty_is_the_fixed_point_of_fellner_and_schall():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 6))
    information, b = x.T @ x, x.T @ (x @ np.ones(6) + rng.normal(size=50))
    best = PenaltyProfile.of(information, b, np.zeros(6), slice(2, 6)).best()
    v = np.linalg.inv(information + np.diag([0, 0, *[best] * 4]))
    assert_allclose(
        best * np.sum((v @ b)[2:] ** 2), 4 - best * np.diag(v)[2:].sum(), 1e-3
    )


def test_anova_tests_each_curve(data):
    table = calme.gplmm("y ~ s(x) + arm + s(visit) + (1 | id)", data).anova()
    assert table.loc["s(x)", "p_value"] < 1e-10
    assert table.loc["s(visit)", "p_value"] > 1e-4


def test_the_bandwidth_gives_a_local_line_the_same_degrees_of_freedom(data):
    fit, z = calme.gplmm("y ~ x + s(z) + (1 | id)", data), data["z"].to_numpy()
    gaps = z - z[:, None]
    s0, s1, s2 = (
        (biweight(gaps / fit.bandwidth) * gaps**k).sum(axis=1) for k in range(3)
    )
    trace = np.sum(biweight(np.zeros(1)) * s2 / (s0 * s2 - s1**2))
    assert_allclose(trace, 1 + fit.edf.item(), rtol=0.1)


@pytest.mark.parametrize("se", ["sandwich", "model"])
def test_standard_errors_allow_for_the_choice_of_smoothness(data, se, monkeypatch):
    def variance():
        return calme.gplmm("y ~ x + s(z) + (1 | id)", data, se=se).bse["x"] ** 2

    def extra(profile, penalty, added=PenaltyProfile.added_covariance):
        return added(profile, penalty) + 1e-2 * np.eye(len(added(profile, penalty)))

    before = variance()
    monkeypatch.setattr(PenaltyProfile, "added_covariance", extra)
    assert variance() > 2 * before
