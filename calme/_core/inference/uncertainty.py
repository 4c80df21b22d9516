"""The covariance of any outcome model after any correction, as ``se=`` asks for it."""

from dataclasses import dataclass, replace
from functools import partial

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import CalmeError
from calme._core.inference.bootstrap import (
    Draws,
    Resampling,
    resample_clusters,
    resample_subjects,
)
from calme._core.inference.sandwich import design_df, design_sandwich, unshrunk
from calme._core.inference.stacking import (
    Corrected,
    Correction,
    Outcome,
    chained_replicates,
    stacked_influence,
)
from calme._core.messages import Notes

#: With fewer degrees of freedom than this, a sandwich's intervals are too short.
_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Uncertainty:
    covariance: Array  #: (p, p)
    df: float | None = None  #: for t tests
    draws: Draws | None = None
    influences: Array | None = None  #: (p, rows), where the sandwich has needed them


def choose_se(se: str | None, *, corrected: bool, surveyed: bool) -> str:
    """Check ``se=``, whose default is the model's own only where that is valid."""
    robust = corrected or surveyed
    default = "sandwich" if robust else "model"
    kind = _options.choice("se", se or default, ["model", "sandwich", "bootstrap"])
    if kind == "model" and robust:
        ignored = "the error of the correction" if corrected else "the sampling design"
        raise CalmeError(
            f"se='model' does not apply here, as it ignores {ignored}. Use se='sandwich'."
        )
    return kind


def influences(outcome: Outcome, corrected: Corrected | None, design: Design) -> Array:
    """How each row moves the coefficients, through the correction too: (p, rows).

    An uncorrected survey has no adjustment for leverage, as is the custom there.
    """
    scores = outcome.scores()
    if scores.leverage is not None and (corrected or not design.survey):
        scores = replace(scores, terms=unshrunk(scores.terms, scores.leverage))
    dependences = corrected.dependences() if corrected else ()
    return stacked_influence(scores, dependences)[design.fixed_columns]


def by_sandwich(moves: Array, design: Design, notes: Notes) -> Uncertainty:
    """From the (p, rows) `influences`."""
    _check_clusters(design, notes)
    covariance = design_sandwich(moves, design)
    return Uncertainty(covariance=covariance, df=design_df(design), influences=moves)


def by_bootstrap(
    outcome: Outcome,
    corrected: Correction | None,
    design: Design,
    resampling: Resampling,
    notes: Notes,
) -> Uncertainty:
    """Resample the clusters, or else the subjects or rows, and repeat the whole fit."""
    _check_clusters(design, notes)
    groups, survey = design.sample.groups, design.survey
    statistic = (
        partial(chained_replicates, corrected, outcome, groups)
        if corrected
        else outcome.replicate
    )
    cost = design.sample.rows * sum(len(matrix.names) for matrix in design.matrices)
    if survey.clusters is None:
        draws = resample_subjects(statistic, len(groups), resampling, notes, cost=cost)
    else:
        clusters = survey.clusters[groups.starts]
        draws = resample_clusters(
            statistic, clusters, survey.strata, resampling, notes, cost=cost
        )
    return Uncertainty(
        covariance=draws.covariance(len(design.fixed.names[design.fixed_columns])),
        df=None if survey.clusters is None else design_df(design),
        draws=draws,
    )


def _check_clusters(design: Design, notes: Notes) -> None:
    if design.survey.clusters is not None and design_df(design) < _FEW_CLUSTERS:
        notes.warn(
            f"The clusters leave {design_df(design)} degrees of freedom, so the standard "
            "errors are rough, and may be too small. Treat borderline tests with caution, "
            "or model the clusters, as a factor or with a random part."
        )
