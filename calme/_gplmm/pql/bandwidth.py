"""Three rules for the bandwidth of the partially linear model.

Each returns the half-width of the biweight kernel, in the units of the time.
"""

from collections.abc import Callable, Iterator

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import ConvergenceError
from calme._core.numerics.kernels import interpolate
from calme._gplmm.pql.estimators import PartiallyLinear, own_curves
from calme._gplmm.pql.inference import Deletions

#: The least and the greatest bandwidth of any rule, as shares of the range of the time.
LIMITS = (0.05, 0.5)
_CANDIDATES = 10
#: ∫K² / (∫t²K)² for the biweight kernel.
_KERNEL_CONSTANT = 35
#: The bandwidths from which EBBS estimates the bias at one of them.
_NEIGHBOURS = 4


def plug_in(problem: PartiallyLinear) -> float:
    """Minimise the asymptotic squared error, with θ″ from the pooled polynomial."""
    pooled, span = problem.pooled, np.ptp(_time(problem))
    roughness = pooled.precision @ (pooled.curvature * span**2) ** 2 / pooled.scale
    return float(span * np.clip((_KERNEL_CONSTANT / roughness) ** 0.2, *LIMITS))


def cross_validation(problem: PartiallyLinear) -> float:
    """Minimise the deviance of predicting each subject from all the others."""
    data, time, codes = problem.data, _time(problem), problem.data.groups.codes
    deviances = {}
    for bandwidth, without in _candidates(problem):
        fit = without.fit
        assert fit.local is not None
        heights = fit.local.heights - without.heights
        eta = data.offset + own_curves(fit.local.grid, heights, codes, time)
        eta += (data.x * (fit.slopes - without.slopes)[codes]).sum(axis=1)
        deviances[bandwidth] = data.weights @ data.family.deviance(data.y, eta)
    _require(len(deviances), 1, "cv")
    return min(deviances, key=deviances.__getitem__)


def empirical_bias(problem: PartiallyLinear) -> float:
    """Ruppert's (1997) EBBS: the bias is the trend of the curve in h², near each h."""
    at = np.quantile(_time(problem), (np.arange(50) + 0.5) / 50)
    bandwidths, curves, variances = [], [], []
    for bandwidth, without in _candidates(problem):
        local = without.fit.local
        assert local is not None
        bandwidths.append(bandwidth)
        curves.append(interpolate(local.grid, local.heights, at))
        variances.append(interpolate(local.grid, (without.heights**2).sum(axis=0), at))
    _require(len(bandwidths), _NEIGHBOURS, "ebbs")
    squares, errors = (np.array(bandwidths) / bandwidths[-1]) ** 2, []
    for k, variance in enumerate(variances):
        first = min(max(k - 1, 0), len(squares) - _NEIGHBOURS)
        near = slice(first, first + _NEIGHBOURS)
        trend = np.polyfit(squares[near], np.array(curves[near]), 1)[0]
        errors.append(np.mean((trend * squares[k]) ** 2 + variance))
    return bandwidths[int(np.argmin(errors))]


RULES: dict[str, Callable[[PartiallyLinear], float]] = {
    "plugin": plug_in,
    "cv": cross_validation,
    "ebbs": empirical_bias,
}


def _time(problem: PartiallyLinear) -> Array:
    assert problem.data.time is not None
    return problem.data.time


def _candidates(problem: PartiallyLinear) -> Iterator[tuple[float, Deletions]]:
    """Each candidate bandwidth that can be fitted, from the smallest."""
    for bandwidth in np.ptp(_time(problem)) * np.geomspace(*LIMITS, _CANDIDATES):
        fit = problem.fit(bandwidth)
        if fit.usable:
            yield float(bandwidth), Deletions.of(fit)


def _require(fitted: int, needed: int, rule: str) -> None:
    if fitted < needed:
        raise ConvergenceError(
            f"bandwidth='{rule}' failed: the model converged at {fitted} of its "
            f"{_CANDIDATES} candidate bandwidths. Give bandwidth= a number, or simplify "
            "the model."
        )
