"""The likelihood of a generalized linear mixed model, on arrays."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from calme._core.families import read_family
from calme._core.numerics.groups import Groups
from calme._core.outcomes.glmm import GlmmData, GlmmFit, GlmmProblem, likelihood
from calme._core.outcomes.glmm.rules import Ladder, Rule

LINKS = sm.families.links
FAMILIES = {
    "logit": "binomial",
    "poisson": "poisson",
    "negative_binomial": "negative_binomial",
    "gaussian": "gaussian",
    "probit": sm.families.Binomial(LINKS.Probit()),
    "log-normal": sm.families.Gaussian(LINKS.Log()),
}


def simulate(family, q=1, n=60, sd=0.7, level=0.5, **form):
    rng, family = np.random.default_rng(0), read_family(FAMILIES[family])
    groups = Groups(rng.integers(1, 9, n))
    rows = len(groups.codes)
    x = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    z = np.column_stack([x, rng.normal(size=(rows, 3))])[:, :q]
    effects = rng.normal(size=(n, q)) * np.r_[sd, [0.3] * (q - 1)]
    mean = family.mean(x @ [level, 0.5] + (z * effects[groups.codes]).sum(axis=1))
    if family.is_count:
        y = rng.poisson(mean * (rng.gamma(2, 0.5, rows) if family.has_alpha else 1))
    else:
        y = rng.binomial(1, mean) if family.is_binary else rng.normal(mean, 0.5)
    return GlmmData(
        family=family, y=1.0 * y, x=x, z=z, groups=groups,
        weights=np.ones(rows), offset=np.zeros(rows), **form,
    )  # fmt: skip


def fitted(data, nodes=None):
    fit = GlmmFit.of(GlmmProblem.of(data), nodes)
    assert fit.maximum.converged
    return fit


def differences(function, size):
    return [(function(h) - function(-h)) / 2e-5 for h in 1e-5 * np.eye(size)]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("rule", [Rule(1, 1), Rule(2, 3), Rule(5, 3, 2, 1)], ids=str)
def test_the_score_is_the_gradient_for_any_rule(family, rule):
    data = simulate(family, rule.q, n=25, shared=3 * (rule.q == 5))
    problem = GlmmProblem.of(replace(data, weights=1.0 + data.groups.codes % 3))
    point = problem.likelihood().at(problem.start + 0.05, rule)
    numeric = differences(lambda h: point.moved(h).loglik, len(problem.start))
    assert_allclose(point.score, numeric, rtol=1e-5, atol=1e-4)
    assert_allclose(point.subject_scores().sum(axis=1), point.score, atol=1e-9)


def test_the_gradient_of_the_reml_term():
    problem, penalty = GlmmProblem.of(simulate("gaussian", 2)), np.array([0, 30.0])
    point = problem.likelihood().at(problem.start + 0.1, Rule(2, 1))
    numeric = differences(lambda h: point.moved(h).restriction(penalty)[0], 6)
    assert_allclose(point.restriction(penalty)[1], numeric, atol=1e-7)


@pytest.mark.parametrize(
    ("family", "level"),
    [("logit", 0), ("negative_binomial", 0), ("negative_binomial", 9)],
)
def test_the_likelihood_is_the_integral(family, level):
    data = simulate(family, sd=3 if family == "logit" else 0.7, level=level)
    fit, grid = fitted(data), np.linspace(-8, 8, 401)
    eta = (data.x @ fit.coefficients)[:, None] + np.sqrt(fit.cov_re[0, 0]) * grid
    mean, y = data.family.mean(eta), data.y[:, None]
    if family == "logit":
        rows = stats.bernoulli.pmf(y, mean)
    else:
        size = 1 / fit.alpha[0]
        rows = stats.nbinom.pmf(y, size, size / (size + mean))
    each = np.multiply.reduceat(rows, data.groups.starts) @ stats.norm.pdf(grid) * 0.04
    assert_allclose(fit.loglik(), np.log(each).sum(), atol=0.01)


@pytest.mark.parametrize("q", [1, 2, 3, 4, 7])
def test_every_rule_has_the_moments_of_a_standard_normal(q):
    for rule in Ladder.of(q).rules[1:3]:
        points, log_weights = rule.points
        weights = np.exp(log_weights - (points[:, 1:] ** 2).sum(axis=1) / 2)
        assert_allclose((points.T * weights) @ points, np.eye(q + 1), atol=1e-10)
        assert_allclose(weights @ (points[:, 1:] ** 2).sum(axis=1) ** 2, q * (q + 2))


@pytest.mark.parametrize(("q", "sd", "nodes"), [(1, 5, 151), (2, 3, 31), (4, 2, 7)])
def test_the_ladder_climbs_until_the_estimates_stop_moving(q, sd, nodes):
    data = simulate("logit", q, n=150, sd=sd, level=-1, shared=3 * (q == 4))
    ladder, laplace = fitted(data).maximum, fitted(data, 1).maximum

    def distance(maximum):
        score = ladder.point.likelihood.at(
            maximum.point.parameters, Rule(q, nodes)
        ).score
        return np.sqrt(score @ ladder.covariance @ score)

    assert distance(ladder) < (0.15 if q == 4 else 0.06)
    assert distance(laplace) > 3 * distance(ladder)


def test_a_ladder_that_runs_out_says_so():
    problem = GlmmProblem.of(simulate("logit", n=400, sd=4))
    short = Ladder((Rule(1, 1), Rule(1, 15)), tolerance=0.1)
    assert problem.maximise(short).quadrature_error > 0.1
    assert problem.maximise(Ladder.of(1)).quadrature_error == 0


def test_a_start_at_zero_variance_is_no_trap():
    problem = GlmmProblem.of(simulate("poisson"))
    stuck = replace(problem, start=problem.start * [1, 1, 0])
    assert_allclose(GlmmFit.of(stuck).cov_re, GlmmFit.of(problem).cov_re, rtol=2e-3)


def test_blocks_and_padding_change_nothing(monkeypatch):
    data = simulate("negative_binomial", 2)
    whole = fitted(data)
    monkeypatch.setattr(likelihood, "_BLOCK_ROWS", 100)
    split = fitted(data)
    assert len(split.maximum.point.integrals) > 2
    assert_allclose(split.effects, whole.effects, atol=1e-6)
    assert_allclose(
        split.subject_terms(np.ones(1)), whole.subject_terms(np.ones(1)), atol=1e-3
    )


def test_the_loading_tells_how_a_change_in_one_row_moves_the_coefficients():
    data = simulate("logit", n=150, sd=2)
    fit, push = fitted(data, 9), 0.02 * (data.x[:, 1] ** 2 + data.groups.codes % 2)
    up, down = (fitted(replace(data, offset=h), 9).coefficients for h in (push, -push))
    foreseen = fit.influences(-fit.scores().loading @ push)
    assert_allclose((up - down) / 2, foreseen, rtol=0.02, atol=1e-4)
