"""Summarise a trial's data sets, and judge whether it ended as it must."""

import numpy as np

_BIAS = 0.05
_FALSE_ALARMS = 0.05
#: The share of fits that may be silent and miss the truth, where a trial must warn.
_SILENT_MISSES = 0.08
#: A figure may pass its limit by this many Monte Carlo errors.
_ERRORS = 2
#: The quick mode has few data sets and many rows, so it allows more.
_QUICK_ERRORS = 7


def summarise(outcomes):
    """The figures of one trial, from what `Trial.run` gave for each data set."""
    fitted = [(warned, readings) for warned, readings in outcomes if readings]
    names = dict.fromkeys(name for _, readings in fitted for name in readings)
    return {
        "sets": len(outcomes),
        "warned": _rounded(sum(warned for warned, _ in fitted) / len(outcomes)),
        "refused": _rounded(1 - len(fitted) / len(outcomes)),
        "targets": {
            name: _target([(w, r[name]) for w, r in fitted if name in r], len(outcomes))
            for name in names
        },
    }


def _target(fitted, sets):
    readings = [reading for _, reading in fitted]
    first = readings[0]
    size = np.mean([np.mean(np.abs(r.truth)) for r in readings])
    errors = [
        np.subtract(r.estimate, r.truth) / (first.unit or size or 1) for r in readings
    ]
    # A negative bias is towards zero.
    sign = -1 if np.mean(first.truth) < 0 else 1
    bias = np.array([sign * np.mean(error) for error in errors])
    squares = np.array([np.mean(error**2) for error in errors])
    covered = np.array([np.mean(r.covered) for r in readings], dtype=float)
    silent = np.array([not warned for warned, _ in fitted])
    rmse = np.sqrt(squares.mean())
    figures = {
        "bias": bias.mean(),
        "bias_error": _error(bias),
        "rmse": rmse,
        "rmse_error": _error(squares) / (2 * rmse) if rmse else 0,
        "coverage": covered.mean(),
        "coverage_error": _error(covered),
        "silent_misses": (1 - covered)[silent].sum() / sets,
    }
    return {
        "fits": len(readings),
        "judged": first.judged,
        "is_null": bool(size == 0),
        "is_relative": bool(first.unit or size),
        "wanted": list(first.wanted),
        **{name: _rounded(value) for name, value in figures.items()},
    }


def _error(values):
    return values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


def _rounded(value):
    return float(f"{value:.4g}") if np.isfinite(value) else None


def share_error(share, sets):
    """The Monte Carlo error of a share of ``sets`` data sets."""
    return np.sqrt(share * (1 - share) / sets)


def faults(trial, figures):
    """How the figures miss the ending that the trial expects; empty if they do not."""
    sets, loud = figures["sets"], figures["warned"] + figures["refused"]
    judged = {name: t for name, t in figures["targets"].items() if t["judged"]}
    if trial.expect == "shortfall":
        return []
    if trial.expect == "warns":
        most = _SILENT_MISSES + _ERRORS * share_error(_SILENT_MISSES, sets)
        found = [] if loud > _FALSE_ALARMS else ["too few fits warn"]
        return found + [
            f"{name} is missed in silence"
            for name, target in judged.items()
            if (target["silent_misses"] or 0) > most
        ]
    found = [f"{name} {f}" for name, target in judged.items() for f in _misses(target)]
    if loud > _FALSE_ALARMS + _ERRORS * share_error(_FALSE_ALARMS, sets):
        found.append("too many fits warn or refuse")
    return found


def _misses(target):
    if target["bias"] is not None:
        allowed = _BIAS if target["is_relative"] else 0
        # With no size to be 5% of, chance alone must explain it, in all of many rows.
        errors = _ERRORS if allowed else 3
        if abs(target["bias"]) > allowed + errors * (target["bias_error"] or 0):
            yield "is biased"
    if target["coverage"] is not None:
        low, high = target["wanted"]
        if target["coverage"] < low - _ERRORS * share_error(low, target["fits"]):
            yield "is covered too rarely"
        if target["coverage"] > high + _ERRORS * share_error(high, target["fits"]):
            yield "is covered too often"


def departures(figures, stored):
    """How the figures of a few data sets contradict the ``stored`` ones of many."""
    found = []
    if figures["refused"] == 1 and stored["refused"] < 0.1:
        found.append("every fit is refused")
    if figures["warned"] == 1 and stored["warned"] < 0.02:
        found.append("every fit warns")
    if figures["warned"] + figures["refused"] == 0 and stored["warned"] > 0.98:
        found.append("no fit warns")
    for name, target in figures["targets"].items():
        known = stored["targets"].get(name)
        if known is None:
            found.append(f"{name} has no stored figures")
        elif None not in (target["bias"], known["bias"], known["bias_error"]):
            spread = known["bias_error"] * np.sqrt(known["fits"] / target["fits"])
            if abs(target["bias"] - known["bias"]) > _QUICK_ERRORS * spread + 1e-3:
                found.append(f"{name} is far from its stored bias")
    return found
