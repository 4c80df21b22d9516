import numpy as np
import pytest

from calme._core.numerics.continuation import follow_root


def near(last, new):
    return abs(new - last).max() <= 0.2 * max(1, abs(last).max())


def hump(height):
    """t·height = x·exp(-x): two roots below the hump's top, 1/e, and none above."""

    def equations(x, t):
        return t * height - x * np.exp(-x), np.diag((x - 1) * np.exp(-x))

    return equations


def test_follows_the_first_of_two_roots_even_close_to_where_they_meet():
    root = follow_root(hump(0.99 * np.exp(-0.99)), np.zeros(1), near)
    assert root == pytest.approx([0.99])


def test_gives_up_when_the_root_has_gone():
    assert follow_root(hump(0.37), np.zeros(1), near) is None


def test_does_not_jump_to_a_distant_root():
    """x³ - 6x² + 9x = 5t turns back at x = 1; its only root for t = 1 is past 4."""

    def equations(x, t):
        return 5 * t - x * (x - 3) ** 2, np.diag(-3 * (x - 1) * (x - 3))

    assert follow_root(equations, np.zeros(1), near) is None


def test_a_fading_function_is_not_a_root():
    def equations(x, t):
        return np.exp(-x - 50), np.diag(-np.exp(-x - 50))

    assert follow_root(equations, np.zeros(1), near) is None
