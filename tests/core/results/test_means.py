import numpy as np
import pandas as pd
import pytest

import calme


def assert_is_emmeans(table, expected, skip=()):
    for name, values in expected.items():
        if name in skip:
            continue
        values = np.array(np.ravel(values), dtype=float)
        if name == "df":  # JSON has no infinity
            values = np.where(np.isnan(values) & table["estimable"], np.inf, values)
        tolerance = {"abs": 1e-4} if name == "p_value" else {"rel": 2e-4, "abs": 1e-5}
        assert table[name].to_numpy() == pytest.approx(
            values, nan_ok=True, **tolerance
        ), name


@pytest.fixture(scope="module")
def fit(few):
    return calme.lme("albumin ~ fate * period + sex + trt + log(age) + (1 | id)", few)


def test_means_are_emmeans(r, fit):
    means = fit.marginal_means("fate")
    assert_is_emmeans(means, r["mixed"]["means"])
    assert means["fate"].tolist() == ["alive", "dead", "transplant"]
    assert set(fit.tidy().columns) < set(means.columns)
    assert_is_emmeans(fit.marginal_means(["fate", "period"]), r["mixed"]["cells"])
    weighted = fit.marginal_means("fate", weights="proportional")
    assert_is_emmeans(weighted, r["mixed"]["proportional"])


@pytest.mark.parametrize("adjust", ["tukey", "holm", "bonferroni", "sidak", "none"])
def test_pairs_are_emmeans(r, fit, adjust):
    table = fit.contrasts("fate", adjust=None if adjust == "tukey" else adjust)
    assert_is_emmeans(table, r["mixed"][adjust])
    assert set(table["adjustment"]) == {adjust}
    assert table["term"][0] == "alive - dead"


def test_comparisons_with_one_level_are_emmeans(r, fit):
    table = fit.contrasts("fate", reference="dead")
    assert_is_emmeans(table, r["mixed"]["dunnett"], skip=["conf_low", "conf_high"])
    assert table["term"].tolist() == ["alive - dead", "transplant - dead"]
    # emmeans finds this quantile to three digits; ours must agree with the p-value.
    limits = fit.contrasts("fate", reference="dead", alpha=table["p_value"][0])
    assert limits["conf_low"][0] == pytest.approx(0, abs=1e-5)


def test_each_value_in_at_has_its_own_rows_and_family(r, few):
    fit = calme.lme("albumin ~ fate * years + sex + (years | id)", few)
    means = fit.marginal_means("fate", at={"years": [0, 5]})
    assert_is_emmeans(means, r["mixed"]["by_year"])
    assert means["years"].tolist() == [0, 0, 0, 5, 5, 5]
    pairs = fit.contrasts("fate", at={"years": [0, 5]})
    assert_is_emmeans(pairs, r["mixed"]["pairs_by_year"])
    assert pairs["years"].tolist() == [0, 0, 0, 5, 5, 5]


@pytest.mark.parametrize(("name", "weights"), [("plain", None), ("weighted", "w")])
def test_least_squares(r, first, name, weights):
    fit = calme.fit("albumin ~ fate * sex + log(bili)", first, weights=weights)
    assert_is_emmeans(fit.marginal_means("fate"), r["lm"][name]["means"])


def test_probabilities_and_odds_ratios(r, first):
    fit = calme.glm("hepato ~ fate + sex + albumin", first, family="binomial")
    assert_is_emmeans(fit.marginal_means("fate"), r["glm"]["link"])
    assert_is_emmeans(
        fit.marginal_means("fate", scale="response"), r["glm"]["response"]
    )
    odds = fit.contrasts("fate", exponentiate=True)
    assert_is_emmeans(odds, r["glm"]["odds"])
    assert odds["term"][0] == "alive / dead"


@pytest.mark.filterwarnings("ignore:The subjects differ in their slopes")
def test_a_generalized_mixed_model(r, few):
    formula = "hepato ~ fate + years + (1 | id)"
    fit = calme.gplmm(formula, few, family="binomial", nodes=1, se="model")
    means = fit.marginal_means("fate", scale="response")
    for name in ("estimate", "std_error"):
        assert means[name].tolist() == pytest.approx(r["glmm"][name], 1e-3)


def test_rates_at_a_given_exposure(r, first):
    formula = "visits ~ fate * sex + age + offset(log(futime))"
    fit = calme.glm(formula, first, family="poisson", se="model")
    rates = fit.marginal_means("fate", at={"futime": 365}, scale="response")
    assert_is_emmeans(rates, r["glm"]["rates"])


def test_cox_has_hazard_ratios_and_no_means(r, first):
    fit = calme.cox("Surv(futime, dead) ~ factor(hepato) * sex + age", first)
    table = fit.contrasts("hepato", at={"sex": ["f", "m"]}, exponentiate=True)
    assert_is_emmeans(table, r["glm"]["hazards"])
    with pytest.raises(calme.CalmeError, match="contrasts"):
        fit.marginal_means("sex")


def test_what_an_empty_cell_hides_is_marked(r, holed):
    expected = r["empty_cell"]
    with pytest.warns(calme.CalmeWarning, match="1 mean cannot be estimated"):
        means = holed.marginal_means("fate")
    assert means["estimable"].tolist() == [True, True, False]
    assert_is_emmeans(means, expected["means"])
    with pytest.warns(calme.CalmeWarning, match="1 mean"):
        assert_is_emmeans(holed.marginal_means(["fate", "period"]), expected["cells"])
    with pytest.warns(calme.CalmeWarning, match="2 contrasts"):
        pairs = holed.contrasts("fate", at={"period": list("abc")}, adjust="none")
    assert_is_emmeans(pairs, expected["pairs"])


