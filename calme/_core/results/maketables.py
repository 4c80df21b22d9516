"""The attributes through which the package maketables reads a fit. It is not imported.

maketables takes anything with ``params``, ``bse`` and ``pvalues`` for a statsmodels result,
before it looks for these. So fits also have statsmodels' ``endog_names``, ``tvalues`` and
``cov_type``, and `MaketablesColumn` has the plug-in attributes alone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import pandas as pd

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}
#: A fit's member for each of maketables' statistics.
_MEMBERS = {
    "N": "nobs",
    "subjects": "ngroups",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "ll": "llf",
    "aic": "aic",
    "bic": "bic",
    "events": "nevents",
    "se_type": "cov_type",
}


class MaketablesPlugin(ABC):
    """What ``maketables.ETable([fit, ...])`` reads."""

    @property
    def _tabled_fit(self) -> Any:
        return self

    @abstractmethod
    def _comparable(self, alpha: float) -> pd.DataFrame:
        """The rows to print, with the columns of `tidy`."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        tidy = self._comparable(0.05).set_index("term").rename_axis("Coefficient")
        return tidy.reindex(columns=list(_COLUMNS)).rename(columns=_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._tabled_fit.endog_names)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = ["N", "subjects", "events", "r2"]
        return [key for key in keys if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"subjects": "Subjects"}

    def __maketables_stat__(self, key: str) -> Any:
        return (
            getattr(self._tabled_fit, _MEMBERS[key], None) if key in _MEMBERS else None
        )


@dataclass(frozen=True, eq=False, repr=False)
class MaketablesColumn(MaketablesPlugin):
    """A fit, or its ratios, as a column of a table."""

    _fit: Any
    _exponentiate: bool

    @property
    def _tabled_fit(self) -> Any:
        return self._fit

    def _comparable(self, alpha: float) -> pd.DataFrame:
        if self._exponentiate:
            return self._fit.tidy(alpha, exponentiate=True)
        return self._fit._comparable(alpha)
