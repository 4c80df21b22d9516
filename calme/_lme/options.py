"""The options that every method of `calme.lme` has."""

from dataclasses import dataclass

from calme._core.inference.bootstrap import Resampling


@dataclass(frozen=True)
class MixedOptions:
    reml: bool
    se: str
    resampling: Resampling

    @property
    def criterion(self) -> str:
        return "REML" if self.reml else "ML"
