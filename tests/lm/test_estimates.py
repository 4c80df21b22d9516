"""Covariate-adjusted regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import calme

FORMULA = "y ~ x1 + x2 + z | u"
TRUTH = np.array([4, -1, 0.3, 3])
EDGES = [2, 3, 4, 5, 6]


def fit_paper(data, **options):
    return calme.lm(FORMULA, data, **{"undistorted": "z", **options})


@pytest.fixture(scope="module")
def data():
    return calme.simulate.partial(300, seed=1)


@pytest.fixture(scope="module")
def diabetes():
    return calme.datasets.load("diabetes")


class TestWithoutAConfounder:
    formula = "glu ~ C(sex) + bp + age + C(sex):bp"

    def test_it_is_ordinary_least_squares(self, diabetes):
        fit, ols = (
            calme.lm(self.formula, diabetes),
            smf.ols(self.formula, diabetes).fit(),
        )
        order = fit.params.index
        for member in ("params", "bse", "pvalues"):
            np.testing.assert_allclose(
                getattr(fit, member), getattr(ols, member)[order], rtol=1e-10
            )
        np.testing.assert_allclose(
            fit.conf_int(0.1), ols.conf_int(0.1).loc[order], rtol=1e-10
        )
        np.testing.assert_allclose(fit.predict(diabetes), ols.fittedvalues, rtol=1e-10)
        assert fit.scale == pytest.approx(ols.scale, rel=1e-10)
        assert fit.unadjusted is fit

    def test_the_sandwich_is_hc2(self, diabetes):
        fit = calme.lm(self.formula, diabetes, se="sandwich")
        ols = smf.ols(self.formula, diabetes).fit(cov_type="HC2")
        np.testing.assert_allclose(fit.bse, ols.bse[fit.bse.index], rtol=1e-10)

    def test_wald_tests_are_f_tests(self, diabetes):
        test = calme.lm(self.formula, diabetes).wald_test("bp = age, C(sex)[T.2] = 1")
        expected = (
            smf.ols(self.formula, diabetes).fit().f_test("bp = age, C(sex)[T.2] = 1")
        )
        assert (test.statistic, test.p_value) == pytest.approx(
            (expected.fvalue, expected.pvalue)
        )

    def test_an_exact_fit_warns(self, diabetes):
        with pytest.warns(calme.CalmeWarning, match="fit 'glu' exactly"):
            calme.lm("glu ~ bp", diabetes.assign(glu=2 * diabetes["bp"] + 1))


@pytest.mark.filterwarnings("ignore:The bins are too wide")
def test_estimates_and_ses_follow_from_least_squares_in_each_bin(data):
    """The formulas for g and ω, written out with statsmodels' fits."""
    beta, omega, residual, leverage = (
        np.empty((300, 4)),
        np.empty((300, 4)),
        np.empty(300),
        np.empty(300),
    )
    a = np.column_stack([np.ones(300), data["x1"], data["x2"], np.ones(300)])
    for _, rows in data.groupby(np.floor(data["u"])):
        ols = smf.ols("y ~ x1 + x2 + z", rows).fit()
        beta[rows.index], residual[rows.index] = ols.params, ols.resid
        leverage[rows.index] = ols.get_influence().hat_matrix_diag
        omega[rows.index] = (
            np.linalg.pinv(ols.model.exog).T * a[rows.index].sum(0) / a.mean(0)
        )
    gamma = (a * beta).sum(axis=0) / a.sum(axis=0)
    g = (beta - gamma) * a / a.mean(axis=0)

    fit = fit_paper(data, bins=EDGES)
    np.testing.assert_allclose(fit.params, gamma)
    np.testing.assert_allclose(fit.resid, residual, atol=1e-9)
    sandwich = g.T @ g + (omega.T * residual**2 / (1 - leverage)) @ omega
    np.testing.assert_allclose(fit.cov_params(), sandwich / 300**2)

    b0 = beta[:, [0]] ** 2
    theorem = (g**2).mean(0) + np.mean(residual**2) * (b0 * omega**2).mean(
        0
    ) / b0.mean()
    np.testing.assert_allclose(
        fit_paper(data, bins=EDGES, se="asymptotic").bse, np.sqrt(theorem / 300)
    )


@pytest.mark.parametrize("form", ["multiplicative", "additive", "none"])
def test_bins_are_on_target_under_any_form(form):
    fit = fit_paper(calme.simulate.partial(50_000, seed=2, distortion=form))
    assert (np.abs(fit.params - TRUTH) < 4 * fit.bse).all()
    assert fit.bse.max() < 0.01


