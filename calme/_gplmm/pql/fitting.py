"""From a design to a fit of `calme.gplmm`: calibrate, smooth, and find the SEs."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calme._calibration.calibration import Calibration
from calme._calibration.fitting import calibrate
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.identifiability import check_design_identified
from calme._core.errors import CalmeError
from calme._core.inference.bootstrap import Draws, Resampling, resample_subjects
from calme._core.messages import Notes, count
from calme._core.numerics.kernels import interpolate
from calme._core.results.coefficients import Coefficients
from calme._core.results.random_effects import RandomEffects
from calme._gplmm.pql import bandwidth as bandwidth_rules
from calme._gplmm.pql import checks
from calme._gplmm.pql.estimators import PartiallyLinear, PqlEstimates, own_curves
from calme._gplmm.pql.inference import Deletions
from calme._gplmm.pql.pooled import Observations, is_separated
from calme._gplmm.pql.results import PqlFit
from calme._gplmm.pql.smooth_term import SmoothTerm
from calme._gplmm.results import PartiallyLinearFit

_RULE_NAMES = {"plugin": "plug-in", "cv": "cross-validation", "ebbs": "EBBS"}
#: The most bandwidths that may fit in the range of the time. It bounds the size of the grid.
_NARROWEST = 250


@dataclass(frozen=True)
class PqlOptions:
    bandwidth: float | str
    reml: bool
    resampling: Resampling | None  #: None for the sandwich


def fit_design(design: Design, options: PqlOptions, notes: Notes) -> PartiallyLinearFit:
    checks.check_supported(design)
    if not design.mismeasured:
        return _fit(design, None, options, notes)
    refit = partial(
        _uncalibrated, replace(options, resampling=None), notes.quiet_copy()
    )
    fit = _fit(design, calibrate(design, notes, trajectories=True), options, notes)
    return replace(fit, _refit=refit)


def _uncalibrated(
    options: PqlOptions, notes: Notes, design: Design
) -> PartiallyLinearFit:
    fit = _fit(design, None, options, notes)
    return replace(fit, _title=f"{fit._title}, uncalibrated")


def _observations(design: Design, reml: bool) -> Observations:
    assert design.formula.random is not None
    return Observations(
        y=design.y,
        x=design.fixed.values[:, design.fixed_columns],
        z=design.random_matrix.values[:, design.random_columns],
        time=design.values[design.smooth] if design.smooth else None,
        weights=design.prior_weights,
        offset=design.offset,
        groups=design.sample.groups,
        family=design.family,
        subject_curves=design.subject_curves,
        diagonal=design.formula.random.diagonal,
        reml=reml,
    )


def _fit(
    design: Design, calibration: Calibration | None, options: PqlOptions, notes: Notes
) -> PartiallyLinearFit:
    data = _observations(calibration.design if calibration else design, options.reml)
    checks.check_identified(design, data)
    check_design_identified(design, notes)
    with np.errstate(all="ignore"):  # what goes wrong is reported as not converged
        problem = PartiallyLinear.of(data)
        checks.check_start(problem, design)
        bandwidth = _bandwidth(problem, options.bandwidth, notes)
        fit = problem.fit(bandwidth)
        checks.check_convergence(fit, design, notes)
    checks.review(fit, design, notes)

    names = design.fixed.names[design.fixed_columns]
    without = Deletions.of(fit)
    if options.resampling is None:
        draws, df = None, len(data.groups) - 1.0
        cov, curve_cov = without.covariance, without.curve_covariance
        se = "sandwich"
    else:
        draws, cov, curve_cov = _bootstrap(
            design, calibration, fit, bandwidth, options.resampling, notes
        )
        df, se = None, "bootstrap"
    smooth, population = None, data.x @ fit.coefficients
    if fit.local is not None and bandwidth is not None and data.time is not None:
        _note_widening(fit.local.widths, bandwidth, notes)
        population += interpolate(fit.local.grid, fit.curve, data.time)
        smooth = SmoothTerm(
            name=design.smooth_name,
            smooth=design.smooths[0],
            time=data.time,
            bandwidth=bandwidth,
            rule=_RULE_NAMES.get(str(options.bandwidth), "given"),
            grid=fit.local.grid,
            heights=fit.curve,
            covariance=curve_cov,
            departures=fit.departures,
            df=df,
        )
    return PqlFit(
        _title=f"Generalized {'partially ' if smooth else ''}linear mixed model",
        _formula=str(design.formula),
        _sample=design.sample,
        _notes=tuple(notes),
        _draws=draws,
        _coefficients=Coefficients(names, fit.coefficients, cov, se, df),
        _random=_random_effects(design, fit, smooth),
        _design=design,
        _curves=(smooth,) if smooth else (),
        _calibration=calibration,
        _eta=fit.fits.eta - data.offset,
        _population_eta=population,
        _reml=options.reml,
        _deletions=problem.fixed.basis @ without.slopes.T,
        _converged=fit.local is None or bool(fit.local.converged.all()),
    )


def _bandwidth(
    problem: PartiallyLinear, option: float | str, notes: Notes
) -> float | None:
    if problem.data.time is None:
        return None
    span = np.ptp(problem.data.time)
    if isinstance(option, str):
        chosen = bandwidth_rules.RULES[option](problem)
        for limit, end in zip(bandwidth_rules.LIMITS, ("least", "most"), strict=True):
            if np.isclose(chosen / span, limit):
                notes.add(
                    f"The bandwidth is the {end} that its rule allows, {limit:.0%} of "
                    "the range."
                )
        return chosen
    if option < span / _NARROWEST:
        raise CalmeError(
            f"bandwidth={option:g} is too small for a variable whose range is {span:.4g}. "
            f"It is a half-width in that variable's units: use {span / _NARROWEST:.3g} or "
            "more."
        )
    return option


def _note_widening(widths: Array, bandwidth: float, notes: Notes) -> None:
    if widened := int((widths > bandwidth * (1 + 1e-9)).sum()):
        notes.add(
            f"Widened {count(widened, 'window')} where data are sparse, to a bandwidth "
            f"of at most {widths.max():.4g}."
        )


def _random_effects(
    design: Design, fit: PqlEstimates, smooth: SmoothTerm | None
) -> RandomEffects:
    data = fit.problem.data
    names, effects = design.random_matrix.names[design.random_columns], fit.effects
    if design.subject_curves and smooth is not None and data.time is not None:
        own = own_curves(smooth.grid, smooth.departures, data.groups.codes, data.time)
        names = (*names, smooth.name)
        effects = np.column_stack([effects, data.groups.means(own)])
    fixed_scale = not data.family.has_scale
    return RandomEffects(
        names, fit.cov_re, fit.scale, effects, fit.singular, data.diagonal, fixed_scale
    )


def _bootstrap(
    design: Design,
    calibration: Calibration | None,
    fit: PqlEstimates,
    bandwidth: float | None,
    resampling: Resampling,
    notes: Notes,
) -> tuple[Draws, Array, Array]:
    """The replicates without their curves, and the covariances of β and of the curve."""
    size, grid = len(fit.statistics()), (fit.local.grid if fit.local else None)
    draws = resample_subjects(
        partial(
            _replicates, design, calibration, fit.model.reml, bandwidth, grid, size
        ),
        len(design.sample.groups),
        resampling,
        notes,
        cost=100 * design.sample.rows,
    )
    p, reported = len(fit.coefficients), size - len(fit.curve)
    cov = draws.covariance(size)
    kept = replace(draws, values=draws.values[:, :reported])
    return kept, cov[:p, :p], cov[reported:, reported:]


def _replicates(
    design: Design,
    calibration: Calibration | None,
    reml: bool,
    bandwidth: float | None,
    grid: Array | None,
    size: int,
    resamples: Array,
) -> Array:
    """Calibrate and fit each resample afresh, with the knots and bandwidth of the data."""
    rows = np.full((len(resamples), size), np.nan)
    for row, counts in zip(rows, resamples, strict=True):
        if calibration is not None:
            refitted = calibration.resampled(counts[design.sample.groups.codes])
            if refitted is None:
                continue
            design = refitted.design
        data = _observations(design, reml).resampled(counts)
        if checks.is_estimable(data):
            problem = PartiallyLinear.of(data)
            finite = problem.has_start and not is_separated(problem.data)
            if finite and (fit := problem.fit(bandwidth, grid)).usable:
                row[:] = fit.statistics()
    return rows
