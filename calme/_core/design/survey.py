"""A sampling design: survey weights, clusters and strata."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.checks import check_weights
from calme._core.design.frame import Frame
from calme._core.design.variables import learn, learn_numbers
from calme._core.errors import DataError, FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.scope import Scope
from calme._core.messages import count, listing


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """By default the rows, or the subjects, are a simple random sample."""

    description: str = ""  #: in the summary's words; empty for the default
    weights: Array | None = None  #: (rows,) with a mean of 1
    clusters: Array | None = None  #: (rows,) numbered from 0, in model order
    strata: Array | None = None  #: (clusters,)

    def __bool__(self) -> bool:
        return bool(self.description)


@dataclass(frozen=True)
class SurveyOptions:
    """The options ``survey_weights``, ``cluster`` and ``strata``, as they were given."""

    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None

    def __bool__(self) -> bool:
        return self != SurveyOptions()

    def bind(self, scope: Scope) -> dict[str, Expression]:
        """The variables, by option."""
        bound = {}
        if self.weights is not None:
            bound["weights"] = scope.variable(self.weights, "survey_weights=")
        for name, text in (("cluster", self.cluster), ("strata", self.strata)):
            if text is not None:
                bound[name] = as_factor(scope.variable(text, f"{name}="))
        return bound


def as_factor(expression: Expression) -> Expression:
    """A plain column, set to be read as labels."""
    if not expression.is_column:
        return expression
    columns = {k: c._replace(as_labels=True) for k, c in expression.columns.items()}
    return replace(expression, columns=columns)


def cell_codes(variables: Sequence[Expression], frame: Frame) -> Array:
    """Number the combinations of the variables' values as they first come: (rows,)."""
    codes = np.zeros(frame.sample.rows, dtype=np.intp)
    for expression in variables:
        variable, values = learn(expression, frame)
        if variable.kind == "basis":
            raise FormulaError(
                f"'{variable.label}' has several columns; it must have one."
            )
        own = pd.factorize(values)[0]
        codes = pd.factorize(codes * (own.max() + 1) + own)[0]
    return codes


def learn_survey(bound: dict[str, Expression], frame: Frame) -> Survey:
    """Clusters are nested in strata, so each stratum may number its own from 1."""
    weights = clusters = strata = None
    words, sample = [], frame.sample
    if "weights" in bound:
        weights = learn_numbers(bound["weights"], frame, "survey weight")[1]
        check_weights(weights, bound["weights"].label, sample)
        weights = weights / weights.mean()
        words.append(f"weights ({bound['weights'].label})")
    if "cluster" in bound:
        name = bound["cluster"].label
        clusters = cell_codes(
            [bound[k] for k in ("strata", "cluster") if k in bound], frame
        )
        _check_clusters(clusters, name, frame)
        words.append(f"{count(int(clusters.max()) + 1, 'cluster')} ({name})")
    if "strata" in bound:
        clusters = sample.groups.codes if clusters is None else clusters
        strata = np.empty(clusters.max() + 1, dtype=np.intp)
        strata[clusters] = cell_codes([bound["strata"]], frame)
        _check_strata(strata, clusters, bound["strata"], frame)
        words.append(f"{strata.max() + 1:,} strata ({bound['strata'].label})")
    return Survey(
        description=", ".join(words), weights=weights, clusters=clusters, strata=strata
    )


def _check_clusters(clusters: Array, name: str, frame: Frame) -> None:
    sample = frame.sample
    if clusters.max() == 0:
        raise DataError(
            f"All rows are in one cluster of '{name}', so there is no variation between "
            "clusters to give standard errors. Check the column, or remove cluster=."
        )
    if sample.ids is not None and (split := sample.groups.varies(clusters)).any():
        raise DataError(
            f"Subject '{sample.ids[int(split.argmax())]}' lies in several clusters of "
            f"'{name}'. A cluster must hold whole subjects: correct the column."
        )


def _check_strata(
    strata: Array, clusters: Array, expression: Expression, frame: Frame
) -> None:
    lonely = (np.bincount(strata) == 1)[strata][clusters]
    if lonely.any():
        variable, values = learn(expression, frame)
        names = [
            variable.levels[k] if variable.levels else k
            for k in np.unique(values[lonely])
        ]
        raise DataError(
            f"In '{variable.label}', the stratum {listing(names, 'or', most=4)} has one "
            "cluster in the rows used, so its variance cannot be estimated. Merge it "
            "with a similar stratum."
        )
