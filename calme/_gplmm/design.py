"""The columns that the likelihood fits: the terms', the curves' and the subjects'.

The coefficients are those of `params`, then the curves' constants and lines, then their
wiggles. A line that the terms already hold, as in ``arm * t + s(t)``, is not repeated,
but it is still read out as a part of its curve.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.design.variables import Variable, learn
from calme._core.errors import DataError
from calme._core.formula.expressions import Expression
from calme._core.formula.markers import Smooth
from calme._core.numerics.scaling import triangular_factor
from calme._gplmm.splines import DEFAULT_SIZE, PenalisedBasis

_ALIASED = 1e-9
_SUBJECT_WIGGLES = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveTerm:
    """One population curve. With a factor in by=, each level has its own."""

    name: str
    smooth: Smooth
    variable: Variable
    basis: PenalisedBasis
    by: Variable | None = None
    level: int | None = None
    has_constant: bool  #: otherwise it averages 0 over the rows

    def multiplier(self, frame: Frame) -> Array:
        """What the curve is multiplied by in each row: (rows,)."""
        if self.by is None or not frame.sample.rows:
            return np.ones(frame.sample.rows)
        values = self.by.values(frame)
        return values if self.level is None else 1.0 * (values == self.level)

    def columns(self, frame: Frame) -> Array:
        """Its constant, line and wiggles on these rows: (rows, 2 + wiggles)."""
        values = self.variable.values(frame) if frame.sample.rows else np.empty(0)
        return self.basis(values) * self.multiplier(frame)[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveColumns:
    """Where each of a model's curves stands among its P coefficients."""

    terms: tuple[CurveTerm, ...]
    #: For each curve, the position of each of its columns; -1 where it has none.
    positions: tuple[Array, ...]
    #: For each curve, (2 + wiggles, P) from the coefficients to those of its basis.
    readouts: tuple[Array, ...]
    first: int  #: the number of coefficients in `params`
    size: int  #: P
    shared: tuple[str, ...] = ()  #: the names in `params` that are parts of a curve

    @classmethod
    def of(cls, design: Design, sizes: Mapping[Smooth, int]) -> "CurveColumns":
        """``sizes`` holds the k of the smooths that have outgrown the default."""
        terms = tuple(
            t for s in design.smooths for t in _terms(design, s, sizes.get(s))
        )
        first = len(design.fixed.names[design.fixed_columns])
        if not terms:
            return cls(terms=(), positions=(), readouts=(), first=first, size=first)
        flat = [
            (j, c) for j, t in enumerate(terms) for c in range(1 - t.has_constant, 2)
        ]
        heads = [
            t.columns(design.frame)[:, 1 - t.has_constant : 2].copy() for t in terms
        ]
        fixed = design.fixed.values[:, design.fixed_columns]
        factor = triangular_factor(np.hstack([fixed, *heads]))
        fitted = _independent(factor, range(factor.shape[1]))
        read = _curves_first(design, factor, first)
        widths = [len(t.basis.sizes) - 2 for t in terms]
        ends = len(fitted) + np.cumsum([0, *widths])
        positions = [np.r_[-1, -1, start:stop] for start, stop in pairwise(ends)]
        readouts = [1.0 * (own[:, None] == np.arange(ends[-1])) for own in positions]
        change = np.linalg.lstsq(_unit(factor)[:, read], factor[:, fitted], rcond=None)[
            0
        ]
        change /= np.linalg.norm(factor[:, read], axis=0)[:, None]
        for column, (j, c) in enumerate(flat, first):
            if column in fitted:
                positions[j][c] = fitted.index(column)
            if column in read:
                readouts[j][c, : len(fitted)] = change[read.index(column)]
        names = design.fixed.names[design.fixed_columns]
        return cls(
            terms=terms,
            positions=tuple(positions),
            readouts=tuple(readouts),
            first=first,
            size=int(ends[-1]),
            shared=tuple(name for k, name in enumerate(names) if k not in read),
        )

    @property
    def penalised(self) -> tuple[slice, ...]:
        return tuple(slice(int(own[2]), int(own[-1]) + 1) for own in self.positions)

    @property
    def variables(self) -> list[Expression]:
        smooths = [term.smooth for term in self.terms]
        return [e for s in smooths for e in (s.variable, s.by) if e is not None]

    def on(self, frame: Frame) -> Array:
        """The columns that follow those of `params`: (rows, P - first)."""
        values = np.empty((frame.sample.rows, self.size - self.first), order="F")
        for term, own in zip(self.terms, self.positions, strict=True):
            values[:, own[own >= 0] - self.first] = term.columns(frame)[:, own >= 0]
        return values


