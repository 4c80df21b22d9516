"""The bootstrap of the raw estimates of `calme.vcm`."""

from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import CalmeError
from calme._core.inference.bootstrap import Draws, Resampling, resample_subjects
from calme._core.messages import Notes
from calme._core.numerics.groups import Groups
from calme._vcm.raw_estimates import Replicator
from calme._vcm.time_groups import TimeGroups

#: Singular fits in more than this share of the resamples could distort the intervals.
_MANY_SINGULAR = 0.05
#: About how many numbers step 1 holds for each row of the time that it is fitting.
_NUMBERS_PER_ROW = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Resampler:
    """A bootstrap of subjects that is ready to run."""

    replicate: Replicator
    times: TimeGroups
    subjects: Groups
    resampling: Resampling
    safeguards: bool

    def draw(self, notes: Notes) -> Draws:
        """Replicates of the raw estimates, each flattened from (p, T)."""
        if self.resampling.n_boot < 2:
            raise CalmeError(
                f"This fit has n_boot={self.resampling.n_boot}. Fit it with 2 or more "
                "to get replicates."
            )
        largest = _NUMBERS_PER_ROW * self.times.groups.sizes.max()
        draws = resample_subjects(
            self._statistics,
            len(self.subjects),
            self.resampling,
            notes,
            cost=max(len(self.subjects.codes), largest),
        )
        self._report_singular(draws.values[:, -1], notes)
        return replace(draws, values=draws.values[:, :-1])

    def _statistics(self, counts: Array) -> Array:
        subject = self.subjects.codes[self.times.rows]
        coefficients, singular = self.replicate(counts.take(subject, axis=1))
        return np.column_stack([coefficients.reshape(len(counts), -1), singular])

    def _report_singular(self, singular_fits: Array, notes: Notes) -> None:
        singular = np.count_nonzero(singular_fits)
        text = (
            f"{singular:,} of {len(singular_fits):,} resamples have a singular fit at "
            "some time, where the minimum-norm solution is used."
        )
        if singular > _MANY_SINGULAR * len(singular_fits):
            notes.warn(
                f"{text} The intervals may be too wide or too narrow. Use "
                f"{'' if self.safeguards else 'safeguards=True, or '}a larger "
                "min_subjects=, or merge rare factor levels."
            )
        elif singular:
            notes.add(text)
