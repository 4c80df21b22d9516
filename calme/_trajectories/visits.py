"""The marker's side of a joint model: its formula, its rows and each subject's fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.build import refuse_as_predictor, subject_column
from calme._core.design.checks import check_matrix, check_varies
from calme._core.design.frame import Frame
from calme._core.design.matrices import Matrix, build_matrix
from calme._core.design.variables import Variable, learn_numbers
from calme._core.errors import DataError, FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.limits import MAX_RANDOM_COLUMNS
from calme._core.formula.parse import parse_formula
from calme._core.formula.scope import Scope
from calme._core.formula.terms import Terms, expand_terms
from calme._core.formula.tokens import normalise, split
from calme._core.numerics.groups import Groups
from calme._core.numerics.scaling import whitener
from calme._trajectories.least_squares import Trajectories


@dataclass(frozen=True, eq=False)
class Longitudinal:
    """``marker ~ terms | subject``, bound to the table of visits."""

    text: str
    marker: Expression
    terms: Terms
    subject: Expression

    @classmethod
    def read(cls, formula: str, scope: Scope) -> "Longitudinal":
        text = normalise(formula, "longitudinal=")
        pieces = split(text, "~", "|", "||")
        parsed = None
        if pieces[1::2] == ["~", "|"] and all(pieces):
            parsed = parse_formula(text)
        if parsed is None or parsed.confounder is None or parsed.random:
            raise FormulaError(
                "longitudinal= must name the marker, the terms of its trajectory and "
                f"the subject column, as in 'w ~ time | id', not '{text}'. Each "
                "subject has its own coefficient for every term."
            )
        marker = scope.variable(parsed.response, "marker")
        subject = subject_column(parsed.confounder, scope)
        terms = expand_terms(parsed.fixed, scope, reserved=[marker, subject])
        refuse_as_predictor(marker, "marker", terms)
        return cls(str(parsed), marker, terms, subject)

    @property
    def group(self) -> str:
        (name,) = self.subject.names
        return name

    @property
    def variables(self) -> list[Expression]:
        return [self.marker, *self.terms.variables]


@dataclass(frozen=True, eq=False)
class Visits:
    """The marker's rows in model order, and the subjects' least-squares fits."""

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
        return cls(frame, marker, w, matrix, basis, lines)

    @property
    def names(self) -> tuple[str, ...]:
        """The features' coefficients, such as ``w[Intercept]`` and ``w[time]``."""
        return tuple(f"{self.marker.label}[{name}]" for name in self.matrix.names)

    @property
    def features(self) -> Array:
        """The fitted features x̂ in the user's units: (n, q)."""
        return (self.basis @ self.lines.features).T

    @property
    def ids(self) -> pd.Index:
        assert self.frame.sample.ids is not None
        return self.frame.sample.ids

    def on(self, frame: Frame, codes: Array) -> tuple[Trajectories, Array]:
        """The fits of new subjects, and their codes; ``codes`` has one for each row."""
        order = np.argsort(codes, kind="stable")
        present, sizes = np.unique(codes, return_counts=True)
        design, w = self.matrix.on(frame) @ self.basis, self.marker.values(frame)
        groups = Groups.from_sizes(sizes)
        return Trajectories.fit(design[order], w[order], groups), present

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
