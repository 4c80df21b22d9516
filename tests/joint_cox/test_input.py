"""What the layout of the data may not change, and the data that need a word."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme

METHODS = ["likelihood", "conditional", "naive"]


def notes(fit):
    return " ".join(fit.summary().as_text().split())


def two_tables(data):
    subjects = data[["id", "time", "dead", "trt"]].drop_duplicates()
    return subjects, data[["id", "years", "logbili"]]


@pytest.mark.parametrize("method", METHODS)
def test_units_and_row_order_change_nothing(joint, pbc, method):
    other = pbc.sample(frac=1, random_state=0).assign(
        time=pbc["futime"], years=pbc["day"], logbili=1e4 - 250 * pbc["logbili"]
    )
    before, after = (joint(data, method=method) for data in (pbc, other))
    assert_allclose(after.params * [1, -250], before.params, rtol=1e-4, atol=1e-6)
    assert_allclose(after.bse * [1, 250], before.bse, rtol=1e-4)
    if method == "likelihood":
        assert_allclose(
            after.predict(times=3652.5), before.predict(times=10), atol=1e-4
        )


def test_two_tables_are_one(joint, pbc, fitted):
    subjects, visits = two_tables(pbc)
    fit = joint(subjects[::-1], long_data=visits.astype({"id": str}))
    assert_allclose(fit.params, fitted.params, rtol=1e-6)


def test_an_endpoint_on_one_row_serves_the_subject(joint, pbc, fitted):
    once = pbc.assign(dead=pbc["dead"].where(pbc["day"] == 0))
    assert_allclose(joint(once).params, fitted.params, rtol=1e-6)


def test_readings_after_the_event_are_dropped_and_counted(joint, pbc, fitted):
    late = pbc.query("day == 0 and dead == 1").head(7)
    fit = joint(pd.concat([pbc, late.assign(years=late["time"] + 0.1, logbili=9)]))
    assert_allclose(fit.params, fitted.params, rtol=1e-6)
    assert "Dropped 7 readings of 'logbili' taken after the end" in notes(fit)


def test_subjects_with_one_reading_or_none_count(joint, pbc):
    subjects, visits = two_tables(pbc)
    fit = joint(subjects, long_data=visits.query("id > 3"))
    assert (fit.ngroups, fit.nevents) == (312, 140)
    assert "no reading of 'logbili' for 3 subjects" in notes(fit)
    assert "27 subjects are too few for a trajectory" in notes(fit)


def test_heavy_ties_warn(joint, pbc):
    with pytest.warns(calme.CalmeWarning, match="Ties are heavy.*toward zero"):
        joint(pbc.assign(time=np.ceil(pbc["time"])))


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
def test_follow_up_in_days_beside_visits_in_years_warns(joint, pbc):
    with pytest.warns(calme.CalmeWarning, match="must have the same units"):
        joint(pbc, "Surv(futime, dead) ~ trt")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"dead": 0}, {}, "no event"),
        ({"time": lambda d: d["time"] - 1}, {}, "negative"),
        ({"dead": lambda d: d["dead"] * (d["day"] > 0)}, {}, "'dead'.*subject"),
        ({"years": lambda d: d["day"]}, {}, "same units"),
        ({"trt": 1}, {}, "'trt'"),
        ({}, {"longitudinal": "logbili ~ 1 | id"}, "time='years'"),
        ({}, {"longitudinal": "logbili ~ years + age | id"}, "one numeric column"),
        ({}, {"formula": "Surv(years, time, dead) ~ trt"}, "no late entry"),
        ({}, {"formula": "Surv(time, status) ~ trt"}, "'status'"),
        ({}, {"formula": "dead ~ trt"}, "Surv"),
        ({}, {"method": "conditional", "se": "model"}, "no likelihood"),
    ],
)
def test_what_is_refused(joint, pbc, change, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        joint(pbc.assign(**change), **options)


def test_a_prediction_beyond_the_last_event_warns(fitted, pbc):
    with pytest.warns(calme.CalmeWarning, match="extrapolated"):
        fitted.predict(pbc.query("id == 2"), times=30)


@pytest.mark.parametrize(
    ("trajectory", "time"), [("1", "years"), ("years + I(years^2)", None)]
)
def test_other_trajectories_give_about_the_same_effect(
    joint, pbc, fitted, trajectory, time
):
    with pytest.warns(calme.CalmeWarning, match="bends") if time else np.errstate():
        fit = joint(pbc, longitudinal=f"logbili ~ {trajectory} | id", time=time)
    assert fit.params["logbili"] == pytest.approx(fitted.params["logbili"], abs=0.2)
    assert (fit.llf > fitted.llf) == (time is None)


def test_an_error_that_is_a_share_of_the_level_warns(joint, pbc):
    with pytest.warns(calme.CalmeWarning, match="changes with its level.*log"):
        joint(pbc, longitudinal="bili ~ years | id")
