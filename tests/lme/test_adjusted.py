"""The covariate-adjusted mixed model."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calme

FORMULA = "y ~ x + w + (x | id) | u"
TRUTH = np.array([1.5, 2, 0.75])

# On simulated data, the checks of the variances and of influence fire now and then.
pytestmark = pytest.mark.filterwarnings("ignore:(The bins give|On its own)")


def fit_paper(data, **options):
    options = {"undistorted": "w", "method": "bins", "se": "sandwich", **options}
    return calme.lme(FORMULA, data, **options)


@pytest.fixture(scope="module")
def data():
    return calme.simulate.mixed(120, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return fit_paper(data, se="bootstrap", n_boot=120)


class TestAgainstLme4BinFits:
    """The paper's formulas, applied here by hand to what lme4 gives in each bin."""

    @pytest.fixture(autouse=True)
    def _bins(self, reference):
        stored = reference("lme4.json")
        self.edges, self.fits = stored["edges"], stored["distorted"]
        self.data = reference("lme4_distorted.csv")
        self.bin = np.searchsorted(self.edges[1:-1], self.data["u"], side="right")
        self.beta = np.array([fit["params"] for fit in self.fits])

    def average(self, row_weights):
        a = np.column_stack([row_weights, row_weights * self.data["x"], row_weights])
        return (a * self.beta[self.bin]).sum(axis=0) / a.sum(axis=0)

    def test_rows_weigh_equally(self):
        fit = fit_paper(self.data, bins=self.edges)
        np.testing.assert_allclose(
            fit.bins[["Intercept", "x", "w"]], self.beta, atol=1e-4
        )
        np.testing.assert_allclose(
            fit.params, self.average(np.ones(len(self.bin))), atol=1e-5
        )
        assert list(fit.bins["lower"]) == self.edges[:-1]
        assert fit.bins["n"].sum() == fit.ngroups

    def test_occasions_weigh_equally(self):
        fit = fit_paper(self.data, bins=self.edges, occasion="visit")
        at_occasion = self.data.groupby("visit")["y"].transform("size")
        np.testing.assert_allclose(fit.params, self.average(1 / at_occasion), atol=1e-5)

    @pytest.mark.filterwarnings("ignore:rescale=.coefficients. is far")
    def test_the_published_rescaling(self):
        fit = fit_paper(self.data, bins=self.edges, rescale="coefficients")
        subjects = self.data.assign(bin=self.bin).groupby("id")[["x", "bin"]].mean()
        share = subjects.groupby("bin").size().to_numpy() / len(subjects)
        x_ratio = subjects.groupby("bin")["x"].mean().to_numpy() / subjects["x"].mean()
        ratio = self.beta / self.average(np.ones(len(self.bin)))
        intercept, slope = share @ ratio[:, 0] ** 2, share @ ratio[:, 1] ** 2
        cross = share @ (ratio[:, 1] ** 2 * x_ratio)
        cov = np.mean([f["cov_re"] for f in self.fits], axis=0)
        scale = np.mean([f["scale"] for f in self.fits])
        np.testing.assert_allclose(
            fit.cov_re, cov / [[intercept, cross], [cross, slope]], rtol=1e-3
        )
        assert fit.scale == pytest.approx(scale / intercept, rel=1e-3)
        first_bin = fit.random_effects[subjects["bin"] == 0]
        np.testing.assert_allclose(
            first_bin, self.fits[0]["effects"] / ratio[0, :2], atol=1e-3
        )


