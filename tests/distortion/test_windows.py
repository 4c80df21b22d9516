import numpy as np
import pytest
from numpy.testing import assert_allclose

from calme._core.numerics import kernels, normal_equations
from calme._distortion.windows import Windows, present_neighbour_distance
from calme._vcm.polynomial import polynomial_weights


def windows_over(n, width, seed=0):
    """Skewed, partly tied positions, and two replicates with their own widths."""
    rng = np.random.default_rng(seed)
    position = np.sort(rng.lognormal(0, 1.5, n).round(2))
    counts = rng.poisson(1, (2, n)).astype(float)
    replicate, row = np.nonzero(counts)
    widths = width * rng.uniform(1, 2, len(row))
    windows = Windows(position, replicate, position[row], widths)
    offsets = position - windows.centre[:, None]
    return windows, counts, offsets, kernels.epanechnikov(offsets / widths[:, None])


SIZES = pytest.mark.parametrize("n", [40, 1200])
WIDTHS = pytest.mark.parametrize("width", [1e-4, 0.3, 30, 1e6])


@SIZES
@WIDTHS
def test_sums_match_the_definition_in_every_window(n, width):
    windows, counts, offsets, kernel = windows_over(n, width)
    values = np.random.default_rng(1).normal(1, 1, (3, n))
    weights = kernel * counts[windows.replicate]
    for power, sums in enumerate(windows.sums(counts, values)):
        size = weights.sum(axis=1) * np.minimum(windows.width, offsets.max()) ** power
        expected = values @ (weights * offsets**power).T
        assert_allclose(sums / size, expected / size, atol=1e-10)


@SIZES
@WIDTHS
def test_spread_matches_the_definition(n, width):
    windows, _, offsets, kernel = windows_over(n, width)
    levels, slopes = np.random.default_rng(1).normal(size=(2, 3, len(kernel)))
    expected = levels @ kernel + slopes @ (kernel * offsets)
    assert_allclose(windows.spread(levels, slopes), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("k", [1, 5, 100])
def test_neighbours_are_sought_among_those_present(k):
    windows, counts, offsets, _ = windows_over(30, 1)
    present = counts > 0
    found = present_neighbour_distance(
        windows.position, present, windows.replicate, windows.centre, k
    )
    expected = [
        np.sort(np.abs(row[present[r]]))[:k][-1]
        for row, r in zip(offsets, windows.replicate, strict=True)
    ]
    assert_allclose(found, expected)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_polynomial_weights_match_polyfit(degree):
    offsets, weights, y = np.random.default_rng(0).uniform(0.1, 2, (3, 9))
    expected = np.polyfit(offsets, y, degree, w=np.sqrt(weights))[-1]
    found = polynomial_weights(offsets, weights, degree) @ y
    assert found == pytest.approx(expected)


def test_singular_problems_are_flagged_and_get_the_minimum_norm_solution():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(3, 8, 4)), rng.normal(size=(3, 8))
    x[1, :, 0] = 0  # the unwanted first unknown is lost
    x[2, :, 3] = x[2, :, 1]  # and here, a wanted one
    solution = normal_equations.solve(
        np.einsum("mni,mnj->ijm", x, x),
        np.einsum("mni,mn->im", x, y)[:, None],
        np.full((4, 3), 100.0),
        2,
    )
    expected = [np.linalg.pinv(a)[2:] @ b for a, b in zip(x, y, strict=True)]
    assert_allclose(solution.values[:, 0].T, expected)
    assert solution.singular.tolist() == [False, True, True]
    assert solution.undetermined.tolist() == [False, False, True]
