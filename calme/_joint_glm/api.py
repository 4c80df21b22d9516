"""`calme.joint_glm`: a GLM on the features of each subject's trajectory."""

from collections.abc import Sequence
from typing import Any, Literal

from calme._core import entry
from calme._core import options as _options
from calme._core.data.tables import Data, as_table
from calme._core.design.accepts import check_accepted
from calme._core.errors import CalmeError
from calme._core.families import Family, read_family
from calme._core.formula.parse import parse_formula
from calme._joint_glm.design import build_glm_design
from calme._joint_glm.estimators import BINARY_ONLY, METHODS
from calme._joint_glm.fitting import fit_joint
from calme._joint_glm.results import JointGlmFit
from calme._joint_glm.several import SEVERAL_METHODS
from calme._trajectories.results import choose_standard_errors
from calme._trajectories.study import Study

Method = Literal[
    "mixture", "conditional", "sufficiency", "calibration", "refined", "naive"
]


@entry.model
def joint_glm(
    formula: str,
    data: Data,
    *,
    longitudinal: str | Sequence[str],
    long_data: Data = None,
    min_visits: int | None = None,
    family: Any = "gaussian",
    method: Method | None = None,
    se: Literal["sandwich", "bootstrap", "model"] | None = None,
    n_boot: int = 400,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> JointGlmFit:
    """Regress an endpoint on the true level and slope of a noisy repeated marker.

    Parameters
    ----------
    formula
        ``"dead ~ age"``: the endpoint and the baseline covariates, each with one value
        for a subject. The trajectory's features are added to them.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file. It
        has a row for each visit or, with ``long_data``, for each subject.
    longitudinal
        ``"w ~ time | id"``: the marker, its trajectory and the subject column. Each
        subject's coefficients are the features ``w[Intercept]`` and ``w[time]``. A list
        of such formulas gives several markers, whose errors may be correlated.
    long_data
        The visits, if they are in a table of their own. It is joined to ``data`` by id.
    min_visits
        Drop subjects with fewer visits. Those whose visits do not determine their
        trajectory are always dropped.
    family
        ``"gaussian"``, ``"binomial"`` or ``"poisson"``, or the statsmodels family, with
        its canonical link. A binomial endpoint is 0 or 1, boolean, or two labels.
    method
        ``"mixture"``, the default for a binary endpoint and one marker, is a penalised
        likelihood in which the features are a mixture of two normals. The
        ``"conditional"`` score, the default otherwise, and the ``"sufficiency"`` score
        assume nothing of how they are distributed. Regression ``"calibration"`` and its
        ``"refined"`` form (binomial only) take them to be normal. ``"naive"`` ignores
        their error.
    se
        ``"model"`` is the default of the mixture, whose tests and intervals then come
        from its profile likelihood, and of the naive method. The others default to
        ``"sandwich"``. All take a ``"bootstrap"`` of subjects.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

    Returns
    -------
    calme.results.JointGlmFit
        Its ``unadjusted`` is the ordinary GLM on the least-squares features.

    Raises
    ------
    ConvergenceError
        If the equations have no root that can be trusted, or the endpoint is separated
        and the method is not the mixture.

    References
    ----------
    Li, Zhang and Davidian (2004). Conditional estimation for generalized linear models
    when covariates are subject-specific parameters in a mixed model for longitudinal
    measurements. Biometrics 60, 1-7.

    Examples
    --------
    >>> import calme
    >>> pbc = calme.datasets.load("pbcseq").query("futime > 1461 and day <= 1461")
    >>> fit = calme.joint_glm(
    ...     "dead ~ age", pbc, longitudinal="logbili ~ years | id", family="binomial"
    ... )
    >>> round(float(fit.params["logbili[years]"]), 2)
    3.55
    >>> round(float(fit.unadjusted.params["logbili[years]"]), 2)
    2.17
    """
    parsed, chosen = parse_formula(formula), read_family(family)
    check_accepted("joint_glm", parsed, chosen)
    least = 1 if min_visits is None else _options.whole("min_visits", min_visits, 1)
    table, scope = entry.open_data(data)
    long_table = None if long_data is None else as_table(long_data)
    study = Study.bind(parsed, longitudinal, table, long_table, scope)
    name = _method(method, chosen, len(study.models))
    kind = choose_standard_errors(se, name, has_model=name in ("mixture", "naive"))
    resampling = entry.resampling(
        n_boot, seed, n_jobs, progress, used=kind == "bootstrap"
    )
    design = build_glm_design(parsed, study, chosen, least)
    return fit_joint(design, name, kind, resampling, scope.notes)


def _method(method: str | None, family: Family, markers: int) -> str:
    if method is None:
        return "mixture" if family.is_binary and markers == 1 else "conditional"
    name = _options.choice("method", method, METHODS)
    if name in BINARY_ONLY and not family.is_binary:
        raise CalmeError(
            f"method='{name}' is for family='binomial' only, not for '{family.name}'. "
            "Use method='calibration' or 'conditional'."
        )
    if markers > 1 and name not in SEVERAL_METHODS:
        raise CalmeError(
            f"method='{name}' takes one marker, and longitudinal= has {markers}. Use "
            "method='conditional', which needs no distribution for their features."
        )
    return name