def test_calcium_is_within_one_se_of_the_paper(paper_data):
    fit = calme.fit(
        "absorption ~ intake + age | bmi0",
        paper_data("calcium"),
        random="~ intake | id",
        undistorted="age",
    )
    assert (np.abs(fit.params - [0.5698, -0.1705, -0.0035]) < 1.1 * fit.bse).all()
    np.testing.assert_allclose(fit.bse, [0.029, 0.019, 0.0006], rtol=0.25)
    assert (fit.ngroups, fit.nobs) == (188, 527)
    text = str(fit.summary())
    assert max(map(len, text.splitlines())) <= 88
    assert text.count("Role") == text.count("Unadjusted\n") == 1


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"coefficients": (1.5, 0, 0.75)},
        {"coefficients": (0, 2, 0.75)},
        {"confounder": "skewed"},
    ],
)
def test_a_large_study_recovers_the_truth(design):
    data = calme.simulate.mixed(20_000, seed=2, **design)
    fit, truth = fit_paper(data, bins=30), data.attrs["truth"]
    assert (np.abs(fit.params - pd.Series(truth["params"])) < 4 * fit.bse).all()
    np.testing.assert_allclose(fit.cov_re, truth["cov_re"], rtol=0.08)
    assert fit.scale == pytest.approx(0.25, rel=0.03)
    assert abs(fit.unadjusted.cov_re.loc["x", "x"] - 1) > 0.15


@pytest.mark.parametrize(
    ("coefficients", "named"), [((0, 2, 0.75), "Residual"), ((1.5, 0, 0.75), "x")]
)
def test_the_papers_rescaling_warns_where_it_fails(coefficients, named):
    data = calme.simulate.mixed(400, coefficients=coefficients)
    with pytest.warns(calme.CalmeWarning, match=rf"far from .*var\({named}\)"):
        fit_paper(data, rescale="coefficients")


@pytest.mark.filterwarnings("ignore:The distortion curve")
@pytest.mark.parametrize("form", ["additive", "none"])
def test_fixed_effects_need_no_multiplicative_form(form):
    fit = fit_paper(calme.simulate.mixed(5000, seed=3, distortion=form))
    assert (np.abs(fit.params - TRUTH) < 4 * fit.bse).all()


def test_the_three_standard_errors(data, fit):
    np.testing.assert_allclose(fit_paper(data).bse, fit.bse, rtol=0.25)
    with pytest.warns(calme.CalmeWarning, match="far too small"):
        wild = fit_paper(data, se="wild", n_boot=60)
    pd.testing.assert_series_equal(wild.params, fit.params)
    assert 0.1 < wild.bse["x"] / fit.bse["x"] < 0.4


@pytest.mark.parametrize(
    "options",
    [{}, {"occasion": "visit"}, {"rescale": "coefficients"}, {"bins": [2, 3, 4, 5, 6]}],
)
@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")  # refits may warn by chance
def test_a_replicate_is_the_fit_of_its_resample(data, options):
    """A subject drawn twice is two subjects, and the bins are made afresh."""
    options = {"bins": 5, **options}
    fit = fit_paper(data, se="bootstrap", n_boot=2, seed=7, **options)
    n = fit.ngroups
    drawn = fit._sample.ids[np.random.default_rng([7, 0]).integers(n, size=n)]
    resample = pd.concat(
        data[data["id"] == i].assign(id=k) for k, i in enumerate(drawn)
    )
    again = fit_paper(resample, **options)
    np.testing.assert_allclose(fit.replicates.iloc[0, :3], again.params, rtol=1e-4)
    # The resample's curves keep the data's bandwidth, so variances differ a little.
    variances = again.variance_components()["estimate"]
    np.testing.assert_allclose(fit.replicates.iloc[0, 3:], variances, rtol=0.02)


def test_results_ignore_row_order_index_and_id_type(data, fit):
    changed = data.sample(frac=1, random_state=0).set_axis([0] * len(data))
    changed["id"] = [f"s{i * 7919 % 1009}" for i in changed["id"]]
    other = fit_paper(changed, se="bootstrap", n_boot=120)
    pd.testing.assert_frame_equal(other.replicates, fit.replicates, check_exact=True)
    pd.testing.assert_series_equal(
        other.random_effects.loc[f"s{7919 % 1009}"],
        fit.random_effects.loc[1],
        check_names=False,
    )


