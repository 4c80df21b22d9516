import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calme
from calme._core.results.residuals import quantile_residuals


@pytest.mark.parametrize(("name", "weights"), [("plain", None), ("weighted", "w")])
def test_rows_are_rs_dfbeta_in_standard_errors(r, first, name, weights):
    fit = calme.fit("albumin ~ fate * sex + log(bili)", first, weights=weights)
    changes = (fit.influence() * fit.bse)["log(bili)"]
    assert changes.index.equals(first.index)
    assert changes[:5].tolist() == pytest.approx(r["lm"][name]["dfbeta"], 1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "albumin ~ years + (1 | id)",
        "Surv(futime, dead) ~ trt + age",
        "albumin ~ protime + sex | age",
    ],
)
def test_the_largest_influence_is_that_of_a_refit(few, first, formula):
    is_mixed = "| id" in formula
    data, options = (few if is_mixed else first), {}
    if "| age" in formula:
        options["method"] = "spline"
    fit = calme.fit(formula, data, **options)
    column = fit.influence().iloc[:, 1]
    unit = column.abs().idxmax()
    without = fit.update(data=data[data.id != unit] if is_mixed else data.drop(unit))
    assert column[unit] == pytest.approx(
        ((fit.params - without.params) / fit.bse).iloc[1], rel=0.3
    )


def healthy(rng, n):
    data = pd.DataFrame({"x": rng.normal(size=n), "rare": np.arange(n) < 3})
    return data.assign(y=data.x + rng.normal(size=n)).set_axis(np.arange(n) + 100)


@pytest.mark.parametrize("se", ["model", "sandwich"])
def test_a_slip_of_the_pen_is_warned_of_and_noted(se):
    data = healthy(np.random.default_rng(0), 200)
    data.loc[150, "x"] = 30
    with pytest.warns(calme.CalmeWarning, match="row 150 moves 'x' by"):
        fit = calme.lm("y ~ x", data, se=se)
    assert "row 150" in fit.notes[-1]


def test_a_subject_is_named_by_its_id(few):
    data = few.assign(albumin=few.albumin + 10 * few.years * (few.id == 21))
    with pytest.warns(calme.CalmeWarning, match="subject with id '21' moves 'years'"):
        calme.lme("albumin ~ years + (1 | id)", data)


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
def test_a_small_group_is_no_cause_for_alarm():
    rng = np.random.default_rng(0)
    fits = [calme.lm("y ~ x + rare", healthy(rng, 40)) for _ in range(60)]
    assert sum(fit.influence().abs().max().max() > 1 for fit in fits) > 8
    assert sum(bool(fit.notes) for fit in fits) <= 3


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
@pytest.mark.parametrize(
    ("response", "family", "is_right"),
    [
        ("event", "binomial", True),
        ("cbind(of_five, 5 - of_five)", "binomial", True),
        ("count", "negative_binomial", True),
        ("count", "poisson", False),
    ],
)
def test_quantile_residuals_are_normal_if_the_family_is_right(
    response, family, is_right
):
    rng = np.random.default_rng(5)
    x = rng.normal(size=2000)
    data = {
        "x": x,
        "event": rng.binomial(1, 1 / (1 + np.exp(-x))),
        "of_five": rng.binomial(5, 1 / (1 + np.exp(-x))),
        "count": rng.poisson(np.exp(1 + x) * rng.gamma(1, size=2000)),
    }
    fit = calme.glm(f"{response} ~ x", data, family=family)
    values, _ = quantile_residuals(
        fit._design, fit._fitted(), getattr(fit, "alpha", None)
    )
    assert (stats.kstest(values, "norm").pvalue > 1e-3) == is_right


def test_the_plots_draw_what_the_tables_hold(few):
    fit = calme.lme("albumin ~ years + (1 | id)", few)
    ax = plt.figure().add_subplot()
    assert fit.plot("influence", ax=ax) is ax.figure
    drawn = np.asarray(ax.collections[1].get_offsets())[:, 0]
    assert drawn == pytest.approx(np.sort(fit.influence()["years"]))
    assert str(fit.influence()["years"].abs().idxmax()) in [
        t.get_text() for t in ax.texts
    ]
    drawn = np.asarray(fit.plot("quantiles").axes[0].collections[1].get_offsets())[:, 1]
    assert drawn == pytest.approx(np.sort(fit.resid) / fit.resid.std(ddof=0))
