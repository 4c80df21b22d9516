"""What every model function does first."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import pandas as pd

from calme._core import options as _options
from calme._core.data.tables import Data, as_table
from calme._core.errors import CalmeError
from calme._core.formula.scope import Scope
from calme._core.inference.bootstrap import Resampling
from calme._core.messages import Notes, listing, suggestion

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def model(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make an unknown or missing option a `CalmeError` that names it."""
    parameters = inspect.signature(function).parameters
    options = [name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY]
    required = [
        name for name in options if parameters[name].default is inspect.Parameter.empty
    ]

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        for name in kwargs:
            if name not in parameters:
                raise CalmeError(
                    f"{name}= does not apply to calme.{function.__name__}."
                    f"{suggestion(name, options)} Its options are "
                    f"{listing(options, most=30)}."
                )
        for name in required:
            if kwargs.get(name) is None:
                raise CalmeError(f"calme.{function.__name__} needs {name}=.")
        return function(*args, **kwargs)

    return checked


def open_data(data: Data) -> tuple[pd.DataFrame, Scope]:
    """The table, and the scope that resolves names in it and collects the notes."""
    table = as_table(data)
    return table, Scope(table.columns, Notes())


def resampling(
    n_boot: int, seed: int, n_jobs: int, progress: bool | None, *, used: bool
) -> Resampling:
    """Check the options of the bootstrap, which the chosen ``se`` may not use."""
    if used and n_boot in (0, 1):
        raise CalmeError(
            f"n_boot={n_boot} gives no standard errors. Use 2 or more replicates, or "
            "choose another se= to skip the bootstrap."
        )
    if n_jobs != -1:
        n_jobs = _options.whole("n_jobs", n_jobs, 1)
    return Resampling(
        _options.whole("n_boot", n_boot, 0),
        _options.whole("seed", seed, 0),
        n_jobs,
        None if progress is None else _options.flag("progress", progress),
    )
