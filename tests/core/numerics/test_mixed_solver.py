"""The solver against dense algebra and numerical derivatives."""

import numpy as np
import pytest
from scipy import linalg, optimize

from calme._core.numerics.groups import Groups
from calme._core.numerics.mixed import Batch, Subjects, solve
from calme._core.numerics.mixed.deviance import Block, evaluate

CRITERIA = [(True, None), (False, None), (True, 1.0), (False, 0.7)]


class Problem:
    def __init__(self, seed, q, subjects=15, p=3):
        rng = np.random.default_rng(seed)
        self.q, self.groups = q, Groups.from_sizes(rng.integers(1, q + 5, subjects))
        rows = self.groups.sizes.sum()
        self.z, self.x = rng.normal(size=(rows, q)), rng.normal(size=(rows, p))
        effects = rng.normal(size=(subjects, q)) * rng.choice([0, 1], q)
        self.y = (self.z * effects[self.groups.codes]).sum(axis=1) + rng.normal(
            size=rows
        )
        products = self.groups.cross_products(np.column_stack([self.z, self.x, self.y]))
        self.subjects = Subjects.reduce(products, q, self.groups.sizes)

    def dense_deviance(self, cov, reml, dispersion):
        blocks = np.split(self.z, self.groups.starts[1:])
        v = linalg.block_diag(*(np.eye(len(z)) + z @ cov @ z.T for z in blocks))
        information = self.x.T @ np.linalg.solve(v, self.x)
        residual = self.y - self.x @ np.linalg.solve(
            information, self.x.T @ np.linalg.solve(v, self.y)
        )
        squares = residual @ np.linalg.solve(v, residual)
        dof = len(v) - reml * self.x.shape[1]
        scale = dispersion or squares / dof
        determinants = (
            np.linalg.slogdet(v)[1] + reml * np.linalg.slogdet(information)[1]
        )
        return determinants + squares / scale + dof * np.log(2 * np.pi * scale)


@pytest.mark.parametrize(("reml", "dispersion"), CRITERIA)
@pytest.mark.parametrize("q", [1, 2, 4])
def test_the_deviance_and_its_derivatives(q, reml, dispersion):
    problem, rng = Problem(q, q), np.random.default_rng(0)
    s = problem.subjects
    dof = np.array([s.rows.sum() - 3 * reml])
    block = Block(
        s.between[..., None],
        np.ones((len(s), 1)),
        s.within.sum(-1)[..., None],
        dof,
        reml,
        dispersion,
    )
    root, a = rng.normal(size=(2, q, q))
    cov, a = root @ root.T + np.eye(q), (a + a.T) / np.linalg.norm(a + a.T)
    steps = 0.01 * np.arange(-3, 4)
    values = [problem.dense_deviance(cov + t * a, reml, dispersion) for t in steps]
    # Through seven points, both derivatives are exact to about 1e-9.
    at, slope, half_curvature = np.polynomial.polynomial.polyfit(steps, values, 6)[:3]
    found = evaluate(block, cov[..., None])
    assert found.deviance[0] == pytest.approx(at)
    assert (found.gradient[..., 0] * a).sum() == pytest.approx(slope, abs=1e-7)
    curvature = found.curvature(a[None, ..., None]).item()
    assert curvature == pytest.approx(2 * half_curvature, abs=1e-6)


@pytest.mark.parametrize(
    "pattern", [np.ones((3, 3)), np.eye(3), linalg.block_diag(np.ones((2, 2)), 1)]
)
@pytest.mark.parametrize("seed", range(2))
def test_a_general_optimiser_finds_nothing_better(seed, pattern):
    problem = Problem(seed, 3, subjects=25)
    fit = solve(problem.subjects, Batch.single(25), pattern=pattern)
    free = np.nonzero(np.tril(pattern))

    def deviance(entries):
        root = np.zeros((3, 3))
        root[free] = entries
        return problem.dense_deviance(root @ root.T, True, None)

    assert fit.converged[0]
    assert fit.deviance[0] <= optimize.minimize(deviance, np.eye(3)[free]).fun + 1e-6
    assert not fit.relative_cov[0][pattern == 0].any()


def test_seven_random_columns_converge_from_any_start():
    problem = Problem(0, 7, subjects=150)
    starts = np.array([size * np.eye(7) for size in (0, 1, 1000)])
    fits = solve(problem.subjects, Batch.single(150).repeated(3), start=starts)
    assert fits.converged.all()
    assert np.ptp(fits.deviance) < 1e-6


def test_a_weight_is_a_repeated_subject():
    subjects, members = Problem(1, 2).subjects, np.arange(15)
    weights = 1.0 + members % 3
    copies = np.repeat(members, weights.astype(int))
    batch = Batch(
        np.append(members, copies), np.array([15, 30]), np.append(weights, np.ones(30))
    )
    fits = solve(subjects, batch)
    np.testing.assert_allclose(fits.coefficients[0], fits.coefficients[1])
    assert fits.deviance[0] == pytest.approx(fits.deviance[1])
