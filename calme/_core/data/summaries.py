"""The labels of rows of summaries, and whether a row's values bear one out."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Statistic = Callable[[np.ndarray], list[float]]


def _sd(values: np.ndarray) -> list[float]:
    sd = values.std()
    return [sd * np.sqrt(len(values) / np.float64(len(values) - 1)), sd]


_TOTAL = (
    r"(sub|grand)?total[eit]?s?|totaal|sum(me|m?a)?|som(me?|a)|gesamt\w*"
    r"|合計|合计|总计|итого|всего"
)
_MEAN = (
    r"means?|averages?|avg|mittel(wert)?|durchschnitt|moyenne|m[eé]dia|promedio"
    r"|gemiddelde|平均值?|среднее"
)
_MEDIAN = r"m[eé]di(an[ae]?|aan)"
#: The words of each label, and the values that it may stand for.
_STATISTICS: dict[str, Statistic] = {
    r"s\.?e\.?m?|(st(an)?d(ard)?\.? ?)err(or)?": lambda v: [_sd(v)[0] / len(v) ** 0.5],
    r"s\.?d|std|st(d|andard)?\.? ?dev\w*|standardabweichung|stabw|[eé]cart.type": _sd,
    r"geo(metric)? ?mean": lambda v: [np.exp(np.log(v).mean())],
    r"n|count|anzahl": lambda v: [len(v)],
    _MEAN: lambda v: [v.mean()],
    _MEDIAN: lambda v: [np.median(v)],
    r"m[ií]n(imum|imo)?": lambda v: [v.min()],
    r"m[aá]x(imum|imo)?": lambda v: [v.max()],
    r"range": lambda v: [np.ptp(v), v.min()],
    r"var(iance)?": lambda v: [sd**2 for sd in _sd(v)],
    r"cv|rsd": lambda v: [scale * _sd(v)[0] / v.mean() for scale in (1, 100)],
    # A row of totals often averages or counts the columns that cannot be added.
    _TOTAL + "|overall|all": lambda v: [v.sum(), v.mean(), len(v)],
}
_WORDS = {
    re.compile(rf"(?<![\w.-])({words})(?![\w-])", re.IGNORECASE): statistic
    for words, statistic in _STATISTICS.items()
}
_PLAINEST = re.compile(rf"(grand )?({_TOTAL}|{_MEAN}|{_MEDIAN})\W*", re.IGNORECASE)
_ANY_WORD = re.compile(rf"\b({'|'.join(_STATISTICS)})(?!\w)", re.IGNORECASE)
_MOST_WORDS = 5


def statistics_named(cell: object) -> list[Statistic]:
    """What a cell such as "Mean (SD)" or "Site A total" may be the label of."""
    if not isinstance(cell, str) or not _ANY_WORD.search(cell):
        return []
    numbered = re.fullmatch(r"(\D+)[ .#/]\d+", cell)  # an id, such as N 12
    if len(cell.split()) > _MOST_WORDS or (
        numbered and not is_plain_label(numbered[1]) and "=" not in cell
    ):
        return []
    return [statistic for words, statistic in _WORDS.items() if words.search(cell)]


def is_plain_label(cell: str) -> bool:
    """Whether a cell is just a word for a total, a mean or a median."""
    return _PLAINEST.fullmatch(cell) is not None


def is_total_label(cell: str) -> bool:
    return re.fullmatch(rf"(grand )?({_TOTAL})\W*", cell, re.IGNORECASE) is not None


@dataclass(frozen=True)
class Agreement:
    """How a row's numbers compare with the statistics of other rows."""

    agreeing: int = 0
    compared: int = 0
    #: Roughly, that a row of data would agree as well: in each column that agrees, the
    #: rounding over the range of the values. Each column that differs doubles it.
    chance: float = 1.0

    @property
    def holds(self) -> bool:
        return 2 * self.agreeing >= self.compared > 0


def agreement(
    row: np.ndarray, others: np.ndarray, statistics: list[Statistic]
) -> Agreement:
    """``row`` is (columns,) and ``others`` is (rows, columns), with NaN for no number."""
    agreeing, compared, chance = 0, 0, 1.0
    for value, column in zip(row, others.T, strict=True):
        column = column[np.isfinite(column)]
        if not np.isfinite(value) or not len(column):
            continue
        compared += 1
        with np.errstate(all="ignore"):
            rounding = _last_place(value) + 1e-6 * abs(value)
            expected = np.array([e for s in statistics for e in s(column)])
            if (np.abs(expected - value) <= 0.501 * rounding).any():
                agreeing += 1
                beyond = max(column.min() - value, value - column.max(), 0)
                span = np.ptp(column) + 10 * beyond
                chance *= min(1.0, 2 * rounding / span) if span else 1.0
    return Agreement(
        agreeing, compared, min(1.0, chance * 2 ** min(compared - agreeing, 20))
    )


def _last_place(value: float) -> float:
    """0.1 for 50.3."""
    return 10.0 ** -len(np.format_float_positional(value, trim="-").partition(".")[2])
