"""What the fits of `calme.gplmm` share, whichever method made them."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._calibration.calibration import Calibration
from calme._calibration.prediction import calibrate_new, with_replicates
from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.design import Design
from calme._core.design.frame import Frame, prediction_frame
from calme._core.design.matrices import Matrix
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Expression
from calme._core.messages import count, listing, warn
from calme._core.report import sections
from calme._core.report.table import Table
from calme._core.results.random_effects import RandomEffectsFit
from calme._core.results.regression import DIAGNOSTIC_PLOTS, RegressionFit
from calme._gplmm import report
from calme._gplmm.curves import GRID_POINTS, FittedCurve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUBJECTS_DRAWN = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartiallyLinearFit(RandomEffectsFit, RegressionFit):
    """A generalized partially linear mixed model, or without s() a parametric one.

    With subject curves, the last row of `cov_re` is for their height, averaged over the
    rows, and the last column of `random_effects` is each subject's mean departure from
    the population curve at its own rows.
    """

    _curves: tuple[FittedCurve, ...]
    _calibration: Calibration | None = None
    #: With me() or a confounder: fits a design as it stands, quietly.
    _refit: Callable[[Design], Any] | None = None
    _eta: (
        Array  #: (rows,) with the subjects' effects and curves, and without the offset
    )
    _population_eta: Array  #: (rows,) without the subjects' part either
    #: The factor that undid the flattening by error. Predictions from readings lack it.
    _rescaled: float = 1.0

    @property
    def bandwidth(self) -> float | None:
        """The half-width of the windows, in the units of s()'s variable; else None.

        A likelihood fit has no windows. It gives the half-width at which a local line
        would have as many degrees of freedom as its first curve.
        """
        return self._curves[0].bandwidth if self._curves else None

    @property
    def unadjusted(self) -> "PartiallyLinearFit":
        """The same model with the readings in place of me(); itself, if it has none."""
        return self if self._refit is None else self._uncorrected

    @property
    def calibrated(self) -> pd.DataFrame:
        """The values that replaced the readings, with a column for each me() term."""
        if self._calibration is None:
            return pd.DataFrame(index=self._sample.index[self._sample.used])
        return self._calibration.by_row()

    def curves(
        self,
        at: Any = None,
        alpha: float = 0.05,
        *,
        term: str | None = None,
        centred: bool = False,
    ) -> pd.DataFrame:
        """The population curves on the link scale, with their intervals.

        A model's only curve holds the intercept, so it is the linear predictor when all
        other terms are 0. Several curves are each centred.

        Parameters
        ----------
        at
            Values of the curves' variable; by default a grid over its range.
        alpha
            One minus the level of the intervals and bands.
        term
            One curve, such as ``"s(age)"``, or all those of one ``by=``.
        centred
            Subtract each curve's mean over the fitted rows, to judge its shape alone.

        Returns
        -------
        A row for each ``term`` and point. ``conf_low`` and ``conf_high`` hold the curve at
        one point. In a likelihood fit, ``band_low`` and ``band_high`` hold all of it.
        """
        chosen = self._chosen("curves()", term)
        if _options.flag("centred", centred):
            chosen = [curve.centred() for curve in chosen]
        tables = [curve.tidy(curve.points(at), alpha) for curve in chosen]
        return pd.concat(tables, ignore_index=True)

    def subject_curves(
        self, at: Any = None, *, term: str | None = None
    ) -> pd.DataFrame:
        """The population curve plus each subject's departure from it: ids by points.

        Without s() in the random part, the departure is the random intercept. ``term``
        chooses among curves in different variables.
        """
        curves = self._in_one_variable("subject_curves()", term)
        points = curves[0].points(at)
        return self._sample.by_subject(self._subject_heights(curves, points), points)

    def predict(
        self,
        new: Data = None,
        *,
        level: str = "subject",
        scale: str = "response",
        calibrated: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Predict for ``new`` data, with NaN where a variable is missing.

        Parameters
        ----------
        level
            ``"subject"`` adds each known subject's effects and curve. An unseen subject
            gets the ``"population"`` prediction, which sets them to 0.
        scale
            ``"response"`` for the mean, or ``"link"`` for the linear predictor.
        calibrated
            Whether ``new`` holds true values of the me() variables. By default it holds
            readings, which are calibrated: for ``me(x)``, a known subject follows its
            fitted trajectory, and an unseen one a trajectory through its new readings.
        interval, alpha
            ``"confidence"`` for the mean, or ``"prediction"`` for a new response, and one
            minus its level.

        Returns
        -------
        A series; or with ``interval``, a table of ``estimate``, ``std_error``,
        ``conf_low`` and ``conf_high``.
        """
        true = _options.flag("calibrated", calibrated) or self._calibration is None
        if interval is not None:
            new = new if new is None else with_replicates(self._design, as_table(new))
            return self._intervals(
                new, interval, alpha, level=level, scale=scale, undistorted=true
            )
        return self._predicted(new, level, scale, true=true)

    def plot(
        self,
        kind: str | None = None,
        *,
        subjects: Any = None,
        term: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Draw the fit, and return the figure.

        Parameters
        ----------
        kind
            ``"curve"`` (the population's), ``"subjects"``, ``"residuals"``,
            ``"quantiles"`` or ``"influence"``. The default is the first that suits the
            model and ``subjects``.
        subjects
            The ids whose curves to draw, each over its own range; by default the four
            with most rows.
        term
            The curve to draw; by default all, with a panel for each s().
        ax
            The matplotlib axes to draw on.
        """
        default = "curve" if self._curves else "residuals"
        if kind is None:
            kind = default if subjects is None else "subjects"
        _options.choice("kind", kind, ["curve", "subjects", *DIAGNOSTIC_PLOTS])
        if kind != "subjects":
            _options.refuse(f"to kind='{kind}'", subjects=subjects)
        if kind in DIAGNOSTIC_PLOTS:
            _options.refuse(f"to kind='{kind}'", term=term)
            return super().plot(kind, ax=ax)
        link = self._design.family.link_name
        if kind == "subjects":
            curves = self._in_one_variable("kind='subjects'", term)
            return report.subjects(curves, self._own_curves(curves, subjects), link, ax)
        others = self._unadjusted._curves if self._unadjusted else ()
        return report.population(self._chosen("kind='curve'", term), others, link, ax)

    @abstractmethod
    def _curves_on(self, frame: Frame) -> Array:
        """The sum of the population curves, less what `params` holds of it: (rows,)."""

    @abstractmethod
    def _departures(self, time: Array, subject: Array) -> Array:
        """Subjects' curves less the population's, at (points,) times; the two broadcast."""

    @abstractmethod
    def _method_facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the method."""

    @cached_property
    def _uncorrected(self) -> Any:
        assert self._refit is not None
        return self._refit(self._design)

    @property
    def _unadjusted(self) -> "PartiallyLinearFit | None":
        """The uncorrected fit to show beside this one, if there is one."""
        try:
            return None if self._refit is None else self.unadjusted
        except CalmeError:
            return None

    @property
    def _corrected_design(self) -> Design:
        return self._design if self._calibration is None else self._calibration.design

    def _fitted(self) -> Array:
        eta = self._design.offset + self._eta / self._rescaled
        return self._as_observed(self._design.family.mean(eta))

    def _chosen(self, wanted: str, term: str | None) -> list[FittedCurve]:
        if not self._curves:
            raise CalmeError(
                f"{wanted} needs a smooth term, and this model has no s()."
            )
        if term is None:
            return list(self._curves)
        names = [name for c in self._curves for name in (c.smooth.label, c.name)]
        _options.choice("term", term, dict.fromkeys(names))
        return [c for c in self._curves if term in (c.smooth.label, c.name)]

    def _in_one_variable(self, wanted: str, term: str | None) -> list[FittedCurve]:
        chosen, own = self._chosen(wanted, term), self._design.subject_curve
        variables = {curve.smooth.variable for curve in chosen}
        if len(variables) > 1 and own is None:
            labels = dict.fromkeys(curve.smooth.label for curve in chosen)
            raise CalmeError(f"{wanted} needs term=, one of {listing(labels, 'or')}.")
        variable = own.variable if own and len(variables) > 1 else variables.pop()
        return [curve for curve in chosen if curve.smooth.variable == variable]

    def _curve_shares(self, curve: FittedCurve) -> Array:
        """How much of a curve each subject follows, which by= decides: (subjects,)."""
        return np.ones(self.ngroups)

    def _subject_heights(self, curves: list[FittedCurve], at: Array) -> Array:
        """Each subject's curve at these points: (subjects, points)."""
        own, subject = self._design.subject_curve, np.arange(self.ngroups)[:, None]
        heights = sum(np.outer(self._curve_shares(c), c.heights_at(at)) for c in curves)
        if own is not None and own.variable == curves[0].smooth.variable:
            return heights + self._departures(at, subject)
        if self._random.names[0] == "Intercept" or own is not None:
            return heights + self._random.effects[:, [-1 if own else 0]]
        return np.asarray(heights)

    def _own_curves(
        self, curves: list[FittedCurve], subjects: Any
    ) -> dict[str, pd.Series]:
        ids, groups = self._sample.ids, self._sample.groups
        assert ids is not None
        chosen = np.argsort(-groups.sizes, kind="stable")[:_SUBJECTS_DRAWN]
        if subjects is not None:
            wanted = pd.Index(
                subjects if pd.api.types.is_list_like(subjects) else [subjects]
            )
            chosen = self._sample.locate(wanted)
            if (chosen < 0).any():
                raise CalmeError(
                    f"subjects= has {listing(wanted[chosen < 0])}, not among the fitted "
                    f"values of '{ids.name}'. See random_effects.index."
                )
        drawn = {}
        for k in chosen:
            time = self._design.values[curves[0].smooth.variable][groups.codes == k]
            at = np.linspace(time.min(), time.max(), GRID_POINTS)
            drawn[f"{ids.name} {ids[k]}"] = pd.Series(
                self._subject_heights(curves, at)[k], at
            )
        return drawn

    def _needed(self, own: bool) -> list[Expression]:
        """The variables that a new row must have."""
        design = self._design
        in_curves = [e for s in design.smooths for e in (s.variable, s.by) if e]
        random = design.random_matrix.variables if own else ()
        return [*design.fixed.variables, *random, *design.offsets, *in_curves]

    def _predicted(self, new: Data, level: str, scale: str, *, true: bool) -> pd.Series:
        """``true`` is whether the variables are free of error and distortion."""
        own = _options.choice("level", level, ["subject", "population"]) == "subject"
        _options.choice("scale", scale, ["response", "link"])
        design, frame = self._design, None
        if new is None:
            eta, offset = self._eta if own else self._population_eta, design.offset
        else:
            table = as_table(new)
            frame, columns = self._new_rows(table, self._needed(own), true)
            if not frame.sample.rows:
                return frame.sample.in_place(np.empty(0))
            eta = self._new_eta(table, frame, columns, own)
            offset = sum(
                (design.variables[e].values(frame) for e in design.offsets), 0 * eta
            )
        eta = offset + (eta if true else eta / self._rescaled)
        values = eta if scale == "link" else design.family.mean(eta)
        values = values if true else self._as_observed(values, frame)
        return frame.sample.in_place(values) if frame else self._sample.by_row(values)

    def _as_observed(self, response: Array, frame: Frame | None = None) -> Array:
        return response

    def _new_rows(
        self, table: pd.DataFrame, needed: list[Expression], true: bool
    ) -> tuple[Frame, Callable[[Matrix], Array]]:
        """The complete rows, and what gives a matrix's corrected columns on them."""
        if self._calibration is None or true:
            frame = prediction_frame(with_replicates(self._design, table), needed)
            return frame, lambda matrix: matrix.on(frame)
        frame, values = calibrate_new(self._calibration, table, needed)
        return frame, lambda matrix: matrix.on(frame, values)

    def _new_eta(
        self,
        table: pd.DataFrame,
        frame: Frame,
        columns: Callable[[Matrix], Array],
        own: bool,
    ) -> Array:
        design = self._corrected_design
        for curve in {c.smooth.variable: c for c in self._curves}.values():
            _warn_outside(curve, design.variables[curve.smooth.variable].values(frame))
        x = columns(design.fixed)[:, design.fixed_columns]
        eta = x @ self._coefficients.estimate + self._curves_on(frame)
        if own:
            subject, effects = self._subjects_of(table, frame.sample)
            z = columns(design.random_matrix)[:, design.random_columns]
            eta += (z * effects[:, : z.shape[1]]).sum(axis=1)
            if design.subject_curve is not None:
                time = design.variables[design.subject_curve.variable].values(frame)
                eta += self._departures(time, subject) * (subject >= 0)
            eta[np.isnan(effects[:, 0])] = np.nan
        return eta

    def _facts(self) -> list[tuple[str, str]]:
        design = self._design
        family = str(design.family)
        family += f"; weights {design.weights.label}" if design.weights else ""
        if design.offsets:
            family += f"; offset {' + '.join(e.label for e in design.offsets)}"
        method, *more = self._method_facts()
        random = "Random", str(design.formula.random)
        return [random, ("Family", family), method, self._data_fact(), *more]

    def _tables(self) -> list[Table]:
        other = self._unadjusted
        beside = ("Unadjusted", other.cov_re, other._free_scale) if other else None
        title = "Variance components"
        if self._design.subject_curve is not None:
            title += f", averaged over {self._design.subject_curve.variable.label}"
        return [
            *(self._fixed_tables() if self._coefficients.names else []),
            *report.curve_tables(self._curves, self._design),
            sections.variance_table(title, self.cov_re, self._free_scale, beside),
            *([self._calibration.table()] if self._calibration else []),
            *self._bootstrap_tables("subjects"),
        ]

    def _fixed_tables(self) -> list[Table]:
        beside = self._unadjusted and self._unadjusted.params.rename("Unadjusted")
        roles = (
            self._calibration and self._calibration.roles[self._design.fixed_columns]
        )
        table = self._coefficient_table("Fixed effects", roles=roles, beside=beside)
        return [table, *self._ratio_sections(beside)]

    @property
    def _free_scale(self) -> float | None:
        return None if self._random.scale_is_fixed else self.scale


def _warn_outside(curve: FittedCurve, time: Array) -> None:
    if outside := int(curve.outside(time).sum()):
        warn(
            f"The new data have {count(outside, 'row')} outside {curve.span}, where "
            f"{curve.smooth.label} was fitted. The curve is held at its nearest end there."
        )
