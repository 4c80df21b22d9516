"""What calme assumes of formulaic. A new release that breaks one of these breaks calme."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from calme._core.formula import formulaic_adapter as adapter


def test_terms_come_by_degree_with_the_intercept_first():
    assert adapter.expand("a * b + c") == [(), ("a",), ("b",), ("c",), ("a", "b")]
    assert adapter.expand("0 + a / b") == [("a",), ("a", "b")]


def test_the_parse_tree_lists_an_operator_before_its_operands():
    nodes = adapter.operations("(a + b) ** 2")
    power = next(node for node in nodes if node.symbol == "**")
    assert [operand.symbol for operand in power.operands] == ["+", "2"]
    assert all(nodes.index(operand) > nodes.index(power) for operand in power.operands)


@pytest.mark.parametrize("terms", ["a +* b", "a :", "(a"])
def test_unreadable_terms_raise_what_we_catch(terms):
    with pytest.raises(adapter.UNREADABLE):
        adapter.expand(terms)


def test_a_transform_replays_what_it_learned():
    names, state = {"center": adapter.transforms()["center"]}, {}
    adapter.evaluate("center(x)", {**names, "x": np.array([1.0, 3.0])}, state)
    again = adapter.evaluate("center(x)", {**names, "x": np.array([10.0])}, state)
    assert_allclose(adapter.unwrap(again)[0], [8])


def test_a_factor_is_coded_against_its_first_level():
    columns = adapter.contrast_columns("g", ["z", "a", "m"], None, reduced=True)
    assert list(columns) == ["g[T.a]", "g[T.m]"]
    assert_array_equal(columns["g[T.a]"], [0, 1, 0])
    full = adapter.contrast_columns("g", ["z", "a"], None, reduced=False)
    assert list(full) == ["g[z]", "g[a]"]


def test_a_factor_loses_a_column_only_where_earlier_terms_span_it():
    blocks = adapter.full_rank_blocks(((), (0,), (0, 1)), frozenset({0}))
    assert blocks == [[[]], [[(0, True)]], [[(0, False), (1, False)]]]
