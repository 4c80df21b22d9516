"""The markers' side of a joint model: their rows, and each subject's fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from calme._core.arrays import Array
from calme._core.design.checks import check_matrix, check_varies
from calme._core.design.frame import Frame, prediction_frame
from calme._core.design.matrices import Matrix, build_matrix
from calme._core.design.variables import Variable, learn_numbers
from calme._core.errors import DataError, FormulaError
from calme._core.formula.expressions import Column
from calme._core.formula.limits import MAX_RANDOM_COLUMNS
from calme._core.numerics.scaling import whitener
from calme._trajectories.least_squares import Trajectories
from calme._trajectories.longitudinal import Longitudinal
from calme._trajectories.readings import MarkerReadings


@dataclass(frozen=True, eq=False, kw_only=True)
class Visits:
    """One marker's rows in model order, and the subjects' least-squares fits."""

    model: Longitudinal
    frame: Frame
    marker: Variable
    w: Array  #: (rows,)
    matrix: Matrix  #: D
    basis: Array  #: (q, q) ``lines`` are fitted to D @ basis, which is white
    lines: Trajectories

    @classmethod
    def build(cls, model: Longitudinal, frame: Frame) -> "Visits":
        marker, w = learn_numbers(model.marker, frame, "marker")
        check_varies(w, marker.label, "marker")
        matrix = build_matrix(model.terms, frame)
        if len(matrix.names) > MAX_RANDOM_COLUMNS:
            raise FormulaError(
                f"The trajectory '{model.text}' has {len(matrix.names)} features; the "
                f"limit is {MAX_RANDOM_COLUMNS}. Describe it with fewer terms."
            )
        check_matrix(matrix.values, matrix.names, "longitudinal")
        basis = whitener(matrix.values)
        lines = Trajectories.fit(matrix.values @ basis, w, frame.sample.groups)
        return cls(
            model=model,
            frame=frame,
            marker=marker,
            w=w,
            matrix=matrix,
            basis=basis,
            lines=lines,
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The features, such as ``w[Intercept]`` and ``w[time]``."""
        return tuple(f"{self.marker.label}[{name}]" for name in self.matrix.names)

    @property
    def ids(self) -> pd.Index:
        assert self.frame.sample.ids is not None
        return self.frame.sample.ids

    def readings(
        self, row_subjects: Array, n: int, new: Frame | None = None
    ) -> MarkerReadings:
        """These rows or ``new`` ones, given the subject of each row of their table."""
        frame, design, w = self.frame, self.lines.design, self.w
        if new is not None:
            frame, design = new, self.matrix.on(new) @ self.basis
            w = self.marker.values(new) if new.sample.rows else np.empty(0)
        row = np.flatnonzero(frame.sample.used)[frame.sample.order]
        time = visit_times(self.model, frame)
        return MarkerReadings.of(
            row_subjects[row], n, row=row, time=time, design=design, w=w
        )

    def design_at(self, times: Array) -> Array:
        """D @ basis at any ``times``, for a trajectory in time alone: (..., q)."""
        assert self.model.time is not None
        (name,), variables = self.model.time.names, list(self.matrix.variables)
        frame = prediction_frame(pd.DataFrame({name: times.ravel()}), variables)
        design = self.matrix.on(frame) @ self.basis
        return design.reshape(*times.shape, len(self.basis))

    def check_error_variance(self) -> None:
        """Refuse a marker whose measurement error cannot be estimated."""
        label, q = self.marker.label, len(self.basis)
        if not self.lines.df_resid.any():
            raise DataError(
                f"No subject has more visits than the {q} that fix its trajectory, so "
                f"the error variance of '{label}' cannot be estimated. Use fewer terms "
                "in longitudinal=."
            )
        if self.lines.error_variance**0.5 <= 1e-11 * np.abs(self.w).max():
            raise DataError(
                f"'{label}' lies exactly on each subject's trajectory, so it has no "
                "measurement error to correct for. Check that the column holds the "
                "repeated measurements, and not fitted values or a baseline value."
            )


@dataclass(frozen=True, eq=False)
class MarkerSet:
    """All the markers of a model's n subjects."""

    visits: tuple[Visits, ...]
    row_subjects: Array  #: (rows of the table of visits,) the subject's position, or -1
    subjects: int

    def __len__(self) -> int:
        return len(self.visits)

    @cached_property
    def readings(self) -> tuple[MarkerReadings, ...]:
        return tuple(v.readings(self.row_subjects, self.subjects) for v in self.visits)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(visits.marker.label for visits in self.visits)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of all Q features."""
        return tuple(name for visits in self.visits for name in visits.names)

    @property
    def basis(self) -> Array:
        """From the features of the `readings` to the user's: (Q, Q)."""
        return np.asarray(linalg.block_diag(*(visits.basis for visits in self.visits)))

    @property
    def features(self) -> Array:
        """The least-squares features in the user's units; NaN where undetermined: (n, Q)."""
        columns = []
        for visits, ranks in zip(self.visits, self.ranks, strict=True):
            lines = visits.lines
            fitted = np.where(lines.determined, visits.basis @ lines.features, np.nan)
            columns.append(
                np.pad(fitted, [(0, 0), (0, 1)], constant_values=np.nan)[:, ranks]
            )
        return np.vstack(columns).T

    @property
    def ranks(self) -> Array:
        """Each subject's place in each marker's model order, or -1: (markers, n)."""
        ranks = np.full((len(self), self.subjects), -1)
        for own, visits in zip(ranks, self.visits, strict=True):
            sample = visits.frame.sample
            first = np.flatnonzero(sample.used)[sample.order[sample.groups.starts]]
            own[self.row_subjects[first]] = np.arange(len(first))
        return ranks

    @property
    def used(self) -> Array:
        """True for the rows of the table of visits that hold a reading in use."""
        return np.logical_or.reduce([v.frame.sample.used for v in self.visits])


def visit_times(model: Longitudinal, frame: Frame) -> Array:
    """The rows' times, in model order; NaN if there is no numeric column of them."""
    if model.time is not None:
        (name,) = model.time.names
        times = frame.columns[Column(name)]
        if times.dtype == np.float64:
            return np.asarray(times.to_numpy()[frame.sample.order])
    return np.full(frame.sample.rows, np.nan)
