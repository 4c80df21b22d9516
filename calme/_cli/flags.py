"""The command's arguments. Each flag is an option of a model, or of the reader."""

import argparse
import re
from typing import Any, NoReturn

import calme
from calme._core.errors import CalmeError
from calme._core.formula.tokens import split
from calme._core.messages import suggestion

FORMATS = ("text", "markdown", "html", "latex", "csv", "json")

_DESCRIPTION = """\
Fit a regression whose variables are distorted by a confounder or measured with
error, and print its summary. The formula and the flags pick the model.
Formulas are code: never run one that comes from an untrusted source."""

_EXAMPLES = """\
examples:
  covariate-adjusted regression (lm)
    calme "glu ~ bp + age | bmi" diabetes --undistorted age
  a binary or count response (glm)
    calme "I(bmi >= 30) ~ log(mep) + sex | creatinine" nhanes --family binomial --given sex
  a time to an event (cox)
    calme "Surv(futime, dead) ~ log(bili) + age" pbcseq --subset "day == 0"
  covariate-adjusted mixed model (lme)
    calme "output ~ labor + urea | size" ricefarms --random "~ 1 | id"
  varying coefficients (vcm)
    calme "weight ~ feed | start" dietox --time week --group id
  GLM on subjects' trajectories (joint_glm)
    calme "dead ~ age" pbcseq --longitudinal "logbili ~ years | id" --family binomial \\
      --subset "futime > 1461 and day <= 1461"
  a time to an event on a marker (joint_cox)
    calme "Surv(futime / 365.25, dead) ~ trt" pbcseq --longitudinal "logbili ~ years | id"
  partially linear mixed model (gplmm)
    calme "logbili ~ me(albumin) + s(years)" pbcseq --random "~ 1 | id"
"""


def _number_or_word(text: str) -> int | float | str:
    """The model checks the value, and its message says what it accepts."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _one_or_several(text: str) -> Any:
    values = [_number_or_word(piece) for piece in text.split(",")]
    return values if len(values) > 1 else values[0]


def _character(text: str) -> str:
    return "\t" if text in (r"\t", "tab") else text


def _names(text: str) -> list[str]:
    try:
        return split(text, ",")[::2]
    except CalmeError:  # a column name with odd characters
        return [text]


def _flag(metavar: str, text: str, kind: Any = str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, "type": kind, **more}


def _switch(text: str) -> dict[str, Any]:
    return {"action": argparse.BooleanOptionalAction, "help": text}


MODEL_FLAGS = {
    "model": {
        "random": _flag("PART", 'the random part, as in "~ x | id"'),
        "family": _flag("NAME", "gaussian, binomial, poisson or negative_binomial"),
        "method": _flag("NAME", "the estimator; each model has its own"),
        "weights": _flag("COLUMN", "weights that divide the variance, or binomial trials"),
        "offset": _flag("COLUMN", "a column or expression with coefficient 1"),
        "ties": _flag("NAME", "efron or breslow (cox)"),
        "nodes": _flag("N", "quadrature nodes per dimension (gplmm)", int),
        "reml": _switch("REML (the default) or maximum likelihood"),
        "bandwidth": _flag(
            "WIDTH", "a number; for gplmm also plugin, cv or ebbs", _one_or_several
        ),
    },
    "with a confounder": {
        "undistorted": _flag(
            "A,B", "variables that it does not distort", _names, action="extend"
        ),
        "given": _flag("A,B", "what drives both it and x", _names, action="extend"),
        "additive": _flag("A,B", "what it shifts, not scales", _names, action="extend"),
        "relative": _switch("take it relative to its value expected from --given"),
        "bins": _flag("N", "the number of bins, or edges as in 15,25,45", _one_or_several),
        "min_bin": _flag("N", "the fewest subjects in a bin", int),
        "occasion": _flag("COLUMN", "weigh these visits equally (lme)"),
        "rescale": _flag("NAME", "distortions or coefficients (lme)"),
    },
    "varying coefficients (vcm)": {
        "time": _flag("COLUMN", "the time that coefficients vary over"),
        "group": _flag("COLUMN", "the subject column"),
        "smoother": _flag("NAME", "spline or local"),
        "time_bandwidth": _flag("WIDTH", "for smoothing over time", _one_or_several),
        "min_subjects": _flag("N", "the fewest subjects at a time", int),
        "safeguards": _switch("guard against unstable fits (the default)"),
    },
    "markers (joint_glm, joint_cox)": {
        "longitudinal": _flag("FORMULA", 'each marker: "w ~ t | id"', action="append"),
        "long_data": _flag("DATA", "the visits, if DATA has one row per subject"),
        "min_visits": _flag("N", "the fewest visits of a subject", int),
    },
    "a sampling design": {
        "survey_weights": _flag("COLUMN", "the inverse of each row's chance of selection"),
        "cluster": _flag("COLUMN", "the primary sampling units"),
        "strata": _flag("COLUMN", "the strata that they were drawn within"),
    },
    "standard errors": {
        "se": _flag("NAME", "such as sandwich or bootstrap; each model has its own"),
        "n_boot": _flag("N", "bootstrap replicates", int),
        "seed": _flag("N", "the seed of the bootstrap", int),
        "n_jobs": _flag("N", "processes; -1 for all cores", int),
        "progress": _switch("show a progress bar"),
    },
}  # fmt: skip

READER_FLAGS = {
    "sheet": _flag("NAME", "a worksheet, or a data frame in an .RData file"),
    "encoding": _flag("NAME", "such as cp1250"),
    "sep": _flag("CHAR", r"the separator of fields; \t for a tab", _character),
    "decimal": _flag("CHAR", "the decimal mark, . or ,"),
    "header_row": _flag("N", "the row of the column names, counted from 1", int),
    "skip_rows": _flag("N,N", "rows to leave out", _one_or_several),
    "missing": _flag("CODE", "another code for a missing value", action="append"),
    "value_labels": _switch("use Stata's and SPSS's labels (the default)"),
}

_OUTPUT_FLAGS = {
    "format": _flag("NAME", ", ".join(FORMATS), choices=FORMATS, default="text"),
    "anova": {
        "action": "store_true",
        "help": "add the tests of whole terms; with csv or json, print them instead",
    },
    "exponentiate": {
        "action": "store_true",
        "help": "odds, rate or hazard ratios in csv and json",
    },
    "plot": _flag("FILE", "save the fit's figure, as .png, .pdf or .svg"),
}
_OPTIONS = [
    *(name for flags in MODEL_FLAGS.values() for name in flags),
    *READER_FLAGS,
    "exponentiate",
]


class UsageError(CalmeError):
    """The command line itself is wrong."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See calme --help.")


