"""`calme.gplmm` by likelihood, against lme4, glmmTMB and refits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

import calme
from validation.designs import gplmm as designs

LINKS = sm.families.links
HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
CHILDREN = "infection ~ hfa + xerop + female + age + (1 | id)"
SEIZURES = "y ~ treated + lbase + visit + ({} id)"
WEIGHTED = {"weights": "w", "offset": "log(weeks)"}
MODELS = {
    "cbpp": (HERDS, "cbpp", "binomial", {}),
    "indonesia": (CHILDREN, "indonesia", "binomial", {}),
    "epil": (SEIZURES.format("1 |"), "epil", "poisson", {}),
    "negative_binomial": (SEIZURES.format("1 |"), "epil", "negative_binomial", {}),
    "weighted": (SEIZURES.format("1 |"), "epil", "negative_binomial", WEIGHTED),
    "weighted_totals": (
        "I(incidence / size) ~ period + (1 | herd)", "cbpp", "binomial", {"weights": "size"}
    ),
    "slope": (SEIZURES.format("visit |"), "epil", "poisson", {}),
    "diagonal": (SEIZURES.format("visit ||"), "epil", "poisson", {}),
    "probit": (CHILDREN, "indonesia", sm.families.Binomial(LINKS.Probit()), {}),
    "cloglog": (HERDS, "cbpp", sm.families.Binomial(LINKS.CLogLog()), {}),
    "log_normal": ("weight ~ week + (1 | id)", "dietox", sm.families.Gaussian(LINKS.Log()), {}),
}  # fmt: skip

pytestmark = pytest.mark.filterwarnings(
    "ignore:(On its own|.*times as much|The subjects differ)"
)


@pytest.fixture(scope="module")
def fit(reference):
    def fit(name, **more):
        formula, table, family, options = MODELS[name]
        is_bundled = table in calme.datasets.names()
        data = (
            calme.datasets.load(table)
            if is_bundled
            else reference(f"gplmm_{table}.csv")
        )
        return calme.gplmm(
            formula, data, family=family, **{"se": "model", **options, **more}
        )

    return fit


def assert_agrees(fit, r):
    assert (abs(fit.params - r["params"]) < 0.01 * fit.bse).all()
    assert_allclose(fit.bse, r["bse"], rtol=0.01)
    assert_allclose(fit.cov_re, r["cov_re"], rtol=3e-3, atol=2e-5)


@pytest.mark.parametrize("name", ["cbpp", "indonesia", "epil"])
def test_the_ladder_agrees_with_glmer_at_25_nodes(fit, reference, name):
    ours, r = fit(name), reference("gplmm.json")["quadrature"][name]
    assert_agrees(ours, r)
    if name == "indonesia":  # for counts and totals, glmer leaves out a constant
        assert_allclose([ours.llf, ours.aic], [r["llf"], r["aic"]], atol=2e-3)


@pytest.mark.parametrize("name", MODELS)
def test_one_node_agrees_with_glmmtmb(fit, reference, name):
    ours, r = fit(name, nodes=1), reference("gplmm.json")["laplace"][name]
    assert_agrees(ours, r)
    assert_allclose(
        [ours.llf, ours.aic, ours.bic], [r["llf"], r["aic"], r["bic"]], atol=2e-3
    )
    assert_allclose(ours.random_effects.iloc[:5, 0], r["first_effects"], atol=2e-3)
    assert hasattr(ours, "alpha") == (MODELS[name][2] == "negative_binomial")
    assert getattr(ours, "alpha", r["alpha"]) == pytest.approx(r["alpha"], rel=2e-3)


@pytest.mark.parametrize("name", ["reml", "ml"])
def test_a_gaussian_response_agrees_with_lmer(reference, name):
    pigs, r = calme.datasets.load("dietox"), reference("gplmm.json")["linear"][name]
    ours = calme.gplmm(
        "weight ~ week + (week | id)",
        pigs,
        weights="I(1 / week)",
        reml=name == "reml",
        se="model",
    )
    assert_agrees(ours, r)
    assert_allclose(
        [ours.llf, ours.aic, ours.scale], [r["llf"], r["aic"], r["scale"]], 1e-4
    )


def test_the_sandwich_of_a_linear_model_is_the_one_with_leverage():
    pigs = calme.datasets.load("dietox").query("id < 5600")
    fit = calme.gplmm("weight ~ week + cu + (1 | id)", pigs)
    parts = []
    for _, own in pigs.groupby("id"):
        x = np.column_stack(
            [
                own["week"] ** 0,
                own["week"],
                *(own["cu"] == c for c in ("Cu035", "Cu175")),
            ]
        )
        solved = x.T @ np.linalg.inv(fit.cov_re.iloc[0, 0] + fit.scale * np.eye(len(x)))
        parts.append((solved @ x, solved @ (own["weight"] - x @ fit.params)))
    v = np.linalg.inv(sum(b for b, _ in parts))
    moves = np.array(
        [v @ np.linalg.solve(linalg.sqrtm(np.eye(4) - b @ v), u) for b, u in parts]
    )
    assert_allclose(fit.cov_params(), (moves.T @ moves).real, rtol=2e-3, atol=1e-6)
    assert (fit.df == len(parts) - 1).all()


def test_influence_is_near_leaving_each_subject_out(fit, reference):
    whole, epil = fit("negative_binomial", se="sandwich"), reference("gplmm_epil.csv")
    for subject in (10, 25, 49, 58):
        rest = epil[epil["id"] != subject]
        refit = calme.gplmm(MODELS["epil"][0], rest, family="negative_binomial")
        moved = (whole.params - refit.params) / whole.bse
        assert_allclose(whole.influence().loc[subject], moved, atol=0.03, rtol=0.3)


def test_a_replicate_is_the_fit_of_its_resample(fit, reference):
    whole, epil = fit("slope", se="bootstrap", n_boot=2), reference("gplmm_epil.csv")
    ids = whole._sample.ids[np.random.default_rng([0, 1]).integers(59, size=59)]
    resample = pd.concat(epil[epil["id"] == i].assign(id=k) for k, i in enumerate(ids))
    refit = calme.gplmm(MODELS["slope"][0], resample, family="poisson")
    expected = [*refit.params, *refit.variance_components()["estimate"]]
    assert_allclose(whole.replicates.loc[1], expected, atol=5e-4)


def test_the_bootstrap_is_the_same_on_two_cores(fit):
    one, two = (fit("cbpp", se="bootstrap", n_boot=4, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.replicates, two.replicates)


def test_nested_fits_have_a_likelihood_ratio_test(fit):
    small, large = fit("epil"), fit("slope")
    row = calme.anova(small, large).iloc[-1]
    assert (row["df"], row["statistic"]) == pytest.approx(
        (2, 2 * (large.llf - small.llf))
    )


def test_no_variance_and_no_overdispersion_are_valid_fits():
    # Every subject has the same rows, so subjects and counts vary less than chance.
    data = {
        "id": np.arange(30).repeat(4),
        "x": [0, 1, 2, 3] * 30,
        "y": [2, 3, 3, 5] * 30,
    }
    fit = calme.gplmm("y ~ x + (1 | id)", data, family="negative_binomial", se="model")
    plain = sm.GLM(data["y"], sm.add_constant(data["x"]), sm.families.Poisson()).fit()
    assert (fit.cov_re.iloc[0, 0], fit.alpha, fit.singular) == (0, 0, True)
    assert_allclose([fit.params, fit.bse], [plain.params, plain.bse], rtol=1e-3)
    assert sum("is 0" in note for note in fit.notes) == 2


def test_overdispersion_is_a_warning_only_for_model_errors(fit):
    data = designs.visits(np.random.default_rng(0), 100, "poisson", sd=0.7, alpha=0.5)
    with pytest.warns(calme.CalmeWarning, match="too small. Use se='sandwich'"):
        model = calme.gplmm("y ~ x + (1 | id)", data, family="poisson", se="model")
    robust = calme.gplmm("y ~ x + (1 | id)", data, family="poisson")
    assert robust.bse["x"] > 1.4 * model.bse["x"]
    assert any("negative_binomial' would fit better" in note for note in robust.notes)


@pytest.mark.parametrize(
    ("family", "se"), [("binomial", "sandwich"), ("gaussian", "model")]
)
def test_a_random_slope_that_is_left_out_is_a_warning(family, se):
    data = designs.visits(
        np.random.default_rng(0), 150, family, m=15, sd=1, slope_sd=1.2
    )
    with pytest.warns(calme.CalmeWarning, match="slopes on 'x'.*Add 'x' to the random"):
        calme.gplmm("y ~ z + x + (1 | id)", data, family=family, se=se)


def test_a_link_without_a_likelihood_falls_back_on_pql(fit, monkeypatch):
    monkeypatch.setattr("calme._core.outcomes.glmm.maximise._MOST_PASSES", 1)
    with pytest.warns(calme.CalmeWarning, match="cloglog link, so this fit is by PQL"):
        assert not hasattr(fit("cloglog", se="sandwich"), "llf")
    for name, method in [("cloglog", "likelihood"), ("cbpp", None)]:
        with pytest.raises(calme.ConvergenceError, match="did not converge"):
            fit(name, se="sandwich", method=method)


def test_options_without_a_use_are_noted(fit):
    assert any("reml= acts only" in note for note in fit("cbpp", reml=True).notes)
    assert not any("reml" in note for note in fit("cbpp").notes)


@pytest.mark.parametrize("family", ["binomial", "gaussian", "negative_binomial"])
def test_units_origins_and_order_change_nothing(family):
    data = designs.visits(
        np.random.default_rng(0), 80, family, sd=1, slope_sd=0.5, alpha=0.3
    )
    unit = 1e6 if family == "gaussian" else 1
    moved = data.assign(
        z=2000 + 365 * data["z"],
        x=1.7e9 + 2e3 * data["x"],
        y=unit * (data["y"] + (unit > 1) * 1e4),
        id="p" + data["id"].astype(str),
    ).sample(frac=1, random_state=0)
    fit, other = (
        calme.gplmm("y ~ x + s(z) + (x | id)", d, family=family) for d in (data, moved)
    )
    assert_allclose(other.params * 2e3 / unit, fit.params, rtol=1e-4)
    assert_allclose(other.bse * 2e3 / unit, fit.bse, rtol=2e-3)
    assert_allclose(other.resid.sort_index() / unit, fit.resid, atol=2e-3)