def test_results_ignore_units(data, fit):
    changed = data.assign(
        y=data["y"] * 1e6, x=data["x"] * 1e-5, w=data["w"] * 7, u=data["u"] * 9 + 32
    )
    other = fit_paper(changed, se="bootstrap", n_boot=120)
    units = 1e6 / np.array([1, 1e-5, 7])
    np.testing.assert_allclose(other.params, fit.params * units, rtol=1e-6)
    np.testing.assert_allclose(other.bse, fit.bse * units, rtol=1e-5)
    np.testing.assert_allclose(
        other.cov_re, fit.cov_re * np.outer(units, units)[:2, :2], rtol=1e-5
    )


def test_the_callers_data_are_unchanged_and_the_fit_is_immutable(data, fit):
    pd.testing.assert_frame_equal(data, calme.simulate.mixed(120, seed=1))
    before = str(fit.summary())
    for table in (
        fit.params,
        fit.cov_re,
        fit.replicates,
        fit.cov_params(),
        fit.random_effects,
    ):
        table.iloc[0] = 99
    assert str(fit.summary()) == before
    with pytest.raises(AttributeError):
        fit.params = None


def test_variance_intervals_are_on_the_log_scale(fit):
    table, t = fit.variance_components(alpha=0.1), stats.t.ppf(0.95, fit.ngroups - 1)
    variance, replicates = table.loc["var(x)"], fit.replicates["var(x)"]
    assert variance["estimate"] == fit.cov_re.loc["x", "x"]
    np.testing.assert_allclose(
        variance[["conf_low", "conf_high"]],
        variance["estimate"] * np.exp(np.array([-t, t]) * np.log(replicates).std()),
    )
    assert variance["percentile_low"] == replicates.quantile(0.05)
    covariance = table.loc["cov(Intercept, x)"]
    assert covariance["conf_high"] == pytest.approx(
        covariance["estimate"] + t * covariance["std_error"]
    )


def test_the_summary_has_those_intervals(fit):
    (line,) = (s for s in str(fit.summary()).splitlines() if "var(Residual)" in s)
    limits = fit.variance_components().loc["var(Residual)", ["conf_low", "conf_high"]]
    np.testing.assert_allclose(np.array(line.split()[-2:], float), limits, atol=1e-3)


def test_the_papers_case_gets_bins(data, fit):
    default = calme.lme(FORMULA, data, undistorted="w", se="sandwich")
    pd.testing.assert_series_equal(default.params, fit.params)


def test_bins_too_thin_for_a_variance_warn():
    """With one intercept for all, every bin that errs at all errs upwards."""
    rng = np.random.default_rng(6)
    data = calme.simulate.mixed(1500, seed=6, distortion="none")
    data["y"] = 5 + 2 * data["x"] + rng.normal(size=len(data))
    with pytest.warns(calme.CalmeWarning, match=r"bins give var.Int.*method='spline'"):
        fit = fit_paper(data, bins=200)
    assert fit.cov_re.iloc[0, 0] > 0.3


def test_bins_too_wide_for_the_distortion_warn_of_their_bias():
    data = calme.simulate.mixed(4000, seed=7, distortion="none")
    data["x"] *= data["u"] / data["u"].mean()
    options = {"undistorted": "w", "bins": 2, "se": "sandwich"}
    with pytest.warns(calme.CalmeWarning, match="too wide.*method='spline'") as caught:
        fit = calme.lme("y ~ x + w + (1 | id) | u", data, **options)
    (said,) = filter(
        None, (re.search(r"'(\w+)' by about (\S+)", str(w.message)) for w in caught)
    )
    error = fit.params[said[1]] - data.attrs["truth"]["params"][said[1]]
    assert float(said[2]) == pytest.approx(error, rel=0.3)


