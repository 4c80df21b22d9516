"""What `calme.gplmm` refuses, and what it warns of."""

import numpy as np
import pytest
import statsmodels.api as sm

import calme
from calme._core.outcomes import pql

CURVES = "~ s(z) | id"
PQL = {"method": "pql"}
BOTH = pytest.mark.parametrize("method", ["likelihood", "pql"])


@pytest.fixture(scope="module")
def data():
    data = calme.simulate.partially_linear(15, 20)
    return data.assign(
        v=np.sin(np.arange(300.0)),
        arm=np.where(data["id"] % 2, "a", "b"),
        site=np.where(data["id"] == 3, "far", "near"),
        high=data["x"] > 0.5,
        late=data["z"] > 0.5,
        twin=data["z"] * 2,
        base=data["id"] ** 0.5,
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(z) + s(x)", PQL, "fits one s"),
        ("y ~ arm + s(z, by=arm)", PQL, "fits one s"),
        ("y ~ s(z)", {"random": "~ s(z, k=4) | id", **PQL}, "take no k="),
        ("y ~ s(z)", {"nodes": 3, "bandwidth": 0.3}, "takes no nodes="),
        ("y ~ s(z)", {"se": "model", **PQL}, "takes no se='model'"),
        ("y ~ x + s(z) | base", PQL, "takes no confounder"),
        ("y ~ s(z)", {"family": "negative_binomial", **PQL}, "takes no negative_bin"),
        ("y ~ s(z)", {"method": "likelihood", "bandwidth": 1}, "does not apply"),
        ("y ~ s(z)", {"method": "laplace"}, "method= must be"),
        ("y ~ s(z)", {"nodes": 0}, "nodes= must be a whole number"),
        ("y ~ s(z)", {"nodes": 25, "family": "binomial"}, "Use 11 or fewer"),
        ("y ~ s(z)", {"given": "v"}, "without a confounder"),
        ("y ~ s(z) + s(z, k=6)", {}, "twice"),
        ("y ~ s(z, by=factor(id))", {"random": "~ 1 | id"}, "curve to each subject"),
        ("y ~ me(x, sd=0.1) + s(z, by=poly(v, 2))", {}, "several columns"),
        ("y ~ s(z, k=3)", {}, "from 4 to 200"),
        ("y ~ me(x, sd=0.1) + s(z, by=x)", {}, r"both me\(\) and s\(\)"),
        ("y ~ me(x, sd=0.1) + s(z) | base", {}, "confounder"),
        ("I(id %% 2) ~ x + s(z)", {"family": "binomial"}, "constant within every"),
        ("I(id + 0) ~ x + s(z)", {"family": "poisson"}, "constant within every"),
        ("y ~ x", {"random": "~ 1 | v", "family": "binomial"}, "one row per subject"),
        ("high ~ v + x + s(z)", {"family": "binomial"}, "separated by 'x',"),
        ("late ~ v + s(z)", {"family": "binomial"}, r"separated by .*'s\(z\)',"),
        ("y ~ s(x)", {}, "around a population curve"),
        ("y ~ x", {}, r"Add s\(z\) to the fixed"),
        ("y ~ s(z, k=5)", PQL, "bandwidth="),
        ("y ~ s()", {}, "must start with a variable"),
        ("y ~ arm * s(z)", {}, "interaction"),
        ("y ~ log(me(x)) + s(z)", {}, "term of its own"),
        ("y ~ s(z)", {"random": None}, "needs a random part"),
        ("y ~ s(y)", {"random": "~ 1 | id"}, "also a predictor"),
        ("y ~ s(arm)", {"random": "~ 1 | id"}, "must hold numbers"),
        ("y ~ s(id %% 2)", {"random": "~ 1 | id"}, "too few for a curve"),
        ("y ~ me(x)", {"random": "~ 1 | id"}, "needs a time"),
        ("y ~ me(x, sd=0) + s(z)", {}, "positive number"),
        ("y ~ me(x, sd=v) + s(z)", {}, "cannot be negative"),
        ("y ~ me(x, 0.2) + s(z)", {}, "as in sd=0.2"),
        ("y ~ me(x, sd=0.5) + s(z)", {}, "impossible: 'x' itself has an SD of 0.[34]"),
        ("y ~ me(x, sd=0.1) + me(x) + s(z)", {}, "two me"),
        ("y ~ me(x, sd=0.1) + I(x^2) + s(z)", {}, "uncalibrated readings"),
        ("y ~ me(x, sd=0.3) + me(x_latent, sd=0.25) + s(z)", {}, "impossible together"),
        ("y ~ me(z) + s(z)", {}, "both the time"),
        ("y ~ me(arm) + s(z)", {}, "must hold numbers"),
        ("y ~ me(base) + s(z)", {}, "no error to remove"),
        ("y ~ log(z) + s(z)", {}, r"'log\(z\)' is determined by s\(z\)"),
        ("y ~ twin + s(z)", {}, r"'twin' is determined by s\(z\)"),
        ("y ~ twin + s(z)", PQL, r"'twin' is determined by s\(z\)"),
        ("y ~ site + s(z)", PQL, "rests on the one subject '3'"),
        ("y ~ site + s(z)", {}, "rests on the one subject '3'"),
        ("x ~ s(z)", {"family": "binomial"}, "binomial response 'x'"),
        ("x ~ s(z)", {"family": "poisson"}, "poisson response 'x'"),
        ("y ~ s(z)", {"weights": "v"}, "must be positive"),
        ("y ~ s(z)", {"bandwidth": "gcv"}, "bandwidth= must be"),
        ("y ~ s(z)", {"bandwidth": -1}, "bandwidth= must be"),
        ("y ~ s(z)", {"bandwidth": 1e-9}, "too small"),
        ("y ~ x", {"random": "~ 1 | id", "bandwidth": 1}, "does not apply"),
        ("y ~ s(z)", {"bins": 4}, "bins= does not apply"),
        ("y ~ s(z)", {"se": "wild"}, "se= must be"),
    ],
)
def test_refused(data, formula, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        calme.gplmm(formula, data, **{"random": CURVES, **options})


def test_a_covariate_without_a_trajectory_points_to_sd(data):
    with pytest.warns(calme.CalmeWarning, match=r"smooth trajectory.*me\(x, sd="):
        calme.gplmm("y ~ me(x) + s(z) + (1 | id)", data, family="binomial")


@BOTH
@pytest.mark.parametrize("trend", ["z", "s(z)"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_level_without_events_is_an_error(data, trend, family, method):
    none = data.assign(y=data["y"] * (data["arm"] == "a"))
    with pytest.raises(calme.ConvergenceError, match="no events"):
        calme.gplmm(
            f"y ~ arm + {trend}", none, random="~ 1 | id", family=family, method=method
        )


@BOTH
@pytest.mark.parametrize("trend", ["z", "s(z)"])
def test_an_exact_fit_is_an_error(data, trend, method):
    with pytest.raises(calme.ConvergenceError):
        calme.gplmm(f"I(2 * x + twin) ~ x + {trend} + (1 | id)", data, method=method)


def test_a_link_that_leaves_the_range_is_an_error(data):
    family = sm.families.Binomial(sm.families.links.Log())
    with pytest.raises(calme.ConvergenceError):
        calme.gplmm("y ~ x + s(z)", data, random=CURVES, family=family, bandwidth=0.4)


def test_many_unconverged_windows_are_an_error(data, monkeypatch):
    monkeypatch.setattr(pql, "_MAX_PASSES", 4)
    with pytest.raises(
        calme.ConvergenceError, match="windows of s.z. did not converge"
    ):
        calme.gplmm("y ~ x + s(z)", data, random=CURVES, family="binomial", **PQL)


def test_one_unconverged_window_is_a_warning(data, monkeypatch):
    def first_fails(*arguments):
        fits = pql.fit_pql(*arguments)
        fits.converged[0] = False
        return fits

    monkeypatch.setattr("calme._gplmm.pql.local_fits.fit_pql", first_fails)
    with pytest.warns(calme.CalmeWarning, match="1 of the .* did not converge, at 0.0"):
        fit = calme.gplmm("y ~ x + s(z)", data, random=CURVES, family="binomial", **PQL)
    assert not fit.converged


def test_a_stretch_with_one_subject_is_a_warning(data):
    longer = data.copy()
    longer.loc[data["id"] == 1, "z"] = np.r_[np.linspace(1.5, 2, 19), 3]
    with pytest.warns(calme.CalmeWarning, match="fewer than 3 subjects between"):
        fit = calme.gplmm("v ~ x + s(z)", longer, random=CURVES, bandwidth=0.3)
    assert any(note.startswith("Widened") for note in fit.notes)
    assert np.isfinite(fit.curves()["std_error"]).all()


def test_a_dot_leaves_out_the_variables_with_roles(data):
    table = data[["id", "y", "x", "v", "z", "base"]]
    fit = calme.gplmm("y ~ . + s(z)", table, random=CURVES, weights="base")
    assert list(fit.params.index) == ["x", "v"]


def test_columns_may_be_named_like_the_markers(data):
    renamed = data.rename(columns={"z": "s", "x": "me"})
    sd = 0.1
    fit = calme.gplmm("y ~ me(me, sd=sd) + s(s) + (s(s) | id)", renamed)
    plain = calme.gplmm(f"y ~ 0 + me(x, sd={sd}) + s(z) + (s(z) | id)", data)
    assert fit.params["me"] == pytest.approx(plain.params["x"])


@pytest.mark.parametrize(("design", "noted"), [("A", False), ("B", True)])
def test_a_random_slope_that_a_subject_curve_could_mimic_is_noted(design, noted):
    data = calme.simulate.partially_linear(
        15, 20, design=design, family="gaussian", error_sd=0
    )
    fit = calme.gplmm("y ~ x + s(z)", data, random="~ x + s(z) | id", **PQL)
    assert any("hard to tell" in note for note in fit.notes) == noted
