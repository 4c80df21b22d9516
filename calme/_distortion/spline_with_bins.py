"""A fit of `lm` or `lme` by spline restoration, which keeps the members that use bins."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from calme._core import options as _options
from calme._core.errors import CalmeError
from calme._core.messages import Notes
from calme._core.results.likelihood import UndefinedError
from calme._distortion.adjustment import Adjustment
from calme._distortion.bin_members import BinMembers
from calme._distortion.choice import MethodChoice, needs_spline
from calme._distortion.design import Distortion, check_means, distortion_of
from calme._distortion.distortion_test import DistortionTest
from calme._distortion.results import PLOTS
from calme._distortion.spline.results import RestoredFit
from calme._distortion.terms import DistortedTerms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INSTEAD = "distortions() and distortion_test() need no bins."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RestoredFitWithBins(BinMembers, RestoredFit):
    _choice: MethodChoice

    def distortion_test(
        self,
        *,
        by: Literal["term", "variable"] | None = None,
        n_boot: int = 1999,
        seed: int | None = None,
    ) -> DistortionTest:
        """Test whether the data are distorted, and in what form.

        Parameters
        ----------
        by
            ``"term"`` tests whether each coefficient is the same in all bins of the
            confounder. ``"variable"`` tests whether each fitted curve is flat; it is the
            default with ``given``, and where no bins can be made.
        n_boot, seed
            The resampling of the test by term. ``seed`` defaults to the fit's.

        Returns
        -------
        A table with a ``statistic`` and a ``p_value``. Printed, it also says whether the
        data point to multiplicative, additive or no distortion.
        """
        if by is None:
            by = "term" if self._prefers_bins else "variable"
        if _options.choice("by", by, ["term", "variable"]) == "variable":
            return RestoredFit.distortion_test(self)
        return BinMembers.distortion_test(self, n_boot=n_boot, seed=seed)

    def plot(  # type: ignore[override]
        self, kind: str | None = None, *, term: str | None = None, ax: Any = None
    ) -> "Figure":
        """Draw the adjustment, and return the figure.

        Parameters
        ----------
        kind
            ``"coefficients"`` (each bin's, over the confounder), ``"distortions"``,
            ``"sensitivity"`` (the bins' estimates over their number), ``"residuals"``,
            ``"quantiles"`` or ``"influence"``. The default is the first; or the second,
            with ``given`` and where no bins can be made.
        term
            Draw this coefficient alone.
        ax
            The matplotlib axes for a plot of one panel.
        """
        if kind is None:
            kind = "coefficients" if self._prefers_bins else "distortions"
        if _options.choice("kind", kind, PLOTS) in ("coefficients", "sensitivity"):
            return self._plot_bins(kind, term, ax)
        _options.refuse(f"to the plot of {kind}", term=term)
        return RestoredFit.plot(self, kind, ax=ax)

    @abstractmethod
    def _default_bins(self, distortion: Distortion) -> Adjustment:
        """The model's default bins, not yet fitted."""

    @cached_property
    def _binning(self) -> Adjustment:
        design, quiet = self._design, Notes().quiet_copy()
        if reason := needs_spline(design):
            raise UndefinedError(f"This fit has no bins, as {reason}. {_INSTEAD}")
        terms = DistortedTerms.of_restored(design, self._restoration.distorted)
        try:
            distortion = distortion_of(terms, quiet, _INSTEAD)
            check_means(distortion, design.sample.groups, quiet, cure=_INSTEAD)
        except CalmeError as error:
            raise UndefinedError(f"This fit has no bins. {error}") from None
        return self._default_bins(distortion)

    @property
    def _prefers_bins(self) -> bool:
        if self._restoration.given.terms.products:
            return False
        try:
            return self._bin_fits is not None
        except CalmeError:
            return False

    def _restoration_facts(self) -> list[tuple[str, str]]:
        (name, method), *others = super()._restoration_facts()
        return [(name, method + self._choice.suffix), *others]