def test_the_sandwich_of_a_lone_subject_is_the_models():
    """A level that one subject of a bin has leaves no residual to judge its error by."""
    data = calme.simulate.mixed(3000, seed=8, distortion="none", missing=0)
    data["y"] = np.random.default_rng(8).normal(9, 1, len(data))
    data = data.assign(u=(data["id"] - 1) // 30, rare=data["id"] % 30 == 0)
    fit = calme.lme("y ~ rare + (1 | id) | C(u)", data, se="sandwich")
    assert fit.bse["rare"] == pytest.approx(np.sqrt((1 + 1 / 29) / 600), rel=0.1)


def test_a_log_is_adjusted_in_any_units(data):
    data = data.assign(x=np.exp(data["x_latent"] / 3) * data["u"] / 4)
    formula = "y ~ log(x) + w + (1 | id) | u"
    fit, other = (
        calme.lme(formula, table, undistorted="w", method="bins", se="sandwich")
        for table in (data, data.assign(x=1000 * data["x"]))
    )
    np.testing.assert_allclose(other.bse[1:], fit.bse[1:], rtol=1e-6)
    assert abs(fit.params["log(x)"] - 6) < 4 * fit.bse["log(x)"]
    pd.testing.assert_series_equal(fit.predict(data), fit.fittedvalues)


def test_the_sandwich_needs_no_right_random_part():
    data = calme.simulate.mixed(1500, seed=5)
    wrong = {"formula": "y ~ x + w + (1 | id) | u", "undistorted": "w", "bins": 10}
    sandwich = calme.lme(data=data, se="sandwich", **wrong)
    bootstrap = calme.lme(data=data, n_boot=300, **wrong)
    # Four Monte Carlo errors of the bootstrap's SE; the model-based one is 35% short.
    np.testing.assert_allclose(sandwich.bse, bootstrap.bse, rtol=4 / np.sqrt(600))


@pytest.mark.parametrize("method", ["bins", "direct"])
def test_the_origin_of_time_changes_no_fitted_value(data, method):
    near, far = (
        calme.lme(
            "y ~ x + t + (t | id) | u",
            data.assign(t=origin + 2 * data["visit"]),
            undistorted="t",
            method=method,
            n_boot=2,
        )
        for origin in (0, 1.7e9)
    )
    np.testing.assert_allclose(far.fittedvalues, near.fittedvalues, atol=1e-3)
    assert far.singular == near.singular


def test_prediction_on_both_scales(data, fit):
    pd.testing.assert_series_equal(fit.predict(data), fit.fittedvalues)
    latent = fit.predict(
        data.assign(x=data["x_latent"]).drop(columns="u"), adjusted=True
    )
    population = fit.predict(
        data.assign(x=data["x_latent"]), adjusted=True, level="population"
    )
    errors = [np.mean((p - data["y_latent"]) ** 2) for p in (latent, population)]
    # The truth is 0.25 against 19; the error of the curves at 120 subjects adds to both.
    assert errors[0] < 0.15 * errors[1]
    assert fit.resid.var() < 1.2 * 0.25 * np.mean((data["y"] / data["y_latent"]) ** 2)
    restored = fit.predict(fit.adjusted_data(), adjusted=True)
    pd.testing.assert_series_equal(restored, fit.predict(adjusted=True))
    with pytest.warns(calme.CalmeWarning, match="'u' lies outside the range"):
        fit.predict(data.assign(u=9))


class TestConfounderThatChangesByVisit:
    @pytest.fixture(autouse=True)
    def _data(self):
        data = calme.simulate.mixed(600, seed=4, distortion="none")
        u = np.random.default_rng(40).uniform(2, 6, len(data))
        self.data = data.assign(u=u, y=data["y"] * u / 4, x=data["x"] * (u + 4) / 8)

    def test_direct_uses_each_rows_own(self):
        fit = fit_paper(self.data, method="direct", se="bootstrap", n_boot=40)
        assert (np.abs(fit.params - TRUTH) < 3 * fit.bse + 0.05).all()
        assert fit.scale < 0.4 < 2 < fit.unadjusted.scale
        pd.testing.assert_series_equal(fit.predict(self.data), fit.fittedvalues)
        assert len(fit.bins) > 1

    def test_bins_use_the_mean_and_warn(self):
        with pytest.warns(calme.CalmeWarning, match="changes between.*method='spline'"):
            fit = fit_paper(self.data)
        means = self.data.assign(u=self.data.groupby("id")["u"].transform("mean"))
        np.testing.assert_allclose(fit.params, fit_paper(means).params)
        pd.testing.assert_series_equal(fit.predict(self.data), fit.fittedvalues)

    def test_a_categorical_one_cannot_be_binned(self):
        data = self.data.assign(u=np.where(self.data["u"] > 4, "high", "low"))
        with pytest.raises(calme.DataError, match="changes within subjects.*method="):
            fit_paper(data)
        fit = fit_paper(data, method="direct", se="bootstrap", n_boot=5)
        np.testing.assert_allclose(fit.distortions()["y"], [1.25, 0.75], atol=0.03)


def test_missing_values_are_dropped_and_counted(data):
    holed = data.assign(
        y=data["y"].mask(data["id"] == 1), w=data["w"].mask(data.index == 50)
    )
    fit, lost = fit_paper(holed), (data["id"] == 1).sum() + 1
    assert (fit.nobs, fit.ngroups) == (len(data) - lost, data["id"].nunique() - 1)
    assert f"{lost} dropped" in str(fit.summary())
    assert fit.resid.index.equals(holed.dropna().index)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x + vist + (1 | id) | u", {}, "no column 'vist'. Did you mean 'visit'"),
        ("y ~ x + (1 | id) |", {}, "Nothing follows"),
        ("y ~ center(x) + (1 | id) | u", {}, "'center.x.' has mean zero.*undistorted="),
        ("y ~ bs(x, df=4) + (1 | id) | u", {}, "basis of a distorted variable"),
        (FORMULA, {"u": 3.0}, "confounder 'u' is constant"),
        (FORMULA, {"w": lambda d: 2 * d["x"]}, "'w' is determined by 'x'"),
        (
            FORMULA,
            {"x": lambda d: d["x"].mask(d.index == 5, np.inf)},
            "'x' is infinite in row 5",
        ),
        (FORMULA, {"id": lambda d: d["id"] % 2}, "Too few subjects"),
        (FORMULA, {"id": lambda d: d["id"] % 8}, "Too few subjects to adjust"),
        (FORMULA, {"id": lambda d: d.index}, "one row per subject"),
        (FORMULA, {"id": lambda d: d.index // 2}, "more rows than its effects"),
        ("y ~ x + (1 | id/visit) | u", {}, "nested or crossed"),
        ("y ~ x + (1 | id) + (1 | visit) | u", {}, "nested or crossed"),
        ("y ~ x + u + (1 | id) | u", {}, "u is also a predictor"),
        ("y ~ x | u", {}, "needs a random part"),
    ],
)
def test_bad_input_names_its_cause(data, formula, change, message):
    with pytest.raises(calme.CalmeError, match=message):
        calme.lme(formula, data.assign(**change), method="bins", se="sandwich")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 1}, "no adjustment"),
        ({"bins": [3, 4, 5]}, "Widen the outer edges"),
        ({"bins": [6, 4, 2]}, "increasing"),
        ({"bins": "many"}, "bins= must be a whole number"),
        ({"method": "direct", "bins": 5}, "bins= does not apply to method='direct'"),
        ({"method": "direct"}, "se='sandwich' does not apply"),
        ({"se": "model"}, "se='model' does not apply with a confounder"),
        ({"se": "bootstrap", "n_boot": 0}, "gives no standard errors"),
        ({"rescale": "coefs"}, "rescale= must be"),
        ({"bandwidth": 1}, "bandwidth= does not apply to calme.lme"),
        ({"undistorted": "visit"}, "not a variable of the model"),
        ({"reml": "no"}, "True or False"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        fit_paper(data, **options)


def test_a_mean_near_zero_warns(data):
    shifted = data.assign(x=data["x"] - data["x"].mean() + 0.05)
    with pytest.warns(calme.CalmeWarning) as caught:
        fit = fit_paper(shifted)
    assert "within three standard errors of zero" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert str(caught[0].message) in fit.notes
