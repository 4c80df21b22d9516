import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calme._core.design.ordering import order_rows

ROWS = 60_000


@pytest.mark.parametrize("level", [0.0, -3.0, 1e12])
def test_many_rows_are_sorted_exactly(level):
    """At 1e12, values differ only in the bits that the quick sort leaves out."""
    rng = np.random.default_rng(0)
    first = level + rng.normal(size=ROWS).round(2)
    first[:3] = np.inf, 0.0, -0.0
    second = rng.normal(size=ROWS)
    order, rank = order_rows([first, second], ROWS)
    assert_array_equal(order, np.lexsort([second, first]))
    assert_array_equal(rank[order], np.arange(ROWS))
