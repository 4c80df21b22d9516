"""How a fit was adjusted, kept so that the adjustment can be examined afterwards."""

from dataclasses import dataclass
from typing import Protocol

from calme._core.arrays import Array
from calme._core.errors import DataError
from calme._core.inference.bootstrap import Resampling
from calme._core.numerics.scaling import Standardised
from calme._distortion.averaging import BinFits
from calme._distortion.binning import BinRule
from calme._distortion.confounded import Confounded
from calme._distortion.curves import Curves, CurveSmoother
from calme._distortion.design import Distortion


class Binned(Protocol):
    """A model that can be fitted within bins of the confounder."""

    @property
    def data(self) -> Confounded: ...

    @property
    def problem(self) -> Standardised: ...

    def fit(self, rule: BinRule) -> BinFits: ...

    def precision_rows(self, fits: BinFits) -> Array: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Adjustment:
    """A method brings the bins' fits or the curves; the fit computes the other if asked."""

    method: str
    description: str  #: the method, in the summary's words
    distortion: Distortion
    u: Array  #: (rows,) the confounder as the method used it
    binned: Binned | None  #: None if subjects cannot be binned
    rule: BinRule
    smoother: CurveSmoother
    resampling: Resampling
    fits: BinFits | None = None
    curves: Curves | None = None

    def binner(self) -> Binned:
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


def unbinnable(distortion: Distortion) -> DataError:
    return DataError(
        f"The confounder '{distortion.confounder.label}' changes within subjects, who "
        "must lie in one bin each, and its values cannot be averaged into bins. Use "
        "method='spline', which needs no bins."
    )
