"""A design with its distortions divided out, as a correction for any outcome model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.matrices import Matrix
from calme._core.errors import CalmeError, ConvergenceError
from calme._core.inference.stacking import Columns, Dependence
from calme._core.numerics.scaling import whitener
from calme._distortion.spline import frames
from calme._distortion.spline.basis import Basis
from calme._distortion.spline.curves import ADDS, MULTIPLIES, Curve, CurveProblem
from calme._distortion.spline.influence import (
    curve_influence,
    expectations,
)
from calme._distortion.spline.roles import Distorted

_STEP = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Restoration:
    """The curves are fitted, and the design restored, when they are first asked for."""

    observed: Design
    distorted: Distorted
    basis: Basis
    given: Matrix
    given_coding: Array  #: (g, g) the basis has given @ given_coding
    df: int
    #: False gives the exact derivative of the estimates in each row's log weight.
    leverage: bool = True

    @cached_property
    def shares(self) -> Array:
        """Each row's survey weight, with a mean of 1."""
        weights = self.observed.survey.weights
        return np.ones(self.observed.sample.rows) if weights is None else weights

    @cached_property
    def curves(self) -> dict[str, Curve]:
        """The curve of each distorted column."""
        return {
            name: _solved(self.problem(name), name) for name in self.distorted.columns
        }

    @cached_property
    def response_curve(self) -> Curve | None:
        if self.distorted.response is None:
            return None
        return _solved(self.problem(None), self.observed.response.label)

    @cached_property
    def design(self) -> Design:
        if self.response_curve is None:
            return self._with_predictors
        y = _restored(self.response_curve, self.observed.y, self.basis)
        return replace(self._with_predictors, y=y)

    @property
    def fitted_curves(self) -> dict[str | None, Curve]:
        """All curves by column; the response's comes first, under None."""
        curves = [(None, self.response_curve), *self.curves.items()]
        return {name: curve for name, curve in curves if curve is not None}

    def label(self, name: str | None) -> str:
        return self.observed.response.label if name is None else name

    def with_other_form(self, name: str | None) -> "Restoration":
        """The same, with one curve that adds where it multiplied, or the reverse."""
        own, form = (
            self.distorted,
            ADDS if self.fitted_curves[name].form.power else MULTIPLIES,
        )
        if name is None:
            return replace(self, distorted=replace(own, response=form))
        return replace(
            self, distorted=replace(own, columns={**own.columns, name: form})
        )

    def problem(self, name: str | None) -> CurveProblem:
        """The equations of a column's curve, or for None the response's."""
        if name is None:
            return self._response_problem(
                self._with_predictors.fixed.values, self.basis, self.shares
            )
        return self._column_problem(name, self.basis, self.shares)

    def influence(self, name: str | None) -> list[Dependence]:
        """The parts of a curve's error; the first is that of its shape."""
        is_response = name is None
        return curve_influence(
            self.problem(name),
            self.fitted_curves[name],
            expectations(self.basis, self.shares, leverage=self.leverage),
            leverage=self.leverage,
            coding=self._coding[: len(self.design.fixed.names)]
            if is_response
            else None,
            predictors=self._column_dependences() if is_response else (),
        )

    def dependences(self) -> Iterator[Dependence]:
        yield from self._column_dependences()
        if self.response_curve is not None:
            dy = self.response_curve.form.slope(self.design.y)
            yield from (replace(part, dy=dy) for part in self.influence(None))

    def refit(self, counts: Array) -> Columns:
        """Knots, and what a transform learned, stay as they were fitted."""
        own, size = self.design, len(counts)
        z = own.random.values if own.random else np.empty((len(own.y), 0))
        x, y, z = (
            np.repeat(v.T[None], size, axis=0) for v in (own.fixed.values, own.y, z)
        )
        valid = np.ones(size, dtype=bool)
        for k, drawn in enumerate(counts):
            try:
                y[k], matrices = self._resampled(self.shares * drawn)
            except (CalmeError, np.linalg.LinAlgError):
                valid[k] = False
                continue
            for stack, values in zip((x, z), matrices, strict=False):
                stack[k] = values.T
        return Columns(x=x, y=y, z=z, valid=valid)

    def facts(self) -> list[tuple[str, str]]:
        names = [
            self.label(name) + ("" if curve.form.power else " (additive)")
            for name, curve in self.fitted_curves.items()
        ]
        confounders = " and ".join(self.basis.labels)
        facts = [("Distorted", f"{', '.join(names)}, by {confounders}")]
        if given := ", ".join(
            ":".join(e.label for e in p) for p in self.given.terms.products
        ):
            relative = "; the confounder is relative to its expected value"
            facts.append(
                ("Given", given + (relative if self.basis.is_relative else ""))
            )
        return facts

    @property
    def description(self) -> str:
        """The method, in the summary's words."""
        widths = [str(axis.width) for axis in self.basis.axes]
        return f"spline restoration ({' + '.join(widths)} df)"

    @property
    def roles(self) -> list[str]:
        """The role of each coefficient."""
        moved, design = set(self.distorted.expressions), self.design
        factors = design.fixed.factors[design.fixed_columns]
        return ["distorted" if moved & set(own) else "undistorted" for own in factors]

    @cached_property
    def _seen(self) -> dict[str, Array]:
        return {
            name: frames.column_values(self.observed.frame, name)
            for name in self.distorted.columns
        }

    @cached_property
    def _with_predictors(self) -> Design:
        values = {
            name: _restored(c, self._seen[name], self.basis)
            for name, c in self.curves.items()
        }
        return with_values(self.observed, values, self.distorted)

    def _column_problem(self, name: str, basis: Basis, shares: Array) -> CurveProblem:
        return CurveProblem(
            seen=self._seen[name],
            form=self.distorted.columns[name],
            beside=basis.given,
            basis=basis.values,
            weights=shares,
            shares=shares,
        )

    def _response_problem(self, x: Array, basis: Basis, shares: Array) -> CurveProblem:
        assert self.distorted.response is not None
        return CurveProblem(
            seen=self.observed.y,
            form=self.distorted.response,
            beside=self._coding.T @ np.vstack([x.T, self._extra_columns]),
            basis=basis.values,
            weights=shares * self.observed.prior_weights,
            shares=shares,
            is_response=True,
        )

    @cached_property
    def _extra_columns(self) -> Array:
        """What the response's mean holds beyond the fixed columns: (m, rows).

        An offset gets a coefficient of its own here, a smooth term a regression spline,
        and an added curve a constant, so that the curve's level is left to its mean.
        """
        design, form = self._with_predictors, self.distorted.response
        wanted = [design.offset] if design.offsets else []
        if form is not None and form.adds:
            wanted.append(np.ones(len(design.y)))
        wanted += frames.smooth_columns(design)
        return frames.independent_columns(design.fixed.values, wanted)

    @cached_property
    def _coding(self) -> Array:
        return whitener(
            np.hstack([self._with_predictors.fixed.values, self._extra_columns.T])
        )

    def _column_dependences(self) -> Iterator[Dependence]:
        design = self._with_predictors
        for name, curve in self.curves.items():
            latent = frames.column_values(design.frame, name)
            slope = curve.form.slope(latent)
            step = _STEP * np.abs(slope) * (latent.std() if curve.form.adds else 1)
            dx = frames.derivative(
                design.fixed, design.frame, name, step, self.distorted.expressions
            )
            dx *= slope
            yield from (replace(part, dx=dx) for part in self.influence(name))

    def _resampled(self, shares: Array) -> tuple[Array, list[Array]]:
        """The response and the matrices, restored by curves fitted with these weights."""
        basis = self.basis.relative(shares) if self.basis.is_relative else self.basis
        values = {}
        for name, start in self.curves.items():
            curve = _solved(self._column_problem(name, basis, shares), name, start)
            values[name] = _restored(curve, self._seen[name], basis)
        design, y = self.design, self.observed.y
        matrices = [
            m.replacing(
                frames.evaluated(m, design.frame, values, self.distorted.expressions)
            )
            for m in design.matrices
        ]
        if self.response_curve is not None:
            problem = self._response_problem(matrices[0], basis, shares)
            y = _restored(
                _solved(problem, design.response.label, self.response_curve), y, basis
            )
        return y, matrices


def with_values(
    design: Design, values: Mapping[str, Array], distorted: Distorted
) -> Design:
    """``design`` with its distorted predictors computed from other ``values``."""
    frame, moved = frames.with_columns(design.frame, values), distorted.expressions
    return replace(
        design,
        frame=frame,
        fixed=frames.rebuilt(design.fixed, frame, moved),
        random=design.random and frames.rebuilt(design.random, frame, moved),
    )


def _restored(curve: Curve, seen: Array, basis: Basis) -> Array:
    return curve.form.restore(seen, curve.heights(basis.values))


def _solved(problem: CurveProblem, name: str, start: Curve | None = None) -> Curve:
    curve = problem.fit(start)
    if curve is not None:
        return curve
    if problem.is_response:
        raise ConvergenceError(
            f"The distortion of '{name}' cannot be estimated. A factor on a response shows "
            "only where its mean is away from zero, and centring removes that. Leave it "
            "uncentred, or name it in undistorted= or additive=."
        )
    raise ConvergenceError(
        f"The distortion of '{name}' cannot be estimated: it is zero in nearly all rows "
        "for some values of the confounder or of given=. Merge rare levels, or name it in "
        "undistorted= or additive=."
    )