def test_an_empty_cell_cancels_from_other_contrasts(r, holed):
    assert_is_emmeans(holed.contrasts("sex"), r["empty_cell"]["sexes"])
    assert holed.marginal_means("sex", weights="proportional")["estimable"].all()


def test_a_corrected_fit_gives_undistorted_means(first):
    fit = calme.lm("albumin ~ protime + sex | age", first)
    row = np.array([1, 12, 1])
    mean = fit.marginal_means("sex", at={"protime": 12}).iloc[1]
    assert mean["estimate"] == pytest.approx(row @ fit.params)
    assert mean["std_error"] ** 2 == pytest.approx(row @ fit.cov_params() @ row)


def test_at_gives_the_true_value_of_replicate_readings(first):
    rng = np.random.default_rng(0)
    again = (first.age + rng.normal(0, 3, len(first))).where(first.id % 2 == 0)
    fit = calme.lm("albumin ~ me(age, again) + sex", first.assign(again=again))
    mean = fit.marginal_means("sex", at={"age": 70})["estimate"][0]
    assert mean == pytest.approx(fit.params["Intercept"] + 70 * fit.params["age"])
    with pytest.raises(calme.CalmeError, match="Its variables are 'age' and 'sex'"):
        fit.marginal_means("sex", at={"again": 70})


def test_a_computed_factor_is_averaged_unless_its_column_is_given(first):
    cut = "cut(age, c(0, 45, 55, Inf))"
    fit = calme.lm(f"albumin ~ sex * {cut}", first)
    banded = first.assign(band=pd.cut(first.age, [0, 45, 55, np.inf]).cat.codes)
    plain = calme.lm("albumin ~ sex * C(band)", banded)
    for ours, theirs in [
        (fit.marginal_means("sex"), plain.marginal_means("sex")),
        (fit.marginal_means(cut), plain.marginal_means("C(band)")),
        (
            fit.marginal_means("sex", {"age": 70}),
            plain.marginal_means("sex", {"band": 2}),
        ),
    ]:
        assert ours["estimate"].tolist() == pytest.approx(theirs["estimate"].tolist())


def test_a_hinge_follows_its_covariate(first):
    fit = calme.lm("albumin ~ sex + age * I(age > 60)", first)
    expected = fit.predict({"sex": ["f", "m"], "age": [first.age.mean()] * 2})
    assert fit.marginal_means("sex")["estimate"].tolist() == pytest.approx(
        expected.tolist()
    )


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
@pytest.mark.parametrize(
    "term", ["poly(protime, 2)", "scale(protime)", "ns(protime, 2)"]
)
@pytest.mark.parametrize("model", ["lm", "glm", "lme", "gplmm"])
def test_means_use_what_a_transform_learned_from_restored_values(
    first, few, term, model
):
    is_mixed = model in ("lme", "gplmm")
    formula = f"albumin ~ sex + {term}{' + (1 | id)' * is_mixed} | age"
    options = {"method": "spline", "se": "sandwich"} if model[0] == "l" else {}
    fit = getattr(calme, model)(formula, few if is_mixed else first, **options)
    level = {"level": "population"} if is_mixed else {}
    expected = fit.predict({"sex": ["f"], "protime": [12.0]}, adjusted=True, **level)
    means = fit.marginal_means("sex", at={"protime": 12})
    assert means["estimate"][0] == pytest.approx(expected[0])


def test_many_factors_need_no_full_grid():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({f"f{k}": rng.choice(list("abcde"), 900) for k in range(25)})
    fit = calme.lm("y ~ .", data.assign(y=rng.normal(size=900)))
    others = fit.params.filter(regex=r"^f[1-9]").sum() / 5
    first_mean = fit.marginal_means("f0")["estimate"][0]
    assert first_mean == pytest.approx(fit.params["Intercept"] + others)


def test_levels_keep_their_order_and_names_their_columns(first):
    data = first.rename(columns={"fate": "df"})
    fit = calme.lm(
        "albumin ~ factor(df, levels=c('dead', 'transplant', 'alive'))", data
    )
    means = fit.marginal_means("df")
    assert means["`df`"].tolist() == ["dead", "transplant", "alive"]
    expected = first.groupby("fate").albumin.mean()[means["`df`"]]
    assert means["estimate"].tolist() == pytest.approx(expected.tolist())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factors": "fat"}, "Did you mean 'fate'"),
        ({"factors": []}, "Name a variable"),
        ({"factors": "age"}, "nothing to compare"),
        ({"factors": "fate", "at": {"period": "z"}}, "cannot be estimated"),
        ({"factors": "fate", "at": {"age": "old"}}, "needs numbers"),
        ({"factors": "fate", "at": {"age": []}}, "one or more values"),
        ({"factors": "fate", "at": [1]}, "must be a dict"),
        ({"factors": "fate", "reference": "gone"}, "reference= must be"),
        ({"factors": "fate", "adjust": "dunnett"}, "without reference="),
        ({"factors": "fate", "exponentiate": True}, "are differences"),
    ],
)
def test_bad_requests_are_named(fit, arguments, message):
    with pytest.raises(calme.CalmeError, match=message):
        fit.contrasts(**arguments)