def parse(arguments: list[str] | None) -> dict[str, Any]:
    """The arguments that were given, by the names of their options."""
    parser = _Parser(
        prog="calme",
        usage="calme FORMULA DATA [flags]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.add_argument("formula", metavar="FORMULA", help='as in "y ~ x + age | bmi"')
    bundled = ", ".join(calme.datasets.names())
    parser.add_argument("data", metavar="DATA", help=f"a file, or one of {bundled}")
    parser.add_argument(
        "--version", action="version", version=f"calme {calme.__version__}"
    )
    parser.add_argument(
        "--subset", metavar="TEST", help='the rows of DATA to fit, as in "age >= 18"'
    )
    groups = {**MODEL_FLAGS, "reading a file": READER_FLAGS, "output": _OUTPUT_FLAGS}
    for title, flags in groups.items():
        group = parser.add_argument_group(title)
        for name, settings in flags.items():
            group.add_argument(_spell(name), **settings)
    parsed, unknown = parser.parse_known_args(arguments)
    given = {name: _decoded(name, value) for name, value in vars(parsed).items()}
    if unknown:
        raise _unknown(unknown[0])
    return given


def in_flags(message: str) -> str:
    """Reword a message for the shell: ``min_bin=5`` becomes ``--min-bin 5``."""
    pattern = rf"(?<!\S)({'|'.join(_OPTIONS)})=(?:(?=[\s.,;)]|$)|(?=(['\d])))"
    message = re.sub(pattern, lambda m: _spell(m[1]) + (" " if m[2] else ""), message)
    return message.replace(" to read_table", "")


def _decoded(name: str, value: Any) -> Any:
    """Names as UTF-8 where an ASCII locale could not decode them. Paths stay as given."""
    if isinstance(value, list):
        return [_decoded(name, each) for each in value]
    if not isinstance(value, str) or name in ("data", "long_data", "plot"):
        return value
    return value.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def _spell(option: str) -> str:
    return "--" + option.replace("_", "-")


def _unknown(word: str) -> UsageError:
    if not word.startswith("-"):
        return UsageError(
            f"'{word}' is one argument too many. Put the formula, and any value with "
            "spaces, between double quotes. Join a list with commas, as in age,sex."
        )
    flag = word.partition("=")[0]
    hint = suggestion(flag, map(_spell, [*_OPTIONS, *_OUTPUT_FLAGS]))
    return UsageError(f"There is no flag {flag}.{hint} See calme --help.")