def test_treating_z_as_distorted_gives_the_original_estimators_bias():
    fit = calme.lm(FORMULA, calme.simulate.partial(50_000, seed=2))
    assert fit.params["z"] == pytest.approx(4.15, abs=0.06)


@pytest.mark.filterwarnings("ignore:The bins are too wide")
def test_default_intervals_cover():
    covered = []
    for seed in range(200):
        interval = fit_paper(calme.simulate.partial(150, seed=seed)).conf_int()
        covered.append((interval["lower"] < TRUTH) & (interval["upper"] > TRUTH))
    assert 0.92 < np.mean(covered) < 0.975


def test_interactions_are_on_target():
    data, rng = calme.simulate.partial(50_000, seed=3), np.random.default_rng(30)
    data["group"] = np.where(rng.random(len(data)) < (data["u"] - 1) / 6, "b", "a")
    extra = data["x1_latent"] * (0.8 * (data["group"] == "b") + 0.5 * data["x2_latent"])
    data["y"] += extra * (data["u"] + 3) / 7
    fit = calme.lm("y ~ x1 * group + x1 * x2 + z | u", data, undistorted="z")
    for term, truth in {"x1:group[T.b]": 0.8, "x1:x2": 0.5, "x1": -1}.items():
        assert abs(fit.params[term] - truth) < 4 * fit.bse[term] < 0.1


def test_direct_is_on_target_and_tighter_than_bins():
    data = calme.simulate.partial(3000, seed=4)
    fit = fit_paper(data, method="direct", n_boot=100)
    assert (np.abs(fit.params - TRUTH) < 4 * fit.bse).all()
    assert (fit.bse / fit_paper(data).bse).mean() < 1
    refit = calme.lm("y ~ x1 + x2 + z", fit.adjusted_data())
    np.testing.assert_allclose(refit.params, fit.params)


def test_direct_refuses_a_centred_response(data):
    with pytest.raises(calme.DataError, match="mean of the response 'y'"):
        fit_paper(data.assign(y=data["y"] - data["y"].mean()), method="direct")


def test_division_is_least_squares_on_ratios(diabetes):
    fit = calme.lm(
        "glu ~ bp + age | bmi",
        diabetes,
        undistorted="age",
        method="division",
        se="asymptotic",
    )
    ols = smf.ols("I(glu / bmi) ~ I(bp / bmi) + age", diabetes).fit()
    np.testing.assert_allclose(fit.conf_int(), ols.conf_int())
    np.testing.assert_allclose(fit.fittedvalues, ols.fittedvalues * diabetes["bmi"])
    with pytest.raises(calme.DataError, match="must be a positive number"):
        calme.lm("glu ~ bp | I(bmi - 25)", diabetes, method="division")


def test_the_bootstrap_agrees_with_the_sandwich():
    data = calme.simulate.partial(1500, seed=5)
    fit = fit_paper(data, se="bootstrap", n_boot=300)
    np.testing.assert_allclose(fit.bse, fit_paper(data).bse, rtol=0.2)
    percentile = fit.conf_int(method="percentile")
    np.testing.assert_allclose(percentile["upper"], fit.replicates.quantile(0.975))


@pytest.mark.parametrize("method", ["bins", "direct", "division"])
def test_predictions_and_invariance(data, method):
    fit = fit_paper(data, method=method, n_boot=20)
    pd.testing.assert_series_equal(fit.predict(data), fit.fittedvalues)
    new = {"x1": [1], "x2": [2], "z": [3]}
    assert fit.predict(new, adjusted=True)[0] == pytest.approx(
        fit.params @ [1, 1, 2, 3]
    )
    changed = data.assign(y=data["y"] * 1e8, x1=data["x1"] * 1e-6).sample(
        frac=1, random_state=0
    )
    other, units = fit_paper(changed, method=method, n_boot=20), [1e8, 1e14, 1e8, 1e8]
    np.testing.assert_allclose(other.bse, fit.bse * units, rtol=1e-6)


@pytest.mark.parametrize("labels", [[10, 20, 35, 40], list("dcba")])
@pytest.mark.filterwarnings("ignore:The bins are too wide")
def test_a_few_valued_confounder_has_one_bin_per_value(data, labels):
    batch = np.array(labels)[np.floor(data["u"]).astype(int) - 2]
    fit = fit_paper(data.assign(u=batch))
    np.testing.assert_allclose(fit.params, fit_paper(data, bins=EDGES).params)
    assert list(fit.bins["lower"]) == list(fit.bins["upper"]) == sorted(labels)
    means = data["x1"].groupby(batch).mean() / data["x1"].mean()
    np.testing.assert_allclose(fit.distortions()["x1"], means)
    pd.testing.assert_series_equal(fit.predict(data.assign(u=batch)), fit.fittedvalues)


