"""A subject's chance of surviving, given the readings so far.

Let I(u) be the likelihood of the readings, and of no event by u. For a subject alive at
s, the chance of no event by u is I(u)/I(s). The derivatives of its log are a difference
of two scores, which gives an interval by the delta method.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import id_text, sorting_order
from calme._core.data.tables import Data
from calme._core.errors import CalmeError, DataError
from calme._core.messages import count, warn
from calme._core.progress import progress_bar
from calme._joint_cox.follow_up import FollowUp
from calme._joint_cox.likelihood.estimate import JointMaximum
from calme._joint_cox.likelihood.posterior import FeaturePosterior
from calme._trajectories.design import JointDesign
from calme._trajectories.linking import some_ids
from calme._trajectories.new_subjects import NewSubjects


@dataclass(frozen=True, eq=False)
class Survivors:
    """Subjects who have had no event by ``data.time``. Unknown covariates are NaN."""

    ids: pd.Index
    data: FollowUp

    @classmethod
    def read(
        cls, design: JointDesign, new: Data, long_data: Data, alive_at: float | None
    ) -> "Survivors":
        """Alive at the last reading; or at ``alive_at``, with the readings until then."""
        data, ids = FollowUp.of(design), design.sample.ids
        assert ids is not None
        if new is None:
            order = sorting_order(ids)
            data, ids = data.take(order), ids[order]
        else:
            given = NewSubjects.read(design, new, long_data)
            ids, covariates = given.ids, _one_row_each(given)
            data = replace(data, covariates=covariates, readings=given.readings)
        (readings,) = data.readings
        time = np.maximum(readings.last_time, 0)
        if alive_at is not None:
            time = np.full(len(ids), alive_at)
            readings = readings.until(time)
        data = replace(
            data, time=time, event=np.zeros(len(ids), bool), readings=(readings,)
        )
        return cls(ids, data)

    def only(self, subject: object) -> "Survivors":
        """The one whose id has the text of ``subject``, which one alone does not need."""
        found = np.flatnonzero(self.ids.map(id_text) == id_text(subject))
        if subject is None and len(self.ids) == 1:
            found = np.zeros(1, dtype=np.intp)
        if not len(found):
            given = "" if subject is None else f", not {subject!r}"
            raise CalmeError(f"subject= must be one of {some_ids(self.ids)}{given}.")
        if np.isnan(self.data.covariates[found[0]]).any():
            raise DataError(
                f"A covariate of {some_ids(self.ids[found])} is missing. Fill it in."
            )
        return Survivors(self.ids[found[:1]], self.data.take(found[:1]))

    def warn_of_unread(self) -> None:
        unread = self.ids[self.data.readings[0].groups.sizes == 0]
        if len(unread):
            warn(
                f"There are no readings of {count(len(unread), 'subject')} "
                f"({some_ids(unread)}), so the prediction is from the covariates alone. "
                "If there should be some, check the ids and the marker's column."
            )


def _one_row_each(given: NewSubjects) -> Array:
    known = given.subject >= 0
    subject, rows = given.subject[known], given.covariates[known]
    covariates = np.full((len(given.ids), rows.shape[1]), np.nan)
    covariates[subject] = rows
    differs = (np.abs(covariates[subject] - rows) > 0).any(axis=1)
    if differs.any():
        raise DataError(
            "In the new data, the covariates differ between the rows of a subject "
            f"({some_ids(given.ids[np.unique(subject[differs])])}). Give each subject one "
            "value of each."
        )
    return covariates


def cumulative_hazards(
    best: JointMaximum, covariance: Array, data: FollowUp, times: Array
) -> tuple[Array, Array]:
    """Minus the log of each subject's survival to ``times``, and its SE: (n, times)."""
    hazards, errors = np.full((2, len(data.time), len(times)), np.nan)
    known = np.flatnonzero(np.isfinite(data.covariates).all(axis=1))
    # Several times go in one pass, as far as the memory for their scores allows.
    step = max(20_000 // (len(times) + 1), 1)
    with progress_bar("Predictions", len(known), "subject") as bar:
        for first in range(0, len(known), step):
            subjects = known[first : first + step]
            alive = data.time[subjects, None]
            ends = np.hstack([alive, np.maximum(times, alive)])
            copies = replace(
                data.take(subjects.repeat(ends.shape[1])), time=ends.ravel()
            )
            terms = _values_and_scores(best, copies).reshape(-1, *ends.shape)
            change = (terms[..., :1] - terms[..., 1:]) * (ends[:, 1:] > alive)
            hazards[subjects] = np.maximum(change[0], 0)
            variances = (np.tensordot(covariance, change[1:], 1) * change[1:]).sum(
                axis=0
            )
            errors[subjects] = np.sqrt(np.maximum(variances, 0))
            bar.update(len(subjects))
    return hazards, errors


def survival_limits(hazards: Array, errors: Array, multiple: float) -> dict[str, Array]:
    """Survival, its SE and its limits, which are symmetric for the log of the hazard."""
    survival = np.exp(-hazards)
    with np.errstate(all="ignore"):
        ratio = np.exp(multiple * np.where(hazards > 1e-12, errors / hazards, 0))
        return {
            "estimate": survival,
            "std_error": survival * errors,
            "conf_low": np.exp(-hazards * ratio),
            "conf_high": np.exp(-hazards / ratio),
        }


def true_marker(best: JointMaximum, one: FollowUp, times: Array) -> tuple[Array, Array]:
    """The mean and the SD of one subject's true marker at ``times``."""
    model, rule = best.model, best.model.rule(fine=True)
    (block,) = model.blocks(one, rule)
    posterior, path = FeaturePosterior(block, best.parameters, rule), model.path(times)
    values = path[0, :, None] + path[1:].T @ posterior.x[..., 0]
    weights, scale = posterior.weights[:, 0], model.scaling.scales[0]
    mean = values @ weights
    return model.level + scale * mean, scale * np.sqrt(
        (values - mean[:, None]) ** 2 @ weights
    )


def _values_and_scores(best: JointMaximum, data: FollowUp) -> Array:
    """Each subject's log-likelihood, above its score: (1 + parameters, n)."""
    rule = best.model.rule(fine=True)
    terms = np.empty((1 + len(best.covariance), len(data.time)))
    with np.errstate(all="ignore"):
        for block in best.model.blocks(data, rule):
            posterior = FeaturePosterior(block, best.parameters, rule)
            terms[:, block.subjects] = np.vstack([posterior.values, posterior.scores])
    return terms
