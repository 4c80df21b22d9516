"""Evaluate and check a ``Surv()`` response."""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.design.frame import Frame
from calme._core.design.response import Response
from calme._core.design.variables import learn, learn_numbers
from calme._core.errors import DataError
from calme._core.formula.expressions import Expression
from calme._core.messages import Notes, listing


@dataclass(frozen=True, eq=False)
class Survival:
    """Each row is at risk after ``entry`` and up to ``time``. Arrays are (rows,)."""

    time: Array
    event: Array  #: True for an event, and False for a censored time
    entry: Array | None = None


def learn_survival(response: Response, frame: Frame, notes: Notes) -> Survival:
    assert response.event is not None
    name, time = response.main.label, learn_numbers(response.main, frame, "time")[1]
    event = _events(response.event, frame, notes)
    if response.entry is None:
        if time.min() < 0:
            raise DataError(
                f"The time '{name}' is {time.min():g} in "
                f"{frame.sample.describe(int(time.argmin()))}. Follow-up cannot be "
                "negative: correct it, or make a code for missing values missing."
            )
        return Survival(time, event)
    entry = learn_numbers(response.entry, frame, "time")[1]
    if (entry >= time).any():
        raise DataError(
            f"'{name}' is not after '{response.entry.label}' in "
            f"{frame.sample.describe(int((entry >= time).argmax()))}. Each row must be "
            "at risk for some time: correct or remove such rows."
        )
    return Survival(time, event, entry)


def _events(expression: Expression, frame: Frame, notes: Notes) -> Array:
    """The status is 0 and 1, boolean, or, as in R, 1 and 2 with 2 the event."""
    name, (variable, status) = expression.label, learn(expression, frame)
    codes = list(variable.levels) or [float(code) for code in np.unique(status)]
    if variable.kind in ("factor", "basis") or not (
        set(codes) <= {0, 1} or codes == [1, 2]
    ):
        shown = [code if variable.levels else f"{code:g}" for code in codes]
        example = repr(shown[-1]) if variable.levels else shown[-1]
        raise DataError(
            f"The status '{name}' has the values {listing(shown)}. It must be 1 for an "
            "event and 0 for a censored time. Say which value is the event, as in "
            f"Surv(time, {name} == {example})."
        )
    if codes == [0]:
        raise DataError(
            f"There are no events: '{name}' is 0 in every row used, so no hazard can be "
            "estimated. Check that 1 marks an event."
        )
    if codes == [1, 2]:
        notes.add(
            f"'{name}' is coded 1 and 2: 2 was read as the event, and 1 as censored."
        )
    return np.asarray(status == codes[-1])
