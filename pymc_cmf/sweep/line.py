"""A relation's likelihood along one direction of its linear predictor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_cmf.schema.parts import Values
from pymc_cmf.sweep.cell_terms import CellTerms


class Expansion(NamedTuple):
    """A log density of one variable at a point: its value, slope, and minus its bend."""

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

    def __init__(self, terms: CellTerms, direction: np.ndarray, values: Values) -> None:
        self._terms, self._direction, self._values, self._at = terms, direction, values, 0.0
        self._quadratic = None
        if terms.likelihood.is_normal:
            precision = terms.noise_precision(values)

            def moments(piece: slice) -> np.ndarray:
                weighted = direction[piece] * precision[piece]
                return np.array([weighted @ terms.error(piece), weighted @ direction[piece]])

            self._quadratic = terms.likelihood.weight * np.sum(terms.over_pieces(moments), axis=0)

    def go_to(self, at: float) -> None:
        terms, step, self._at = self._terms, at - self._at, at

        def move(piece: slice) -> None:
            terms.eta[piece] += np.multiply(self._direction[piece], step, out=terms.out[piece])

        if step != 0:
            terms.over_pieces(move)

    def expand(self, at: float) -> Expansion:
        """Outside the Normal family, the squared slopes stand in for the curvature."""
        if self._quadratic is not None:
            pull, curvature = self._quadratic
            return Expansion(at * (pull - at * curvature / 2), pull - at * curvature, curvature)
        self.go_to(at)
        terms, weight = self._terms, self._terms.likelihood.weight
        logp = terms.slope(self._values)
        slopes = np.multiply(terms.out, self._direction, out=terms.out)
        return Expansion(weight * logp, weight * slopes.sum(), weight * (slopes @ slopes))
