import numpy as np
import pytest

import calme

LINEAR = "albumin ~ fate * sex + log(bili)"


def assert_column(table, name, expected, **tolerance):
    expected = np.array(expected, dtype=float)
    assert table[name].to_numpy() == pytest.approx(expected, nan_ok=True, **tolerance)


@pytest.fixture(scope="module")
def small(few):
    return calme.lme("albumin ~ years + (1 | id)", few)


@pytest.mark.parametrize(
    ("name", "options"),
    [("reml", {}), ("ml", {"reml": False}), ("weighted", {"weights": "w"})],
)
def test_criteria_are_lme4s(r, few, name, options):
    fit = calme.lme("albumin ~ years + fate + (1 | id)", few, **options)
    for member, value in r["criteria"][name].items():
        assert getattr(fit, member) == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize(("name", "weights"), [("plain", None), ("weighted", "w")])
def test_least_squares_is_rs(r, first, name, weights):
    fit, expected = calme.fit(LINEAR, first, weights=weights), r["lm"][name]
    for member in ("llf", "aic", "bic", "rsquared", "rsquared_adj"):
        assert getattr(fit, member) == pytest.approx(expected[member], 1e-7)
    table = calme.anova(fit, fit.update(". ~ fate"), fit.update(". ~ fate + sex"))
    for ours, theirs in [("statistic", "F"), ("df", "Df"), ("p_value", "Pr(>F)")]:
        assert_column(table, ours, expected["nested"][theirs], rel=1e-6)
    assert table.index[-1] == LINEAR


def test_reml_is_refitted_when_the_fixed_effects_differ(r, small):
    with pytest.warns(calme.CalmeWarning, match="refitted by ML"):
        table = calme.anova(small.update(". ~ . + fate"), small)
    pairs = {"statistic": "Chisq", "aic": "AIC", "bic": "BIC", "p_value": "Pr(>Chisq)"}
    for ours, theirs in pairs.items():
        assert_column(table, ours, r["nested"]["fixed"][theirs], rel=1e-4)
    assert set(table["method"]) == {"ML"}


def test_reml_is_kept_when_only_the_random_parts_differ(r, small):
    table = calme.anova(small, small.update(". ~ . + (years | id)"))
    assert_column(table, "statistic", r["nested"]["random"]["Chisq"], rel=1e-4)
    assert table["method"].tolist() == ["REML", "REML"]


def test_a_random_part_is_tested_against_least_squares(few, small):
    pooled = calme.lm("albumin ~ years", few)
    with pytest.warns(calme.CalmeWarning, match="only some used REML"):
        table = calme.anova(pooled, small)
    gain = small.update(reml=False).llf - pooled.llf
    assert table["statistic"].iloc[1] == pytest.approx(2 * gain, 1e-6)


def test_deviances_are_rs(r, first):
    fit = calme.glm("hepato ~ fate + sex + albumin", first, family="binomial")
    table = calme.anova(fit.update(". ~ . - fate"), fit)
    assert_column(table, "statistic", r["glm"]["nested"]["Deviance"], rel=1e-6)
    assert_column(table, "p_value", r["glm"]["nested"]["Pr(>Chi)"], rel=1e-5)


def test_the_order_of_rows_makes_no_difference(first):
    small, large = (
        calme.lm("albumin ~ age", first),
        calme.lm("albumin ~ age + sex", first),
    )
    for data in (first[::-1], first[::-1].reset_index(drop=True)):
        table = calme.anova(small, large.update(data=data))
        assert table["p_value"].iloc[1] == pytest.approx(large.pvalues["sex[T.m]"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"formula": ". ~ . + platelet"}, "different rows"),
        (lambda d: {"formula": "log(.) ~ . + sex"}, "different responses"),
        (
            lambda d: {"formula": ". ~ . + sex", "data": d.assign(albumin=d.bili)},
            "other values",
        ),
        (lambda d: {"formula": ". ~ . + sex", "weights": "w"}, "weights"),
        (lambda d: {"formula": ". ~ sex + fate"}, "not nested"),
        (lambda d: {"formula": ". ~ I(2 * age)"}, "same number of parameters"),
        (lambda d: {"formula": ". ~ . + sex | protime"}, r"no likelihood.*\.anova"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(first, change, message):
    fit = calme.fit("albumin ~ age", first)
    other = fit.update(**change(first))
    with pytest.raises(calme.CalmeError, match=message):
        calme.anova(fit, other)


def test_as_many_rows_are_not_the_same_rows(first):
    small = calme.lm("albumin ~ age", first[1:])
    with pytest.raises(calme.CalmeError, match="different rows"):
        calme.anova(small, small.update(". ~ . + sex", data=first[:-1]))


def test_clusters_are_not_ignored_in_silence(few):
    fit = calme.lm("albumin ~ years", few, cluster="id")
    with pytest.raises(calme.CalmeError, match=r"no likelihood.*\.anova\(\)"):
        calme.anova(fit, fit.update(". ~ . + fate"))


def test_one_fit_is_sent_to_its_own_table(small):
    with pytest.raises(calme.CalmeError, match=r"fit\.anova\(\)"):
        calme.anova(small)


def test_a_criterion_that_means_nothing_says_what_to_use(first, small):
    corrected = calme.lm("albumin ~ protime | age", first)
    for fit, member in [
        (corrected, "aic"),
        (corrected, "rsquared"),
        (small, "rsquared"),
    ]:
        assert not hasattr(fit, member)
        with pytest.raises(calme.CalmeError, match=r"\.anova\(\)"):
            getattr(fit, member)


def test_a_curve_that_is_nearly_a_line_is_no_evidence_against_one():
    rng = np.random.default_rng(2)
    t, subject = rng.uniform(size=400), np.arange(400) // 5
    noise = rng.normal(size=400) + 0.5 * rng.normal(size=80)[subject]
    waves = np.polynomial.legendre.legvander(2 * t - 1, 12)
    noise -= waves @ np.linalg.lstsq(waves, noise, rcond=None)[0]
    data = {"t": t, "id": subject, "y": t + noise}
    line = calme.gplmm("y ~ t + (1 | id)", data, reml=False)
    table = calme.anova(line, line.update(". ~ s(t) + (1 | id)"))
    assert table["df"].iloc[1] >= 1
    assert table["p_value"].iloc[1] > 0.1
