"""`calme.joint_glm`: a GLM on the features of each subject's trajectory."""

from typing import Any, Literal

from calme._core import entry
from calme._core import options as _options
from calme._core.data.tables import Data, as_table
from calme._core.design.accepts import check_accepted
from calme._core.errors import CalmeError
from calme._core.families import read_family
from calme._core.formula.parse import parse_formula
from calme._joint_glm.fitting import fit_joint
from calme._joint_glm.results import METHODS, JointGlmFit
from calme._trajectories.design import build_joint_design

Method = Literal["conditional", "sufficiency", "calibration", "refined", "naive"]


@entry.model
def joint_glm(
    formula: str,
    data: Data,
    *,
    longitudinal: str,
    long_data: Data = None,
    min_visits: int | None = None,
    family: Any = "gaussian",
    method: Method = "conditional",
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
        subject's coefficients are the features ``w[Intercept]`` and ``w[time]``.
    long_data
        The visits, if they are in a table of their own. It is joined to ``data`` by id.
    min_visits
        Drop subjects with fewer visits. Those whose visits do not determine their
        trajectory are always dropped.
    family
        ``"gaussian"``, ``"binomial"`` or ``"poisson"``, or the statsmodels family, with
        its canonical link. A binomial endpoint is 0 or 1, boolean, or two labels.
    method
        The ``"conditional"`` and ``"sufficiency"`` scores assume nothing of how the
        features are distributed. Regression ``"calibration"`` and its ``"refined"``
        form (binomial only) take them to be normal. ``"naive"`` ignores their error.
    se
        ``"sandwich"`` (the default) or a ``"bootstrap"`` of subjects. The naive method
        defaults to ``"model"``, the usual SEs of a GLM.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

    Raises
    ------
    ConvergenceError
        If the endpoint is separated, or the equations have no root that can be trusted.

    Examples
    --------
    >>> import calme
    >>> pbc = calme.datasets.load("pbcseq").query("futime > 730 and day <= 730")
    >>> fit = calme.joint_glm(
    ...     "dead ~ age", pbc, longitudinal="logbili ~ years | id", family="binomial"
    ... )
    >>> round(float(fit.params["logbili[years]"]), 2)
    2.37
    >>> round(float(fit.unadjusted.params["logbili[years]"]), 2)
    0.96
    """
    parsed, chosen = parse_formula(formula), read_family(family)
    check_accepted("joint_glm", parsed, chosen)
    name = _options.choice("method", method, METHODS)
    if name == "refined" and not chosen.is_binary:
        raise CalmeError(
            f"method='refined' is for family='binomial' only, not for '{chosen.name}'. "
            "Use method='calibration' or 'conditional'."
        )
    default = "model" if name == "naive" else "sandwich"
    kind = _options.choice(
        "se", default if se is None else se, ["sandwich", "bootstrap", "model"]
    )
    if kind == "model" and name != "naive":
        raise CalmeError(
            f"se='model' does not apply to method='{name}'. Use se='sandwich'."
        )
    resampling = entry.resampling(
        n_boot, seed, n_jobs, progress, used=kind == "bootstrap"
    )
    least = 1 if min_visits is None else _options.whole("min_visits", min_visits, 1)

    table, scope = entry.open_data(data)
    long_table = None if long_data is None else as_table(long_data)
    design = build_joint_design(
        parsed, longitudinal, chosen, table, long_table, scope, least
    )
    return fit_joint(design, name, kind, resampling, scope.notes)
