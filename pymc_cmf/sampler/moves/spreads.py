"""Stretch a part's rows together with their standard deviation.

Where the data say little about each row, as about the intercepts of a sparse table, the rows follow
their sd and it follows them. This is the non-centred move that Yu and Meng (2011) interweave with
those Gibbs steps.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_cmf.kernels.conjugate import Stretch
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors import Diagonal, Spherical
from pymc_cmf.priors.variances import sd_stretch
from pymc_cmf.sampler.likelihood import Likelihood
from pymc_cmf.sampler.line import Expansion
from pymc_cmf.sampler.moves.stretching import line_of, newton_draw, with_lines
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.weight_blocks import large_groups
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.term import Term

# The move is made in every sweep where its steps have this many times the variance of Gibbs
# steps, and less often where they have less.
_FULL_GAIN, _RAREST = 10.0, 0.01


def spread_moves(
    schema: Schema, free: Collection[str], likelihoods: Mapping[str, Likelihood]
) -> list[SpreadMove | ShrinkageMove]:
    """One for each learned sd of a part or of a large group of its weights.

    The linear predictors must be linear in the part.
    """
    moves: list[SpreadMove | ShrinkageMove] = []
    for part in (part for part in schema.parts if part.name in free):
        uses, linear = {}, True
        for name, relation in schema.relations.items():
            terms = (*relation.terms, *relation.cell_terms)
            times = {term: list(term.operands.values()).count(part) for term in terms}
            linear &= max(times.values(), default=0) <= 1
            if own := [term for term in terms if times[term]]:
                uses[likelihoods[name]] = own
        if not (linear and uses):
            continue
        if isinstance(part.prior, Diagonal | Spherical) and part.cov_name in free:
            moves.append(SpreadMove(part, uses))
        if part.features and part.named("beta") in free and part.named("beta_sd") in free:
            moves += [ShrinkageMove(part, uses, group) for group in large_groups(part.features)]
    return moves


@dataclass(frozen=True, eq=False)
class SpreadMove:
    part: Part
    uses: Mapping[Likelihood, list[Term]]

    def _information(self, state: State) -> np.ndarray:
        """The average curvature of a stretch, over that which the rows give their sd."""
        return state.tuning.get(f"{self.part.name}/spread_information", lambda: np.array(0.1))

    def share(self, state: State) -> float:
        """Of the sweeps in which the move is worth its cost."""
        return max(1 / (_FULL_GAIN * float(self._information(state))), _RAREST)

    def update(self, state: State, rng: np.random.Generator) -> None:
        """One Newton proposal. It needs the linear predictors up to date, and leaves them so."""
        part, chosen = self.part, np.ones(self.part.width)
        if part.prior.by_dimension:
            chosen = np.eye(part.width)[rng.integers(part.width)]
        stretch = SpreadStretch(self, state, chosen)
        here = stretch.expand(0.0)
        stretch.finish(newton_draw(here, stretch.expand, rng))
        present, average = (
            here.curvature / (2 * part.count * chosen.sum()),
            self._information(state),
        )
        state.tuning.track(average, present)


class SpreadStretch:
    """The states in which the sd of the ``chosen`` dimensions is ``exp(t)`` times as large.

    So is each row's distance from its prior mean. Feature weights stay as they are. If all
    dimensions are chosen, their relative sds shrink, so that their prior stays too.
    """

    def __init__(self, move: SpreadMove, state: State, chosen: np.ndarray) -> None:
        part, values, prior = move.part, state.values, move.part.prior
        assert isinstance(prior, Diagonal | Spherical)
        self._part, self._state = part, state
        self._chosen = chosen if prior.by_dimension else 1.0
        self._change = part.from_matrix(state.residual(part) * chosen)
        precision, weights = state.precision(part).diagonal() * chosen, state.relative_beta(part)
        self._prior = Stretch(
            -2 * prior.alpha - len(weights) * chosen.sum(),
            inverse_square=prior.beta * precision.max() + np.sum(weights**2 @ precision) / 2,
        )
        self._shrinks = bool(part.features and chosen.all() and state.owns(part.named("beta_sd")))
        if part.features and self._shrinks:
            own = Stretch(-2 * prior.alpha, inverse_square=prior.beta * precision.max())
            shrinkage = sd_stretch(values[part.named("beta_sd")], *part.features.sd_prior)
            self._prior = own.plus(shrinkage.reciprocal())
        self._lines = [line_of(*use, values, part, self._change) for use in move.uses.items()]

    def expand(self, t: float) -> Expansion:
        """The log density of ``t``."""
        return with_lines(_expansion(self._prior, t), self._lines, t)

    def finish(self, t: float) -> None:
        part, values = self._part, self._state.values
        for line in self._lines:
            line.go_to(np.expm1(t))
        if t != 0:
            values[part.name] = values[part.name] + np.expm1(t) * self._change
            sd = values[part.named("sd")]
            values[part.named("sd")] = sd * np.exp(t * self._chosen).reshape(sd.shape)
            if self._shrinks:
                values[part.named("beta_sd")] = values[part.named("beta_sd")] / np.exp(t)


def _expansion(density: Stretch, t: float) -> Expansion:
    power = density.power + density.jacobian
    rising, falling = density.square * np.exp(2 * t), density.inverse_square * np.exp(-2 * t)
    return Expansion(
        power * t - rising - falling, power - 2 * rising + 2 * falling, 4 * (rising + falling)
    )


@dataclass(frozen=True, eq=False)
class ShrinkageMove:
    """Stretch a group's sd and weights, and with them what they add to the rows."""

    part: Part
    uses: Mapping[Likelihood, list[Term]]
    group: int

    def _information(self, state: State) -> np.ndarray:
        name = f"{self.part.name}/shrinkage_information_{self.group}"
        return state.tuning.get(name, lambda: np.array(0.1))

    def share(self, state: State) -> float:
        """Of the sweeps in which the move is worth its cost."""
        return max(1 / (_FULL_GAIN * float(self._information(state))), _RAREST)

    def update(self, state: State, rng: np.random.Generator) -> None:
        """One Newton proposal. It needs the linear predictors up to date, and leaves them so."""
        part, values, features = self.part, state.values, self.part.features
        assert features is not None
        beta, sd = values[part.named("beta")].copy(), values[part.named("beta_sd")].copy()
        columns = slice(*features.group_edges[self.group : self.group + 2])
        change = features.by_column[:, columns] @ beta[columns]
        lines = [line_of(*use, values, part, change) for use in self.uses.items()]
        prior = sd_stretch(sd[self.group], *features.sd_prior)

        def expand(t: float) -> Expansion:
            return with_lines(_expansion(prior, t), lines, t)

        t = newton_draw(here := expand(0.0), expand, rng)
        for line in lines:
            line.go_to(np.expm1(t))
        state.tuning.track(self._information(state), here.curvature / (2 * part.count * part.width))
        beta[columns] *= np.exp(t)
        sd[self.group] *= np.exp(t)
        state.shifts[part.name] = state.shift(part) + np.expm1(t) * part.as_matrix(change)
        values[part.name] = values[part.name] + np.expm1(t) * change
        values[part.named("beta")], values[part.named("beta_sd")] = beta, sd
