"""The one progress bar."""

from typing import Any

#: Seconds after which a run counts as long, and shows its progress unasked.
_LONG_RUN = 2.0


def progress_bar(
    label: str, total: int | None, unit: str, progress: bool | None = None
) -> Any:
    """A context manager with ``update(steps)``. ``progress`` is the user's option.

    By default it appears in a terminal, once the run has proved long.
    """
    from tqdm.auto import tqdm

    return tqdm(
        total=total,
        desc=label,
        unit=unit,
        leave=False,
        disable=None if progress is None else not progress,
        delay=0 if progress else _LONG_RUN,
    )
