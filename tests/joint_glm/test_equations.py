"""The scores and Jacobians of the joint model, against numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import calme
from calme._core.families import read_family
from calme._core.numerics.groups import Groups
from calme._joint_glm import scores
from calme._joint_glm.calibration import Calibrated, Population
from calme._joint_glm.equations import EndpointEquations, conditioned_system
from calme._joint_glm.estimators import CALIBRATED, CONDITIONED, JointProblem
from calme._trajectories.least_squares import Trajectories

FAMILIES = ["binomial", "gaussian", "poisson"]


def problem_of(family, n=150, case="normal", missing=0.1):
    data = calme.simulate.joint(n, family=family, case=case, missing=missing)
    data = data[data.groupby("id")["w"].transform("size") > 1]
    groups = Groups.from_sizes(data.groupby("id").size().to_numpy())
    design = np.column_stack([np.ones(len(data)), data["time"]])
    lines = Trajectories.fit(design, data["w"].to_numpy(), groups)
    y = data["y"].to_numpy(float)[groups.starts]
    z = np.column_stack([np.ones(len(y)), np.random.default_rng(1).normal(size=len(y))])
    return JointProblem.of(read_family(family), y, z, lines), data.attrs["truth"]


def point(family):
    """(θ, σ²) away from any root."""
    return np.array([0.3, -0.2, 0.7, 0.4, *[0.8] * (family == "gaussian"), 1.2])


def derivatives(function, at, step=1e-5):
    moves = step * np.eye(len(at))
    slopes = [(function(at + h) - function(at - h)) / (2 * step) for h in moves]
    return np.array(slopes)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", CONDITIONED)
def test_jacobian_of_each_score(family, method):
    cohort = problem_of(family)[0].cohort
    weights = np.linspace(0, 2, len(cohort.y))

    def system(parameters):
        return conditioned_system(CONDITIONED[method], cohort, parameters, 0.9, weights)

    numerical = derivatives(lambda p: system(p).scores.sum(axis=1), point(family)).T
    assert_allclose(system(point(family)).jacobian, numerical, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "method"),
    [*((family, "calibration") for family in FAMILIES), ("binomial", "refined")],
)
def test_stacked_jacobian_of_each_calibration(family, method):
    cohort, theta = problem_of(family)[0].cohort, point(family)[:-1]

    def system(parameters):
        theta, alpha = parameters[:-8], parameters[-8:]
        omega = alpha[[[4, 5], [5, 6]]]
        population = Population(alpha[:4].reshape(2, 2), omega, alpha[7])
        features = Calibrated(
            population, cohort.covariates, cohort.x, cohort.inverse_gram
        )
        return features.stacked_system(CALIBRATED[method], cohort, theta)

    at = np.append(theta, [0.1, -0.2, 0.3, 0.05, 0.9, 0.2, 0.7, 1.1])
    numerical = derivatives(lambda p: system(p).scores.sum(axis=1), at).T
    assert_allclose(system(at).jacobian, numerical, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        *((f, m) for f in FAMILIES for m in [*CONDITIONED, "calibration"]),
        ("binomial", "refined"),
    ],
)
def test_the_estimate_solves_all_its_equations(family, method):
    problem = problem_of(family, 400)[0]
    psi = problem.system(method, problem.solve(method)).scores
    assert_allclose(psi.sum(axis=1) / np.linalg.norm(psi, axis=1), 0, atol=1e-4)


def log_density(family, y, eta, phi):
    if family == "gaussian":
        return stats.norm.logpdf(y, eta, np.sqrt(phi))
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta))
    return stats.bernoulli.logpmf(y, special.expit(eta))


@pytest.mark.parametrize("family", FAMILIES)
def test_sufficiency_score_is_the_derivative_of_the_conditional_likelihood(family):
    """The likelihood of y and the residuals given S, built by Bayes' rule with X = 0."""
    cohort, at = problem_of(family, 30)[0].cohort, point(family)
    gram = np.linalg.inv(np.moveaxis(cohort.inverse_gram, -1, 0))
    support = np.linspace(-30, 30, 601) if family == "gaussian" else np.arange(80)

    def unpack(p):
        return p[:2], p[2:4], p[4] if family == "gaussian" else 1.0, p[-1]

    _, slopes, phi, variance = unpack(at)
    statistic = np.einsum("nij,jn->ni", gram, cohort.x)
    statistic += np.outer(cohort.y, variance * slopes / phi)

    def log_likelihood(parameters):
        beta, slopes, phi, variance = unpack(parameters)

        def joint(y):
            dw = statistic - y[..., None] * variance * slopes / phi
            squares = np.einsum("...ni,ijn,...nj->...n", dw, cohort.inverse_gram, dw)
            return log_density(family, y, beta @ cohort.covariates, phi) - squares / (
                2 * variance
            )

        total = special.logsumexp(joint(support[:, None]), axis=0)
        residuals = -cohort.df_resid / 2 * np.log(variance) - cohort.rss / (
            2 * variance
        )
        return joint(cohort.y) - total + residuals

    analytic = conditioned_system(scores.sufficiency, cohort, at).scores
    assert_allclose(analytic, derivatives(log_likelihood, at), atol=1e-6)


def test_refined_score_is_the_derivative_of_its_likelihood():
    cohort, at = problem_of("binomial", 30)[0].cohort, point("binomial")[:-1]

    def log_likelihood(beta):
        spread = np.einsum("i,ijn,j->n", beta[2:], cohort.inverse_gram, beta[2:])
        eta = (
            beta
            @ np.vstack([cohort.covariates, cohort.x])
            / np.sqrt(1 + spread / 1.70044**2)
        )
        return log_density("binomial", cohort.y, eta, 1)

    endpoint = EndpointEquations(
        scores.refined, cohort, cohort.x, cohort.inverse_gram, at
    )
    assert_allclose(endpoint.scores(), derivatives(log_likelihood, at), atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_scores_have_mean_zero_at_the_truth_when_features_are_not_normal(family):
    """No visit is missed, as a few wild subjects would make the sums far from normal."""
    problem, truth = problem_of(family, 20_000, "bimodal", missing=0)
    intercept, *slopes = truth["params"].values()
    true = [intercept, 0, *slopes, *[1] * (family == "gaussian"), 0.5]
    at = np.linalg.solve(
        problem.coordinates.units(problem.cohort.family, np.eye(2)), true
    )

    def z_values(score, cohort):
        psi = conditioned_system(score, cohort, at).scores
        return np.abs(psi.sum(axis=1)) / np.linalg.norm(psi, axis=1)

    blind = replace(problem.cohort, inverse_gram=0 * problem.cohort.inverse_gram)
    for score in CONDITIONED.values():
        assert z_values(score, problem.cohort).max() < 4
        assert z_values(score, blind).max() > 2 * 4


@pytest.mark.parametrize("kappa", [0, 1e-4, 0.02, 0.15, 3, 200])
def test_count_moments_agree_with_the_full_sum(kappa):
    modes = np.geomspace(1e-3, 5000, 60)
    level, j = np.log(modes) + kappa * modes, np.arange(6000)[:, None]
    chance = special.softmax(
        j * level - j**2 * kappa / 2 - special.gammaln(j + 1), axis=0
    )
    mean = (chance * j).sum(axis=0)
    found = scores.count_moments(level, np.full(60, kappa))
    assert_allclose(found[0], mean, rtol=1e-7)
    for power in (2, 3, 4):
        expected = (chance * (j - mean) ** power).sum(axis=0)
        assert_allclose(found[power - 1], expected, rtol=1e-5, atol=1e-5)
