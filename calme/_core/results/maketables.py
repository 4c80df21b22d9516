"""The attributes through which the package maketables reads a fit. It is not imported."""

from typing import Any

import pandas as pd

from calme._core.results.ratios import exponentiated

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}
_RATIOS = {"estimate": "ratio", "conf_low": "ratio95l", "conf_high": "ratio95u"}
#: A fit's member for each of maketables' statistics.
_MEMBERS = {
    "N": "nobs",
    "subjects": "ngroups",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "ll": "llf",
    "aic": "aic",
    "bic": "bic",
}


class MaketablesPlugin:
    """The part of `Fit` that ``maketables.ETable([fit, ...])`` reads."""

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        tidy = self.tidy() if hasattr(self, "_coefficients") else self._comparable(0.05)
        tidy = tidy.set_index("term").rename_axis("Coefficient")
        table = tidy.reindex(columns=list(_COLUMNS)).rename(columns=_COLUMNS)
        if self._ratio is None:
            return table
        return table.join(exponentiated(tidy)[list(_RATIOS)].rename(columns=_RATIOS))

    @property
    def __maketables_depvar__(self: Any) -> str:
        return str(self._formula.partition(" ~ ")[0])

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = ["N", "subjects", "r2"]
        return [key for key in keys if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"subjects": "Subjects"}

    def __maketables_stat__(self: Any, key: str) -> Any:
        if key == "se_type":
            return self._coefficients.se if hasattr(self, "_coefficients") else None
        return getattr(self, _MEMBERS[key], None) if key in _MEMBERS else None
