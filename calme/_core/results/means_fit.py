"""The members of fits whose linear predictor can be laid over a reference grid."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from calme._core import options as _options
from calme._core.errors import CalmeError
from calme._core.results import means
from calme._core.results.coefficients import CoefficientFit
from calme._core.results.predictor import SCALES, LinearPredictor
from calme._core.results.ratios import no_ratios


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MeansFit(CoefficientFit):
    """A fit that has marginal means, and their contrasts."""

    def marginal_means(
        self,
        factors: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        scale: str = "link",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The model's mean at each level of some variables, as R's emmeans gives it.

        Other factors, and covariates with two values, are averaged over their levels.
        Other covariates are held at their means, and random effects at 0. A corrected
        fit's means are on the undistorted scale.

        Parameters
        ----------
        factors
            A column of the model, or a list of them.
        at
            Values by column, as in ``{"week": [0, 12]}``. Each gets its own rows.
        weights
            ``"equal"`` for each level, or ``"proportional"`` to its rows in the data.
        scale
            ``"link"``, or ``"response"`` to undo the link after averaging.
        alpha
            One minus the level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy`, one for each variable, ``df`` and ``estimable``.

        References
        ----------
        Searle, Speed and Milliken (1980). Population marginal means in the linear
        model. The American Statistician 34, 216-221.

        Examples
        --------
        >>> import calme
        >>> fit = calme.lme("weight ~ cu * week + (1 | id)", calme.datasets.load("dietox"))
        >>> fit.marginal_means("cu", at={"week": 12})["estimate"].round().tolist()
        [99.0, 97.0, 101.0]
        """
        predictor = self._linear_predictor()
        if predictor.design.survival is not None:
            raise CalmeError(
                "A Cox model has no intercept, and so no means. Use .contrasts() for "
                "hazard ratios, or .predict(new, times=...) for survival."
            )
        on_response = _options.choice("scale", scale, SCALES) == "response"
        return means.marginal_means(
            predictor,
            factors,
            at,
            weights=weights,
            on_response=on_response,
            alpha=alpha,
        )

    def contrasts(
        self,
        factors: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        *,
        reference: Any = None,
        adjust: str | None = None,
        weights: str = "equal",
        exponentiate: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The differences between `marginal_means`, on the scale of the link.

        Parameters
        ----------
        factors, at, weights, alpha
            As for `marginal_means`. Each value in ``at`` has its own family of
            comparisons.
        reference
            Compare each other level with this one. By default all pairs are compared.
        adjust
            How p-values and intervals allow for a family's size: ``"tukey"`` (the
            default for all pairs), ``"dunnett"`` (with ``reference``), ``"holm"``,
            ``"bonferroni"``, ``"sidak"`` or ``"none"``.
        exponentiate
            Give odds, rate or hazard ratios.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy`, one for each variable in ``at``, ``df``,
            ``adjustment`` and ``estimable``.

        References
        ----------
        Hsu (1996). Multiple Comparisons: Theory and Methods. Chapman and Hall.

        Examples
        --------
        >>> import calme
        >>> fit = calme.lme("weight ~ cu * week + (1 | id)", calme.datasets.load("dietox"))
        >>> fit.contrasts("cu", at={"week": 12})["term"].tolist()
        ['Cu000 - Cu035', 'Cu000 - Cu175', 'Cu035 - Cu175']
        """
        if _options.flag("exponentiate", exponentiate) and self._ratio is None:
            raise no_ratios("exponentiate=True")
        return means.contrasts(
            self._linear_predictor(), factors, at, reference=reference, adjust=adjust,
            weights=weights, as_ratios=exponentiate, alpha=alpha,
        )  # fmt: skip

    @abstractmethod
    def _linear_predictor(self) -> LinearPredictor:
        """The population's linear predictor."""
