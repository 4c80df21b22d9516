import numpy as np
import pytest
from numpy.testing import assert_allclose

from calme._core.numerics.scaling import whitener


@pytest.mark.parametrize("origin", [0, 10, 2000, 1e7])
def test_many_rows_are_whitened_however_far_from_zero(origin):
    noise = np.random.default_rng(0).normal(size=(20_000, 2))
    columns = np.column_stack([np.ones(len(noise)), origin + noise])
    white = columns @ whitener(columns)
    assert_allclose(white.T @ white / len(white), np.eye(3), atol=1e-8)
