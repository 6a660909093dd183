"""A relation's likelihood along one direction of its linear predictor."""

from __future__ import annotations

from collections.abc import Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from pymc_cmf.schema.parts import Values
from pymc_cmf.schema.terms.term import Side
from pymc_cmf.sweep.likelihood import Likelihood, NormalLikelihood


class Expansion(NamedTuple):
    """A log density at a point: its value, slope, and minus its second derivative."""

    logp: float
    slope: float
    curvature: float

    @property
    def newton_step(self) -> float:
        return self.slope / self.curvature

    def proposal_logp(self, step: float) -> float:
        """Of the Normal that has this slope and curvature here, up to a constant."""
        return (np.log(self.curvature) - self.curvature * (step - self.newton_step) ** 2) / 2


class Line:
    """A relation's tempered log-likelihood as its linear predictor moves along a direction."""

    def __init__(
        self, likelihood: Likelihood, sides: Sequence[Side], values: Values, rest: Any = None
    ) -> None:
        """The direction is the product of the ``sides``, plus the ``rest`` (cell,)."""
        direction = np.empty(len(likelihood.eta))
        likelihood.fill(sides, rest, direction)
        self._zeros = likelihood.zeros.line(values, sides) if likelihood.zeros else None
        self._likelihood, self._direction, self._values, self._at = (
            likelihood,
            direction,
            values,
            0.0,
        )
        self._quadratic = None
        if isinstance(likelihood, NormalLikelihood):
            precision = likelihood.precision(values)

            def moments(piece: slice) -> np.ndarray:
                weighted = direction[piece] * precision[piece]
                return np.array([weighted @ likelihood.error(piece), weighted @ direction[piece]])

            sums = sum(likelihood.over_pieces(moments), np.zeros(2))
            self._quadratic = likelihood.relation.weight * sums

    def go_to(self, at: float) -> None:
        likelihood, step, self._at = self._likelihood, at - self._at, at

        def move(piece: slice) -> None:
            likelihood.eta[piece] += np.multiply(
                self._direction[piece], step, out=likelihood.out[piece]
            )

        if step != 0:
            likelihood.over_pieces(move)

    def expand(self, at: float) -> Expansion:
        listed = self._expand_cells(at)
        if self._zeros is None:
            return listed
        return Expansion(*(self._likelihood.relation.weight * self._zeros(at) + listed))

    def _expand_cells(self, at: float) -> Expansion:
        """Outside the Normal family, the squared slopes stand in for the curvature."""
        if self._quadratic is not None:
            slope, curvature = self._quadratic
            return Expansion(at * (slope - at * curvature / 2), slope - at * curvature, curvature)
        self.go_to(at)
        likelihood, weight = self._likelihood, self._likelihood.relation.weight
        logp = likelihood.slope(self._values)
        slopes = np.multiply(likelihood.out, self._direction, out=likelihood.out)
        return Expansion(weight * logp, weight * slopes.sum(), weight * (slopes @ slopes))


@singledispatch
def line_along(likelihood: Any, sides: Sequence[Side], values: Values, rest: Any = None) -> Line:
    """A `Line`, wherever the likelihood's cells are."""
    return Line(likelihood, sides, values, rest)
