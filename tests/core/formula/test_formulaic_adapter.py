"""What calme assumes of formulaic. A new release that breaks one of these breaks calme."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from calme._core.formula import formulaic_adapter as adapter


def test_a_transform_replays_what_it_learned():
    center, state = adapter.transforms()["center"], {}
    assert adapter.is_stateful(center)
    assert not adapter.is_stateful(np.log)
    center(np.array([1.0, 3.0]), _state=state)
    assert_allclose(adapter.unwrap(center(np.array([10.0]), _state=state))[0], [8])


def test_a_factor_is_coded_against_its_first_level():
    columns = adapter.contrast_columns("g", ["z", "a", "m"], None, reduced=True)
    assert list(columns) == ["g[T.a]", "g[T.m]"]
    assert_array_equal(columns["g[T.a]"], [0, 1, 0])
    full = adapter.contrast_columns("g", ["z", "a"], None, reduced=False)
    assert list(full) == ["g[z]", "g[a]"]


def test_a_factor_loses_a_column_only_where_earlier_terms_span_it():
    blocks = adapter.full_rank_blocks(((), (0,), (0, 1)), frozenset({0}))
    assert blocks == [[[]], [[(0, True)]], [[(0, False), (1, False)]]]
