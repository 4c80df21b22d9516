"""How a fit was adjusted, kept so that the adjustment can be examined afterwards."""

from dataclasses import dataclass

import numpy as np

from calme._arrays import Array
from calme._design.distortion import Distortion
from calme._design.model import Design
from calme._errors import DataError
from calme._estimators.averaging import BinFits
from calme._estimators.binned_linear import BinnedLinear
from calme._estimators.binned_mixed import BinnedMixed
from calme._estimators.curves import Curves, CurveSmoother
from calme._inference.bootstrap import Resampling
from calme._numerics.binning import BinRule

#: Dividing by a curve below this, which averages 1, gives wild values.
_NEAR_ZERO = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class Adjustment:
    """A method brings the bins' fits or the curves; the fit computes the other if asked."""

    method: str
    description: str  #: the method, in the summary's words
    distortion: Distortion
    u: Array  #: (rows,) the confounder as the method used it
    binned: BinnedLinear | BinnedMixed | None  #: None if subjects cannot be binned
    rule: BinRule
    smoother: CurveSmoother
    resampling: Resampling
    fits: BinFits | None = None
    curves: Curves | None = None

    def binner(self) -> BinnedLinear | BinnedMixed:
        if self.binned is None:
            raise unbinnable(self.distortion)
        return self.binned

    def fit_bins(self) -> BinFits:
        fits = self.fits or self.binner().fit(self.rule)
        merged_levels = (
            self.distortion.categorical and len(fits.bins) < self.rule.number
        )
        if merged_levels or not fits.valid[0]:
            raise DataError(
                f"The model cannot be fitted within bins of "
                f"'{self.distortion.confounder.label}', which this needs: the data are "
                "too few, or a factor level is rare. distortions() needs no bins."
            )
        return fits

    @property
    def is_discrete(self) -> bool:
        """Whether each value of the confounder started as a bin."""
        return self.binner().data.levels is not None

    def level_names(self, u: Array) -> Array:
        """Values of the confounder as the user knows them."""
        confounder = self.distortion.confounder
        if confounder.kind == "factor":
            return np.array(confounder.levels, dtype=object)[u.astype(np.intp)]
        return u.astype(bool) if confounder.kind == "boolean" else u


def unbinnable(distortion: Distortion) -> DataError:
    return DataError(
        f"The confounder '{distortion.confounder.label}' changes within subjects, who "
        "must lie in one bin each, and its values cannot be averaged into bins. Use "
        "method='direct', which needs no bins."
    )


def curve_warnings(
    curves: Curves, u: Array, design: Design, distortion: Distortion
) -> list[str]:
    """One warning for each curve that nears zero at the confounder's values."""
    names = [design.response.label, *(e.label for e in distortion.predictors)]
    heights = [curves.psi(u)[0], *curves.phi(u)[0]]
    return [
        f"The distortion curve of '{name}' falls to {curve.min():.2g} (it averages 1) "
        f"for some values of '{distortion.confounder.label}'. Values restored "
        "by dividing by it, and all that rests on them, are unreliable there; see "
        "distortions()."
        for name, curve in zip(names, heights, strict=True)
        if curve.min() < _NEAR_ZERO
    ]
