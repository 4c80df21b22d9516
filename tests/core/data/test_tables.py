"""Tables as users bring them. Each test runs on every model."""

import pickle
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pytest

import calme

# The Cox model's times are the linear models' response, which has no constant ratio.
# Three bins keep the fits quick, and may be too wide.
pytestmark = pytest.mark.filterwarnings(
    "ignore:(Hazards are not prop|The bins are too)"
)

COLUMNS = ["y", "x", "age", "arm", "u", "t", "id", "end"]


@dataclass(frozen=True)
class Model:
    """A formula and options, in which ``{x}`` stands for the column or term x."""

    name: str
    formula: str
    options: dict

    def fit(self, data, **terms):
        def double(values):  # the caller's own function
            return 2 * values

        terms = (
            {name: name for name in COLUMNS} | {"slope": terms.get("t", "t")} | terms
        )

        def fill(value):
            if isinstance(value, list):
                return [fill(each) for each in value]
            return value.format(**terms) if isinstance(value, str) else value

        options = {name: fill(value) for name, value in self.options.items()}
        return getattr(calme, self.name)(fill(self.formula), data, **options)


ADJUSTED = "{y} ~ {x} + {age} + {arm} | {u}"
MODELS = [
    Model("lm", ADJUSTED, {"undistorted": "{age}", "bins": 3}),
    Model("glm", ADJUSTED, {"undistorted": "{age}"}),
    Model("cox", "Surv({y}, {end} > 8) ~ {x} + {age} + {arm} | {u}", {}),
    Model(
        "lme",
        ADJUSTED,
        {
            "random": "~ {slope} | {id}",
            "undistorted": ["{age}", "{slope}"],
            "bins": 3,
            "n_boot": 8,
        },
    ),
    Model(
        "vcm",
        ADJUSTED,
        {"time": "{t}", "group": "{id}", "undistorted": "{age}", "n_boot": 8},
    ),
    Model(
        "joint_glm", "{end} ~ {age} + {arm}", {"longitudinal": "{x} ~ {slope} | {id}"}
    ),
    Model(
        "gplmm",
        "{y} ~ me({x}) + {age} + {arm} + s({t})",
        {"random": "~ {slope} | {id}"},
    ),
]


def visits(subjects=100, times=6):
    """Every value is exact in float32, so that no type changes it."""
    rng = np.random.default_rng(0)

    def each_subject(values):
        return np.repeat(values, times)

    t = np.tile(np.arange(1, times + 1), subjects)
    level, trend = (
        each_subject(rng.normal(m, s, subjects)) for m, s in [(9, 2), (0, 0.5)]
    )
    age = each_subject(rng.integers(20, 70, subjects))
    treated = each_subject(np.arange(subjects) % 2)
    u = each_subject(rng.uniform(2, 4, subjects))
    true_x = level + trend * (t - 3)
    own = each_subject(rng.normal(size=subjects))
    own = own + each_subject(rng.normal(0, 0.3, subjects)) * t
    y = 5 + true_x + 0.1 * age + treated + own + rng.normal(size=len(t))
    measured = {
        "y": y * (u + 6) / 9,
        "x": (true_x + rng.normal(0, 0.5, len(t))) * (u + 12) / 15,
        "u": u,
        "end": level + trend + each_subject(rng.normal(size=subjects)),
    }
    return (
        pd.DataFrame(measured)
        .astype("float32")
        .astype(float)
        .assign(
            age=age,
            arm=np.where(treated, "treated", "control"),
            t=t,
            id=each_subject(np.arange(subjects)),
        )
    )


DATA = visits()


@pytest.fixture(scope="module", params=MODELS, ids=lambda model: model.name)
def model(request):
    return request.param


@pytest.fixture(scope="module")
def clean(model):
    return model.fit(DATA)


def assert_same(fit, expected):
    """The estimates and their SEs, seeded bootstrap ones included."""
    # In SEs, as a coefficient near zero has no relative precision.
    shifts = (np.asarray(fit.params) - expected.params) / expected.bse
    np.testing.assert_allclose(shifts, 0, atol=1e-5)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-5)