class TestAwkwardData:
    def test_a_small_level_of_the_confounder_is_named(self, data):
        batch = np.where(data.index < 3, "tiny", np.where(data["u"] < 4, "a", "b"))
        with pytest.raises(calme.DataError, match="Level 'tiny'.*3 rows"):
            fit_paper(data.assign(u=batch))

    @pytest.mark.filterwarnings("ignore:The bins are too wide")
    def test_a_rare_factor_level_points_to_the_spline(self, data):
        formula = "y ~ x1 + x2 + z + g | u"
        rare = data.assign(g=np.where(data.index < 5, "rare", "usual"))
        with pytest.warns(
            calme.CalmeWarning, match="'rare' of 'g', with 5 rows.*spline"
        ):
            fit = calme.lm(formula, rare, undistorted="z")
        assert np.isfinite(fit.bse).all()
        lone = data.assign(g=np.where(data.index < 1, "rare", "usual"))
        with pytest.raises(calme.DataError, match="only one is left.*spline"):
            calme.lm(formula, lone, undistorted="z")

    @pytest.mark.filterwarnings("ignore:The bins are too wide")
    def test_outliers_in_the_confounder(self, data):
        with pytest.raises(calme.DataError, match="outliers"):
            fit_paper(data.assign(u=data["u"].mask(data.index == 0, 1000)))
        with pytest.warns(calme.CalmeWarning, match="One bin of 'u' holds"):
            fit = fit_paper(data.assign(u=np.exp(2 * data["u"])))
        assert np.isfinite(fit.bse).all()

    def test_a_two_valued_predictor_left_as_distorted_warns(self, diabetes):
        with pytest.warns(calme.CalmeWarning, match="'sex' takes only two values"):
            calme.lm("glu ~ bp + sex | bmi", diabetes)

    @pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
    @pytest.mark.parametrize("method", ["bins", "direct", "division"])
    def test_any_small_or_tied_sample_gives_numbers_or_an_error(self, method):
        fitted = 0
        for seed in range(40):
            rng = np.random.default_rng(seed)
            data = calme.simulate.partial(int(rng.choice([12, 30, 60])), seed=seed)
            data["u"] = rng.choice([np.round, np.exp, np.abs, lambda u: u.clip(4.5)])(
                data["u"]
            )
            data["x2"] = data["x2"].round()
            data["g"] = rng.choice(list("abc"), len(data), p=[0.6, 0.35, 0.05])
            formula = rng.choice([FORMULA, "y ~ x1 + z + g | u"])
            try:
                fit = calme.lm(
                    str(formula), data, undistorted="z", method=method, n_boot=20
                )
            except calme.CalmeError:
                continue
            fitted += 1
            assert np.isfinite(fit.tidy().iloc[:, 1:]).all(axis=None)
            assert np.isfinite(fit.resid).all()
        assert fitted >= 10


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {"bins": 5}, "bins= does not apply without a confounder"),
        (FORMULA, {"bandwidth": 1}, "bandwidth= does not apply to method='bins'"),
        (FORMULA, {"method": "direct", "se": "sandwich"}, "only the bootstrap"),
        (FORMULA, {"method": "binz"}, "Did you mean 'bins'"),
        (FORMULA, {"reml": False}, "reml= does not apply to calme.lm"),
        ("y ~ 0 + x1 | u", {"se": "asymptotic"}, "needs an intercept"),
        ("y ~ x1 + (1 | u)", {}, "no random part"),
    ],
)
def test_bad_options_are_named(data, formula, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        calme.lm(formula, data, **options)


def test_pima(paper_data):
    """Table 1 of the paper, whose bins were merged at random."""
    pima = paper_data("pima").query("bmi < 50 and skin <= 60")
    fit = calme.lm(
        "glu ~ bp + age + skin | bmi",
        pima,
        undistorted=["age", "skin"],
        bins=40,
        min_bin=5,
        se="asymptotic",
    )
    assert (fit.nobs, len(fit.bins)) == (524, 34)
    assert (np.abs(fit.params - [75.7, 0.42, 0.47, 0.22]) < 0.5 * fit.bse).all()
    np.testing.assert_allclose(1.96 * fit.bse, [24.5, 0.29, 0.31, 0.44], rtol=0.06)
