"""A trial: a design, a fit, and what the fit should give on data of that design."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import calme


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What one fit made of one target. A curve gives arrays, with one entry a point."""

    estimate: Any
    truth: Any
    covered: Any = np.nan  #: whether the 95% interval holds the truth
    #: Bias and RMSE are percentages of this; by default, of the truth unless that is 0.
    unit: float | None = None
    #: False for a method that stands beside the default for comparison.
    judged: bool = True
    #: The coverage that counts as holding, if it is not that of a 95% interval.
    wanted: tuple[float, float] = (0.92, 0.98)


def coefficients(fit, truth, *, label="{}", judged=True):
    """The readings of some coefficients, by name. ``label`` is a format for the names."""
    limits = fit.conf_int()
    return {
        label.format(term): Reading(
            estimate=fit.params[term],
            truth=value,
            covered=limits.loc[term, "lower"] <= value <= limits.loc[term, "upper"],
            judged=judged,
        )
        for term, value in truth.items()
    }


def null_test(p_value, **more):
    """The reading of a test whose null hypothesis is true."""
    return Reading(estimate=np.nan, truth=0.0, covered=p_value >= 0.05, **more)


@dataclass(frozen=True, kw_only=True)
class Trial:
    """``expect`` is how the row must end.

    - ``holds``: little bias, the intervals cover, and few fits warn or refuse.
    - ``warns``: the fit warns or refuses, and so few are both silent and wrong.
    - ``shortfall``: neither, for the ``reason`` given; the model's page has the figure.
    """

    name: str  #: the design, and the assumption that it breaks
    simulate: Callable[[np.random.Generator], Any]
    fit: Callable[[Any], Any]
    #: True coefficients by name, or a function from the fit and the data to readings.
    truth: Mapping[str, float] | Callable[[Any, Any], Mapping[str, Reading]]
    sets: int = 200
    expect: Literal["holds", "warns", "shortfall"] = "holds"
    reason: str = ""
    #: Trials that name one design share their data sets. By default it is ``name``.
    design: str | None = None

    def __post_init__(self):
        if self.expect == "shortfall" and not self.reason:
            raise ValueError(f"The shortfall '{self.name}' needs a reason.")

    def run(self, number):
        """Whether data set ``number`` drew a warning, and its readings; None if refused."""
        design = zlib.crc32((self.design or self.name).encode())
        data = self.simulate(np.random.default_rng([design, number]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", calme.CalmeWarning)
            warnings.simplefilter("error", RuntimeWarning)
            try:
                fit = self.fit(data)
            except calme.CalmeError:
                return False, None
            warned = any(w.category is calme.CalmeWarning for w in caught)
            if callable(self.truth):
                return warned, self.truth(fit, data)
            return warned, coefficients(fit, self.truth)