def test_missing_values_that_empty_whole_subjects(model):
    gone = DATA["id"].isin([0, 41, 99])
    fit, expected = (
        model.fit(DATA.assign(x=DATA["x"].mask(gone))),
        model.fit(DATA[~gone]),
    )
    assert_same(fit, expected)
    assert fit.nobs == expected.nobs
    assert any(note.startswith("Dropped") for note in fit.notes)


def test_unused_columns_do_not_matter_and_the_table_is_not_changed(model, clean):
    data = DATA.assign(
        empty=np.nan, note=["<0.1", "2", None] * 200, seen=pd.Timestamp("2020-01-31")
    )
    before = data.copy()
    fit = model.fit(data)
    assert_same(fit, clean)
    assert fit.notes == clean.notes
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("index", ["shuffled", "duplicate", "levels"])
def test_any_index(model, clean, index):
    order = np.random.default_rng(1).permutation(len(DATA))
    data = pd.concat([DATA.iloc[order], DATA[:1].assign(x=np.nan, id=1000)])
    if index != "shuffled":
        data = data.set_index(["id", "t"] if index == "levels" else "arm", drop=False)
    fit = model.fit(data)
    assert_same(fit, clean)
    predicted = fit.predict(data)
    assert predicted.index.equals(data.index)
    np.testing.assert_allclose(predicted[:-1], clean.predict(DATA).iloc[order], 1e-6)
    if model.name != "joint_glm":  # which has a fitted value for each subject
        assert fit.resid.index.equals(data.index[:-1])
        np.testing.assert_allclose(fit.resid, clean.resid.iloc[order], atol=1e-5)


