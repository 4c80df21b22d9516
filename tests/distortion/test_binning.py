import numpy as np
import pytest

from calme._distortion.binning import BinRule, make_bins


def bin_by_size(u, counts, rule):
    return make_bins(
        u, counts, rule, lambda total: total(counts)[None], lambda n: n[0] > 0
    )


def merge_slowly(sizes, least):
    sizes = list(sizes)
    while len(sizes) > 1 and min(sizes) < least:
        k = sizes.index(min(sizes))
        if k == len(sizes) - 1 or (k and sizes[k - 1] <= sizes[k + 1]):
            k -= 1
        sizes[k : k + 2] = [sizes[k] + sizes[k + 1]]
    return sizes


@pytest.mark.parametrize("seed", range(20))
def test_merging_many_replicates_equals_merging_each_alone(seed):
    rng = np.random.default_rng(seed)
    u, counts = rng.lognormal(size=60), rng.poisson(1, (6, 60)).astype(float)
    rule = BinRule(int(rng.integers(2, 25)), int(rng.integers(1, 12)))
    bins = bin_by_size(u, counts, rule)
    for r, row in enumerate(counts):
        start = np.histogram(u[row > 0], rule.number, weights=row[row > 0])[0]
        assert list(bins.size[bins.replicate == r]) == merge_slowly(
            start, rule.min_size
        )
        own = bins.labels[r, row > 0]
        assert ((bins.lower[own] <= u[row > 0]) & (u[row > 0] <= bins.upper[own])).all()


def test_bins_are_closed_on_the_left_in_any_units():
    for unit in (1, 0.1, 1 / 3, 1e7):
        bins = bin_by_size(np.arange(11) * unit, np.ones((1, 11)), BinRule(5, 1))
        assert list(bins.size) == [2, 2, 2, 2, 3]
