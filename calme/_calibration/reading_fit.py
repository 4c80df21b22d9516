"""The joint fit of the me() terms that have a known error SD or replicates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calme._calibration.covariates import CovariateBasis, curve_columns, exact_columns
from calme._calibration.moments import MomentEquations
from calme._calibration.readings import Readings
from calme._calibration.shrinkage import ReadingModel
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.formula.markers import Mismeasured
from calme._core.numerics import batched

#: The step of a central difference, as a share of the parameter's natural size.
_STEP = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadingFit:
    terms: tuple[Mismeasured, ...]
    basis: CovariateBasis
    equations: MomentEquations
    weights: Array  #: (rows,)
    model: ReadingModel

    @classmethod
    def of(
        cls, design: Design, terms: Sequence[Mismeasured], smoothed: Sequence[Array]
    ) -> "ReadingFit":
        """``smoothed`` holds the calibrated trajectories, which are covariates here."""
        frame, groups = design.frame, design.sample.groups
        readings = Readings.of(design, terms, frame)
        if design.sample.ids is not None:
            readings = readings.in_subjects(groups)
        exact = np.column_stack([exact_columns(design, frame), *smoothed])
        curves = curve_columns(design, frame)
        basis = CovariateBasis.of(exact, curves, groups)
        equations = MomentEquations(
            readings=readings,
            covariates=basis(exact, curves, groups),
            varying=basis.within,
        )
        weights = design.total_weights
        if any(marked.sd_column for marked in terms):
            weights = weights * _precision(readings, equations.solve(weights))
        return cls(
            terms=tuple(terms),
            basis=basis,
            equations=equations,
            weights=weights,
            model=equations.solve(weights),
        )

    @property
    def readings(self) -> Readings:
        return self.equations.readings

    @cached_property
    def shrunk(self) -> tuple[Array, Array]:
        """`ReadingModel.shrink` of the fitted rows."""
        return self.model.shrink(self.readings, self.equations.covariates)

    @cached_property
    def residuals(self) -> Array:
        """Of the readings, on the covariates: (k, rows)."""
        return self.readings.values - self.model.slopes @ self.equations.covariates

    @cached_property
    def influences(self) -> ReadingModel:
        return self.equations.influences(self.weights)

    @cached_property
    def error_variances(self) -> Array:
        """Of each row's reading, or mean of replicates: (k, rows)."""
        readings = self.readings
        variances = batched.diagonal(readings.error_covariance(self.model.error))
        return variances / readings.copies

    @property
    def reliability(self) -> Array:
        """The share of the readings' variance, given the covariates, that is real: (k,)."""
        true = np.diag(self.model.total)
        error = np.average(self.error_variances, axis=1, weights=self.weights)
        return true / (true + error)

    def resampled(
        self, counts: Array, design: Design, smoothed: Sequence[Array]
    ) -> "ReadingFit":
        """The fit under (rows,) ``counts``, and that resample's trajectories."""
        equations, weights = self.equations, self.weights * counts
        if smoothed:
            exact = np.column_stack([exact_columns(design, design.frame), *smoothed])
            curves, groups = curve_columns(design, design.frame), design.sample.groups
            equations = replace(equations, covariates=self.basis(exact, curves, groups))
        return replace(
            self, equations=equations, weights=weights, model=equations.solve(weights)
        )

    def perturbations(self) -> Iterator[tuple["ReadingFit", "ReadingFit", Array]]:
        """Each parameter moved up and down, and the rows' influence on it in such moves."""
        model, influences = self.model, self.influences
        spread = np.sqrt(np.diag(model.total))
        error_sd = np.sqrt(np.diag(model.error))
        sizes = {
            "slopes": np.outer(spread, np.ones(model.slopes.shape[1])),
            "error": np.tril(np.outer(error_sd, error_sd)),
            "within": np.tril(np.outer(spread, spread)),
            "between": np.tril(np.outer(spread, spread)),
        }
        for field, size in sizes.items():
            for a, b in zip(*np.nonzero(size), strict=True):
                influence, step = getattr(influences, field)[a, b], _STEP * size[a, b]
                if influence.any():
                    up, down = (
                        replace(self, model=model.moved(field, (a, b), by))
                        for by in (step, -step)
                    )
                    yield up, down, influence / (2 * step)


def _precision(readings: Readings, pilot: ReadingModel) -> Array:
    """Weights that keep a few very noisy readings from swamping the others: (rows,)."""
    errors = batched.diagonal(readings.known) / readings.copies
    usual = np.median(errors, axis=1)
    variances = np.maximum(np.diag(pilot.total), usual / 2)[:, None] + errors
    relative = variances / np.median(variances, axis=1, keepdims=True)
    return np.nan_to_num(1 / relative.mean(axis=0), nan=1.0)
