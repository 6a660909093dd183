"""Move the slope of a cell's covariate together with the intercepts that resemble it.

A price by state and year is mostly ``state effect + year effect``. Given the intercepts its slope
can hardly move, and the reverse. So this move adds ``t`` to the slope and takes ``t`` times those
effects from the intercepts. Only what is left of the covariate reaches the likelihood.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np
from scipy import linalg, sparse

from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.priors.base import SharedCovariance
from pymc_cmf.sampler.likelihood import Likelihood
from pymc_cmf.sampler.line import Expansion, line_along
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.moves.stretching import newton_draw
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.term import Coefficient, Side

_BACKFITTING_ROUNDS = 10
# A combination of covariates has the move if the intercepts explain this share of its variance.
_LEAST_EXPLAINED = 0.3


def slope_shifts(likelihood: Likelihood, free: Collection[str]) -> Iterator[Move]:
    """One for each of the combinations of covariates that the intercepts explain best."""
    relation = likelihood.relation
    parts = [part for part in dict.fromkeys(relation.intercepts.values()) if part.name in free]
    for term in relation.cell_terms if parts else ():
        if (slope := term.coefficient) is not None and slope.name in free:
            design = relation.cells.axes[next(iter(term.operands))]
            effects, left = _explain(relation, parts, design)
            ridge = np.eye(term.width) / slope.sd**2
            shares, directions = linalg.eigh(left.T @ left + ridge, design.T @ design + ridge)
            for number in np.flatnonzero(1 - shares >= _LEAST_EXPLAINED).tolist():
                along = directions[:, number]
                own = {part: each @ along for part, each in effects.items()}
                move = SlopeShift(likelihood, slope, number, along, own, left @ along)
                move.rate *= 1 - shares[number]
                yield move


def _explain(
    relation: RelationModel, parts: list[Part], design: np.ndarray
) -> tuple[dict[Part, np.ndarray], np.ndarray]:
    """Each entity's effect on the design (cell, covariate), and what the effects leave of it.

    They are found by backfitting. The move is exact however rough they are.
    """
    count, members = len(design), {}
    for part in parts:
        ends = [relation.cells.ends[e] for e, own in relation.intercepts.items() if own is part]
        pairs = np.tile(np.arange(count), len(ends)), np.concatenate(ends)
        members[part] = sparse.csr_array((np.ones(len(pairs[0])), pairs), (count, part.count))
    effects = {part: np.zeros((part.count, design.shape[1])) for part in parts}
    left = np.array(design, dtype=float)
    for _ in range(_BACKFITTING_ROUNDS):
        for part, member in members.items():
            step = member.T @ left / np.maximum(member.T @ member.sum(axis=1), 1)[:, None]
            effects[part] += step
            left -= member @ step
    return effects, left


class SlopeShift(Move):
    """One Newton proposal along a fixed direction, which under a Normal family is a Gibbs step."""

    kind, reads_eta = "slope_shift", True

    def __init__(
        self,
        likelihood: Likelihood,
        slope: Coefficient,
        number: int,
        direction: np.ndarray,
        effects: Mapping[Part, np.ndarray],
        left: np.ndarray,
    ) -> None:
        changes = [slope.name, *(part.name for part in effects)]
        super().__init__(
            f"{slope.name}/{number}", dict.fromkeys(effects, SharedCovariance), changes
        )
        self._likelihood, self._slope, self._direction = likelihood, slope, direction
        self._effects, self._left = effects, likelihood.relation.unit * left

    def update(self, state: State) -> float:
        values, name, along = state.values, self._slope.name, self._direction
        pull, bend = np.array([-values[name] @ along, along @ along]) / self._slope.sd**2
        for part, effect in self._effects.items():
            precision = state.precision(part).item()
            pull += precision * (state.residual(part)[:, 0] @ effect)
            bend += precision * (effect @ effect)
        line = line_along(self._likelihood, [Side([], 0.0)] * 2, values, self._left)

        def expand(t: float) -> Expansion:
            logp, slope, curvature = line.expand(t)
            return Expansion(
                logp + t * (pull - t * bend / 2), slope + pull - t * bend, curvature + bend
            )

        line.go_to(t := newton_draw(expand(0.0), expand, state.rng))
        values[name] = values[name] + t * along
        for part, effect in self._effects.items():
            values[part.name] = values[part.name] - t * effect
        return float(t != 0)
