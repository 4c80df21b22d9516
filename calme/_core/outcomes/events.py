"""The check, for any model of events, that it has enough of them."""

from calme._core.messages import Notes, count

#: With fewer events than this to a coefficient, estimates lie too far from zero.
_PER_COEFFICIENT = 5


def check_events(events: float, coefficients: int, name: str, notes: Notes) -> None:
    """Of a binary response, ``events`` counts the rarer outcome."""
    if events < _PER_COEFFICIENT * coefficients:
        notes.warn(
            f"'{name}' has only {count(round(events), 'event')} for "
            f"{count(coefficients, 'slope')}. With so few, estimates lie too far from zero "
            "and intervals are rough. Use fewer terms."
        )
