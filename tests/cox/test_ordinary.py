"""`cox` without a correction, against R's survival and survey."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import calme
from tests.reference.outcomes import first_visits, intervals

TIED = "Surv(year, dead) ~ logbili + age"
GROUPED = TIED + " + cut(albumin, c(0, 3, 3.5, 9))"
CASES = {
    "efron": (GROUPED, {}),
    "breslow": (GROUPED, {"ties": "breslow"}),
    "strata": (TIED + " + strata(hepato)", {}),
    "offset": ("Surv(futime, status == 2) ~ age + offset(logbili)", {}),
    "entry": ("Surv(day, stop, died) ~ logbili + albumin + strata(female)", {}),
    "survey": (TIED, {"survey_weights": "w", "cluster": "centre", "strata": "block"}),
}


@pytest.fixture(scope="module")
def table():
    return first_visits()


@pytest.mark.parametrize("case", CASES)
def test_fits_agree_with_r(case, table, reference):
    (formula, options), theirs = CASES[case], reference("outcomes.json")["cox"][case]
    fit = calme.fit(formula, intervals() if case == "entry" else table, **options)
    assert_allclose((fit.params - theirs["params"]) / fit.bse, 0, atol=1e-5)
    assert_allclose(fit.bse, theirs["bse"], rtol=1e-5)
    if "llf" in theirs:
        assert_allclose([fit.llf, fit.aic], [theirs["llf"], theirs["aic"]], rtol=1e-8)
        assert_allclose(fit.resid[:3], theirs["resid"], atol=1e-5)
        assert_allclose(
            fit.proportional_hazards_test()["statistic"], theirs["zph"], rtol=1e-4
        )
    if "survival" in theirs:
        for new in (table[:3], None):
            survival = fit.predict(new, times=[2, 5, 10])[:3]
            assert_allclose(survival, theirs["survival"], atol=1e-6)


@pytest.mark.parametrize(
    "response",
    [
        "Surv(year, dead + 1)",
        "Surv(year, dead == 1)",
        "Surv(event=dead, time=year)",
        "Surv(year * 1e9, dead)",
        "Surv(-1 + 0 * year, year, dead)",
    ],
)
def test_spellings_and_units_of_the_response(table, response):
    fit = calme.cox(f"{response} ~ logbili + age", table[::-1])
    assert_allclose(fit.params, calme.cox(TIED, table).params)
    assert any("2 was read as the event" in n for n in fit.notes) == ("+ 1" in response)


def test_a_factor_is_coded_beside_the_baseline_with_or_without_an_intercept(table):
    fit = calme.cox("Surv(year, dead) ~ 0 + factor(trt)", table)
    assert list(fit.params.index) == ["factor(trt)[T.1]"]


def test_the_bootstrap_agrees_with_the_sandwich(table):
    fits = [calme.cox(TIED, table, se=se) for se in ("sandwich", "bootstrap")]
    assert_allclose(fits[1].bse / fits[0].bse, 1, atol=0.15)  # its own error is 3.5%


def test_predictions_keep_their_rows(table):
    fit = pickle.loads(pickle.dumps(calme.cox(TIED + " + strata(hepato)", table)))
    new = table[:3].assign(age=[50, np.nan, 60])
    survival = fit.predict(new, times=[0, 5])
    assert list(survival.columns) == [0, 5]
    assert list(survival[0].fillna(-1)) == [1, -1, 1]
    assert_allclose(
        fit.predict(new.drop(columns="hepato")), new[["logbili", "age"]] @ fit.params
    )
    with pytest.warns(calme.CalmeWarning, match="Follow-up ends at"):
        fit.predict(new, times=99)


def test_the_plot_has_a_curve_for_each_stratum_or_row(table):
    fit = calme.cox(TIED + " + strata(hepato)", table)
    assert sorted(line.get_label() for line in fit.plot().axes[0].lines) == [
        "hepato = 0",
        "hepato = 1",
    ]
    (line,) = fit.plot(new=table[:1]).axes[0].lines
    assert_allclose(
        line.get_ydata()[3], fit.predict(table[:1], times=line.get_xdata()[3]).iloc[0]
    )


def test_hazards_that_cross_are_a_warning():
    rng, arm = np.random.default_rng(0), np.arange(400) % 2
    data = {"t": rng.weibull(np.where(arm, 2.0, 0.7)), "e": np.ones(400), "arm": arm}
    with pytest.warns(calme.CalmeWarning, match="not proportional.*'arm'"):
        calme.cox("Surv(t, e) ~ arm", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(year, status) ~ age", "values '0', '1' and '2'.*status == 2"),
        ("Surv(year, factor(dead)) ~ age", "Say which value is the event"),
        ("Surv(year, 0 * dead) ~ age", "no events"),
        ("Surv(year - 2, dead) ~ age", "cannot be negative"),
        ("Surv(year, year, dead) ~ age", "is not after"),
        ("Surv(year) ~ age", r"must be Surv\(time, event\)"),
        ("year ~ age", "needs a time and a status"),
        ("Surv(year, dead) ~ 1", "needs a predictor"),
        ("Surv(year, dead) ~ age + dead", "also a predictor"),
        ("Surv(year, dead) ~ age + I(status == 1)", r"separation.*'I\(status == 1\)'"),
        ("Surv(year, dead) ~ age + female + strata(female)", "'female'.*within strata"),
        ("Surv(year, dead) ~ age + (1 | centre)", "cluster="),
    ],
)
def test_refusals(table, formula, message):
    with pytest.raises(calme.CalmeError, match=message):
        calme.cox(formula, table)
