"""The fits of `calme.lme`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.frame import Frame, prediction_frame
from calme._core.formula.expressions import Expression
from calme._core.outcomes.mixed import OrdinaryMixed
from calme._core.report import sections
from calme._core.report.table import Table
from calme._core.results.likelihood import Likelihood
from calme._core.results.random_effects import RandomEffectsFit
from calme._core.results.regression import RegressionFit
from calme._distortion.results import AdjustedFit


@dataclass(frozen=True, eq=False)
class _Rows:
    """Rows to predict for. At the population level their effects are zero."""

    frame: Frame
    x: Array
    z: Array
    offset: Array
    effects: Array
    subject: Array  #: each row's position among the fitted subjects, or -1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _LinearMixedFit(RegressionFit, RandomEffectsFit):
    def _rows(self, new: Data, level: str, *others: Expression) -> _Rows:
        """The rows of ``new``, which must have ``others`` too; by default the fit's."""
        by_subject = (
            _options.choice("level", level, ["subject", "population"]) == "subject"
        )
        design = self._design
        fixed, random = design.matrices
        if new is None:
            subject = self._sample.groups.codes
            effects = self._random.effects[subject] * by_subject
            return _Rows(
                design.frame,
                fixed.values,
                random.values,
                design.offset,
                effects,
                subject,
            )
        table = as_table(new)
        needed = [*fixed.variables, *(random.variables if by_subject else ()), *others]
        frame = prediction_frame(table, [*needed, *design.offsets])
        rows = frame.sample.rows
        offset = sum(
            (design.variables[e].values(frame) for e in design.offsets), np.zeros(rows)
        )
        if not by_subject:
            zeros = np.zeros((rows, len(random.names)))
            return _Rows(
                frame, fixed.on(frame), zeros, offset, zeros, np.full(rows, -1)
            )
        subject, effects = self._subjects_of(table, frame.sample)
        return _Rows(frame, fixed.on(frame), random.on(frame), offset, effects, subject)

    def _combine(self, rows: _Rows) -> Array:
        own = (rows.z * rows.effects).sum(axis=1)
        return rows.offset + rows.x @ self._coefficients.estimate + own

    def _label(self, rows: _Rows, values: Array) -> pd.Series:
        sample = rows.frame.sample
        return (
            sample.by_row(values) if sample is self._sample else sample.in_place(values)
        )

    def _random_fact(self) -> tuple[str, str]:
        return "Random", str(self._design.formula.random)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedFit(_LinearMixedFit):
    """The ordinary linear mixed model."""

    _model: OrdinaryMixed

    @property
    def llf(self) -> float:
        """The REML log-likelihood, or with ``reml=False`` the ordinary one."""
        return self._model.loglik

    def predict(self, new: Data = None, *, level: str = "subject") -> pd.Series:
        """Predict for ``new`` data, with NaN where a variable is missing.

        ``level="subject"`` adds each known subject's effects; an unseen subject gets
        the ``"population"`` prediction.
        """
        rows = self._rows(new, level)
        return self._label(rows, self._combine(rows))

    def _fitted(self) -> Array:
        return self._combine(self._rows(None, "subject"))

    def _likelihood(self) -> Likelihood:
        return self._likelihood_of(self._model)

    def _likelihood_of(self, model: OrdinaryMixed) -> Likelihood:
        def by_ml() -> Likelihood:
            return self._likelihood_of(model.by_ml())

        return Likelihood(
            value=model.loglik,
            parameters=len(self._replicated()),
            observations=self.nobs,
            by_ml=by_ml if model.problem.reml else None,
        )

    def _influences(self) -> Array:
        return self._model.deletion_effects()

    def _facts(self) -> list[tuple[str, str]]:
        likelihood = self._likelihood()
        method = (
            f"{'REML' if self._model.problem.reml else 'ML'}; log-likelihood "
            f"{likelihood.value:.2f}, AIC {likelihood.aic:.1f}"
        )
        return [self._random_fact(), ("Method", method), self._data_fact()]

    def _tables(self) -> list[Table]:
        return [
            self._coefficient_table("Fixed effects"),
            sections.variance_table("Variance components", self.cov_re, self.scale),
            *self._bootstrap_tables("subjects"),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdjustedMixedFit(AdjustedFit, _LinearMixedFit):
    """The covariate-adjusted linear mixed model."""

    _unadjusted: MixedFit
    _deletion_effects: Array  #: (p, subjects)
    _resampled: str  #: what the bootstrap drew, in the summary's words

    @property
    def unadjusted(self) -> MixedFit:
        """The ordinary mixed model, without the confounder."""
        return self._unadjusted

    def predict(
        self, new: Data = None, *, level: str = "subject", adjusted: bool = False
    ) -> pd.Series:
        """Predict for ``new`` data, with NaN where a variable is missing.

        ``level="subject"`` adds each known subject's effects; an unseen subject gets
        the ``"population"`` prediction. By default predictors and predictions are as
        observed, and ``new`` needs the confounder. With ``adjusted=True`` both are
        undistorted, and it does not.
        """
        adjustment = self._adjustment
        if _options.flag("adjusted", adjusted) and new is not None:
            rows = self._rows(new, level)
            return self._label(rows, self._combine(rows))
        rows = self._rows(new, level, adjustment.distortion.confounder.expression)
        u = adjustment.u if new is None else self._new_confounder(rows.frame)
        if not np.array_equal(adjustment.u, adjustment.distortion.u):
            # A known subject's effects go with the mean that it was fitted at.
            means = adjustment.u[self._sample.groups.starts]
            u = np.where(rows.subject >= 0, means[rows.subject], u)
        observed = self._observed(rows, u)
        return self._label(
            rows, observed / self._curves.psi(u)[0] if adjusted else observed
        )

    def _observed(self, rows: _Rows, u: Array) -> Array:
        distortion = self._adjustment.distortion
        x = rows.x * self._distorting(u, distortion.in_fixed)
        z = rows.z * self._distorting(u, distortion.in_random)
        return self._combine(replace(rows, x=x, z=z))

    def _influences(self) -> Array:
        return self._deletion_effects

    def _fitted(self) -> Array:
        return self._observed(self._rows(None, "subject"), self._adjustment.u)

    def _facts(self) -> list[tuple[str, str]]:
        return [self._random_fact(), *self._adjustment_facts("subjects")]

    def _tables(self) -> list[Table]:
        beside = ("Unadjusted", self._unadjusted.cov_re, self._unadjusted.scale)
        return [
            self._adjusted_table("Fixed effects"),
            sections.variance_table(
                "Variance components", self.cov_re, self.scale, beside
            ),
            *self._bootstrap_tables(self._resampled),
        ]
