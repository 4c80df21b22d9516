"""Describe calme's public interface, and the fits that hold each method to its numbers.

On a checkout of a release, ``python -m tests.released.interface`` writes that release's
record beside this file. The records never change afterwards, except that a result which
a later release corrects is removed.
"""

import contextlib
import inspect
import io
import json
import re
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import calme
from calme import datasets, simulate

TABLES = {
    "diabetes": lambda: datasets.load("diabetes"),
    "dietox": lambda: datasets.load("dietox"),
    "farms": lambda: datasets.load("ricefarms"),
    "indonesia": lambda: datasets.load("indonesia"),
    "pbc": lambda: datasets.load("pbcseq").query("id <= 100"),
    "landmark": lambda: datasets.load("pbcseq").query("futime > 730 and day <= 730"),
    "mixed": lambda: simulate.mixed(80, seed=1),
    "joint_gaussian": lambda: simulate.joint(200, family="gaussian", seed=1),
    "joint_poisson": lambda: simulate.joint(200, family="poisson", seed=1),
}
_BOOT = {"n_boot": 20}
_GLUCOSE = ("lm", "glu ~ bp + age + C(sex) | bmi", "diabetes")
_AGE = {"undistorted": "age"}
_MIXED = ("lme", "y ~ x + w + (x | id) | u", "mixed")
_W = {"undistorted": "w", **_BOOT}
_GROWTH = ("lme", "weight ~ week + (week | id)", "dietox")
_PIGS = ("vcm", "weight ~ feed | start", "dietox")
_LOCAL = {
    "time": "week",
    "group": "id",
    "smoother": "local",
    "se": "bootstrap",
    **_BOOT,
}
_DEATH = ("joint_glm", "dead ~ age", "landmark")
_BILI = {"longitudinal": "logbili ~ years | id", "family": "binomial"}
_MARKER = {"longitudinal": "w ~ time | id", "method": "conditional"}
_HEPATO = ("gplmm", "hepato ~ me(logbili) + s(years) + (s(years) | id)", "pbc")
_PQL = {"method": "pql"}

#: name -> (function, formula, table, options). Each asks for its method by name.
CASES = {
    "lm": ("lm", "glu ~ bp + age + C(sex)", "diabetes", {}),
    "lm sandwich": ("lm", "glu ~ bp + age", "diabetes", {"se": "sandwich"}),
    "lm bootstrap": ("lm", "glu ~ bp + age", "diabetes", {"se": "bootstrap", **_BOOT}),
    **{
        f"lm {method}": (*_GLUCOSE, {"method": method, **_AGE, **_BOOT})
        for method in ("bins", "local", "direct", "division")
    },
    "lm bins=": (*_GLUCOSE, {"bins": 12, "min_bin": 10, **_AGE}),
    "lm asymptotic": (*_GLUCOSE, {"se": "asymptotic", **_AGE}),
    "lm product": ("lm", "glu ~ bp * tc | bmi", "diabetes", {"method": "bins"}),
    "lme": (*_GROWTH, {}),
    "lme ML": ("lme", "weight ~ week + (week || id)", "dietox", {"reml": False}),
    "lme sandwich": (*_GROWTH, {"se": "sandwich"}),
    "lme bootstrap": (*_GROWTH, {"se": "bootstrap", **_BOOT}),
    "lme bins": (*_MIXED, {"method": "bins", **_W}),
    "lme direct": (*_MIXED, {"method": "direct", **_W}),
    "lme rescale=": (*_MIXED, {"rescale": "coefficients", **_W}),
    "lme wild": (*_MIXED, {"se": "wild", **_W}),
    "lme occasion=": (
        "lme", "output ~ labor + urea + (1 | id) | log(size)", "farms",
        {"occasion": "season", **_BOOT},
    ),
    "vcm": ("vcm", "weight ~ feed", "dietox", _LOCAL),
    "vcm local": (*_PIGS, {"method": "local", **_LOCAL}),
    "vcm direct": (*_PIGS, {"method": "direct", **_LOCAL}),
    "vcm time_bandwidth=": (
        *_PIGS, {"time": "week", "group": "id", "time_bandwidth": 3, **_BOOT}
    ),
    "vcm published": (
        *_PIGS, {"time": "week", "group": "id", "safeguards": False, **_BOOT}
    ),
    **{
        f"joint_glm {method}": (*_DEATH, {"method": method, **_BILI})
        for method in ("conditional", "sufficiency", "calibration", "refined", "naive")
    },
    "joint_glm gaussian": (
        "joint_glm", "y ~ 1", "joint_gaussian", {"se": "bootstrap", **_MARKER, **_BOOT}
    ),
    "joint_glm poisson": (
        "joint_glm", "y ~ 1", "joint_poisson", {"family": "poisson", **_MARKER}
    ),
    "gplmm plugin": (*_HEPATO, {"family": "binomial", "bandwidth": "plugin"}),
    "gplmm cv": ("gplmm", "logbili ~ age + s(years) + (1 | id)", "pbc", {"bandwidth": "cv"}),
    "gplmm ebbs": (
        "gplmm", "logbili ~ age + s(years) + (1 | id)", "pbc", {"bandwidth": "ebbs"}
    ),
    "gplmm bootstrap": (
        "gplmm", "logbili ~ me(albumin) + s(years) + (1 | id)", "pbc",
        {"bandwidth": 4, "se": "bootstrap", "n_boot": 5},
    ),
    "gplmm parametric": (
        "gplmm", "infection ~ hfa + female + (1 | id)", "indonesia",
        {"family": "binomial", **_PQL},
    ),
}  # fmt: skip


