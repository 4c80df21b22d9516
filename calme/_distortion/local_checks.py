"""What `lm` and `vcm` check and report about local-linear fits."""

from collections.abc import Sequence

from calme._core.errors import DataError
from calme._core.messages import Notes
from calme._distortion.design import Distortion
from calme._distortion.local_linear import LocalLinearFit


def refuse_categorical(distortion: Distortion, alternative: str) -> None:
    if distortion.categorical:
        raise DataError(
            f"method='local' fits lines along the confounder, but "
            f"'{distortion.confounder.label}' is categorical. Use "
            f"method='{alternative}', which gives each level a distortion of its own."
        )


def report_singular(
    fits: Sequence[LocalLinearFit],
    distortion: Distortion,
    notes: Notes,
    *,
    safeguards: bool,
) -> None:
    """Report every singular window; warn of those that bear on the coefficients."""
    name = distortion.confounder.label
    windows = sum(len(fit.local.u) for fit in fits)
    undetermined = sum(fit.undetermined for fit in fits)
    harmless = sum(fit.singular for fit in fits) - undetermined
    if undetermined:
        cures = "a larger bandwidth=, or method='direct', or merge rare factor levels"
        notes.warn(
            f"{undetermined:,} of {windows:,} windows of '{name}' are singular: their "
            "rows are too few, or too alike, to estimate every coefficient. The "
            "minimum-norm solution is used there, which pulls towards the unadjusted "
            f"fit. Use {'' if safeguards else 'safeguards=True, or '}{cures}."
        )
    if harmless:
        notes.add(
            f"{harmless:,} of {windows:,} windows are singular only in their slopes "
            f"along '{name}', as when they hold one value of it. The coefficients do "
            "not depend on those slopes."
        )
