"""The readings of the me() terms that have a known error SD or replicates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.errors import DataError
from calme._core.formula.expressions import Expression
from calme._core.formula.markers import Mismeasured
from calme._core.numerics.groups import Groups


@dataclass(frozen=True, eq=False, kw_only=True)
class Readings:
    """Each row's reading of k terms, and what it tells of their errors.

    A row's errors have the covariance ``known + Σ * share``, where Σ is that of single
    replicates. Replicates at the same place in two terms were taken together, so their
    errors may be correlated.
    """

    values: Array  #: (k, rows) of replicates, their mean
    known: Array  #: (k, k, rows)
    share: Array  #: (k, k, rows) on the diagonal, one over the number of replicates
    products: Array  #: (k, k, rows) of the replicates' deviations from their mean
    df: Array  #: (k, k, rows) the degrees of freedom of ``products``
    groups: Groups
    #: (k,) True for a term that is read once for a subject, and repeated in its rows.
    per_subject: Array

    @classmethod
    def of(
        cls, design: Design, terms: Sequence[Mismeasured], frame: Frame
    ) -> "Readings":
        """From the design's own frame, or from new data; each row stands alone."""
        k, rows = len(terms), frame.sample.rows
        known, share, products, df = np.zeros((4, k, k, rows))
        replicates = {
            a: replicate_values(m, frame) for a, m in enumerate(terms) if m.replicates
        }
        for a, marked in enumerate(terms):
            if a not in replicates:
                known[a, a] = _error_sd(design, marked, frame) ** 2
        for a, left in replicates.items():
            for b, right in replicates.items():
                share[a, b], products[a, b], df[a, b] = _pair(left, right)
        return cls(
            values=np.array([numbers_in(design, m.variable, frame) for m in terms]),
            known=known,
            share=share,
            products=products,
            df=df,
            groups=Groups.of_one(rows),
            per_subject=np.zeros(k, dtype=bool),
        )

    @property
    def has_visits(self) -> bool:
        """Whether some subject has several rows."""
        return len(self.groups) < self.values.shape[1]

    @property
    def copies(self) -> Array:
        """The number of rows in which each reading stands: (k, rows)."""
        groups = self.groups
        return np.where(self.per_subject[:, None], groups.sizes[groups.codes], 1)

    def in_subjects(
        self, groups: Groups, per_subject: Array | None = None
    ) -> "Readings":
        """The same for consecutive rows of subjects.

        One reading that stands in m rows tells as much as m readings with m times its
        error variance, and is counted so.
        """
        if per_subject is None:
            per_subject = np.array([not groups.varies(w).any() for w in self.values])
        grouped = replace(self, groups=groups, per_subject=per_subject)
        copies = grouped.copies
        alike = (per_subject[:, None] == per_subject)[..., None]
        return replace(
            grouped,
            known=self.known * copies,
            share=self.share * copies * alike,
            products=self.products / copies * alike,
            df=self.df / copies * alike,
        )

    def take(self, rows: Array) -> "Readings":
        """The same rows in another order."""
        names = ("values", "known", "share", "products", "df")
        return replace(self, **{name: getattr(self, name)[..., rows] for name in names})

    def error_covariance(self, single: Array) -> Array:
        """Each row's, given the (k, k) covariance of ``single`` replicates."""
        return self.known + single[..., None] * self.share


def numbers_in(design: Design, expression: Expression, frame: Frame) -> Array:
    """A variable of me(), s() or an offset, in the design's frame or another: (rows,)."""
    if frame is design.frame:
        return design.values[expression]
    return design.variables[expression].values(frame)


def replicate_values(marked: Mismeasured, frame: Frame) -> Array:
    """The replicates of one term, with NaN where one is missing: (replicates, rows)."""
    columns = [frame.evaluate(reading, {}) for reading in marked.replicates]
    values = np.array(columns, dtype=np.float64)[:, frame.sample.order]
    for reading, own in zip(marked.replicates, values, strict=True):
        present = [frame.columns[column].notna() for column in reading.columns.values()]
        undefined = np.isnan(own) & np.all(present, axis=0)[frame.sample.order]
        if undefined.any():
            raise DataError(
                f"'{reading.label}' is undefined in "
                f"{frame.sample.describe(int(undefined.argmax()))}. Correct that reading, "
                "or make it missing (a logarithm needs positive values)."
            )
    return values


def _error_sd(design: Design, marked: Mismeasured, frame: Frame) -> Array:
    if marked.sd_column is None:
        return np.full(frame.sample.rows, marked.sd)
    sd = numbers_in(design, marked.sd_column, frame)
    if sd.min() < 0:
        raise DataError(
            f"The error SD '{marked.sd_column.label}' is {sd.min():g} in "
            f"{frame.sample.describe(int(sd.argmin()))}. An SD cannot be negative: "
            "correct it, or make a code for missing values missing."
        )
    return sd


def _pair(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The share, products and df of two terms' (replicates, rows) readings."""
    sizes = np.isfinite(left).sum(axis=0) * np.isfinite(right).sum(axis=0)
    places = min(len(left), len(right))
    both = np.isfinite(left[:places] + right[:places])
    common = both.sum(axis=0)

    def deviations(readings: Array) -> Array:
        present = np.where(both, readings[:places], 0)
        return both * (present - present.sum(axis=0) / np.maximum(common, 1))

    products = (deviations(left) * deviations(right)).sum(axis=0)
    return common / sizes, products, np.maximum(common - 1, 0)
