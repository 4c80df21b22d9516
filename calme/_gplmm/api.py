"""`calme.gplmm`: the generalized partially linear mixed model of Liang (2009)."""

from typing import Any, Literal

from calme._core import entry
from calme._core import options as _options
from calme._core.data.tables import Data
from calme._core.design.accepts import check_accepted
from calme._core.design.build import build_design
from calme._core.errors import FormulaError
from calme._core.families import read_family
from calme._core.formula.parse import parse_formula
from calme._gplmm.pql import fitting
from calme._gplmm.pql.bandwidth import RULES
from calme._gplmm.results import PartiallyLinearFit


@entry.model
def gplmm(
    formula: str,
    data: Data,
    *,
    random: str | None = None,
    family: Any = "gaussian",
    bandwidth: float | Literal["plugin", "cv", "ebbs"] | None = None,
    weights: str | None = None,
    offset: str | None = None,
    reml: bool = True,
    se: Literal["sandwich", "bootstrap"] = "sandwich",
    n_boot: int = 400,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> PartiallyLinearFit:
    """Fit a mixed model with a smooth trend, correcting covariates measured with error.

    Parameters
    ----------
    formula
        ``"y ~ me(x) + age + s(day)"``. ``s(day)`` is a smooth curve, which holds the
        intercept; without one, the model is parametric. ``me(x)`` is calibrated from
        each subject's trajectory over the variable of ``s()``, or of ``me(x, time=day)``.
        ``me(x, sd=0.25)`` is calibrated from the known SD of its error.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file.
    random
        ``"~ s(day) | id"`` gives each subject a curve, and ``"~ x + s(day) | id"`` a
        slope too; ``||`` makes them uncorrelated. The plain name of a ``me()`` variable
        means its calibrated value. This part may stand in the formula instead.
    family
        ``"gaussian"``, ``"binomial"`` or ``"poisson"``, or one of those three from
        statsmodels with another link.
    bandwidth
        The half-width of the windows, in the units of the variable of ``s()``; or the
        rule that chooses it: ``"plugin"`` (the default), ``"cv"`` (leaving out
        subjects, for a curve with many turns) or the paper's ``"ebbs"``.
    weights
        A column or expression of known weights, which divide the variance. For a
        binomial share of successes, they are the numbers of trials.
    offset
        A column or expression added to the linear predictor, such as ``"log(days)"``.
    reml
        Estimate the variances by REML, or else by maximum likelihood.
    se
        The ``"sandwich"``, clustered by subject, or a ``"bootstrap"`` of subjects that
        repeats the calibration.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

    Examples
    --------
    >>> import calme
    >>> pbc = calme.datasets.load("pbcseq")
    >>> fit = calme.gplmm(
    ...     "hepato ~ me(logbili) + s(years)",
    ...     pbc,
    ...     random="~ s(years) | id",
    ...     family="binomial",
    ... )
    >>> fit.params.round(1).to_dict(), fit.unadjusted.params.round(1).to_dict()
    ({'logbili': 1.1}, {'logbili': 0.9})
    """
    parsed, chosen = parse_formula(formula, random), read_family(family)
    check_accepted("gplmm", parsed, chosen)
    if not parsed.calls("s"):
        _options.refuse("without a smooth term, s()", bandwidth=bandwidth)
    resampled = _options.choice("se", se, ["sandwich", "bootstrap"]) == "bootstrap"
    resampling = entry.resampling(n_boot, seed, n_jobs, progress, used=resampled)
    options = fitting.GplmmOptions(
        _read_bandwidth("plugin" if bandwidth is None else bandwidth),
        _options.flag("reml", reml),
        resampling if resampled else None,
    )
    table, scope = entry.open_data(data)
    design = build_design(
        parsed, table, scope, family=chosen, weights=weights, offset=offset
    )
    if design.smooths and (design.smooth is None or design.smooths[0].k):
        raise FormulaError(
            "PQL fits one s(), without by= or k=. Set its smoothness with bandwidth=."
        )
    if any(marked.replicates or marked.sd_column for marked in design.mismeasured):
        raise FormulaError(
            "With PQL, me() takes one reading, and sd= a positive number."
        )
    return fitting.fit_design(design, options, scope.notes)


def _read_bandwidth(bandwidth: object) -> float | str:
    if isinstance(bandwidth, str):
        return _options.choice("bandwidth", bandwidth, RULES)
    return _options.positive("bandwidth", bandwidth)
