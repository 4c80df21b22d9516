"""The reference grid: the rows of the linear predictor that marginal means average."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.frame import Frame, prediction_frame
from calme._core.design.matrices import Matrix
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Expression
from calme._core.formula.limits import MAX_CELLS
from calme._core.messages import listing
from calme._core.results.axes import Axis
from calme._core.results.predictor import LinearPredictor


@dataclass(frozen=True, eq=False)
class ReferenceGrid:
    """Means are given along the ``shown`` axes, of which the last changes fastest."""

    predictor: LinearPredictor
    axes: dict[str, Axis]
    shown: list[str]
    proportional: bool  #: weigh levels by their rows in the data, and not equally

    @cached_property
    def points(self) -> pd.DataFrame:
        """The values of the shown axes, with a row for each mean."""
        codes = self._product(self.shown)
        return pd.DataFrame({name: self._values(name, codes) for name in self.shown})

    def means(self) -> Array:
        """A row for each mean: its fixed columns, its curves' columns and its offset.

        A column is averaged only over the axes that it depends on, so that a model
        with many factors never needs all their combinations.
        """
        design = self.predictor.design
        fixed = len(design.fixed.names[design.fixed_columns])
        curves = len(self.predictor.coefficients.names) - fixed
        hidden = [self._hidden(column.term) for column in self._complete.columns]
        hidden += [self._hidden(self.predictor.smooth_variables)] * curves
        hidden.append(self._hidden(design.offsets))
        means = np.empty((len(self.points), len(hidden)))
        for names in dict.fromkeys(hidden):
            columns = [each == names for each in hidden]
            means[:, columns] = self._average(names)[:, columns]
        return means

    def contrasts(self, means: Array) -> tuple[Array, Array]:
        """The coefficients' weights and the offset in `means`, or in their differences.

        The weights are NaN where an empty cell keeps a row from being estimated.
        """
        design = self.predictor.design
        ends = len(design.fixed.names), len(self._complete.columns), -1
        kept, left_out, curves, offset = np.hsplit(means, ends)
        rows = np.hstack([kept[:, design.fixed_columns], curves])
        if design.fixed.aliases is not None:
            rows[~design.fixed.aliases.estimable(kept, left_out)] = np.nan
        return rows, offset[:, 0]

    @cached_property
    def _complete(self) -> Matrix:
        """The fixed part with the columns of empty cells, which may cancel, put last."""
        fixed = self.predictor.design.fixed
        left_out = fixed.aliases.columns if fixed.aliases else ()
        return replace(fixed, columns=(*fixed.columns, *left_out), aliases=None)

    def _hidden(self, term: Sequence[Expression]) -> tuple[str, ...]:
        """The axes of ``term`` that are averaged over."""
        used = {name for e in term for name in (e.label, *e.names)}
        return tuple(
            name
            for name, axis in self.axes.items()
            if name in used and name not in self.shown and len(axis.values) > 1
        )

    def _average(self, hidden: tuple[str, ...]) -> Array:
        codes = self._product([*self.shown, *hidden])
        frame, computed = self._frame(codes)
        parts = self.predictor.further_columns(frame), self.predictor.offset(frame)
        rows = np.column_stack([self._complete.on(frame, computed), *parts])
        return self._weights(hidden) @ rows.reshape(len(self.points), -1, rows.shape[1])

    def _weights(self, hidden: tuple[str, ...]) -> Array:
        sizes = [len(self.axes[name].values) for name in hidden]
        counts: Array = np.ones(math.prod(sizes))
        if self.proportional and hidden:
            codes: list[Any] = [self.axes[name].codes for name in hidden]
            prior = self.predictor.design.total_weights
            counts = np.bincount(np.ravel_multi_index(codes, sizes), prior, len(counts))
        return counts / counts.sum()

    def _product(self, names: Sequence[str]) -> dict[str, Array]:
        """All combinations of some axes, as positions; the others stay at their first."""
        sizes = [len(self.axes[name].values) for name in names]
        if math.prod(sizes) * len(self.predictor.coefficients.names) > MAX_CELLS:
            raise CalmeError(
                f"{listing(names)} have {math.prod(sizes):,} combinations, which is too "
                "many. Choose fewer values in at=."
            )
        codes = dict.fromkeys(self.axes, np.zeros(math.prod(sizes), dtype=int))
        codes.update(zip(names, np.indices(sizes).reshape(len(sizes), -1), strict=True))
        return codes

    def _values(self, name: str, codes: Mapping[str, Array]) -> Any:
        return pd.Index(self.axes[name].values).to_numpy()[codes[name]]

    def _frame(
        self, codes: Mapping[str, Array]
    ) -> tuple[Frame, dict[Expression, Array]]:
        table, computed = {}, {}
        for name, axis in self.axes.items():
            if axis.factor is None:
                table[name] = self._values(name, codes)
            else:
                computed[axis.factor] = codes[name]
        return prediction_frame(pd.DataFrame(table), self.predictor.variables), computed
