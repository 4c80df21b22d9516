"""What the fits of any correction share: the same model without it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from calme._core.design.design import Design
from calme._core.errors import CalmeError
from calme._core.report.table import Table
from calme._core.results.coefficients import CoefficientFit
from calme._core.results.likelihood import CORRECTED, Likelihood
from calme._core.results.regression import RegressionFit

#: Fits the model, quietly and with no correction, to a design as it stands.
Refit = Callable[[Design], CoefficientFit]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CorrectedFit(RegressionFit):
    """Its ``_design`` is the observed one."""

    _refit: Refit

    @property
    def unadjusted(self) -> Any:
        """The same model without the correction."""
        return self._uncorrected

    @cached_property
    def _uncorrected(self) -> CoefficientFit:
        return self._refit(self._design)

    def _likelihood(self) -> Likelihood | str:
        return CORRECTED

    def _tables_beside_unadjusted(
        self, title: str, roles: Sequence[str]
    ) -> list[Table]:
        """The coefficients, and any ratios. ``roles`` ends with those of the coefficients."""
        try:
            beside = self.unadjusted.params.rename("Unadjusted")
        except CalmeError:
            beside = None
        roles = roles[len(roles) - len(self._coefficients.names) :]
        table = self._coefficient_table(title, roles=roles, beside=beside)
        return [table, *self._ratio_sections(beside)]