IDS = {
    "text": lambda ids: ids.map("patient {}".format),
    "leading zeros": lambda ids: ids.map(lambda k: "0" * (k % 2) + str(k // 2)),
    "categorical": lambda ids: pd.Categorical(ids, categories=range(200, -1, -1)),
    "float": lambda ids: ids / 8,
    "large": lambda ids: ids + 2**62,
    "unsigned": lambda ids: ids.astype("uint64") + np.uint64(2**63),
}


@pytest.mark.parametrize("kind", IDS)
def test_any_ids(model, clean, kind):
    data = DATA.assign(id=IDS[kind](DATA["id"]))
    fit = model.fit(data)
    assert_same(fit, clean)
    np.testing.assert_allclose(fit.predict(data[:12]), clean.predict(DATA[:12]), 1e-6)
    if hasattr(fit, "random_effects"):
        effects = fit.random_effects.loc[data["id"].drop_duplicates().tolist()]
        np.testing.assert_allclose(effects, clean.random_effects, atol=1e-5)


def with_gaps(data):
    """Three more subjects, none of whom has a complete row."""
    extra = data[:18].assign(id=data["id"][:18] + 1000)
    gaps = {
        name: extra[name].mask(extra["id"] == 1000 + k)
        for k, name in enumerate(["x", "age", "arm"])
    }
    return pd.concat([data, extra.assign(**gaps)], ignore_index=True)


def with_nan(table):
    """Half of the missing numbers as NaN, and half as null."""
    x = pl.col("x")
    return table.with_columns(
        pl.when(pl.col("t") > 3).then(x.fill_null(np.nan)).otherwise(x)
    )


TABLES = {
    "nullable": lambda d: with_gaps(d).convert_dtypes(),
    "arrow-backed": lambda d: with_gaps(d).convert_dtypes(dtype_backend="pyarrow"),
    "arrow-backed with NaN": lambda d: with_nan(pl.from_pandas(with_gaps(d))).to_pandas(
        use_pyarrow_extension_array=True
    ),
    "object": lambda d: with_gaps(d).astype(object),
    "text": lambda d: d.astype(str),
    "small": lambda d: d.astype(
        dict.fromkeys(["age", "t", "id"], "int8")
        | dict.fromkeys(["x", "y", "u", "end"], "float32")
    ),
    "boolean": lambda d: d.assign(arm=d["arm"] == "treated"),
    "unused categories": lambda d: d.assign(
        arm=pd.Categorical(d["arm"], ["absent", "control", "gone", "treated"])
    ),
    "dict": lambda d: d.to_dict("list"),
    "polars": lambda d: with_nan(pl.from_pandas(with_gaps(d))),
    "polars enum": lambda d: pl.from_pandas(with_gaps(d)).cast(
        {"arm": pl.Enum(["absent", "control", "treated"]), "age": pl.Int8}
    ),
    "arrow": lambda d: with_nan(
        pl.from_pandas(with_gaps(d).astype({"arm": "category"}))
    ).to_arrow(),
}


@pytest.mark.parametrize("kind", TABLES)
def test_any_table_and_column_types(model, clean, kind):
    data = TABLES[kind](DATA)
    fit = model.fit(data)
    assert_same(fit, clean)
    np.testing.assert_allclose(
        fit.predict(data)[: len(DATA)], clean.predict(DATA), 1e-6, 1e-6
    )


def test_an_empty_cell_loses_its_column_and_cannot_be_predicted(model):
    site = np.where(DATA["id"] % 4 == 0, "north", "south")  # no one treated is north
    data = DATA.assign(site=site)
    with pytest.warns(calme.CalmeWarning, match="'arm = treated, site = north'"):
        fit = model.fit(data, arm="arm * site")
    additive = model.fit(data, arm="arm + site")
    np.testing.assert_allclose(fit.params, additive.params, rtol=1e-6)
    north = data.assign(site="north")
    predicted, expected = fit.predict(north), additive.predict(north)
    np.testing.assert_allclose(predicted, expected.mask(data.arm == "treated"), 1e-6)


@pytest.mark.parametrize(
    "names",
    [
        [
            "ca.abs",
            "ca.diet",
            "âge",
            "study arm",
            "BMI (kg/m²)",
            "day #",
            "Patient ID",
            "%",
        ],
        ["C", "s", "me", "Intercept", "I", "log", "np", "class"],
        ["me", "Intercept", "s", "C", "n", "term", "lower", "at"],
    ],
    ids=["odd", "functions", "reserved"],
)
def test_any_names(model, clean, names):
    renamed = dict(zip(COLUMNS, names, strict=True))
    data = DATA.rename(columns=renamed)
    plain = {old: new.replace(".", "").isalpha() for old, new in renamed.items()}
    fit = model.fit(
        data, **{o: n if plain[o] else f"`{n}`" for o, n in renamed.items()}
    )
    assert_same(fit, clean)
    np.testing.assert_allclose(fit.predict(data), clean.predict(DATA), 1e-6)
    assert max(map(len, fit.summary().as_text().splitlines())) <= 88


def test_stray_text_is_quoted_with_its_row(model):
    data = DATA.astype({"x": object}).set_axis(DATA.index + 100)
    data.loc[107, "x"] = "<0.1"
    with pytest.raises(calme.DataError, match="row 107 has the text '<0.1'"):
        model.fit(data)


def test_a_date_is_not_a_number(model):
    with pytest.raises(calme.DataError, match="'age' holds dates.*dt.days"):
        model.fit(DATA.assign(age=pd.to_datetime(DATA["age"], unit="D")))


def test_prediction_refuses_an_unseen_level(clean):
    with pytest.raises(calme.DataError, match="'other' in row 0"):
        clean.predict(DATA[:6].assign(arm="other"))


def test_prediction_for_an_unseen_subject(clean):
    known = DATA[:6]
    options = {"level": "population"} if hasattr(clean, "random_effects") else {}
    predicted = clean.predict(known.assign(id=-1))
    assert predicted.notna().all()
    np.testing.assert_allclose(predicted, clean.predict(known, **options))


@pytest.mark.parametrize("column", ["age", "arm"])
def test_prediction_leaves_nan_in_place(clean, column):
    new = DATA[:18]
    gap = new["id"] == 1
    predicted = clean.predict(new.assign(**{column: new[column].mask(gap)}))
    pd.testing.assert_series_equal(predicted, clean.predict(new).mask(gap))
    assert clean.predict(new.assign(**{column: None})).isna().all()
    assert clean.predict(new[:0]).empty


@pytest.mark.parametrize("call", ["scale({})", "double({})", "I({0} - {0}.mean())"])
def test_prediction_replays_transforms_in_both_parts(model, call):
    fit = model.fit(DATA, age=call.format("age"), slope=call.format("t"))
    few = DATA[DATA["id"] == 5] if model.name in ("joint_glm", "gplmm") else DATA[30:33]
    np.testing.assert_allclose(fit.predict(few), fit.predict(DATA)[few.index])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_very_large_and_small_units(model, clean, unit):
    data = DATA.assign(x=DATA["x"] * unit, age=DATA["age"] / unit, u=DATA["u"] * unit)
    fit = model.fit(data)
    np.testing.assert_allclose(fit.params / fit.bse, clean.params / clean.bse, 1e-4)
    np.testing.assert_allclose(fit.predict(data), clean.predict(DATA), 1e-5)
    assert max(map(len, fit.summary().as_text().splitlines())) <= 88


def test_pickled_fits_work_in_another_process():
    fits = [model.fit(DATA, age="double(scale(age))") for model in MODELS]
    program = (
        "import pickle, sys; fits, new = pickle.load(sys.stdin.buffer); "
        "used = [(fit.predict(new), fit.summary().as_text()) for fit in fits]; "
        "pickle.dump(used, sys.stdout.buffer)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program],
        input=pickle.dumps((fits, DATA[:12])),
        capture_output=True,
        check=True,
    )
    for fit, (predicted, summary) in zip(fits, pickle.loads(done.stdout), strict=True):
        pd.testing.assert_series_equal(predicted, fit.predict(DATA[:12]))
        assert summary == fit.summary().as_text()


def test_a_file_gives_the_same_fit_and_its_own_row_numbers(model, clean, tmp_path):
    path = tmp_path / "visits.csv"
    DATA.to_csv(path, index=False, sep=";", decimal=",")
    assert_same(model.fit(path), clean)
    DATA.assign(x=DATA["x"].mask(DATA.index == 7, np.inf)).to_csv(path, index=False)
    with pytest.raises(calme.DataError, match="row 9 of 'visits.csv'"):
        model.fit(path)


def test_every_output_keeps_names_as_text(model):
    name = "<i>_$"
    fit = model.fit(DATA.rename(columns={"age": name}), age=f"`{name}`")
    for summary in (fit.summary(), calme.compare({name: fit, "b": fit.unadjusted})):
        assert name in summary.as_text()
        assert (
            "<i>" not in summary.as_html() + summary.as_markdown() + summary.as_latex()
        )


def test_a_fit_does_not_follow_later_changes_to_the_table(model):
    arrays = {name: DATA[name].to_numpy(copy=True) for name in DATA}
    data = pd.DataFrame(arrays, copy=False)
    fit, expected = model.fit(data), model.fit(DATA)
    for name in ("y", "x", "u", "end", "age", "t", "id"):
        arrays[name][:] = arrays[name][::-1] + 1
    data.index.name = "renamed"
    assert data["y"].iloc[0] != DATA["y"].iloc[0]
    pd.testing.assert_series_equal(fit.resid, expected.resid)
    assert fit.unadjusted.summary().as_text() == expected.unadjusted.summary().as_text()
    if hasattr(fit, "adjusted_data"):
        pd.testing.assert_frame_equal(fit.adjusted_data(), expected.adjusted_data())


def test_one_row_may_be_a_dict_a_series_or_a_record(clean):
    row = DATA.iloc[7]
    expected = clean.predict(DATA[7:8]).to_numpy()
    for new in (row.to_dict(), row, [row.to_dict()]):
        np.testing.assert_allclose(clean.predict(new), expected)
