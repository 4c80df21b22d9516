"""The fits of `calme.lme`: the ordinary one, and that by bins or kernel curves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.tables import Data
from calme._core.formula.expressions import Expression
from calme._core.outcomes.mixed import OrdinaryMixed
from calme._core.report.table import Table
from calme._core.results.likelihood import Likelihood
from calme._core.results.outcome import SURVEYED
from calme._distortion.results import AdjustedFit
from calme._lme.base_results import (
    DistortedMixedFit,
    LinearMixedFit,
    MixedRows,
    NewRows,
    as_they_are,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedFit(LinearMixedFit):
    """The ordinary linear mixed model."""

    _model: OrdinaryMixed

    def predict(
        self,
        new: Data = None,
        *,
        level: str = "subject",
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Predict for ``new`` data, with NaN where a variable is missing.

        Parameters
        ----------
        new
            A table; by default, the rows that were fitted.
        level
            ``"subject"`` adds each known subject's effects; an unseen subject gets the
            ``"population"`` prediction.
        interval, alpha
            ``"confidence"`` or ``"prediction"``, and one minus its level.

        Returns
        -------
        A Series; with ``interval``, a table of estimates, standard errors and limits.
        """
        if interval is not None:
            return self._intervals(new, interval, alpha, level=level)
        rows = self._rows(self._design, new, level)
        return self._label(rows, self._combine(rows))

    def _fitted(self) -> Array:
        return self._combine(self._rows(self._design))

    def _likelihood(self) -> Likelihood | str:
        return SURVEYED if self._design.survey else self._likelihood_of(self._model)

    def _likelihood_of(self, model: OrdinaryMixed) -> Likelihood:
        def by_ml() -> Likelihood:
            return self._likelihood_of(model.by_ml())

        return Likelihood(
            value=model.loglik,
            parameters=len(self._replicated()),
            observations=self.nobs,
            by_ml=by_ml if model.problem.reml else None,
        )

    def _facts(self) -> list[tuple[str, str]]:
        method, likelihood = (
            "REML" if self._model.problem.reml else "ML",
            self._likelihood(),
        )
        if not isinstance(likelihood, str):
            method += (
                f"; log-likelihood {likelihood.value:.2f}, AIC {likelihood.aic:.1f}"
            )
        return [self._random_fact(), ("Method", method), *self._sample_facts()]

    def _tables(self) -> list[Table]:
        return [self._coefficient_table("Fixed effects"), *self._variance_tables()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdjustedMixedFit(AdjustedFit, DistortedMixedFit):
    """The covariate-adjusted linear mixed model."""

    _resampled: str  #: what the bootstrap drew, in the summary's words

    def _predicted(
        self, new: Data, level: str, adjusted: bool
    ) -> tuple[MixedRows, Array]:
        adjustment = self._adjustment
        distortion = adjustment.distortion
        if adjusted and new is not None:
            rows = self._rows(self._design, new, level)
            return rows, self._combine(rows)
        rows = self._rows(self._design, new, level, self._with_confounder)
        u = adjustment.u if new is None else self._new_confounder(rows.frame)
        if not np.array_equal(adjustment.u, distortion.u):
            # A known subject's effects go with the mean that it was fitted at.
            means = adjustment.u[self._sample.groups.starts]
            u = np.where(rows.subject >= 0, means[rows.subject], u)
        x = self._as_distorted(rows.x, distortion.fixed_map, u)
        z = self._as_distorted(rows.z, distortion.random_map, u)
        observed = self._combine(replace(rows, x=x, z=z))
        return rows, observed / self._curves.psi(u)[0] if adjusted else observed

    def _with_confounder(
        self, table: pd.DataFrame, needed: list[Expression]
    ) -> NewRows:
        return as_they_are(table, [*needed, *self._design.confounders])

    def _facts(self) -> list[tuple[str, str]]:
        return [self._random_fact(), *self._adjustment_facts("subjects")]

    def _tables(self) -> list[Table]:
        return [
            self._adjusted_table("Fixed effects"),
            *self._variance_tables(self._resampled),
        ]