def fit_case(name, **changed):
    """A release from before an option that names its method had only that method."""
    model, formula, table, options = CASES[name]
    function = getattr(calme, model)
    known = inspect.signature(function).parameters
    naming = {"smoother", "method"}
    options = {k: v for k, v in options.items() if k in known or k not in naming}
    options = {k: v for k, v in (options | changed).items() if v is not None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", calme.CalmeWarning)
        return function(formula, TABLES[table](), **options)


def arguments(function):
    """[name, kind, whether it is required] for each argument, in order."""
    return [
        [p.name, p.kind.name, p.default is p.empty and "VAR_" not in p.kind.name]
        for p in inspect.signature(function).parameters.values()
    ]


def names():
    """Each public name, with its arguments if it is a function, or its bases."""
    found = {}
    for module in (calme, datasets, simulate):
        for name in module.__all__:
            member, described = getattr(module, name), None
            if inspect.isfunction(member):
                described = {"arguments": arguments(member)}
            elif inspect.isclass(member):
                described = {"bases": [base.__name__ for base in member.__mro__]}
            found[f"{module.__name__}.{name}"] = described or {}
    return found


def flags():
    """The command's flags, as its help lists them."""
    printed = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["calme", "--help"]),
        contextlib.redirect_stdout(printed),
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("calme", run_name="__main__")
    return sorted(set(re.findall(r"--[a-z][a-z-]*", printed.getvalue())))


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def member(thing, name):
    """A member's arguments, type and labels; None if this fit does not have it."""
    if not hasattr(thing, name):
        return None
    value = getattr(thing, name)
    if not callable(value):
        return _described(value)
    described = {"arguments": arguments(value)}
    if name not in ("plot", "wald_test"):
        with contextlib.suppress(calme.CalmeError):
            described |= _described(value())
    return described


def _described(value):
    kinds = [kind for kind in type(value).__mro__ if "calme" not in kind.__module__]
    described = {"type": "float" if isinstance(value, float) else kinds[0].__name__}
    labels = [c for c in getattr(value, "columns", []) if isinstance(c, str)]
    return described | ({"columns": labels} if labels else {})


def results(fit):
    """The objects that a user reaches from a fit, by name."""
    things = {"fit": fit, "summary": fit.summary()}
    if hasattr(fit, "wald_test"):
        things["wald_test"] = fit.wald_test(f"{fit.params.index[-1]} = 0")
    return things


def numbers(fit):
    found = {"params": fit.params, "bse": fit.bse}
    found |= {n: getattr(fit, n) for n in ("cov_re", "scale") if hasattr(fit, n)}
    return {
        name: [float(f"{v:.10g}") for v in np.ravel(values)]
        for name, values in found.items()
    }


def record():
    cases = {}
    for name in CASES:
        fit = fit_case(name)
        members = {
            f"{title}.{n}": member(thing, n)
            for title, thing in results(fit).items()
            for n in public(thing)
        }
        members = {n: described for n, described in members.items() if described}
        cases[name] = {"members": members, "numbers": numbers(fit)}
    return {"names": names(), "flags": flags(), "cases": cases}


if __name__ == "__main__":
    warnings.simplefilter("ignore", calme.CalmeWarning)
    path = Path(__file__).with_name(f"{calme.__version__}.json")
    path.write_text(json.dumps(record(), separators=(",", ":")) + "\n")
