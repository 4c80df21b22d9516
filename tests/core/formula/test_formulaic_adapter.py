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


def test_a_factor_is_coded_against_its_first_level_and_keeps_unused_ones():
    group = adapter.factor(np.array([0, 1, 1]), ["z", "a", "unused"], None)
    variables = {"g": group, "x": np.array([2.0, 3.0, 5.0])}
    values, widths, names = adapter.code([[], ["g"], ["x"], ["g", "x"]], variables, 3)
    assert names[:4] == ("Intercept", "g[T.a]", "g[T.unused]", "x")
    assert widths == [1, 2, 1, 2]
    assert_array_equal(values[:, names.index("g[T.a]:x")], [0, 3, 5])


def test_a_basis_gives_a_column_for_each_name():
    basis = adapter.basis({"1": np.ones(2), "2": np.zeros(2)})
    assert adapter.code([["b"]], {"b": basis}, 2)[2] == ("b[1]", "b[2]")
