"""Label an outcome model's estimates, with the standard errors that were asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.design import Design
from calme._core.design.frame import Frame, prediction_frame
from calme._core.formula.expressions import Expression
from calme._core.inference import uncertainty
from calme._core.inference.bootstrap import Resampling
from calme._core.inference.stacking import Corrected, Outcome
from calme._core.messages import Notes
from calme._core.report.table import Table
from calme._core.results.coefficients import Coefficients
from calme._core.results.regression import RegressionFit

SURVEYED = (
    "A fit with a sampling design has no likelihood. Test its terms with .anova() or "
    ".wald_test()."
)


class FittedOutcome(Outcome, Protocol):
    @property
    def coefficients(self) -> Array: ...

    @property
    def covariance(self) -> Array:
        """The model's own."""


class Rescaler(Protocol):
    """A last step from an outcome model's estimates to those that are reported."""

    def estimates(self, plain: Array) -> Array: ...

    def influences(self, plain: Array, moves: Array) -> Array: ...

    def wrap(self, outcome: Outcome) -> Outcome: ...


@dataclass(frozen=True)
class ErrorOptions:
    se: str
    resampling: Resampling

    def for_comparison(self, design: Design) -> "ErrorOptions":
        """The default of a fit with no correction."""
        return replace(self, se="sandwich" if design.survey else "model")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OutcomeFit(RegressionFit):
    """A fit whose rows are its units."""

    _moves: Array  #: (p, rows)
    _plain: Array  #: (p,) the coefficients before any `Rescaler`

    def _influences(self) -> Array:
        return self._moves

    def _predictor_on(
        self, new: Data, others: Sequence[Expression] = (), *, true_values: bool = True
    ) -> tuple[Frame, Array]:
        """The rows of ``new`` that have ``others`` too, and their linear predictors."""
        design = self._corrected_design
        needed = [*design.fixed.variables, *design.offsets, *others]
        if true_values:
            frame = prediction_frame(as_table(new), needed)
            x = design.fixed.on(frame)
        else:
            frame, x = self._corrected_rows(new, needed)
        beta = self._coefficients.estimate if true_values else self._plain
        eta = x[:, design.fixed_columns] @ beta
        for offset in design.offsets if len(x) else ():
            eta = eta + design.variables[offset].values(frame)
        return frame, eta

    def _corrected_rows(
        self, new: Data, needed: list[Expression]
    ) -> tuple[Frame, Array]:
        """Rows of values as they are observed, and their fixed columns once corrected."""
        frame = prediction_frame(as_table(new), needed)
        return frame, self._corrected_design.fixed.on(frame)

    def _likelihood_fact(self, method: str) -> tuple[str, str]:
        likelihood = self._likelihood()
        if isinstance(likelihood, str):
            return "Method", f"{method}, with design-based errors"
        return (
            "Method",
            f"{method}; log-likelihood {likelihood.value:.2f}, AIC {likelihood.aic:.1f}",
        )

    def _sample_facts(self) -> list[tuple[str, str]]:
        survey = self._design.survey
        return [
            self._data_fact(),
            *([("Survey", survey.description)] if survey else []),
        ]

    def _resampling_tables(self) -> list[Table]:
        return self._bootstrap_tables(
            "rows" if self._design.survey.clusters is None else "clusters"
        )


def outcome_fields(
    outcome: FittedOutcome,
    corrected: Corrected | None,
    design: Design,
    options: ErrorOptions,
    notes: Notes,
    model_df: float | None = None,
    rescaler: Rescaler | None = None,
) -> dict[str, Any]:
    """The fields of an `OutcomeFit` but its title and notes. ``design`` is as observed."""
    fitted = corrected.design if corrected else design
    estimate, moves = (
        outcome.coefficients,
        uncertainty.influences(outcome, corrected, fitted),
    )
    if rescaler:
        estimate, moves = (
            rescaler.estimates(estimate),
            rescaler.influences(estimate, moves),
        )
    if options.se == "model":
        found = uncertainty.Uncertainty(covariance=outcome.covariance, df=model_df)
    elif options.se == "sandwich":
        found = uncertainty.by_sandwich(moves, fitted, notes)
    else:
        resampled = rescaler.wrap(outcome) if rescaler else outcome
        found = uncertainty.by_bootstrap(
            resampled, corrected, fitted, options.resampling, notes
        )
    names = fitted.fixed.names[fitted.fixed_columns]
    formula = design.formula if corrected else replace(design.formula, confounder=None)
    return {
        "_formula": str(formula),
        "_sample": design.sample,
        "_design": design,
        "_coefficients": Coefficients(
            names, estimate, found.covariance, options.se, found.df
        ),
        "_draws": found.draws,
        "_moves": moves,
        "_plain": outcome.coefficients,
    }
