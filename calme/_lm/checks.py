"""What `calme.lm` says of a response that least squares does not suit."""

import numpy as np

from calme._core.design.design import Design
from calme._core.messages import Notes
from calme._core.outcomes.least_squares import LeastSquares


def note_binary_response(design: Design, notes: Notes) -> None:
    if ((design.y == 0) | (design.y == 1)).all():
        notes.add(
            f"'{design.response.label}' is 0 or 1, so this is a linear model of its "
            "probability. For odds ratios, use calme.fit or calme.glm with "
            "family='binomial'."
        )


def check_residuals(fit: LeastSquares, design: Design, notes: Notes) -> None:
    if fit.problem.spread < 1e-12 * np.std(design.y * fit.root):
        notes.warn(
            f"The predictors fit '{design.response.label}' exactly, so the standard "
            "errors and tests mean nothing. Check that none is computed from it."
        )
