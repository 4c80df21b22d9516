"""The reference grid: the rows of the linear predictor that marginal means average."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.frame import Frame, prediction_frame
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

    def rows(self) -> tuple[Array, Array]:
        """Each mean's (means, coefficients) row, and its (means,) offset.

        A column is averaged only over the axes that it depends on, so that a model
        with many factors never needs all their combinations.
        """
        design, width = self.predictor.design, len(self.predictor.coefficients.names)
        terms = [*design.fixed.factors[design.fixed_columns]]
        terms += [tuple(self.predictor.smooth_variables)] * (width - len(terms))
        terms.append(design.offsets)
        hidden = [self._hidden(term) for term in terms]
        rows = np.empty((len(self.points), len(terms)))
        for names in dict.fromkeys(hidden):
            columns = [each == names for each in hidden]
            rows[:, columns] = self._average(names)[:, columns]
        return rows[:, :-1], rows[:, -1]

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
        frame, replace = self._frame(codes)
        rows = self.predictor.rows(frame, replace)
        rows = np.column_stack([rows, self.predictor.offset(frame)])
        rows = rows.reshape(len(self.points), -1, rows.shape[1])
        weights = self._weights(hidden)
        return np.einsum("mhp,h->mp", rows[:, weights > 0], weights[weights > 0])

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
        table, replace = {}, {}
        for name, axis in self.axes.items():
            if axis.factor is None:
                table[name] = self._values(name, codes)
            else:
                replace[axis.factor] = codes[name]
        return prediction_frame(pd.DataFrame(table), self.predictor.variables), replace
