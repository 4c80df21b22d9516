"""From a design to a fit of `calme.gplmm`: calibrate, smooth, and find the SEs."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calme._calibration.calibrator import Calibrator
from calme._calibration.estimators import Trajectory
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import CalmeError, ConvergenceError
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
from calme._gplmm.pql.smooth_term import SmoothTerm
from calme._gplmm.results import PartiallyLinearFit

_RULE_NAMES = {"plugin": "plug-in", "cv": "cross-validation", "ebbs": "EBBS"}
#: The most bandwidths that may fit in the range of the time. It bounds the size of the grid.
_NARROWEST = 250


@dataclass(frozen=True)
class GplmmOptions:
    bandwidth: float | str
    reml: bool
    resampling: Resampling | None  #: None for the sandwich


def fit_design(
    design: Design, options: GplmmOptions, notes: Notes
) -> PartiallyLinearFit:
    if not design.mismeasured:
        return _fit(design, None, options, notes)
    quiet = notes.quiet_copy()
    calibrator = _calibrate(design)
    checks.check_calibration(calibrator, notes)
    fit = _fit(design, calibrator, options, notes)
    unadjusted = _fit(design, None, replace(options, resampling=None), quiet)
    unadjusted = replace(unadjusted, _title=f"{unadjusted._title}, uncalibrated")
    return replace(fit, _unadjusted=unadjusted)


def _calibrate(design: Design) -> Calibrator:
    groups, trajectories = design.sample.groups, {}
    for marked in design.mismeasured:
        if marked.sd is None and marked.time is not None:
            name, w = marked.variable.label, design.values[marked.variable]
            fit = Trajectory.choose(w, design.values[marked.time], groups)
            if fit is None or fit.error_share < 1e-8:
                raise ConvergenceError(
                    f"me({name}) found no error to remove: '{name}' does not scatter "
                    f"around each subject's curve over '{marked.time.label}', as when it "
                    f"was measured once. Give the error's SD: me({name}, sd=...)."
                )
            trajectories[marked] = fit
    with np.errstate(all="ignore"):
        return Calibrator(design, trajectories).with_shrinkage(np.ones(len(groups)))


def _observations(
    design: Design, calibrator: Calibrator | None, reml: bool
) -> Observations:
    assert design.formula.random is not None
    true = calibrator.own() if calibrator else {}
    x, z = (
        matrix.replacing(true) if true.keys() & matrix.variables else matrix.values
        for matrix in (design.fixed, design.random_matrix)
    )
    return Observations(
        y=design.y,
        x=x[:, design.fixed_columns],
        z=z[:, design.random_columns],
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
    design: Design, calibrator: Calibrator | None, options: GplmmOptions, notes: Notes
) -> PartiallyLinearFit:
    data = _observations(design, calibrator, options.reml)
    checks.check_identified(design, data)
    with np.errstate(all="ignore"):  # what goes wrong is reported as not converged
        problem = PartiallyLinear.of(data)
        checks.check_start(problem, design)
        bandwidth = _bandwidth(problem, options.bandwidth, notes)
        fit = problem.fit(bandwidth)
        checks.check_convergence(fit, design, notes)
    checks.review(fit, design, notes)

    names = design.fixed.names[design.fixed_columns]
    if options.resampling is None:
        draws, df, without = None, len(data.groups) - 1.0, Deletions.of(fit)
        cov, curve_cov = without.covariance, without.curve_covariance
        se = "sandwich"
    else:
        draws, cov, curve_cov = _bootstrap(
            design, calibrator, fit, bandwidth, options.resampling, notes
        )
        df, se = None, "bootstrap"
    smooth, population = None, data.offset + data.x @ fit.coefficients
    if fit.local is not None and bandwidth is not None and data.time is not None:
        _note_widening(fit.local.widths, bandwidth, notes)
        population += interpolate(fit.local.grid, fit.curve, data.time)
        smooth = SmoothTerm(
            name=design.smooth_name,
            bandwidth=bandwidth,
            rule=_RULE_NAMES.get(str(options.bandwidth), "given"),
            grid=fit.local.grid,
            heights=fit.curve,
            covariance=curve_cov,
            departures=fit.departures,
            df=df,
        )
    return PartiallyLinearFit(
        _title=f"Generalized {'partially ' if smooth else ''}linear mixed model",
        _formula=str(design.formula),
        _sample=design.sample,
        _notes=tuple(notes),
        _draws=draws,
        _coefficients=Coefficients(names, fit.coefficients, cov, se, df),
        _random=_random_effects(design, fit, smooth),
        _design=design,
        _smooth=smooth,
        _calibrator=calibrator,
        _unadjusted=None,
        _eta=fit.fits.eta,
        _population_eta=population,
        _reml=options.reml,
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
    calibrator: Calibrator | None,
    fit: PqlEstimates,
    bandwidth: float | None,
    resampling: Resampling,
    notes: Notes,
) -> tuple[Draws, Array, Array]:
    """The replicates without their curves, and the covariances of β and of the curve."""
    size, grid = len(fit.statistics()), (fit.local.grid if fit.local else None)
    draws = resample_subjects(
        partial(_replicates, design, calibrator, fit.model.reml, bandwidth, grid, size),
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
    calibrator: Calibrator | None,
    reml: bool,
    bandwidth: float | None,
    grid: Array | None,
    size: int,
    resamples: Array,
) -> Array:
    """Calibrate and fit each resample afresh, with the knots and bandwidth of the data."""
    rows = np.full((len(resamples), size), np.nan)
    for row, counts in zip(rows, resamples, strict=True):
        refitted = calibrator.refitted(counts) if calibrator else None
        if refitted is not None and not refitted.usable:
            continue
        data = _observations(design, refitted, reml).resampled(counts)
        if checks.is_estimable(data):
            problem = PartiallyLinear.of(data)
            finite = problem.has_start and not is_separated(problem.data)
            if finite and (fit := problem.fit(bandwidth, grid)).usable:
                row[:] = fit.statistics()
    return rows
