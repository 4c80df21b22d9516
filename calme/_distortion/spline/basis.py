"""The basis B that the curves are fitted in. Columns are (K, rows)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calme._core.arrays import Array
from calme._core.design.variables import Variable
from calme._core.numerics.blocks import row_blocks

#: The share of the values that lies beyond each end knot.
_TAIL = 0.05
#: A knot is dropped if it is within this share of their range from the one before.
_CLOSEST = 1e-3
#: The splines level off this many ranges past the end knots, so that a wild value of the
#: confounder cannot lead the whole fit.
_FARTHEST = 2


@dataclass(frozen=True, eq=False)
class NaturalSpline:
    """Natural cubic splines, each 1 at one knot but the first, and straight past the ends.

    They are sums of truncated cubes, which for a million rows take a third of the time
    of SciPy's splines.
    """

    knots: Array

    @classmethod
    def at_quantiles(cls, v: Array, df: int) -> "NaturalSpline":
        """Doubling ``df`` keeps the knots, and adds one between each two."""
        levels = _TAIL + (1 - 2 * _TAIL) * (np.arange(df + 1) / df)
        knots = np.sort(v)[np.ceil(levels * len(v) - 1e-9).astype(np.intp) - 1]
        knots = knots[np.append(True, np.diff(knots) > _CLOSEST * np.ptp(knots))]
        return cls(knots if len(knots) > 1 else np.array([v.min(), v.max()]))

    def columns(self, v: Array) -> Array:
        """The splines at ``v``: (K, rows)."""
        t = self._scaled(v)
        terms = np.empty((len(self.knots) + 3, len(v)))
        terms[0], terms[1], terms[2] = 1, t, np.maximum(t - 1, 0)
        past = self._past_knots(t)
        np.multiply(past * past, past, out=terms[3:])
        return self._coefficients @ terms

    def slopes(self, v: Array) -> Array:
        """Their derivatives: (K, rows)."""
        t, cubes = self._scaled(v), self._coefficients[:, 3:]
        slopes = self._coefficients[:, [1]] + cubes @ (3 * self._past_knots(t) ** 2)
        return slopes * (np.abs(t - 0.5) < 0.5 + _FARTHEST) / np.ptp(self.knots)

    def _scaled(self, v: Array) -> Array:
        t = (v - self.knots[0]) / (self.knots[-1] - self.knots[0])
        return t.clip(-_FARTHEST, 1 + _FARTHEST)

    def _past_knots(self, t: Array) -> Array:
        """Beyond the last knot the cubes would cancel, so they stop there."""
        past = np.minimum(t, 1) - self._scaled(self.knots)[:, None]
        return np.maximum(past, 0, out=past)

    @cached_property
    def _coefficients(self) -> Array:
        """Of 1, t, the distance past the last knot, and each cube: (K, K + 4)."""
        t = self._scaled(self.knots)
        line, past = np.array([np.ones(len(t)), t]), self._past_knots(t)
        conditions = np.block([[line.T, past.T**3], [np.zeros((2, 2)), line]])
        solved = np.linalg.inv(conditions)[:, 1 : len(t)].T
        return np.insert(solved, 2, solved[:, 2:] @ (3 * past[:, -1] ** 2), axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class ConfounderAxis:
    """One confounder. A number's position is its standardised log, if it has one.

    Values u of a factor or a boolean are the positions of its levels.
    """

    variable: Variable
    u: Array  #: (rows,)
    logged: bool = False
    centre: float = 0.0
    spread: float = 1.0
    #: With relative=True, the (g,) coefficients of the position that ``given`` predicts.
    expected: Array | None = None
    spline: NaturalSpline | None = None

    @classmethod
    def of(cls, variable: Variable, u: Array) -> "ConfounderAxis":
        if variable.kind != "number":
            return cls(variable=variable, u=u)
        logged = bool(u.min() > 0)
        v = np.log(u) if logged else u
        return cls(
            variable=variable, u=u, logged=logged, centre=v.mean(), spread=v.std()
        )

    @property
    def is_numeric(self) -> bool:
        return self.variable.kind == "number"

    @property
    def levels(self) -> tuple[Any, ...]:
        return self.variable.levels or (False, True)

    @property
    def width(self) -> int:
        return len(self.spline.knots if self.spline else self.levels) - 1

    def relative_to(self, given: Array, weights: Array) -> "ConfounderAxis":
        if not self.is_numeric:
            return self
        weighted, v = (
            given * weights,
            replace(self, expected=None).position(self.u, given),
        )
        return replace(self, expected=np.linalg.solve(weighted @ given.T, weighted @ v))

    def with_df(self, df: int, given: Array) -> "ConfounderAxis":
        if not self.is_numeric:
            return self
        return replace(
            self, spline=NaturalSpline.at_quantiles(self.position(self.u, given), df)
        )

    def position(self, u: Array, given: Array) -> Array:
        if not self.is_numeric:
            return u
        v = ((np.log(u) if self.logged else u) - self.centre) / self.spread
        return v if self.expected is None else v - self.expected @ given

    def columns(self, position: Array) -> Array:
        if self.spline is None:
            return (position == np.arange(1, len(self.levels))[:, None]).astype(
                np.float64
            )
        return self.spline.columns(position)


@dataclass(frozen=True, eq=False)
class Basis:
    """B for all the confounders, and the covariates that the curves are fitted beside."""

    axes: tuple[ConfounderAxis, ...]
    given: Array  #: (g, rows) a constant, and then the rest, white

    @cached_property
    def with_given(self) -> Array:
        """The covariates, and then B: (g + K, rows)."""
        covariates, rows = self.given.shape
        columns = np.empty((covariates + self.blocks[-1].stop, rows))
        columns[:covariates] = self.given
        for block in row_blocks(rows):
            confounders = [axis.u[block] for axis in self.axes]
            columns[covariates:, block] = self.at(confounders, self.given[:, block])
        return columns

    @cached_property
    def gram(self) -> Array:
        return self.with_given @ self.with_given.T

    @property
    def values(self) -> Array:
        return self.with_given[len(self.given) :]

    @property
    def blocks(self) -> list[slice]:
        """Each confounder's columns."""
        ends = np.cumsum([0, *(axis.width for axis in self.axes)])
        return [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]

    @property
    def labels(self) -> list[str]:
        return [axis.variable.label for axis in self.axes]

    @property
    def is_relative(self) -> bool:
        return any(axis.expected is not None for axis in self.axes)

    def at(self, confounders: Sequence[Array], given: Array) -> Array:
        pairs = zip(self.axes, confounders, strict=True)
        return np.vstack([axis.columns(axis.position(u, given)) for axis, u in pairs])

    def relative(self, weights: Array) -> "Basis":
        """Each number as its departure from what the covariates predict, at these knots."""
        return Basis(
            tuple(a.relative_to(self.given, weights) for a in self.axes), self.given
        )

    def with_df(self, df: int) -> "Basis":
        return Basis(
            tuple(axis.with_df(df, self.given) for axis in self.axes), self.given
        )

    def additions(self, coarser: "Basis") -> Array:
        """Which columns span what this basis has beyond the ``coarser`` one: (K,)."""
        new = [
            ~np.isin(own.spline.knots[1:], old.spline.knots)
            if own.spline and old.spline
            else np.zeros(own.width, dtype=bool)
            for own, old in zip(self.axes, coarser.axes, strict=True)
        ]
        return np.concatenate(new)
