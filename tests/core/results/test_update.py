import pickle

import numpy as np
import pandas as pd
import pytest

import calme
from calme._core.results.updating import updated_formula


@pytest.mark.parametrize(
    ("old", "new", "merged"),
    [
        ("y ~ a + b", ". ~ . + c", "y ~ a + b + c"),
        ("y ~ a + b", "~ . - a", "y ~ b"),
        ("y ~ a", ". ~ . - a", "y ~ 1"),
        ("y ~ a", ". ~ . - 1", "y ~ a - 1"),
        ("y ~ a * b", ". ~ . - a:b", "y ~ a * b - a:b"),
        ("y ~ a * b + a", ". ~ . - a", "y ~ a * b + a - a"),
        ("y ~ a + b", "log(.) ~ . * c", "log(y) ~ (a + b) * c"),
        ("y ~ ca.abs", ". ~ . + I(0.5 * b)", "y ~ ca.abs + I(0.5 * b)"),
        ("y ~ a | u", ". ~ . + b", "y ~ a + b | u"),
        ("y ~ a | u", ". ~ . | . + v", "y ~ a | u + v"),
        ("y ~ a | u", ". ~ . | v", "y ~ a | v"),
        ("y ~ a | u", ". ~ . | 0", "y ~ a"),
        ("y ~ a + (1 | id) | u", ". ~ b", "y ~ b"),
        ("y ~ a + (1 | id) | u", ". ~ . + b", "y ~ a + b + (1 | id) | u"),
        ("y ~ a + (1 | id)", ". ~ . - (1|id)", "y ~ a"),
        ("y ~ a + (1 | id)", ". ~ . + (a | id)", "y ~ a + (a | id)"),
        ("y ~ a + (1 | id)", ". ~ . + (0 + a | id)", "y ~ a + (1 | id) + (0 + a | id)"),
        ("y ~ a, random = ~ a | id", ". ~ . + b", "y ~ a + b + (a | id)"),
    ],
)
def test_dots_are_filled_in(old, new, merged):
    assert updated_formula(old, new) == merged


def test_options_are_kept_changed_or_removed(few):
    fit = calme.lme("albumin ~ years", few, random="~ 1 | id", reml=False)
    direct = calme.lme("albumin ~ years + sex + (1 | id)", few, reml=False)
    assert fit.update(". ~ . + sex").llf == pytest.approx(direct.llf)
    assert fit.update(reml=None).llf == pytest.approx(fit.update(reml=True).llf)
    assert fit.update(". ~ . + sex").update(random="~ years | id").cov_re.shape == (
        2,
        2,
    )
    with pytest.raises(calme.CalmeError, match="Did you mean 'reml'"):
        fit.update(REML=True)


def test_calme_fit_chooses_the_model_afresh(few):
    mixed = calme.fit("albumin ~ years", few).update(". ~ . + (1 | id)")
    assert mixed.ngroups == 78


def test_later_edits_change_nothing(first):
    data, undistorted = first.copy(), ["sex"]
    fit = calme.lm("albumin ~ protime + sex | age", data, undistorted=undistorted)
    expected = calme.lm(
        "albumin ~ protime + sex + trt | age", first, undistorted=["sex", "trt"]
    )
    before = fit.params, fit.marginal_means("sex"), fit.fittedvalues
    data.loc[:, ["protime", "trt", "albumin"]] = 0
    undistorted.append("protime")
    pd.testing.assert_series_equal(fit.update().params, before[0])
    pd.testing.assert_frame_equal(fit.marginal_means("sex"), before[1])
    pd.testing.assert_series_equal(fit.fittedvalues, before[2])
    larger = fit.update(". ~ . + trt", undistorted=["sex", "trt"])
    pd.testing.assert_series_equal(larger.params, expected.params)


def test_a_file_is_read_once(first, tmp_path):
    path = tmp_path / "first.csv"
    first.to_csv(path, index=False)
    fit = calme.lm("albumin ~ age", path)
    path.unlink()
    assert fit.update(". ~ . + sex").nobs == len(first)


def test_the_callers_names_and_a_pickle_do_not_get_in_the_way(first):
    def made_elsewhere():
        limit, halve = 50, lambda x: x / 2  # noqa: F841
        data = first.assign(junk=[lambda: 0] * len(first))
        return calme.lm("albumin ~ halve(bili) + I(age > limit)", data)

    limit = 70  # noqa: F841
    fit = pickle.loads(pickle.dumps(made_elsewhere()))
    larger = fit.update(". ~ . + sex")
    expected = calme.lm("albumin ~ I(bili / 2) + old + sex", first)
    assert np.allclose(larger.params, expected.params)


def test_a_part_of_a_fit_names_the_cure(first):
    with pytest.raises(calme.CalmeError, match="Update that fit"):
        calme.lm("albumin ~ protime | age", first).unadjusted.update(". ~ . + sex")
