"""The strata of a Cox model, their baseline hazards, and the survival that follows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.design.survey import cell_codes
from calme._core.design.variables import Variable, learn
from calme._core.errors import DataError
from calme._core.messages import listing, warn
from calme._core.outcomes.cox import Cox


@dataclass(frozen=True, eq=False)
class Strata:
    variables: tuple[Variable, ...]
    cells: Array  #: (strata, variables) the values that each stratum has
    codes: Array | None  #: (rows,); None without strata()

    @classmethod
    def of(cls, design: Design) -> "Strata":
        if not design.strata:
            return cls((), np.empty((1, 0)), None)
        variables, values = zip(
            *(learn(e, design.frame) for e in design.strata), strict=True
        )
        codes = cell_codes(design.strata, design.frame)
        first = np.unique(codes, return_index=True)[1]
        return cls(variables, np.column_stack(values)[first], codes)

    @property
    def labels(self) -> list[str]:
        return [
            ", ".join(
                f"{v.label} = {v.levels[int(value)] if v.levels else f'{value:g}'}"
                for v, value in zip(self.variables, cell, strict=True)
            )
            for cell in self.cells
        ]

    def of_rows(self, frame: Frame) -> Array:
        """The stratum of each row of new data."""
        if not (self.variables and frame.sample.rows):
            return np.zeros(frame.sample.rows, dtype=np.intp)
        known = pd.MultiIndex.from_arrays(self.cells.T.astype(np.float64))
        asked = [
            variable.values(frame).astype(np.float64) for variable in self.variables
        ]
        codes = known.get_indexer(pd.MultiIndex.from_arrays(asked))
        if codes.min() < 0:
            raise DataError(
                f"The combination of {listing(v.label for v in self.variables)} in "
                f"{frame.sample.describe(int(codes.argmin()))} is no stratum of the fit, so "
                "it has no baseline hazard. Correct it, or leave the row out."
            )
        return np.asarray(codes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Baselines:
    """The cumulative hazard of a row whose linear predictor is ``reference``."""

    strata: Strata
    times: list[Array]  #: for each stratum, its event times
    hazards: list[Array]  #: and the cumulative hazard at each
    ends: Array  #: (strata,) the last time of follow-up
    reference: float

    @classmethod
    def of(cls, model: Cox, strata: Strata) -> "Baselines":
        problem, sets, number = (
            model.problem,
            model.problem.risk_sets,
            len(strata.cells),
        )
        cuts = np.searchsorted(sets.strata, np.arange(1, number))
        ends = np.full(number, problem.survival.time.max())
        if strata.codes is not None:
            ends = (
                pd.Series(problem.survival.time).groupby(strata.codes).max().to_numpy()
            )
        return cls(
            strata=strata,
            times=np.split(sets.times, cuts),
            hazards=[
                np.cumsum(own) for own in np.split(sets.by_time(model.hazards), cuts)
            ],
            ends=ends,
            reference=float(
                problem.centre @ model.coefficients + problem.offset.mean()
            ),
        )

    def survival(self, eta: Array, stratum: Array, times: Array) -> Array:
        """The chance of no event by each of ``times``: (rows, times)."""
        cumulative = np.empty((len(self.times), len(times)))
        for k in np.unique(stratum):
            passed = np.searchsorted(self.times[k], times, "right")
            cumulative[k] = np.append(0, self.hazards[k])[passed]
        risk = np.exp(np.minimum(eta - self.reference, 700))
        with np.errstate(over="ignore"):
            return np.exp(-cumulative[stratum] * risk[:, None])

    def check_reach(self, stratum: Array, times: Array) -> None:
        if len(stratum) and times.max() > (end := self.ends[stratum].min()):
            warn(
                f"Follow-up ends at {end:g}{' in a stratum' if len(self.ends) > 1 else ''}, "
                f"and times= reaches {times.max():g}. The last estimate is used from there, "
                "and is too high."
            )
