"""Fit a design of `joint_cox` by one method, and label the answer."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.bootstrap import Resampling
from calme._core.inference.sandwich import sandwich
from calme._core.messages import Notes
from calme._core.outcomes.events import check_events
from calme._core.results.coefficients import Coefficients
from calme._core.results.likelihood import Likelihood
from calme._joint_cox import checks
from calme._joint_cox.conditional import ConditionalScore
from calme._joint_cox.follow_up import FollowUp, HazardEstimate
from calme._joint_cox.last_reading import LastReading
from calme._joint_cox.likelihood.estimate import JointMaximum, maximise_likelihood
from calme._joint_cox.results import JointCoxFit
from calme._trajectories.design import JointDesign
from calme._trajectories.results import MarkerErrors


def fit_joint_cox(
    design: JointDesign, method: str, se: str, resampling: Resampling, notes: Notes
) -> JointCoxFit:
    data = FollowUp.of(design)
    labeller, rows = _HazardLabeller(design, data, resampling), LastReading.of(data)
    checks.warn_of_ties(design, data, notes)
    cox = checks.last_reading_fit(design, rows)
    check_events(data.event.sum(), len(design.names), design.formula.response, notes)
    checks.warn_of_changing_effects(design, cox, notes)
    partial_likelihood = Likelihood(
        value=cox.objective,
        parameters=len(design.names),
        observations=int(rows.spells.event.sum()),
    )
    last = partial(
        labeller.fit, "naive", rows.estimate(cox), likelihood=partial_likelihood
    )
    if method == "naive":
        return last(se, notes)
    naive = last("model", notes.quiet_copy())
    checks.warn_of_errors(design, notes)
    if method == "conditional":
        score = ConditionalScore(data)
        if (estimate := score.solve(resampling.progress)) is None:
            raise checks.no_root(design, data.event, score.counted)
        return labeller.fit(method, estimate, se, notes, naive=naive)
    checks.note_few_readings(design, notes)
    if (best := maximise_likelihood(data, resampling.progress)) is None:
        raise checks.no_maximum(design)
    likelihood = Likelihood(
        value=best.value
        - len(data.readings[0].w) * np.log(best.model.scaling.scales[0]),
        parameters=len(best.covariance),
        observations=len(data.time),
    )
    estimate = best.estimate(data.event)
    return labeller.fit(method, estimate, se, notes, likelihood, naive, best)


@dataclass(frozen=True, eq=False)
class _HazardLabeller:
    """Gives an estimate its standard errors and names."""

    design: JointDesign
    data: FollowUp
    resampling: Resampling

    def fit(
        self,
        method: str,
        estimate: HazardEstimate,
        se: str,
        notes: Notes,
        likelihood: Likelihood | None = None,
        naive: JointCoxFit | None = None,
        best: JointMaximum | None = None,
    ) -> JointCoxFit:
        design, values, k = self.design, estimate.values, len(self.design.names)
        checks.report_lost_events(
            design, method, self.data.event, estimate.counted, notes
        )
        covariance, draws = estimate.model_covariance, None
        if se == "bootstrap":
            statistic = partial(_replicate, self.data, method, len(values))
            draws = design.bootstrap(statistic, self.resampling, notes)
            covariance = draws.covariance(len(values))
        elif se == "sandwich" or covariance is None:
            covariance = sandwich(estimate.influences)
        errors = np.sqrt(np.diag(covariance))
        return JointCoxFit(
            _title="Joint model of a time to an event and a trajectory",
            _formula=str(design.formula),
            _sample=design.sample,
            _notes=tuple(notes),
            _draws=draws,
            _coefficients=Coefficients(
                design.names, values[:k], covariance[:k, :k], se
            ),
            _design=design,
            _method=method,
            _errors=MarkerErrors(estimate.pairs, values[k:], errors[k:]),
            _subject_influences=estimate.influences[:k],
            _counted=estimate.counted,
            _expected=estimate.expected,
            _maximised=likelihood,
            _best=best,
            _naive=naive,
        )


def _replicate(data: FollowUp, method: str, size: int, counts: Array) -> Array:
    replicates = np.full((len(counts), size), np.nan)
    for k, copies in enumerate(counts.astype(np.intp)):
        resample = data.take(np.repeat(np.arange(len(copies)), copies))
        estimate = _refit(resample, method)
        if estimate is not None and len(estimate.values) == size:
            replicates[k] = estimate.values
    return replicates


def _refit(data: FollowUp, method: str) -> HazardEstimate | None:
    """None for a resample that has lost a level, or its events, or has no estimate."""
    rows = LastReading.of(data)
    spread = rows.columns - rows.columns.mean(axis=0)
    is_full = (
        np.linalg.matrix_rank(spread / (spread.std(axis=0) + 1e-300)) == spread.shape[1]
    )
    cox = rows.fit() if is_full and rows.spells.event.any() else None
    if cox is None:
        return None
    if method == "naive":
        return rows.estimate(cox)
    if method == "conditional":
        return ConditionalScore(data).solve(progress=False)
    best = maximise_likelihood(data, progress=False)
    return None if best is None else best.estimate(data.event)