@dataclass(frozen=True, eq=False)
class SubjectColumns:
    """The random terms, and with subject curves a line and the smoothest wiggles too."""

    basis: PenalisedBasis | None
    kept: slice  #: of the basis's columns

    @classmethod
    def of(cls, design: Design) -> "SubjectColumns":
        curve = design.subject_curve
        if curve is None:
            return cls(None, slice(0, 0))
        time = design.values[curve.variable]
        basis = PenalisedBasis.of(time, max(curve.k or 0, DEFAULT_SIZE))
        stop = min(curve.k or 2 + _SUBJECT_WIGGLES, len(basis.sizes))
        factor = triangular_factor(np.column_stack([design.random_matrix.values, time]))
        has_line = len(_independent(factor, range(len(factor)))) < len(factor)
        return cls(basis, slice(1 + has_line, stop))

    @property
    def wiggles(self) -> int:
        return max(self.kept.stop - 2, 0)

    def joined(self, z: Array, time: Array | None) -> Array:
        """The (rows, q) random terms, and then the curve's columns at ``time``."""
        if self.basis is None or time is None:
            return z
        return np.hstack([z, self.basis(time)[:, self.kept]])


def _terms(design: Design, smooth: Smooth, k: int | None) -> Iterator[CurveTerm]:
    basis = PenalisedBasis.of(
        design.values[smooth.variable], k or smooth.k or DEFAULT_SIZE
    )
    by: Variable | None = None
    levels: tuple[object, ...] = ()
    if smooth.by is not None:
        by = learn(smooth.by, design.frame)[0]
        levels = (False, True) if by.kind == "boolean" else by.levels
    names = [f"{smooth.label}[{level}]" for level in levels] or [smooth.label]
    for position, name in enumerate(names):
        yield CurveTerm(
            name=name,
            smooth=smooth,
            variable=design.variables[smooth.variable],
            basis=basis,
            by=by,
            level=position if levels else None,
            has_constant=not levels if by else design.smooth is not None,
        )


def _curves_first(design: Design, factor: Array, first: int) -> list[int]:
    """Independent columns again, but a curve's own win over the terms in its variables."""
    marked = {e for s in design.smooths for e in (s.variable, s.by)}
    factors = design.fixed.factors[design.fixed_columns]
    related = [k for k in reversed(range(first)) if marked.intersection(factors[k])]
    others = [k for k in range(first) if k not in related]
    read = _independent(factor, [*range(first, factor.shape[1]), *others, *related])
    for k, name in enumerate(design.fixed.names[design.fixed_columns]):
        # A term in a curve's variable alone is either its line, or competes with it.
        used = set().union(*(e.names for e in factors[k]))
        rivals = [
            s
            for s in design.smooths
            if len(used) == 1
            and s.variable.names == used
            and factors[k] != (s.variable,)
        ]
        if rivals or (k in others and k not in read):
            raise DataError(
                f"'{name}' is determined by {(rivals or design.smooths)[0].label} and the "
                "other terms, so it has no effect of its own to estimate. Remove it."
            )
    return read


def _unit(factor: Array) -> Array:
    return factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-300)


def _independent(factor: Array, order: Iterable[int]) -> list[int]:
    """The columns that those before them, in this ``order``, do not explain."""
    kept: list[int] = []
    left = _unit(factor)
    for k in order:
        if (length := np.linalg.norm(left[:, k])) > _ALIASED:
            kept.append(k)
            left = left - np.outer(left[:, k], left[:, k] @ left) / length**2
    return kept
