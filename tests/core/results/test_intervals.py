import numpy as np
import pytest
from scipy import linalg

import calme

ROWS = [2, 39, 199]


@pytest.mark.parametrize(("name", "weights"), [("plain", None), ("weighted", "w")])
@pytest.mark.parametrize(("kind", "alpha"), [("confidence", 0.1), ("prediction", 0.05)])
def test_least_squares_is_rs(r, first, name, weights, kind, alpha):
    fit = calme.fit("albumin ~ fate * sex + log(bili)", first, weights=weights)
    expected = np.transpose([r["lm"][name][kind][end] for end in ("fit", "lwr", "upr")])
    new = fit.predict(first.iloc[ROWS], interval=kind, alpha=alpha)
    own = fit.predict(interval=kind, alpha=alpha).iloc[ROWS]
    for table in (new, own):
        assert table.index.equals(first.index[ROWS])
        assert table.drop(columns="std_error").to_numpy() == pytest.approx(
            expected, 1e-7
        )


def test_counts_are_on_the_response_scale_with_their_offset(r, first):
    fit = calme.glm(
        "visits ~ fate * sex + age + offset(log(futime))",
        first,
        family="poisson",
        se="model",
    )
    eta, error = (np.array(r["glm"]["predicted"][name]) for name in ("eta", "se"))
    table = fit.predict(first.iloc[ROWS], interval="confidence")
    expected = np.exp(eta) * [
        error**0,
        error,
        *np.exp(np.outer([-1.959964, 1.959964], error)),
    ]
    assert table.to_numpy() == pytest.approx(expected.T, 1e-4)
    with pytest.raises(calme.CalmeError, match="interval='confidence'"):
        fit.predict(first, interval="prediction")


def test_a_subjects_error_solves_hendersons_equations(few):
    data = few[few.id <= 100]
    fit = calme.lme("albumin ~ years + (years | id)", data, weights="w")
    x = np.column_stack([np.ones(len(data)), data.years])
    rows = np.hstack(
        [x, linalg.block_diag(*(x[data.id == i] for i in data.id.unique()))]
    )
    penalty = linalg.block_diag(np.zeros((2, 2)), *[np.linalg.inv(fit.cov_re)] * 25)
    system = rows.T @ (rows * data.w.to_numpy()[:, None]) / fit.scale + penalty
    variance = np.einsum("ij,ji->i", rows, np.linalg.solve(system, rows.T))
    for new in (None, data):
        table = fit.predict(new, interval="confidence")
        assert np.allclose(table["estimate"], fit.predict(new))
        assert np.allclose(table["std_error"] ** 2, variance, rtol=1e-5)
    wider = fit.predict(data, interval="prediction")["std_error"] ** 2
    assert np.allclose(wider, variance + fit.scale / data.w, rtol=1e-5)


def test_a_new_subject_brings_the_variance_between_subjects(few):
    fit = calme.lme("albumin ~ years + (years | id)", few)
    new, x = {"years": [3.0], "id": [-1]}, np.array([1, 3.0])
    mean, between = x @ fit.cov_params() @ x, x @ fit.cov_re @ x
    for level, kind, variance in [
        ("population", "confidence", mean),
        ("subject", "confidence", mean + between),
        ("population", "prediction", mean + between + fit.scale),
        ("subject", "prediction", mean + between + fit.scale),
    ]:
        table = fit.predict(new, level=level, interval=kind)
        assert table["std_error"][0] ** 2 == pytest.approx(variance)


def test_missing_values_give_nan_in_their_place(few):
    fit = calme.lme("albumin ~ years + (1 | id)", few)
    new = {"years": [1, np.nan, 2], "id": [1, 2, np.nan]}
    table = fit.predict(new, interval="prediction")
    assert table.isna().sum(axis=1).tolist() == [0, 4, 4]
    assert fit.predict(few[:0], interval="prediction").empty


def test_a_corrected_fit_has_intervals_on_the_undistorted_scale(first):
    fit = calme.lm("albumin ~ protime | age", first)
    new, x = {"protime": [11.0]}, np.array([1, 11.0])
    table = fit.predict(new, interval="confidence", adjusted=True)
    assert table["std_error"][0] ** 2 == pytest.approx(x @ fit.cov_params() @ x)
    own = fit.predict(interval="prediction", adjusted=True)
    assert np.allclose(own["estimate"], fit.predict(adjusted=True))
    inside = fit.adjusted_data()["albumin"].between(own["conf_low"], own["conf_high"])
    assert inside.mean() == pytest.approx(0.95, abs=0.03)
    with pytest.raises(calme.CalmeError, match="adjusted=True"):
        fit.predict(first, interval="confidence")


def test_weights_that_are_not_given_are_warned_of(first):
    fit = calme.fit("albumin ~ age", first, weights="w")
    with pytest.warns(calme.CalmeWarning, match="weight of 1"):
        fit.predict({"age": [50]}, interval="prediction")
