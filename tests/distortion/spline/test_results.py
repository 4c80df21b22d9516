"""The members of a fit by spline restoration, its checks, and its refusals."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import calme
from calme._distortion.spline.alternatives import alternative_fits
from validation.designs import spline as designs

# The check of the form is a test at the 1% level.
pytestmark = pytest.mark.filterwarnings("ignore:After restoration")
GIVEN = {"given": ["age", "male"]}
URINE = "y ~ x + age + male | u"


@pytest.fixture(scope="module")
def urine():
    return designs.urine(np.random.default_rng(0), 4000)


@pytest.fixture(scope="module")
def fit(urine):
    return calme.fit(URINE, urine, family="binomial", **GIVEN)


def test_nhanes():
    with pytest.warns(
        calme.CalmeWarning, match="44% of the rows, as at a detection limit"
    ):
        fit = calme.fit(
            "I(bmi >= 30) ~ log(mehp) + age + sex | creatinine",
            calme.datasets.load("nhanes"),
            family="binomial",
            undistorted=["age", "sex"],
            given=["age", "sex"],
            survey_weights="weight",
        )
    assert fit.nobs == 3358
    assert_allclose(
        [fit.params["log(mehp)"], fit.bse["log(mehp)"]], [-0.174, 0.068], atol=1e-3
    )
    row = next(
        line for line in str(fit.alternatives()).splitlines() if "log(mehp)" in line
    )
    assert_allclose(
        np.array(row.split()[3:6:2], dtype=float), [-0.009, -0.343], atol=1e-3
    )


def test_the_curve_and_the_true_values_are_recovered(fit, urine):
    curve = fit.distortions()["x"].loc[0.5:2]
    truth = np.interp(
        curve.index,
        *(
            urine.assign(f=urine.x / urine.true_x)
            .sort_values("u")[["u", "f"]]
            .T.to_numpy()
        ),
    )
    assert_allclose(curve, truth, rtol=0.12)  # a point's SE is about 2.5%
    assert np.log(fit.adjusted_data().x / urine.true_x).std() < 0.07
    assert abs(fit.params["x"] - 0.5) < 4 * fit.bse["x"]
    assert fit.unadjusted.params["x"] < fit.params["x"]


def test_the_standard_errors_carry_the_curves_and_agree_with_the_bootstrap():
    data = designs.two_confounders(np.random.default_rng(0), 1000)
    fit = calme.glm("y ~ x + z | u1 + u2", data, undistorted="z")
    resampled = calme.glm(
        "y ~ x + z | u1 + u2", data, undistorted="z", se="bootstrap", n_boot=300
    )
    assert_allclose(
        fit.bse / resampled.bse, 1, atol=0.18
    )  # the bootstrap's error is 4%
    assert fit.bse["x"] > calme.glm("y ~ x + z", fit.adjusted_data()).bse["x"]


def test_leverage_widens_a_small_studys_standard_errors(urine):
    """They should be near the jackknife's, which those without it fall well short of."""
    data = urine[:50].assign(
        y=5 + urine.true_x + np.random.default_rng(0).normal(size=4000)
    )
    fit = calme.glm(URINE, data, **GIVEN)
    left_out = np.array(
        [calme.glm(URINE, data.drop(k), **GIVEN).params for k in range(50)]
    )
    assert np.mean(fit.bse / (7 * left_out.std(axis=0))) == pytest.approx(1, abs=0.2)


def test_replicates_are_the_same_on_two_processes(urine):
    fits = [
        calme.glm(
            URINE,
            urine[:200],
            family="binomial",
            se="bootstrap",
            n_boot=110,
            n_jobs=n,
            **GIVEN,
        )
        for n in (1, 2)
    ]
    assert_allclose(fits[0].replicates, fits[1].replicates, rtol=1e-9)


def test_a_wavy_curve_grows_the_basis():
    data = designs.urine(np.random.default_rng(0), 1500, curve=designs.wavy)
    fit = calme.glm(URINE, data, family="binomial", **GIVEN)
    assert re.search(r"\((8|16) df\)", str(fit.summary()))  # it starts at 4


def test_the_alternatives_are_what_a_user_would_compute(fit, urine):
    expected = np.exp(calme.lm("log(u) ~ age + male", urine).fittedvalues)
    by_hand = {
        "None": ("", 1),
        "Divided": ("", urine.u),
        "Covariate": (" + u", 1),
        "O'Brien": (" + u", urine.u / expected),
    }
    own = fit._restoration
    fits = alternative_fits(own.observed, own.distorted, fit._refit, own.basis.given)
    for name, (more, divisor) in by_hand.items():
        data = urine.assign(x=urine.x / divisor * np.mean(divisor))
        theirs = calme.glm(f"y ~ x + age + male{more}", data, family="binomial")
        assert_allclose(fits[name].params, theirs.params)
        assert name in str(fit.alternatives())


