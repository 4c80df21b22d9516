"""`calme.gplmm`: generalized partially linear mixed models."""

from dataclasses import replace
from typing import Any, Literal

from calme._core import entry
from calme._core import options as _options
from calme._core.data.tables import Data
from calme._core.design.accepts import check_accepted
from calme._core.design.build import build_design
from calme._core.design.design import Design
from calme._core.errors import CalmeError, ConvergenceError
from calme._core.families import Family, read_family
from calme._core.formula.parse import Formula, parse_formula
from calme._core.messages import Notes
from calme._distortion.spline.fitting import restore
from calme._distortion.spline.options import Names, spline_options
from calme._gplmm import checks, fitting
from calme._gplmm.model import LikelihoodOptions
from calme._gplmm.pql import fitting as pql
from calme._gplmm.pql.bandwidth import RULES
from calme._gplmm.results import PartiallyLinearFit


@entry.model
def gplmm(
    formula: str,
    data: Data,
    *,
    random: str | None = None,
    family: Any = "gaussian",
    method: Literal["likelihood", "pql"] | None = None,
    nodes: int | None = None,
    bandwidth: float | Literal["plugin", "cv", "ebbs"] | None = None,
    weights: str | None = None,
    offset: str | None = None,
    reml: bool | None = None,
    undistorted: Names = None,
    given: Names = None,
    additive: Names = None,
    relative: bool | None = None,
    se: Literal["sandwich", "model", "bootstrap"] = "sandwich",
    n_boot: int = 400,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> PartiallyLinearFit:
    """Fit a mixed model of a binary, count or continuous response, with smooth curves.

    Covariates may be measured with error, or distorted by confounders.

    Parameters
    ----------
    formula
        ``"y ~ me(x, sd=0.25) + age + s(day)"``. ``s(day)`` is a smooth curve; a model's
        only curve holds the intercept. ``s(day, by=arm)`` is one for each arm, and ``k=``
        sets the size of its basis. ``me(x, sd=)`` is calibrated from the SD of its
        error, ``me(x1, x2)`` from replicates, and ``me(x)`` from each subject's
        trajectory over the variable of ``s()``, or of ``me(x, time=day)``. Confounders
        follow a bar: ``"y ~ x + s(day) | bmi"``.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file.
    random
        ``"~ s(day) | id"`` gives each subject a curve, and ``"~ x + s(day) | id"`` a
        slope too; ``||`` makes them uncorrelated. The plain name of a ``me()`` variable
        means its calibrated value. This part may stand in the formula instead.
    family
        ``"gaussian"``, ``"binomial"``, ``"poisson"`` or ``"negative_binomial"``, or one of
        these from statsmodels with another link.
    method
        ``"likelihood"`` (the default) integrates over the subjects' effects by adaptive
        quadrature, and fits penalised splines. ``"pql"`` is the local penalised
        quasi-likelihood of Liang (2009), which is biased for short binary series.
    nodes
        A fixed number of quadrature nodes per random effect; 1 is Laplace's
        approximation. By default they are added until the estimates stop moving.
    bandwidth
        Chooses PQL. The half-width of its windows, in the units of the variable of
        ``s()``; or the rule for it: ``"plugin"`` (PQL's default), ``"cv"`` (leaving out
        subjects, for a curve with many turns) or the paper's ``"ebbs"``.
    weights
        A column or expression of known weights, which divide the variance. For a
        binomial share of successes, they are the numbers of trials.
    offset
        A column or expression added to the linear predictor, such as ``"log(days)"``.
    reml
        Estimate the variances of a gaussian response, or of PQL, by REML (the default),
        or else by maximum likelihood.
    undistorted, given, additive, relative
        With a confounder, as in `calme.glm`.
    se
        The ``"sandwich"``, clustered by subject; the ``"model"``'s own; or a
        ``"bootstrap"`` of subjects that repeats the whole fit.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

    Returns
    -------
    calme.results.PartiallyLinearFit

    References
    ----------
    Liang (2009), Ann Inst Stat Math 61:27. Pinheiro and Chao (2006), J Comput Graph Stat
    15:58. Eilers and Marx (1996), Stat Sci 11:89.

    Examples
    --------
    >>> import calme
    >>> pbc = calme.datasets.load("pbcseq")
    >>> fit = calme.gplmm(
    ...     "hepato ~ me(logbili) + s(years) + (years | id)", pbc, family="binomial"
    ... )
    >>> fit.params.round(1).to_dict(), fit.unadjusted.params.round(1).to_dict()
    ({'logbili': 1.6}, {'logbili': 1.3})
    """
    parsed, chosen = parse_formula(formula, random), read_family(family)
    check_accepted("gplmm", parsed, chosen)
    if not parsed.calls("s"):
        _options.refuse("without a smooth term, s()", bandwidth=bandwidth)
    resampled = (
        _options.choice("se", se, ["sandwich", "model", "bootstrap"]) == "bootstrap"
    )
    resampling = entry.resampling(n_boot, seed, n_jobs, progress, used=resampled)
    restricted = reml is None or _options.flag("reml", reml)
    options = LikelihoodOptions(
        nodes=None if nodes is None else _options.whole("nodes", nodes, 1),
        reml=restricted and chosen.is_linear,
        se=se,
        resampling=resampling,
    )
    default = "likelihood" if bandwidth is None else "pql"
    is_pql = (
        _options.choice("method", method or default, ["likelihood", "pql"]) == "pql"
    )
    if not is_pql:
        _options.refuse(
            "to method='likelihood', whose s() takes k=", bandwidth=bandwidth
        )
    elif obstacle := _beyond_pql(parsed, chosen, options):
        raise CalmeError(
            f"PQL, which method='pql' or bandwidth= chooses, takes no {obstacle}. Use "
            "method='likelihood'."
        )
    pql_options = pql.PqlOptions(
        _read_bandwidth("plugin" if bandwidth is None else bandwidth),
        restricted,
        resampling if resampled else None,
    )
    table, scope = entry.open_data(data)
    spline = spline_options(
        parsed,
        scope,
        undistorted=undistorted,
        given=given,
        additive=additive,
        relative=relative,
    )
    design = build_design(
        parsed,
        table,
        scope,
        family=chosen,
        weights=weights,
        offset=offset,
        covariates=spline.given.variables,
        confounder_may_predict=True,
    )
    if is_pql:
        return pql.fit_design(design, pql_options, scope.notes)
    checks.check_by_variables(design)
    _note_unused(chosen, reml, nodes, scope.notes)
    if design.confounders:
        return fitting.restored(restore(design, spline, scope), options, scope.notes)
    try:
        return fitting.fit_design(design, options, scope.notes)
    except ConvergenceError as error:
        if method or chosen.link is None or _beyond_pql(parsed, chosen, options):
            raise
        return _by_pql_instead(design, pql_options, scope.notes, error)


def _beyond_pql(
    formula: Formula, family: Family, options: LikelihoodOptions
) -> str | None:
    """The first thing that was asked for and that PQL lacks."""
    lacks = {
        "confounder": formula.confounder is not None,
        f"{family.name} family": family.has_alpha,
        "nodes=": options.nodes is not None,
        "se='model'": options.se == "model",
    }
    return next((name for name, asked in lacks.items() if asked), None)


def _note_unused(
    family: Family, reml: bool | None, nodes: int | None, notes: Notes
) -> None:
    if reml and not family.is_linear:
        notes.add(
            "reml= acts only on a gaussian response with the identity link, and on PQL. "
            "This fit is by maximum likelihood."
        )
    if nodes and family.is_linear:
        notes.add("nodes= is not needed: a gaussian response has an exact likelihood.")


def _by_pql_instead(
    design: Design, options: pql.PqlOptions, notes: Notes, error: ConvergenceError
) -> PartiallyLinearFit:
    """A link that bounds η may leave normal effects no likelihood, and yet suit PQL."""
    try:
        fit = pql.fit_design(design, options, notes)
    except CalmeError:
        raise error from None
    notes.warn(
        f"The likelihood has no maximum with the {design.family.link_name} link, so this "
        "fit is by PQL, which is approximate. The family's default link avoids that."
    )
    return replace(fit, _notes=tuple(notes))


def _read_bandwidth(bandwidth: object) -> float | str:
    if isinstance(bandwidth, str):
        return _options.choice("bandwidth", bandwidth, RULES)
    return _options.positive("bandwidth", bandwidth)
