"""Tests of whole curves, intervals of predictions, and the warnings of `calme.vcm`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import calme
from calme._core.results.nested import anova
from validation.designs import vcm as designs


def vcm(data, formula="y ~ x | u", **options):
    return calme.vcm(formula, data, time="t", group="id", **options)


@pytest.fixture(scope="module")
def arms():
    return designs.arms(np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit(arms):
    return vcm(arms, "y ~ x + arm | u")


def test_anova_of_a_mean_at_four_times_is_hotellings_test():
    data = designs.latent(np.random.default_rng(0), 30, 4).assign(
        y=lambda d: d.e + 0.1 * d.t
    )
    changes = data.pivot(index="id", columns="t", values="y").diff(axis=1).iloc[:, 1:]
    t2 = 30 * changes.mean() @ np.linalg.solve(changes.cov(), changes.mean())
    found = vcm(data, "y ~ 1").anova("constant").loc["Intercept"]
    assert_allclose(
        found[["statistic", "df", "df_denominator"]], [t2 * 27 / (3 * 29), 3, 27]
    )


def test_anova_tells_a_zero_curve_from_a_constant_one_and_from_one_that_changes(fit):
    zero, constant = fit.anova(), fit.anova("constant")
    assert zero.columns.tolist() == ["statistic", "df", "df_denominator", "p_value"]
    assert zero["df"].to_dict() == {"x": 4, "arm": 8}
    assert constant["df"].to_dict() == {"Intercept": 3, "x": 3, "arm": 6}
    assert max(zero.loc["x", "p_value"], constant.loc["Intercept", "p_value"]) < 1e-3
    assert min(zero.loc["arm", "p_value"], constant.loc["x", "p_value"]) > 1e-3


def test_anova_does_not_depend_on_the_coding_or_the_smoother(arms):
    expected = vcm(arms, "y ~ x + arm").anova()
    for arm in ("C(arm, Sum)", "C(arm, Treatment('c'))"):
        assert_allclose(vcm(arms, f"y ~ x + {arm}").anova(), expected, rtol=0.1)
    local = vcm(arms, "y ~ x + arm", time_bandwidth=0.5, n_boot=400).anova()
    assert_allclose(local["statistic"], expected["statistic"], rtol=0.5)


def test_without_smoothing_a_mean_has_the_errors_of_least_squares_at_its_time():
    data = designs.latent(np.random.default_rng(0), 300, 4)
    data["y"] += 1e4 * np.sin(20 * data["t"]) * (1 + data["x"])
    new = pd.DataFrame({"t": 0.0, "x": [1.0, 3.0, 6.0]})
    fit = vcm(data, "y ~ x")
    first = smf.ols("y ~ x", data[data["t"] == 0]).fit(cov_type="HC2")
    expected = first.get_prediction(new)
    means = fit.predict(new, interval="confidence")
    assert_allclose(means["estimate"], expected.predicted_mean, atol=1e-3)
    assert_allclose(means["std_error"], expected.se_mean, rtol=1e-3)


def test_at_x_zero_the_interval_of_the_mean_is_that_of_the_intercept():
    fit = vcm(designs.cohort(np.random.default_rng(0)))
    new = pd.DataFrame({"t": [0.3, np.nan, 1], "x": 0.0}, index=list("abc"))
    found = fit.predict(new, adjusted=True, interval="confidence", alpha=0.1)
    expected = fit.curves([0.3, 1], alpha=0.1).iloc[:2][found.columns]
    assert_allclose(found.loc[["a", "c"]], expected, rtol=5e-3)
    assert found.loc["b"].isna().all()
    assert (
        fit.predict(new[1:2], adjusted=True, interval="prediction")
        .isna()
        .all(axis=None)
    )


def test_prediction_intervals_follow_a_variance_that_grows():
    rng = np.random.default_rng(0)
    old, new = (designs.latent(rng, n) for n in (500, 2000))
    for table in (old, new):
        table["y"] += 3 * table["t"] * table["e"]
    fit = vcm(designs.distorted(rng, old))
    limits = fit.predict(new, adjusted=True, interval="prediction", alpha=0.2)
    covered = new["y"].between(limits["conf_low"], limits["conf_high"])
    assert_allclose(covered.groupby(new["t"]).mean(), 0.8, atol=0.07)
    own = fit.predict(adjusted=True, interval="confidence")
    assert_allclose(own["estimate"], fit.predict(adjusted=True))


def test_the_curves_of_a_logged_response_are_ratios(arms):
    fit = vcm(arms.assign(y=np.exp(arms["y"])), "log(y) ~ arm")
    columns = ["estimate", "conf_low", "conf_high", "band_low", "band_high"]
    assert_allclose(fit.tidy(exponentiate=True)[columns], np.exp(fit.tidy()[columns]))


def test_update_refits(fit, arms):
    smaller = fit.update(". ~ . - arm", se="none")
    assert_allclose(smaller.params, vcm(arms).params)
    assert (
        "local lines" in fit.update(time_bandwidth=0.5, se="none").summary().as_text()
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.aic, r"no likelihood.*\.anova\(\)"),
        (lambda f: anova(f.update(". ~ . - arm"), f), r"\.anova\(\)"),
        (lambda f: f.tidy(exponentiate=True), "are differences"),
        (lambda f: f.marginal_means("arm"), r"\.predict\(new"),
        (lambda f: f.contrasts("arm"), r"\.curves\(at=\)"),
        (lambda f: f.influence(), r"\.update\(data=\)"),
        (lambda f: f.anova("linear"), "null= must be 'zero' or 'constant'"),
        (lambda f: f.update(se="none").anova(), "se='sandwich'"),
        (lambda f: f.predict(interval="confidence"), "Add adjusted=True"),
        (lambda f: f.predict(adjusted=True, interval="band"), "interval= must be"),
        (
            lambda f: f.update(time_bandwidth=0.5, n_boot=5).predict(
                adjusted=True, interval="confidence"
            ),
            "Use smoother='spline'",
        ),
    ],
)
def test_what_a_fit_cannot_give_says_what_to_use(fit, ask, message):
    with pytest.raises(calme.CalmeError, match=message):
        ask(fit)


@pytest.mark.parametrize("method", ["local", "direct"])
def test_a_confounder_that_drifts_is_a_warning(method):
    data = designs.changing_confounder(np.random.default_rng(0), drift=1)
    with pytest.warns(calme.CalmeWarning, match="'u' drifts with 't'.*given='t'"):
        vcm(data, method=method)


def test_dropout_after_a_low_response_is_a_warning():
    data = designs.dropout(np.random.default_rng(0), on_errors=True)
    with pytest.warns(calme.CalmeWarning, match="leave after a low 'y'.*calme.lme"):
        vcm(data)
    with pytest.warns(calme.CalmeWarning, match="leave after a high 'y'"):
        vcm(data.assign(y=-data["y"]), "y ~ x")


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
@pytest.mark.parametrize("design", [designs.dropout, designs.changing_confounder])
def test_chance_dropout_and_a_confounder_that_only_wavers_are_seldom_warned_of(design):
    rng = np.random.default_rng(0)
    assert sum(bool(vcm(design(rng)).notes) for _ in range(10)) <= 2


@pytest.mark.parametrize("method", ["local", "direct"])
@pytest.mark.parametrize(
    ("terms", "function"),
    [("x + I(x^2)", np.square), ("log(x)", np.log), ("sqrt(x)", np.sqrt)],
)
def test_powers_and_logs_of_a_distorted_variable_are_restored(terms, function, method):
    data = designs.transformed(np.random.default_rng(0), function, 3000)
    fit = vcm(data, f"y ~ {terms} | u", method=method)
    times = fit.params.index.to_numpy()
    errors = fit.params.iloc[:, [0, -1]] - np.transpose(
        [designs.intercept(times), designs.wave(times)]
    )
    assert (errors.abs() < 4.5 * fit.bse.iloc[:, [0, -1]]).all(axis=None)
    assert fit.bse.iloc[:, -1].max() < 0.08


def test_what_a_method_cannot_restore_is_a_warning():
    data = designs.cohort(np.random.default_rng(0))
    with pytest.warns(calme.CalmeWarning, match=r"cannot undo.*exp\(x\).*calme.lme"):
        vcm(data.assign(x=data["x"] / 5), "y ~ exp(x) | u")
    with pytest.warns(calme.CalmeWarning, match="shifts 'log.y.'.*Use method='local'"):
        vcm(data.assign(y=data["y"] + 5), "log(y) ~ x | u", method="direct")


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
def test_irregular_times_merge_into_larger_groups_for_more_coefficients():
    data = designs.arms(np.random.default_rng(0), 200, own_times=True)
    fewest = [
        vcm(data, formula, se="none", **options).time_groups["subjects"].min()
        for formula, options in [
            ("y ~ x", {}),
            ("y ~ x + arm", {}),
            ("y ~ x + arm", {"min_subjects": 20}),
            ("y ~ x + arm", {"smoother": "local"}),
        ]
    ]
    assert fewest == [20, 40, 20, 20]


def test_a_confounder_on_one_row_per_subject_holds_for_all_its_rows():
    once = vcm(designs.confounder_at_baseline(np.random.default_rng(0)))
    assert_allclose(once.params, vcm(designs.cohort(np.random.default_rng(0))).params)


@pytest.mark.stored_draws  # other draws may leave no window singular
def test_windows_widen_until_a_rare_level_can_be_estimated():
    data = designs.cohort(np.random.default_rng(0), 400)
    rank = data.groupby("t")["u"].rank()
    fit = vcm(data.assign(rare=rank % 80 == 40), "y ~ x + rare | u")
    assert not fit.notes
    assert (
        fit.bandwidth
        > 1.9 * vcm(data.assign(b=rank % 2 == 0), "y ~ x + b | u").bandwidth
    )
