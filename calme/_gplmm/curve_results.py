"""The members of a `calme.gplmm` fit that give and draw its curves."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.errors import CalmeError
from calme._core.messages import listing
from calme._core.results.random_effects import RandomEffectsFit
from calme._core.results.regression import DIAGNOSTIC_PLOTS, RegressionFit
from calme._gplmm import report
from calme._gplmm.curves import GRID_POINTS, FittedCurve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUBJECTS_DRAWN = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothFit(RandomEffectsFit, RegressionFit):
    _curves: tuple[FittedCurve, ...]

    @property
    def bandwidth(self) -> float | None:
        """The half-width of the windows, in the units of s()'s variable; else None.

        A likelihood fit has no windows. It gives the half-width at which a local line
        would have as many degrees of freedom as its first curve.
        """
        return self._curves[0].bandwidth if self._curves else None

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

    @property
    @abstractmethod
    def _unadjusted(self) -> "SmoothFit | None":
        """The uncorrected fit to show beside this one, if there is one."""

    @abstractmethod
    def _departures(self, time: Array, subject: Array) -> Array:
        """Subjects' curves less the population's, at (points,) times; the two broadcast."""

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
