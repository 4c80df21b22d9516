"""Confidence and prediction intervals of predictions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.checks import check_weights
from calme._core.design.design import Design
from calme._core.design.frame import Frame, prediction_frame
from calme._core.errors import CalmeError
from calme._core.messages import warn
from calme._core.results.coefficients import critical_values
from calme._core.results.predictor import LinearPredictor


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictions:
    """Linear predictors, whose error is ``rows`` @ the coefficients' and ``variance``."""

    frame: Frame
    table: pd.DataFrame | None  #: the new data; None for the rows that were fitted
    eta: Array  #: (rows,)
    rows: Array  #: (rows, coefficients)
    variance: Array  #: (rows,)


def wants_new_rows(design: Design, interval: str, undistorted: bool) -> bool:
    """Whether ``interval`` is for new observations, and not for their mean."""
    _options.choice("interval", interval, ["confidence", "prediction"])
    if not undistorted:
        option = "calibrated=True" if design.mismeasured else "adjusted=True"
        raise CalmeError(
            "A corrected fit gives intervals for the true variables, which its "
            f"coefficients describe. Pass {option}, with their true values in new."
        )
    if interval == "prediction" and (design.survival or not design.family.is_linear):
        raise CalmeError(
            "interval='prediction' needs a gaussian response with the identity link. "
            "Use interval='confidence', for the mean."
        )
    return interval == "prediction"


def population_predictions(
    predictor: LinearPredictor,
    new: Data,
    *,
    random: bool,
) -> Predictions:
    """For ``new`` data, which need the ``random`` part's variables if that is set."""
    design = predictor.design
    if new is None and design.mismeasured:
        raise CalmeError(
            "The true values of the fitted rows are unknown, so they have no intervals. "
            "Pass new data that hold true values."
        )
    if new is None:
        table, frame = None, design.frame
        rows, offset = predictor.fitted_rows(), design.offset
    else:
        table, others = as_table(new), design.random_matrix.variables if random else ()
        frame = prediction_frame(table, [*predictor.variables, *others])
        rows, offset = np.empty((0, len(predictor.coefficients.names))), np.empty(0)
        if frame.sample.rows:
            rows, offset = predictor.rows(frame), predictor.offset(frame)
    eta = rows @ predictor.coefficients.estimate + offset
    return Predictions(
        frame=frame, table=table, eta=eta, rows=rows, variance=np.zeros(len(eta))
    )


def prior_weights(design: Design, predictions: Predictions) -> Array:
    """The weights that divide the variance of each new observation: (rows,)."""
    table, weight = predictions.table, design.weights
    if table is None:
        return design.prior_weights
    if weight is None or not len(predictions.eta):
        return np.ones(len(predictions.eta))
    if not weight.names <= set(table.columns):
        warn(
            f"The new data lack the weights '{weight.label}', so the prediction "
            "intervals are for a weight of 1. Add that column."
        )
        return np.ones(len(predictions.eta))
    frame = prediction_frame(table, [weight])
    values = design.variables[weight].values(frame)
    check_weights(values, weight.label, frame.sample)
    return frame.sample.in_place(values).to_numpy()[predictions.frame.sample.used]


def interval_table(
    predictor: LinearPredictor,
    predictions: Predictions,
    alpha: float,
    on_response: bool,
) -> pd.DataFrame:
    """Estimates, SEs and limits, on the index of the data."""
    eta, rows = predictions.eta, predictions.rows
    error = np.sqrt(predictor.variances(rows) + predictions.variance)
    # A row of zeros has no error from the coefficients, nor degrees of freedom of its own.
    df, known = np.full(len(eta), np.inf), np.isfinite(error)
    if known.any():
        stated = np.where(rows.any(axis=1, keepdims=True), rows, 1.0)
        df[known] = predictor.coefficients.degrees(stated[known])
    margin = critical_values(alpha, df) * error
    columns = {
        "estimate": eta,
        "std_error": error,
        "conf_low": eta - margin,
        "conf_high": eta + margin,
    }
    if on_response:
        columns = predictor.to_response(columns)
    sample = predictions.frame.sample
    label = sample.by_row if predictions.table is None else sample.in_place
    labelled = {name: label(values) for name, values in columns.items()}
    values = {name: series.to_numpy() for name, series in labelled.items()}
    return pd.DataFrame(values, index=labelled["estimate"].index)
