"""`joint_glm`: the tables and options that it takes, and those that it refuses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme


@pytest.fixture
def data():
    table = calme.simulate.joint(300, missing=0, seed=2)[["id", "time", "w", "y"]]
    return table.assign(age=40.0 + table["id"] * 37 % 23)


def fit(data, formula="y ~ age", longitudinal="w ~ time | id", **options):
    options.setdefault("family", "binomial")
    return calme.joint_glm(formula, data, longitudinal=longitudinal, **options)


def split(data):
    return data[["id", "y", "age"]].drop_duplicates(), data[["id", "time", "w"]]


def shuffle(table):
    return table.sample(frac=1, random_state=0)


def test_two_tables_give_the_fit_of_one_whatever_their_order_and_id_types(data):
    data = data.drop(index=data.index[::7])
    subjects, visits = map(shuffle, split(data))
    one = fit(data, "y ~ scale(age)")
    two = fit(subjects.astype({"id": str}), "y ~ scale(age)", long_data=visits)
    pd.testing.assert_frame_equal(two.tidy(), one.tidy())
    assert two.summary().as_text() == one.summary().as_text()
    assert two.fittedvalues.index.equals(subjects.index)
    assert_allclose(two.fittedvalues, one.fittedvalues[subjects.index])


@pytest.mark.parametrize("method", ["calibration", "conditional"])
def test_replicates_depend_on_the_data_alone_even_with_tied_trajectories(data, method):
    twins = data.assign(id=data["id"] + 1000, age=data["age"][::-1].to_numpy())
    data = pd.concat([data, twins])
    options = {"se": "bootstrap", "n_boot": 4, "method": method, "family": "gaussian"}
    renamed = data.assign(id=(5000 - data["id"]).astype(str))
    subjects, visits = map(shuffle, split(renamed))
    expected = fit(data, **options).replicates
    assert_allclose(fit(shuffle(renamed), **options).replicates, expected, rtol=1e-6)
    assert_allclose(
        fit(subjects, long_data=visits, **options).replicates, expected, 1e-6
    )


def test_a_name_may_mean_one_thing_in_each_table(data):
    subjects, visits = split(data)
    visits = visits.rename(columns={"time": "age"})
    found = fit(subjects, longitudinal="w ~ age | id", long_data=visits)
    assert_allclose(found.params, fit(data).params)


def test_a_dot_leaves_out_the_longitudinal_columns(data):
    assert_allclose(fit(data, "y ~ .").params, fit(data).params)


def test_the_callers_tables_are_not_changed(data):
    before = data.copy()
    fit(data).predict(data)
    pd.testing.assert_frame_equal(data, before)


def test_dropped_subjects_are_counted_by_cause(data):
    subjects, visits = (table.copy() for table in split(data))
    subjects.loc[subjects["id"] == 8, "age"] = np.nan
    visits.loc[visits["id"] == 7, "time"] = 1.0
    visits = visits[
        (visits["id"] > 2) & ~(visits.duplicated("id") & (visits["id"] == 6))
    ]
    found = fit(subjects[~subjects["id"].isin([3, 4, 5])], long_data=visits)
    text = " ".join(found.summary().as_text().split())
    assert "292 subjects (id) used, 8 dropped; 1,460 visits used, 26 dropped" in text
    assert (
        "Dropped 2 subjects in data with no visits in long_data ('1' and '2')" in text
    )
    assert "Dropped 3 subjects in long_data with no row in data" in text
    assert "Dropped 2 subjects with too few visits" in text
    assert "(age: 1), and with them 1 whole subject" in text
    assert_allclose(found.params, fit(data[data["id"] > 8]).params)


def test_min_visits(data):
    short = data[(data["id"] > 20) | (data.groupby("id").cumcount() % 4 == 0)]
    assert fit(short).ngroups == 300
    assert_allclose(fit(short, min_visits=3).params, fit(data[data["id"] > 20]).params)


def test_dropping_many_subjects_is_a_warning(data):
    short = data[(data["id"] > 100) | ~data.duplicated("id")]
    with pytest.warns(calme.CalmeWarning, match="Dropped 100 subjects with too few"):
        fit(short, family="gaussian")


def test_missing_values_drop_their_rows(data):
    data.loc[::11, "w"] = data.loc[5::50, "age"] = np.nan
    assert_allclose(fit(data).params, fit(data.dropna()).params)
    assert fit(data).fittedvalues.index.equals(data.dropna().index)


@pytest.mark.parametrize("keep", ["first", "last"])
def test_an_endpoint_and_a_covariate_on_one_row_of_each_subject(data, keep):
    sparse = data.assign(
        y=data["y"].mask(data.duplicated("id", keep=keep)),
        age=data["age"].mask(data.duplicated("id")),
    )
    before, found = sparse.copy(), fit(sparse)
    assert_allclose(found.params, fit(data).params)
    assert sum("is recorded on one row" in note for note in found.notes) == 2
    assert_allclose(found.predict(sparse).dropna(), found.fittedvalues[::5])
    pd.testing.assert_frame_equal(sparse, before)


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda y: y.astype(bool), "True"),
        (lambda y: y.map({0: "alive", 1: "dead"}), "dead"),
        (lambda y: pd.Categorical.from_codes(y, ["well", "ill"]), "ill"),
    ],
)
def test_a_binary_endpoint_in_any_form(data, recode, event):
    found = fit(data.assign(y=recode(data["y"])))
    assert_allclose(found.params, fit(data).params)
    assert f"The event is y = {event}." in found.notes


def test_statsmodels_families(data):
    from statsmodels.genmod import families

    assert_allclose(fit(data, family=families.Binomial()).params, fit(data).params)
    with pytest.raises(calme.CalmeError, match="probit link.*canonical one, logit"):
        fit(data, family=families.Binomial(families.links.Probit()))


@pytest.mark.parametrize(("column", "role"), [("y", "endpoint"), ("age", "covariate")])
@pytest.mark.parametrize("two_tables", [False, True])
def test_a_value_that_varies_within_a_subject(data, column, role, two_tables):
    row = data.index[data["id"] == 17][2]
    data.loc[row, column] = 1 - data.loc[row, column]
    table, visits = split(data) if two_tables else (data, None)
    with pytest.raises(calme.DataError, match=f"{role} '{column}' varies .* id 17\\."):
        fit(table, long_data=visits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"longitudinal": None}, "needs longitudinal="),
        ({"longitudinal": "w ~ time"}, "as in 'w ~ time \\| id'"),
        ({"longitudinal": "~ time | id"}, "must name the marker"),
        ({"longitudinal": "w ~ time + (time | id)"}, "must name the marker"),
        ({"longitudinal": "w ~ tim | id"}, "no column 'tim'"),
        ({"longitudinal": "w ~ log(w) | id"}, "marker 'w' is also a predictor"),
        ({"longitudinal": "w ~ time + age | id"}, "must vary within subjects"),
        ({"longitudinal": "age ~ time | id", "formula": "y ~ 1"}, "lies exactly"),
        ({"longitudinal": "w ~ poly(time, 4) | id"}, "cannot be estimated"),
        ({"formula": "y ~ age | id"}, "takes no confounder"),
        ({"formula": "y ~ w"}, "covariate 'w' varies"),
        ({"formula": "y ~ age + I(2 * age)"}, "collinear"),
        ({"formula": "y ~ C(id)"}, "Too few subjects"),
        ({"formula": "age ~ 1"}, "must be 0 or 1"),
        ({"min_visits": 6}, "too few visits"),
        ({"min_visits": 0}, "min_visits="),
        ({"method": "refined", "family": "poisson"}, "'binomial' only"),
        ({"method": "condtional"}, "Did you mean 'conditional'"),
        ({"method": "mixture", "family": "gaussian"}, "'binomial' only"),
        ({"formula": "cbind(y, 1 - y) ~ age"}, "one endpoint for each subject"),
        ({"formula": "Surv(age, y) ~ 1"}, "calme.joint_cox"),
        ({"longitudinal": []}, "longitudinal="),
        ({"se": "model", "method": "conditional"}, "se='model' does not apply"),
        ({"se": "bootstrap", "n_boot": 1}, "n_boot=1"),
        ({"bins": 3}, "bins= does not apply"),
    ],
)
def test_a_model_that_cannot_be_fitted(data, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        fit(data, **options)


def test_an_endpoint_computed_from_the_features(data):
    data["y"] = data["id"].map(fit(data).features["w[time]"])
    with pytest.raises(calme.DataError, match="exact function"):
        fit(data, family="gaussian")


def test_tables_that_cannot_be_joined(data):
    subjects, visits = split(data)
    with pytest.raises(calme.FormulaError, match="data has no such column"):
        fit(subjects.rename(columns={"id": "patient"}), long_data=visits)
    with pytest.raises(calme.DataError, match="No subject .* both tables.*'0001'"):
        fit(subjects.assign(id=subjects["id"].map("{:04}".format)), long_data=visits)
    mixed = visits.astype({"id": object})
    mixed.loc[0, "id"] = "1"
    with pytest.raises(calme.DataError, match="ids '1' and 1"):
        fit(subjects, long_data=mixed)


@pytest.mark.parametrize("terms", ["1", "t"])
def test_readings_at_one_time_are_not_taken_for_serial_correlation(terms):
    rng = np.random.default_rng(0)
    level, t = rng.normal(size=(500, 1)), np.repeat([0.0, 1.0, 2.0], 3)
    w = rng.normal(level + (terms == "t") * rng.normal(size=(500, 1)) * t)
    y = rng.normal(level).repeat(9)
    data = {
        "id": np.arange(500).repeat(9),
        "t": np.tile(t, 500),
        "w": w.ravel(),
        "y": y,
    }
    found = calme.joint_glm("y ~ 1", data, longitudinal=f"w ~ {terms} | id")
    assert "Neighbouring" not in found.summary().as_text()
