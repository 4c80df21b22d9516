"""The fit of `calme.gplmm`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._calibration.calibrator import Calibrator
from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.columns import as_ids
from calme._core.data.tables import Data, as_table
from calme._core.design.design import Design
from calme._core.design.frame import Frame, prediction_frame
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Expression
from calme._core.messages import count, listing, warn
from calme._core.numerics.kernels import interpolate
from calme._core.report import canvas, numbers, sections
from calme._core.report.table import Table
from calme._core.results.random_effects import RandomEffectsFit
from calme._gplmm import report
from calme._gplmm.pql.smooth_term import SmoothTerm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUBJECTS_DRAWN = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartiallyLinearFit(RandomEffectsFit):
    """A generalized partially linear mixed model, or without s() a parametric one.

    With subject curves, the last row of `cov_re` is for their height, averaged over the
    windows, and the last column of `random_effects` is each subject's mean departure
    from the population curve at its own rows.
    """

    _design: Design
    _smooth: SmoothTerm | None
    _calibrator: Calibrator | None
    _unadjusted: "PartiallyLinearFit | None"
    _eta: Array  #: (rows,) with the subjects' effects and curves
    _population_eta: Array  #: (rows,) without them
    _reml: bool
    _converged: bool

    @property
    def converged(self) -> bool:
        """Whether every window converged. If many do not, the fit is an error."""
        return self._converged

    @property
    def bandwidth(self) -> float | None:
        """The half-width of the windows, in the units of s()'s variable; else None."""
        return None if self._smooth is None else self._smooth.bandwidth

    @property
    def fittedvalues(self) -> pd.Series:
        """The subjects' fitted means, on the scale of the response."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response minus the fitted values."""
        return self._sample.by_row(self._design.y - self._design.family.mean(self._eta))

    @property
    def unadjusted(self) -> "PartiallyLinearFit":
        """The same model with the readings in place of me(); itself, if it has none."""
        return self._unadjusted or self

    @property
    def calibrated(self) -> pd.DataFrame:
        """The values that replaced the readings, with a column for each me() term."""
        values = self._calibrator.own() if self._calibrator else {}
        columns = {
            e.label: self._sample.by_row(v).to_numpy() for e, v in values.items()
        }
        return pd.DataFrame(columns, index=self._sample.index[self._sample.used])

    def curves(self, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The population curve on the link scale, with pointwise intervals.

        It holds the intercept, so it is the linear predictor when all other terms are
        0. ``at`` is by default the grid on which it was fitted.
        """
        smooth = self._smooth_term("curves()")
        return smooth.tidy(smooth.points(at), alpha)

    def subject_curves(self, at: Any = None) -> pd.DataFrame:
        """The population curve plus each subject's departure from it: ids by points.

        Without s() in the random part, the departure is the random intercept.
        """
        smooth = self._smooth_term("subject_curves()")
        points = smooth.points(at)
        heights = interpolate(smooth.grid, self._subject_heights(smooth), points)
        return self._sample.by_subject(heights, points)

    def predict(
        self,
        new: Data = None,
        *,
        level: str = "subject",
        scale: str = "response",
        calibrated: bool = False,
    ) -> pd.Series:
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
        """
        own = _options.choice("level", level, ["subject", "population"]) == "subject"
        _options.choice("scale", scale, ["response", "link"])
        calibrated = _options.flag("calibrated", calibrated)
        if new is None:
            sample, eta = self._sample, self._eta if own else self._population_eta
        else:
            frame, eta = self._new_eta(as_table(new), own, calibrated)
            sample = frame.sample
        values = eta if scale == "link" else self._design.family.mean(eta)
        return sample.by_row(values) if new is None else sample.in_place(values)

    def plot(
        self, kind: str | None = None, *, subjects: Any = None, ax: Any = None
    ) -> "Figure":
        """Draw the fit, and return the figure.

        Parameters
        ----------
        kind
            ``"curve"`` (the population's), ``"subjects"`` or ``"residuals"``. The
            default is the first that suits the model and ``subjects``.
        subjects
            The ids whose curves to draw, each over its own range; by default the four
            with most rows.
        ax
            The matplotlib axes to draw on.
        """
        default = "residuals" if self._smooth is None else "curve"
        kind = kind or (default if subjects is None else "subjects")
        _options.choice("kind", kind, ["curve", "subjects", "residuals"])
        if kind != "subjects":
            _options.refuse(f"to kind='{kind}'", subjects=subjects)
        if kind == "residuals":
            fitted = self._design.family.mean(self._eta)
            return canvas.plot_residuals(fitted, self._design.y - fitted, ax)
        smooth = self._smooth_term(f"kind='{kind}'")
        name = smooth.name
        labels = name[2:-1], f"{name}, on the {self._design.family.link_name} scale"
        if kind == "subjects":
            own = self._own_curves(smooth, subjects)
            return report.subjects(self.curves(), own, labels, ax)
        other = self._unadjusted.curves() if self._unadjusted else None
        return report.population(self.curves(), other, labels, ax)

    @property
    def _time(self) -> Array:
        assert self._design.smooth is not None
        return self._design.values[self._design.smooth]

    def _smooth_term(self, wanted: str) -> SmoothTerm:
        if self._smooth is None:
            raise CalmeError(
                f"{wanted} needs a smooth term, and this model has no s()."
            )
        return self._smooth

    def _subject_heights(self, smooth: SmoothTerm) -> Array:
        """Each subject's curve on the grid: (subjects, G)."""
        heights = smooth.heights + smooth.departures
        if self._random.names[0] == "Intercept":
            heights += self._random.effects[:, :1]
        return heights

    def _own_curves(self, smooth: SmoothTerm, subjects: Any) -> dict[str, pd.Series]:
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
        curves, heights = {}, self._subject_heights(smooth)
        for k in chosen:
            time = self._time[groups.codes == k]
            at = np.linspace(time.min(), time.max(), 101)
            own = interpolate(smooth.grid, heights[k], at)
            curves[f"{ids.name} {ids[k]}"] = pd.Series(own, at)
        return curves

    def _new_eta(
        self, table: pd.DataFrame, own: bool, calibrated: bool
    ) -> tuple[Frame, Array]:
        design, smooth = self._design, self._design.smooth
        calibrator = None if calibrated else self._calibrator
        roles = [*design.offsets, *([smooth] if smooth else [])]
        if calibrator:
            roles += [e for m in design.mismeasured for e in (m.variable, m.time) if e]
        random = design.random_matrix.variables if own else ()
        frame = prediction_frame(table, [*design.fixed.variables, *random, *roles])
        if not frame.sample.rows:
            return frame, np.empty(0)
        values = {e: design.variables[e].values(frame) for e in roles}
        true: dict[Expression, Array] = {}
        if calibrator:
            labels = self._subject_labels(table, frame)
            true = calibrator.apply(values, design.fixed.on(frame), labels)
        x = design.fixed.on(frame, true)[:, design.fixed_columns]
        eta = x @ self._coefficients.estimate + sum(values[e] for e in design.offsets)
        subject = np.full(len(eta), -1)
        if own:
            subject, effects = self._subjects_of(table, frame.sample)
            z = design.random_matrix.on(frame, true)[:, design.random_columns]
            eta += (z * effects[:, : z.shape[1]]).sum(axis=1)
            eta[np.isnan(effects[:, 0])] = np.nan
        if smooth and self._smooth:
            _warn_outside(self._smooth, values[smooth])
            eta += self._smooth.value(values[smooth], subject)
        return frame, eta

    def _subject_labels(self, table: pd.DataFrame, frame: Frame) -> Array:
        """Positions of known subjects, and a negative label for each other one."""
        assert self._sample.ids is not None
        alone = -1 - np.arange(frame.sample.rows)
        if list(table.columns).count(self._sample.ids.name) != 1:
            return alone
        position = self._subjects_of(table, frame.sample)[0]
        codes = as_ids(table[self._sample.ids.name])[0][frame.sample.used]
        unseen = np.where(codes < 0, alone, alone[-1] - 1 - codes.astype(np.intp))
        return np.where(position >= 0, position, unseen)

    def _facts(self) -> list[tuple[str, str]]:
        design, smooth = self._design, self._smooth
        family = str(design.family)
        family += f"; weights {design.weights.label}" if design.weights else ""
        if design.offsets:
            family += f"; offset {' + '.join(e.label for e in design.offsets)}"
        method = "local, then global PQL" if smooth else "PQL"
        facts = [
            ("Random", str(design.formula.random)),
            ("Family", family),
            ("Method", f"{method}; variances by {'REML' if self._reml else 'ML'}"),
            self._data_fact(),
        ]
        if smooth:
            windows = f"{count(len(smooth.grid), 'window')} from {smooth.span}"
            width = numbers.number(smooth.bandwidth)
            facts.append(("Bandwidth", f"{width} ({smooth.rule}); {windows}"))
        return facts

    def _tables(self) -> list[Table]:
        other, tables = self._unadjusted, []
        beside = ("Unadjusted", other.cov_re, other._free_scale) if other else None
        if self._coefficients.names:
            columns = self._comparison(other) if other else {}
            tables.append(self._coefficient_table("Fixed effects", **columns))
        if self._smooth:
            at = np.unique(np.quantile(self._time, [0.05, 0.25, 0.5, 0.75, 0.95]))
            tables.append(self._smooth.table(at))
        title = "Variance components"
        title += ", averaged over the windows" if self._design.subject_curves else ""
        tables.append(
            sections.variance_table(title, self.cov_re, self._free_scale, beside)
        )
        if self._calibrator:
            tables.append(self._calibrator.table())
        return [*tables, *self._bootstrap_tables("subjects")]

    @property
    def _free_scale(self) -> float | None:
        return None if self._random.scale_is_fixed else self.scale

    def _comparison(self, other: "PartiallyLinearFit") -> dict[str, Any]:
        design = self._design
        marked = {m.variable for m in design.mismeasured}
        factors = design.fixed.factors[design.fixed_columns]
        return {
            "roles": [
                "exact" if marked.isdisjoint(f) else "calibrated" for f in factors
            ],
            "beside": other.params.rename("Unadjusted"),
        }


def _warn_outside(smooth: SmoothTerm, time: Array) -> None:
    if outside := int(smooth.outside(time).sum()):
        warn(
            f"The new data have {count(outside, 'row')} outside {smooth.span}, where "
            f"{smooth.name} was fitted. The curve is held at its nearest end there."
        )
