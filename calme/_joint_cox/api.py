"""`calme.joint_cox`: a hazard that follows each subject's true marker."""

from collections.abc import Sequence
from typing import Literal

from calme._core import entry
from calme._core import options as _options
from calme._core.data.tables import Data, as_table
from calme._core.design.accepts import check_accepted
from calme._core.errors import CalmeError
from calme._core.formula.parse import parse_formula
from calme._joint_cox.design import build_cox_design
from calme._joint_cox.fitting import fit_joint_cox
from calme._joint_cox.likelihood.model import MOST_FEATURES
from calme._joint_cox.results import METHODS, JointCoxFit
from calme._trajectories.results import choose_standard_errors
from calme._trajectories.study import Study


@entry.model
def joint_cox(
    formula: str,
    data: Data,
    *,
    longitudinal: str | Sequence[str],
    long_data: Data = None,
    time: str | None = None,
    method: Literal["likelihood", "conditional", "naive"] | None = None,
    se: Literal["model", "sandwich", "bootstrap"] | None = None,
    n_boot: int = 400,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> JointCoxFit:
    """Relate the hazard of an event to the true current value of a noisy repeated marker.

    Parameters
    ----------
    formula
        ``"Surv(time, event) ~ age"``: the follow-up, in the units of the visits' times,
        and the baseline covariates, each with one value for a subject. The marker is
        added to them, and its coefficient has its name.
    data
        A pandas, polars or Arrow table, a dict of columns, or the path of a file. It
        has a row for each visit or, with ``long_data``, for each subject.
    longitudinal
        ``"w ~ t | id"``: the marker, its trajectory as a function of the visits' time,
        and the subject column. A list of such formulas gives several markers, whose
        errors may be correlated.
    long_data
        The visits, if they are in a table of their own. It is joined to ``data`` by id.
    time
        The column of the visits' times, for a trajectory such as ``"w ~ 1 | id"`` that
        does not name it.
    method
        The joint ``"likelihood"``, the default for one marker, takes the subjects' true
        features to be normal. The ``"conditional"`` score, the default for several,
        assumes no distribution but needs frequent readings. ``"naive"`` is Cox's model
        on the last reading.
    se
        ``"model"``, the default; ``"sandwich"``, the default of the conditional score,
        which has no other formula; or a ``"bootstrap"`` of subjects.
    n_boot, seed, n_jobs, progress
        The bootstrap's replicates, seed, processes, and whether to show a progress bar
        (by default, on long runs in a terminal).

    Returns
    -------
    calme.results.JointCoxFit
        Its ``unadjusted`` is the naive fit. By likelihood, it predicts survival.

    Raises
    ------
    ConvergenceError
        If the method finds no estimate to trust.

    References
    ----------
    Wulfsohn and Tsiatis (1997), Biometrics 53:330, for the likelihood. Tsiatis and
    Davidian (2001), Biometrika 88:447, for the conditional score; Song, Davidian and
    Tsiatis (2002), Biostatistics 3:511, for several markers.

    Examples
    --------
    >>> import calme
    >>> pbc = calme.datasets.load("pbcseq")
    >>> fit = calme.joint_cox(
    ...     "Surv(futime / 365.25, dead) ~ trt", pbc, longitudinal="logbili ~ years | id"
    ... )
    >>> fit.params.round(2).to_dict()
    {'trt': 0.04, 'logbili': 1.23}
    """
    parsed = parse_formula(formula)
    check_accepted("joint_cox", parsed)
    table, scope = entry.open_data(data)
    long_table = None if long_data is None else as_table(long_data)
    study = Study.bind(parsed, longitudinal, table, long_table, scope, time)
    name = _method(method, len(study.models))
    kind = choose_standard_errors(se, name, has_model=name != "conditional")
    resampling = entry.resampling(
        n_boot, seed, n_jobs, progress, used=kind == "bootstrap"
    )
    design = build_cox_design(parsed, study)
    if name == "likelihood" and (features := len(design.markers.names)) > MOST_FEATURES:
        raise CalmeError(
            f"The trajectory has {features} features, and the likelihood can integrate "
            f"over {MOST_FEATURES}. Use fewer terms in longitudinal=."
        )
    return fit_joint_cox(design, name, kind, resampling, scope.notes)


def _method(method: str | None, markers: int) -> str:
    if method is None:
        return "likelihood" if markers == 1 else "conditional"
    if _options.choice("method", method, METHODS) == "likelihood" and markers > 1:
        raise CalmeError(
            f"method='likelihood' takes one marker, and longitudinal= has {markers}. Use "
            "method='conditional', which needs no distribution for their features, but "
            "cannot predict survival."
        )
    return method
