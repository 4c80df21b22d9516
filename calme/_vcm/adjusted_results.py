"""The fit of `calme.vcm` with a confounder."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data
from calme._core.design.ranges import within
from calme._core.errors import CalmeError
from calme._core.messages import warn
from calme._distortion import plots as distortion_plots
from calme._distortion import restored
from calme._distortion.confounded import Confounded
from calme._distortion.curves import Curves
from calme._distortion.design import Distortion
from calme._distortion.local_linear import LocalCoefficients
from calme._vcm.direct import Restorer
from calme._vcm.local_smoother import blocks
from calme._vcm.results import VaryingFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdjustedVaryingFit(VaryingFit):
    """Covariate-adjusted coefficients that are smooth functions of time."""

    _distortion: Distortion
    _data: Confounded
    _bandwidth: float | None
    _fit_local: Callable[[], list[LocalCoefficients]] | None  #: for method="local"
    _direct_curves: Curves | None
    #: Fits the unadjusted model, with or without its ``errors``, when it is wanted.
    _fit_unadjusted: Callable[..., VaryingFit]

    @property
    def unadjusted(self) -> VaryingFit:
        """Fan and Zhang's fit of the same rows, with the same options and resamples."""
        return self._unadjusted

    @property
    def bandwidth(self) -> float:
        """The half-width of the windows along the confounder, for ``method="local"``."""
        if self._bandwidth is None:
            raise AttributeError(
                "method='direct' has a bandwidth for each variable; see the summary."
            )
        return self._bandwidth

    def distortions(self) -> pd.DataFrame:
        """The curves that multiply each distorted variable, on a grid of the confounder.

        They take the distortion to be multiplicative, and the same at all times.
        """
        return restored.curve_table(
            self._checked_curves(), self._design, self._distortion
        )

    def adjusted_data(self) -> pd.DataFrame:
        """The model's variables, with the curves of `distortions` divided out.

        A transformed variable is restored as a whole, in a column such as ``log(x)``.
        """
        return restored.data_table(
            self._checked_curves(),
            self._distortion.u,
            self._design,
            self._distortion,
            self._steps.time.expression,
        )

    def predict(
        self,
        new: Data = None,
        *,
        adjusted: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Predict for ``new`` data, with NaN where a variable is missing.

        By default predictors and predictions are as observed, and ``new`` needs the
        confounder. With ``adjusted=True`` both are undistorted, and it does not.
        Then ``interval="confidence"`` or ``"prediction"`` gives a table with limits of
        level 1 - ``alpha`` for the mean response, or for a new subject's.
        """
        data, steps, confounder = self._data, self._steps, self._distortion.confounder
        if _options.flag("adjusted", adjusted):
            if new is not None or interval is not None:
                return super().predict(new, interval=interval, alpha=alpha)
            x = self._undistorted()[0]
            return self._sample.by_row((x.T * steps.at(steps.times)).sum(axis=0))
        if interval is not None:
            raise CalmeError(
                "Intervals are on the undistorted scale, where the curves' covariance "
                "applies. Add adjusted=True, and give undistorted predictors."
            )
        if new is None:
            return self.fittedvalues
        frame, x, times = self._read(new, confounder)
        u = within(confounder, frame, data.u.min(), data.u.max(), "The distortions")
        return frame.sample.in_place(self._observed(x, times, u))

    @cached_property
    def _unadjusted(self) -> VaryingFit:
        return self._fit_unadjusted(errors=True)

    @cached_property
    def _unadjusted_estimates(self) -> VaryingFit:
        return self._fit_unadjusted(errors=False)

    @cached_property
    def _local(self) -> list[LocalCoefficients] | None:
        return None if self._fit_local is None else self._fit_local()

    @cached_property
    def _fitted(self) -> Array:
        return self._observed(self._data.x, self._steps.times, self._data.u)

    @cached_property
    def _curves(self) -> Curves:
        if self._direct_curves is not None:
            return self._direct_curves
        steps = self._steps
        groups = steps.groups.keep(steps.kept)
        return Restorer.of(self._data, groups).fit(steps.at(steps.times[groups.rows]))

    def _checked_curves(self) -> Curves:
        design, distortion = self._design, self._distortion
        restored.check_curves(self._curves, distortion.u, design, distortion, warn)
        return self._curves

    def _undistorted(self) -> tuple[Array, Array]:
        data, curves = self._data, self._checked_curves()
        return curves.restore(data.x, data.x_map, data.u)[0].T, data.y / curves.psi(
            data.u
        )[0]

    def _observed(self, x: Array, times: Array, u: Array) -> Array:
        """Predictions from (rows, p) observed predictors: (rows,)."""
        steps = self._steps
        if self._local is None:
            latent = self._curves.restore(x, self._data.x_map, u)[0] * steps.at(times)
            return latent.sum(axis=0) * self._curves.psi(u)[0]
        # Step 2 of the local coefficients at U, which assumes no form of distortion.
        prediction = np.empty(len(x))
        by_confounder = np.argsort(u)
        for block in blocks(len(x), steps.raw.size):
            rows = by_confounder[block]
            prediction[rows] = np.einsum(
                "pnt,tnp,np->n",
                steps.smoother.matrices(times[rows]),
                np.array([local.at(u[rows]) for local in self._local]),
                x[rows],
            )
        return prediction

    def _plot_kinds(self) -> list[str]:
        return [*super()._plot_kinds(), "distortions"]

    def _other_plot(self, kind: str, ax: Any) -> "Figure":
        if kind == "distortions":
            return distortion_plots.distortions(self.distortions(), self._data.u, ax)
        return super()._other_plot(kind, ax)

    def _with_unadjusted(self, times: Array, alpha: float) -> pd.DataFrame:
        return self.curves(times, alpha).assign(
            role=np.repeat(self._distortion.roles, len(times)),
            unadjusted=self._unadjusted_estimates.curves(times)["estimate"],
        )

    def _facts(self) -> list[tuple[str, str]]:
        return [restored.describe(self._design, self._distortion), *super()._facts()]
