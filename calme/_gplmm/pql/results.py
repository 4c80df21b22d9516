"""The fit of `calme.gplmm` by PQL."""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.design.frame import Frame
from calme._core.messages import count
from calme._core.report import numbers
from calme._gplmm.pql.estimators import own_curves
from calme._gplmm.pql.smooth_term import SmoothTerm
from calme._gplmm.results import PartiallyLinearFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PqlFit(PartiallyLinearFit):
    _curves: tuple[SmoothTerm, ...]  #: one, or none
    _deletions: Array  #: (p, subjects) how each moves `params`
    _reml: bool
    _converged: bool

    @property
    def converged(self) -> bool:
        """Whether every window converged. If many do not, the fit is an error."""
        return self._converged

    def _likelihood(self) -> str:
        return (
            "PQL has no likelihood. Use method='likelihood', or test terms with "
            ".wald_test()."
        )

    def _influences(self) -> Array:
        return self._deletions

    def _curves_on(self, frame: Frame) -> Array:
        variables = self._design.variables
        heights = (
            c.heights_at(variables[c.smooth.variable].values(frame))
            for c in self._curves
        )
        return sum(heights, np.zeros(frame.sample.rows))

    def _departures(self, time: Array, subject: Array) -> Array:
        (curve,) = self._curves
        return own_curves(curve.grid, curve.departures, subject, time)

    def _method_facts(self) -> list[tuple[str, str]]:
        method = "local, then global PQL" if self._curves else "PQL"
        facts = [("Method", f"{method}; variances by {'REML' if self._reml else 'ML'}")]
        for curve in self._curves:
            windows = f"{count(len(curve.grid), 'window')} from {curve.span}"
            width = numbers.number(curve.bandwidth)
            facts.append(("Bandwidth", f"{width} ({curve.rule}); {windows}"))
        return facts
