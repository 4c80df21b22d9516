"""The one record of a model's checked arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from calme._core.arrays import Array
from calme._core.design.frame import Frame
from calme._core.design.matrices import Matrix
from calme._core.design.sample import Sample
from calme._core.design.survey import Survey
from calme._core.design.survival import Survival
from calme._core.design.variables import Variable
from calme._core.families import Family
from calme._core.formula.expressions import Expression
from calme._core.formula.markers import Mismeasured, Smooth
from calme._core.formula.parse import Formula


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Checked arrays, in model order. A matrix keeps the intercept that a curve holds."""

    formula: Formula
    family: Family
    frame: Frame
    response: Variable
    y: Array  #: (rows,)
    fixed: Matrix
    random: Matrix | None = None
    group: str | None = None  #: the subject column
    confounders: tuple[Expression, ...] = ()
    mismeasured: tuple[Mismeasured, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    subject_curve: Smooth | None = None  #: the s() of the random part
    offsets: tuple[Expression, ...] = ()
    weights: Expression | None = None
    totals: Array | None = None  #: (rows,) the trials of cbind(); y is then a share
    survival: Survival | None = None  #: of Surv(); y is then the time
    strata: tuple[Expression, ...] = ()  #: of the baseline hazard
    survey: Survey = Survey()
    #: The numbers that me(), s(), offsets and weights use, and their (rows,) values.
    variables: Mapping[Expression, Variable] = field(default_factory=dict)
    values: Mapping[Expression, Array] = field(default_factory=dict)

    @property
    def sample(self) -> Sample:
        return self.frame.sample

    @property
    def matrices(self) -> list[Matrix]:
        return [self.fixed] if self.random is None else [self.fixed, self.random]

    @property
    def random_matrix(self) -> Matrix:
        """The random part of a model that must have one."""
        assert self.random is not None
        return self.random

    @property
    def offset(self) -> Array:
        """The sum of the offsets, (rows,)."""
        return sum((self.values[e] for e in self.offsets), np.zeros(len(self.y)))

    @property
    def prior_weights(self) -> Array:
        """The weights that divide the variance, (rows,); by default 1."""
        given = self.values[self.weights] if self.weights else np.ones(len(self.y))
        return given if self.totals is None else given * self.totals

    @property
    def total_weights(self) -> Array:
        """The prior weights times the survey's, (rows,)."""
        sampling = self.survey.weights
        return self.prior_weights if sampling is None else self.prior_weights * sampling

    @property
    def smooth(self) -> Expression | None:
        """The variable of the model's one s(), whose curve holds the intercept."""
        is_single = len(self.smooths) == 1 and self.smooths[0].by is None
        return self.smooths[0].variable if is_single else None

    @property
    def subject_curves(self) -> bool:
        return self.subject_curve is not None

    @property
    def smooth_name(self) -> str:
        assert self.smooth is not None
        return f"s({self.smooth.label})"

    @property
    def fixed_columns(self) -> slice:
        """The columns of the fixed matrix that have a coefficient."""
        return slice(int(self.smooth is not None or self.survival is not None), None)

    @property
    def random_columns(self) -> slice:
        return slice(int(self.subject_curves), None)
