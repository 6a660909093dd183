"""A relation's likelihood along one direction of its linear predictor."""

from __future__ import annotations

from collections.abc import Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from pymc_cmf.sampler.likelihood import Likelihood, NormalLikelihood
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Side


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
        self._likelihood, self._values, self._at = likelihood, values, 0.0
        self._zeros = likelihood.zeros.line(values, sides) if likelihood.zeros else None
        self._direction, self._quadratic = likelihood.product(sides, rest), None
        if isinstance(likelihood, NormalLikelihood):
            weight = likelihood.relation.weight
            self._quadratic = weight * likelihood.moments(values, self._direction)

    def go_to(self, at: float) -> None:
        eta, step, self._at = self._likelihood.eta, at - self._at, at
        if step != 0:
            self._likelihood.over_pieces(lambda own: daxpy(self._direction(own), eta[own], a=step))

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

        def moments(piece: slice) -> tuple[float, float]:
            slopes = likelihood.out[piece] * self._direction(piece)
            return slopes.sum(), slopes @ slopes

        sums = likelihood.over_pieces(moments)
        slope, curvature = (sum(each[at] for each in sums) for at in range(2))
        return Expansion(weight * logp, weight * slope, weight * curvature)


@singledispatch
def line_along(likelihood: Any, sides: Sequence[Side], values: Values, rest: Any = None) -> Line:
    """A `Line`, wherever the likelihood's cells are."""
    return Line(likelihood, sides, values, rest)
