import numpy as np
import pytest
from scipy import stats

import calme


def assert_is_lmertests(table, expected):
    assert table["df"].tolist() == np.ravel(expected["NumDF"]).tolist()
    for ours, theirs in [("statistic", "F value"), ("df_denominator", "DenDF")]:
        assert table[ours].to_numpy() == pytest.approx(np.ravel(expected[theirs]), 1e-3)
    assert table["p_value"].to_numpy() == pytest.approx(expected["Pr(>F)"], abs=1e-4)


@pytest.mark.parametrize("number", range(8))
def test_the_table_is_lmertests(r, few, number):
    formula, expected = list(r["type3"].items())[number]
    assert_is_lmertests(calme.lme(formula, few).anova(), expected)


def test_so_it_is_with_an_empty_cell(r, holed):
    assert_is_lmertests(holed.anova(), r["empty_cell"]["type3"])


@pytest.mark.parametrize(
    "coding", ["C(fate, Sum)", "C(fate, Helmert)", "relevel(fate, 'dead')"]
)
def test_the_coding_makes_no_difference(r, few, coding):
    formula = "albumin ~ fate * period + age + (1 | id)"
    table = calme.lme(formula.replace("fate", coding), few).anova()
    assert_is_lmertests(table, r["type3"][formula])


def test_a_factor_is_averaged_over_one_nested_in_it(few):
    """lmerTest compares at the first level there, which depends on their order."""
    nested = calme.lme("albumin ~ fate / period + (1 | id)", few).anova()
    crossed = calme.lme("albumin ~ fate * period + (1 | id)", few).anova()
    assert nested.loc["fate"].tolist() == pytest.approx(
        crossed.loc["fate"].tolist(), 1e-4
    )
    assert nested["df"].tolist() == [2, 6]


def test_a_dose_of_zero_in_one_arm_leaves_the_coding_without_effect(few):
    data = few.assign(dose=few.age * (few.fate != "dead"))
    with pytest.warns(calme.CalmeWarning, match="cannot be estimated"):
        plain, summed = (
            calme.lm(f"albumin ~ {sex} * period + fate + fate:dose", data).anova()
            for sex in ("sex", "C(sex, Sum)")
        )
    assert plain.to_numpy() == pytest.approx(summed.to_numpy())
    assert plain.loc["fate:dose", "df"] == 2


def test_units_make_no_difference(first):
    plain = calme.lm("albumin ~ fate * age + sex * bili", first).anova()
    scaled = first.assign(age=first.age * 1e9, bili=first.bili * 1e-9)
    table = calme.lm("albumin ~ fate * age + sex * bili", scaled).anova()
    assert table.to_numpy() == pytest.approx(plain.to_numpy(), 1e-6)


def test_cox_gives_emmeans_joint_tests_as_chi_squared(r, first):
    table = calme.cox("Surv(futime, dead) ~ factor(hepato) * sex + age", first).anova()
    expected = r["glm"]["hazard_terms"]
    assert table["statistic"].to_numpy() == pytest.approx(expected["F.ratio"], abs=2e-3)
    assert np.isinf(table["df_denominator"]).all()
    assert table["p_value"].tolist() == pytest.approx(stats.chi2.sf(table.statistic, 1))


def test_a_corrected_fit_tests_a_factor_with_its_own_covariance(first):
    fit = calme.lm("albumin ~ protime + fate | age", first)
    joint = fit.wald_test("fate[T.dead] = 0, fate[T.transplant] = 0")
    assert fit.anova().loc["fate", "statistic"] == pytest.approx(joint.statistic)
    assert fit.anova().loc["protime", "p_value"] == pytest.approx(
        fit.pvalues["protime"]
    )


def test_a_basis_is_one_term_and_an_intercept_none(first):
    assert calme.lm("albumin ~ ns(age, 3)", first).anova()["df"].tolist() == [3]
    assert calme.lm("albumin ~ 1", first).anova().empty
