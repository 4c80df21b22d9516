"""Batched PQL, against its estimating equations and statsmodels' GLM."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from calme._core.families.binomial import Binomial
from calme._core.numerics.groups import Groups
from calme._core.outcomes.pql import Glmm, fit_pql


def problems(q, family):
    """Three problems of 12 subjects with 6 rows, each with its own ridge."""
    rng = np.random.default_rng(0)
    subjects = Groups(np.full(36, 6))
    columns = np.vstack([np.ones(216), rng.normal(size=216)])
    eta = 0.5 * columns[1] + np.repeat(
        rng.normal(size=36) * np.repeat([0, 1, 2], 12), 6
    )
    return Glmm(
        columns=columns,
        p=2,
        pattern=np.eye(q),
        y=rng.binomial(1, 1 / (1 + np.exp(-eta))).astype(float),
        weights=rng.uniform(0.5, 2, 216),
        offset=rng.normal(0, 0.2, 216),
        subjects=subjects,
        sizes=subjects.sizes,
        problems=Groups(np.full(3, 12)),
        ridge=q * np.arange(3)[:, None, None] * np.eye(2),
        family=family,
        reml=True,
    )


def test_each_problem_solves_its_penalised_score_equations():
    model = problems(1, Binomial())
    fits = fit_pql(model, np.zeros(216), 1e-9)
    assert fits.converged.all()
    residuals = model.weights * (model.y - 1 / (1 + np.exp(-fits.eta)))
    scores = model.subjects.sums((model.columns * residuals).T)
    penalty = np.einsum("bjk,bk->bj", model.ridge, fits.coefficients)
    assert_allclose(model.problems.sums(scores), penalty, atol=1e-7)
    variance = fits.cov_re[model.problems.codes, 0, 0]
    assert variance.max() > 0.5
    assert_allclose(variance * scores[:, 0], fits.effects[:, 0], atol=1e-7)


@pytest.mark.parametrize("link", [None, sm.families.links.CLogLog()])
def test_without_random_effects_it_is_a_glm(link):
    model = problems(0, Binomial(link))
    fits, rows = fit_pql(model, np.zeros(216), 1e-9), slice(72, 144)
    glm = sm.GLM(
        model.y[rows],
        model.columns.T[rows],
        sm.families.Binomial(link),
        offset=model.offset[rows],
        var_weights=model.weights[rows],
    ).fit(tol=1e-12)
    assert_allclose(fits.coefficients[1], glm.params, atol=1e-6)
    deviances = model.weights * model.family.deviance(model.y, fits.eta)
    assert_allclose(deviances[rows].sum(), glm.deviance)