def test_a_factor_has_a_distortion_for_each_level_and_cannot_divide():
    data = designs.centred(np.random.default_rng(0), 6000)
    fit = pickle.loads(
        pickle.dumps(calme.glm("y ~ x | u + lab", data, undistorted="y"))
    )
    assert_allclose(fit.distortions().loc["lab", "x"], [0.7, 1, 1.3], rtol=0.08)
    assert "Divided" not in str(fit.alternatives())
    assert [panel.get_xlabel() for panel in fit.plot().axes] == ["u", "lab"]
    assert np.isnan(fit.predict(data[:2].assign(u=np.nan))).all()
    with pytest.warns(calme.CalmeWarning, match="'u' lies outside the range"):
        fit.predict(data[:2].assign(u=5))


@pytest.mark.stored_draws  # each verdict is a test, which errs in 1 to 5% of data sets
@pytest.mark.parametrize("shifted", [False, True])
def test_the_wrong_form_is_a_warning_and_the_test_names_the_right_one(shifted):
    data = designs.centred(np.random.default_rng(0), 1000, shifted=shifted)
    right, wrong = ("x", None) if shifted else (None, "x")
    fits = [calme.glm("y ~ x | u + lab", data, undistorted="y", additive=right)]
    with pytest.warns(calme.CalmeWarning, match="additive=.* moves 'x' by"):
        fits.append(calme.glm("y ~ x | u + lab", data, undistorted="y", additive=wrong))
    for fit in fits:
        assert fit.distortion_test().verdict == (
            "additive" if shifted else "multiplicative"
        )


def test_a_confounder_that_distorts_nothing_gives_a_flat_curve(urine):
    twice = urine.iloc[np.tile(np.arange(200), 2)].assign(u=np.repeat(["a", "b"], 200))
    fit = calme.glm(URINE, twice, family="binomial", **GIVEN)
    assert fit.distortion_test().verdict == "none"
    assert_allclose(fit.params, fit.unadjusted.params)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "y ~ x | u",
            {"family": "binomial", "given": "age"},
            "'age' is in given=, but not",
        ),
        ("log(true_x + 1) ~ x | u", {}, "neither a power nor a log"),
    ],
)
def test_warnings(urine, formula, options, message):
    with pytest.warns(calme.CalmeWarning, match=message):
        calme.glm(formula, urine, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "age ~ x + log(u) | u",
            {"family": "gaussian"},
            "also a predictor.*undistorted=",
        ),
        ("y ~ male + age | u", {"undistorted": "age"}, "nothing to distort"),
        ("y ~ x | u", {"relative": True}, "given="),
        ("y ~ x | u", {"additive": "z"}, "no column 'z'"),
        ("y ~ log(x) | u", {"additive": "log(x)"}, "takes columns"),
        (
            "y ~ x + age | u",
            {"additive": "age", "given": "age"},
            "treats as undistorted",
        ),
        ("y ~ x | u", {"given": "y"}, "is the response"),
        ("y ~ x | u + I(2 * u)", {}, "determined by the others"),
        ("y ~ x + u | u", {"given": "log(u)"}, "determined by"),
        ("y ~ x | C(u)", {}, "too many"),
        ("y ~ x | poly(u, 2)", {}, "several columns"),
        ("y ~ x | I(0 * u)", {}, "is constant"),
        ("y ~ x | u", {"method": "bins"}, "must be 'spline'"),
        ("y ~ x | u", {"se": "model"}, "ignores the error of the correction"),
    ],
)
def test_refusals(urine, formula, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        calme.glm(formula, urine[:300], **{"family": "binomial", **options})


def test_too_few_rows(urine):
    with pytest.raises(calme.DataError, match="Too few rows"):
        calme.glm("age ~ x | u", urine[:6])


def test_a_centred_response_with_no_effects_cannot_be_restored():
    rng = np.random.default_rng(0)
    data = {
        "y": rng.normal(size=500),
        "x": rng.uniform(1, 2, 500),
        "u": rng.random(500),
    }
    with pytest.raises(calme.CalmeError, match="'y'.*undistorted="):
        calme.glm("y ~ x | u", data)


def test_one_wild_value_of_the_confounder_does_not_undo_the_adjustment(urine):
    from_zero = urine.assign(u=urine.u - urine.u.min())
    wild = from_zero.assign(u=from_zero.u.mask(from_zero.index == 0, 1e6))
    fits = [calme.glm(URINE, d, family="binomial", **GIVEN) for d in (from_zero, wild)]
    assert fits[1].params["x"] == pytest.approx(
        fits[0].params["x"], abs=fits[0].bse["x"] / 2
    )
