"""Variables that are recorded on one row of each subject."""

import numpy as np
import pandas as pd
import pytest

import calme

FORMULA = "y ~ x + w + (x | id) | u"

pytestmark = pytest.mark.filterwarnings("ignore:(The bins give|On its own)")


@pytest.fixture(scope="module")
def data():
    return calme.simulate.mixed(60, seed=1)


def fitted(data, formula=FORMULA):
    return calme.lme(formula, data, undistorted="w", se="sandwich")


def once(data, name, keep="first", blank=np.nan):
    return data.assign(
        **{name: data[name].mask(data.duplicated("id", keep=keep), blank)}
    )


@pytest.mark.parametrize("keep", ["first", "last"])
def test_such_a_confounder_holds_at_all_visits(data, keep):
    sparse = once(data, "u", keep).set_axis([0] * len(data))
    before = sparse.copy()
    fit = fitted(sparse)
    pd.testing.assert_series_equal(fit.params, fitted(data).params)
    assert any("'u' is recorded on one row" in note for note in fit.notes)
    pd.testing.assert_frame_equal(sparse, before)


def test_so_does_a_label_with_blanks_below_it(data):
    labelled = data.assign(u=np.where(data["u"] > 4, "high", "low"))
    fit = fitted(once(labelled, "u", blank=""))
    pd.testing.assert_series_equal(fit.params, fitted(labelled).params)


def test_a_subject_without_the_value_is_dropped(data):
    sparse = once(data, "u")
    fit = fitted(sparse.assign(u=sparse["u"].mask(sparse["id"] == 1)))
    assert fit.nobs == (data["id"] != 1).sum()


def test_a_value_that_is_merely_missing_at_some_visits_is_not_carried(data):
    fit = fitted(data.assign(u=data["u"].mask(data["visit"] == 3)))
    assert fit.nobs == (data["visit"] != 3).sum()


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("name", ["w", "y"])
def test_any_other_such_variable_is_named(data, name):
    with pytest.raises(calme.DataError, match=f"'{name}' is recorded on one row"):
        fitted(once(data, name))
