"""Real data that ship with calme. ``data/README.md`` has their columns and terms."""

from pathlib import Path as _Path

import pandas as _pd

from calme._core import errors as _errors
from calme._core import messages as _messages

__all__ = ["load", "names"]

_CREDITS = {
    "diabetes": "Efron et al. (2004), Ann Stat 32:407; from scikit-learn (BSD-3)",
    "dietox": "Lauridsen et al. (1999), J Anim Sci 77:906; from the R package geepack "
    "(GPL >= 3)",
    "indonesia": "Indonesian children's respiratory infection study; from the R "
    "package epicalc (GPL >= 2)",
    "nhanes": "CDC, National Health and Nutrition Examination Survey, 2015 to 2018; from "
    "the R package mpower (LGPL)",
    "pbcseq": "Murtaugh et al. (1994), Hepatology 20:126; from the R package survival "
    "(LGPL >= 2)",
    "ricefarms": "Feng and Horrace (2012), J Appl Econometrics 27:253; from the R "
    "package plm (GPL)",
}


def names() -> list[str]:
    """The names of the bundled data sets.

    Examples
    --------
    >>> import calme
    >>> calme.datasets.names()
    ['diabetes', 'dietox', 'indonesia', 'nhanes', 'pbcseq', 'ricefarms']
    """
    return list(_CREDITS)


def load(name: str) -> _pd.DataFrame:
    """A fresh copy of a bundled data set, with its source in ``attrs["credit"]``.

    Examples
    --------
    >>> import calme
    >>> pigs = calme.datasets.load("dietox")
    >>> pigs.shape
    (861, 8)
    >>> pigs.attrs["credit"]
    'Lauridsen et al. (1999), J Anim Sci 77:906; from the R package geepack (GPL >= 3)'
    """
    if name not in names():
        raise _errors.CalmeError(
            f"There is no bundled data set '{name}'."
            f"{_messages.suggestion(str(name), _CREDITS)} "
            f"Choose from {_messages.listing(_CREDITS)}."
        )
    package = _Path(__file__).parent
    in_wheel, in_checkout = package / "_bundled", package.parent / "data"
    folder = in_wheel if in_wheel.is_dir() else in_checkout
    table = _pd.read_csv(folder / f"{name}.csv")
    table.attrs["credit"] = _CREDITS[name]
    return table
