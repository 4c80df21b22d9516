"""The members that fits with subject effects share."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import as_ids
from calme._core.design.sample import Sample
from calme._core.errors import DataError
from calme._core.numerics.mixed.packing import pack_variances, packed_entries
from calme._core.results.coefficients import CoefficientFit, critical_value


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The q subject effects, their covariance, and the residual variance."""

    names: tuple[str, ...]
    cov: Array  #: (q, q)
    scale: float
    effects: Array  #: (subjects, q), in model order
    singular: bool
    diagonal: bool
    scale_is_fixed: bool = False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RandomEffectsFit(CoefficientFit):
    """A fit with subject effects. Its replicates hold the variance components too."""

    _random: RandomEffects

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the subject effects."""
        names = list(self._random.names)
        return pd.DataFrame(self._random.cov.copy(), names, names)

    @property
    def scale(self) -> float:
        """The residual variance, or the dispersion."""
        return self._random.scale

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's predicted effects, indexed by the ids in the data."""
        return self._sample.by_subject(self._random.effects.copy(), self._random.names)

    @property
    def singular(self) -> bool:
        """Whether `cov_re` is at the boundary: a variance of 0, or a correlation of 1."""
        return self._random.singular

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Variances and covariances; after a bootstrap, with SEs and intervals.

        ``conf_low`` and ``conf_high`` are normal limits, on the log scale for a
        variance. ``percentile_low`` and ``percentile_high`` are the replicates'.
        """
        multiple = critical_value(alpha)
        estimate = self._variances()
        table = estimate.to_frame("estimate")
        if self._draws is None:
            return table
        replicates = self.replicates.iloc[:, -len(estimate) :]
        error = replicates.std()
        on_log = estimate.index.str.startswith("var(")
        with np.errstate(over="ignore"):
            ratio = np.exp(multiple * error / estimate.where(on_log & (estimate > 0)))
        return table.assign(
            std_error=error,
            conf_low=(estimate / ratio).where(on_log, estimate - multiple * error),
            conf_high=(estimate * ratio).where(on_log, estimate + multiple * error),
            percentile_low=replicates.quantile(alpha / 2),
            percentile_high=replicates.quantile(1 - alpha / 2),
        )

    def _variances(self) -> pd.Series:
        random = self._random
        names = [
            f"var({random.names[i]})"
            if i == j
            else f"cov({random.names[i]}, {random.names[j]})"
            for i, j in zip(
                *packed_entries(len(random.names), diagonal=random.diagonal),
                strict=True,
            )
        ]
        scale = None if random.scale_is_fixed else np.array(random.scale)
        values = pack_variances(random.cov, scale, diagonal=random.diagonal)
        return pd.Series(values, [*names, "var(Residual)"][: len(values)])

    def _replicated(self) -> pd.Series:
        return pd.concat([self.params, self._variances()])

    def _subjects_of(self, table: pd.DataFrame, rows: Sample) -> tuple[Array, Array]:
        """Each new row's position among the subjects, and its (rows, q) effects.

        An unseen subject has position -1 and effects of 0; a missing id gives NaN.
        """
        assert self._sample.ids is not None
        group = self._sample.ids.name
        if list(table.columns).count(group) != 1:
            raise DataError(
                f"The new data need one column '{group}' to predict for subjects. "
                "Add it, or pass level='population'."
            )
        codes, ids = as_ids(table[group])
        codes = codes[rows.used]
        position = np.append(self._sample.locate(ids), -1)[codes]
        effects = self._random.effects[position] * (position >= 0)[:, None]
        return position, np.where(codes[:, None] >= 0, effects, np.nan)
