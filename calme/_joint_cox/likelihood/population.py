"""The fitted distribution of the features, and the baseline hazard, in the user's units."""

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._joint_cox.likelihood.estimate import JointMaximum
from calme._joint_cox.likelihood.parameters import JointParameters
from calme._trajectories.design import JointDesign

_DIFFERENCE = 1e-6


def marker_coefficients(
    best: JointMaximum, design: JointDesign, covariance: Array
) -> pd.DataFrame:
    """The mean trajectory and the covariates' effects on it, named as a mixed model's."""
    (visits,), theta = design.markers.visits, best.parameters

    def coefficients(at: JointParameters) -> Array:
        scaling, means = best.model.scaling, at.moments()[0]
        effects = scaling.scales[0] * means[:, 1:] @ scaling.basis.T
        mean = (
            scaling.origins[0]
            + scaling.scales[0] * means[:, 0]
            - effects @ scaling.centre
        )
        return (visits.basis @ np.column_stack([mean, effects])).T.ravel()

    moves = _DIFFERENCE * np.eye(len(covariance))
    slopes = np.array(
        [coefficients(theta.moved(h)) - coefficients(theta.moved(-h)) for h in moves]
    )
    variances = np.diag(slopes.T @ covariance @ slopes) / (2 * _DIFFERENCE) ** 2
    names = [
        ":".join(name for name in (covariate, feature) if name != "Intercept")
        or "Intercept"
        for covariate in design.fixed.names
        for feature in visits.matrix.names
    ]
    columns = {"estimate": coefficients(theta), "std_error": np.sqrt(variances)}
    return pd.DataFrame(columns, pd.Index(names, name="term"))


def feature_covariance(best: JointMaximum, design: JointDesign) -> pd.DataFrame:
    (visits,), scale = design.markers.visits, best.model.scaling.scales[0]
    covariance = scale**2 * visits.basis @ best.parameters.moments()[1] @ visits.basis.T
    return pd.DataFrame(
        covariance, list(visits.matrix.names), list(visits.matrix.names)
    )


def baseline_hazard(best: JointMaximum, coefficients: Array) -> pd.DataFrame:
    model, starts = best.model, best.model.pieces.starts
    reference = coefficients @ np.append(model.scaling.centre, model.level)
    with np.errstate(over="ignore"):
        hazard = np.exp(best.parameters.log_hazards - reference)
    return pd.DataFrame(
        {"start": starts, "stop": [*starts[1:], np.inf], "hazard": hazard}
    )
