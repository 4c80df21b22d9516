"""The exceptions and the warning that calme raises."""


class CalmeError(ValueError):
    """The base of every error that calme raises about its input.

    Examples
    --------
    >>> import calme
    >>> try:
    ...     calme.datasets.load("diabetis")
    ... except calme.CalmeError as error:
    ...     print(error)
    There is no bundled data set 'diabetis'. Did you mean 'diabetes'? ...
    """


class FormulaError(CalmeError):
    """The formula cannot be read, or names something that does not exist.

    Examples
    --------
    >>> import calme
    >>> try:
    ...     calme.fit("glu ~ bp |", calme.datasets.load("diabetes"))
    ... except calme.FormulaError as error:
    ...     print(error)
    Nothing follows '|' in 'glu ~ bp |'. ...
    """


class DataError(CalmeError):
    """The data cannot support the model.

    Examples
    --------
    >>> import calme
    >>> try:
    ...     calme.fit("y ~ x", {"y": [1, 2, 4, 3], "x": [1, 2, "<0.1", 4]})
    ... except calme.DataError as error:
    ...     print(error)
    Column 'x' holds numbers, but row 2 has the text '<0.1'. ...
    """


class ConvergenceError(CalmeError):
    """The estimator found no solution that can be trusted.

    Examples
    --------
    >>> import calme
    >>> exact = {"id": [1, 1, 2, 2, 3, 3], "y": [1.0, 1.0, 2.0, 2.0, 4.0, 4.0]}
    >>> try:
    ...     calme.fit("y ~ 1 + (1 | id)", exact)
    ... except calme.ConvergenceError as error:
    ...     print(error)
    The mixed model for 'y' did not converge. ...
    """


class CalmeWarning(UserWarning):
    """Something that could change a conclusion. The fit's notes repeat it.

    Examples
    --------
    To stop at any such warning:

    >>> import warnings, calme
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", calme.CalmeWarning)
    ...     fit = calme.fit("glu ~ bp", calme.datasets.load("diabetes"))
    """


for _public in (CalmeError, FormulaError, DataError, ConvergenceError, CalmeWarning):
    _public.__module__ = "calme"
