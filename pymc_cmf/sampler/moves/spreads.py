"""Stretch a part's rows together with their sd, or with the sd of a group of their weights."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from functools import partial

import numpy as np

from pymc_cmf.kernels.conjugate import Stretch
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.base import LearnedSd, Prior, SharedCovariance
from pymc_cmf.priors.variances import sd_stretch
from pymc_cmf.sampler.likelihood import Likelihood
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.moves.stretching import (
    Path,
    Uses,
    expansion,
    linear_uses,
    lines_of,
    newton_draw,
)
from pymc_cmf.sampler.state import State, feature_effect
from pymc_cmf.sampler.weight_blocks import large_groups
from pymc_cmf.terms.parts import Part

# The move is made in every sweep where its steps have this many times the variance of Gibbs
# steps, and less often where they have less.
_FULL_GAIN, _RAREST = 10.0, 0.01


def spread_stretches(schema: Schema, likelihoods: Mapping[str, Likelihood]) -> Iterator[Move]:
    """One for the sd of each part, and for that of each large group of its weights."""
    for part in schema.parts:
        if uses := linear_uses(part, likelihoods):
            yield SpreadStretch(part, uses)
            for group in large_groups(part.features) if part.features else ():
                yield ShrinkageStretch(part, uses, group)


class _TunedStretch(Move):
    """Tuning makes it rare where the data say so much that Gibbs steps do as well."""

    reads_eta = True

    def __init__(
        self, part: Part, uses: Uses, key: str, needs: type[Prior], changes: Collection[str]
    ) -> None:
        super().__init__(key, {part: needs}, changes)
        self.part, self._uses, self._key = part, uses, key

    def _information(self, state: State) -> np.ndarray:
        """The average curvature of a stretch, over that which the rows give their sd."""
        return state.tuning.get(self._key, lambda: np.array(0.1))

    def share(self, state: State) -> float:
        return self.rate * max(1 / (_FULL_GAIN * float(self._information(state))), _RAREST)

    def _draw(self, state: State, path: Path, width: float) -> float:
        path.finish(t := newton_draw(here := path.expand(0.0), path.expand, state.rng))
        state.tuning.track(self._information(state), here.curvature / (2 * self.part.count * width))
        return float(t != 0)


class SpreadStretch(_TunedStretch):
    """Stretches one sd, and each row's distance from its prior mean in the dimensions that have it.

    Feature weights stay as they are. If all dimensions are stretched, the weights' relative sds
    shrink, so that their prior stays too.
    """

    kind = "spread_stretch"

    def __init__(self, part: Part, uses: Uses) -> None:
        key = f"{part.name}/spread_information"
        super().__init__(part, uses, key, LearnedSd, [part.name, part.named("sd")])

    def update(self, state: State) -> float:
        count = state.values[self.part.named("sd")].size
        path = self.path(state, int(state.rng.integers(count)) if count > 1 else 0)
        return self._draw(state, path, self.part.width / count)

    def path(self, state: State, which: int) -> Path:
        """``which`` counts among the part's sds."""
        part, values, prior = self.part, state.values, self.part.prior
        assert isinstance(prior, LearnedSd)
        sd, shrinkage = values[part.named("sd")], part.named("beta_sd")
        chosen = np.arange(part.width) == which if sd.size > 1 else np.ones(part.width, bool)
        change, precision = part.from_matrix(state.residual(part) * chosen), sd.flat[which] ** -2
        density = Stretch(-2 * prior.alpha, inverse_square=prior.beta * precision)
        shrinks = sd.size == 1 and state.owns(shrinkage)
        if part.features and shrinks:
            density = density.plus(
                sd_stretch(values[shrinkage], *part.features.sd_prior).reciprocal()
            )
        elif part.features:
            weights = state.relative_beta(part)[:, chosen]
            squares = precision * np.vdot(weights, weights)
            density = density.plus(Stretch(-weights.size, inverse_square=squares / 2))

        def apply(t: float) -> None:
            values[part.name] = values[part.name] + np.expm1(t) * change
            values[part.named("sd")] = stretched = np.array(sd)
            stretched.flat[which] *= np.exp(t)
            if part.features and shrinks:
                values[shrinkage] = values[shrinkage] / np.exp(t)

        return Path(partial(expansion, density), lines_of(self._uses, values, part, change), apply)


class ShrinkageStretch(_TunedStretch):
    """Stretches a group's sd and weights, and with them what they add to the rows."""

    kind = "shrinkage_stretch"

    def __init__(self, part: Part, uses: Uses, group: int) -> None:
        key = f"{part.name}/shrinkage_information_{group}"
        changes = [*part.vector_names, part.named("beta_sd")]
        super().__init__(part, uses, key, SharedCovariance, changes)
        self._group = group

    def update(self, state: State) -> float:
        part, values, features, group = self.part, state.values, self.part.features, self._group
        assert features is not None
        beta, sd = (
            part.as_matrix(values[part.named("beta")]).copy(),
            values[part.named("beta_sd")].copy(),
        )
        columns = slice(*features.group_edges[group : group + 2])
        change = state.explained(part)
        if len(sd) > 1:
            change = feature_effect(features, beta[columns], columns.start)

        def apply(t: float) -> None:
            beta[columns] *= np.exp(t)
            sd[group] *= np.exp(t)
            state.set_weights(part, beta, state.explained(part) + np.expm1(t) * change)
            values[part.name] = values[part.name] + np.expm1(t) * part.from_matrix(change)
            values[part.named("beta_sd")] = sd

        prior = partial(expansion, sd_stretch(sd[group], *features.sd_prior_of(group)))
        lines = lines_of(self._uses, values, part, part.from_matrix(change))
        return self._draw(state, Path(prior, lines, apply), part.width)
