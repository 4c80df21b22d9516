"""The members that fits with subject effects share."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import id_text
from calme._core.design.sample import Sample
from calme._core.design.subjects import subject_ids
from calme._core.messages import listing, warn
from calme._core.numerics.mixed.packing import pack_variances, packed_names
from calme._core.report import numbers, sections
from calme._core.report.table import Table
from calme._core.results.coefficients import CoefficientFit, critical_value

#: A replicate below this share of the estimate would dominate the SD of the logs.
_NEAR_ZERO = 0.01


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

        ``conf_low`` and ``conf_high`` are the estimate plus and minus a t multiple of
        the replicates' SD. For a variance that is on the log scale, or on the scale of
        the SD if replicates reach zero. ``percentile_low`` and ``percentile_high`` are
        the replicates' quantiles, which lie too low to serve as an interval.
        """
        df = self._coefficients.df or self.ngroups - 1
        multiple = critical_value(alpha, df)
        estimate = self._variances()
        table = estimate.to_frame("estimate")
        if self._draws is None:
            return table
        replicates = self.replicates.iloc[:, -len(estimate) :]
        limits = [
            (_variance_limits if name.startswith("var(") else _plain_limits)(
                value, values, multiple
            )
            for (name, value), values in zip(
                estimate.items(), replicates.to_numpy().T, strict=True
            )
        ]
        lower, upper = np.transpose(limits)
        return table.assign(
            std_error=replicates.std(),
            conf_low=lower,
            conf_high=upper,
            percentile_low=replicates.quantile(alpha / 2),
            percentile_high=replicates.quantile(1 - alpha / 2),
        )

    def _bootstrap_tables(self, what: str) -> list[Table]:
        """The coefficients' percentile intervals, and the variance components' own."""
        if self._draws is None:
            return []
        coefficients = self.replicates.iloc[:, : len(self.params)]
        components = self.variance_components()
        shown = components[["estimate", "std_error", "conf_low", "conf_high"]]
        return [
            sections.bootstrap_table(
                what, self.params, coefficients, self._draws.failed
            ),
            Table(
                "Bootstrap of the variance components; log-scale intervals for variances",
                ["", "Estimate", "SE", "2.5%", "97.5%"],
                [
                    [name, *numbers.with_error(*row)]
                    for name, *row in shown.itertuples()
                ],
            ),
        ]

    def _variances(self) -> pd.Series:
        random = self._random
        names = packed_names(random.names, diagonal=random.diagonal)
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
        codes, ids = subject_ids(table, self._sample.ids.name)
        codes = codes[rows.used]
        found = self._sample.locate(ids)
        _warn_of_near_ids(ids[found < 0], self._sample.ids)
        position = np.append(found, -1)[codes]
        effects = self._random.effects[position] * (position >= 0)[:, None]
        return position, np.where(codes[:, None] >= 0, effects, np.nan)


def _plain_limits(estimate: float, replicates: Array, multiple: float) -> Array:
    return estimate + np.array([-multiple, multiple]) * replicates.std(ddof=1)


def _variance_limits(estimate: float, replicates: Array, multiple: float) -> Array:
    if replicates.min() > _NEAR_ZERO * estimate > 0:
        return np.exp(_plain_limits(np.log(estimate), np.log(replicates), multiple))
    roots = _plain_limits(np.sqrt(estimate), np.sqrt(replicates.clip(0)), multiple)
    return roots.clip(0) ** 2


def _warn_of_near_ids(unseen: pd.Index, fitted: pd.Index) -> None:
    """Warn of new ids, such as 7, that are probably a fitted one, such as "007"."""
    if not len(unseen):
        return
    known = {_loose_id(subject): subject for subject in fitted}
    near = [subject for subject in unseen if _loose_id(subject) in known]
    if near:
        alike = [known[_loose_id(subject)] for subject in near]
        warn(
            f"In '{fitted.name}', the new data have {listing(near, most=3)} where the fit "
            f"has {listing(alike, most=3)}. These count as new subjects, and get the "
            "population's prediction. If they are the same, spell them alike."
        )


def _loose_id(subject: object) -> str:
    """An id without its case, spaces, leading zeros or a trailing ``.0``."""
    text = "".join(id_text(subject).split()).casefold()
    return re.sub(r"(?<![\d.])0+(?=\d)|\.0*$", "", text)
