"""Alignment where factors are non-negative: by permutation alone, with named dimensions in place.

In a relation that is a sum of parts, one end has the *scores*, in the units of the data. The others
have *loadings*, which sum to 1 in each dimension.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_cmf.interpret.axes.permuted import PermutedAxes
from pymc_cmf.model.relation_model import RelationModel

_MOST_SAMPLES = 3000


class PartAxes(PermutedAxes):
    signed = False

    def _align(self) -> None:
        if len(self.space.posterior.schema.dimension_names) < self.space.width - 1:
            super()._align()  # with fewer than two learned dimensions, none can swap

    def _match(self, overlap: np.ndarray) -> np.ndarray:
        named = len(self.space.posterior.schema.dimension_names)
        rest = linear_sum_assignment(overlap[named:, named:], maximize=True)[1]
        return np.append(np.arange(named), named + rest)

    def _choose_signs(self) -> None:
        """Non-negative factors have fixed them."""

    def _is_centred(self, block: str) -> bool:
        return block not in self.space.posterior.schema.transforms and super()._is_centred(block)

    def score_end(self, relation: RelationModel) -> int:
        """The end that has no known loadings or gene sets, and among those the first hub."""
        transforms, order = self.space.posterior.schema.transforms, [*self.hubs, *relation.blocks]

        def preference(end: int) -> tuple[bool, int]:
            frames = transforms[relation.blocks[end]].prior.frames
            return "known" in frames or "expected" in frames, order.index(relation.blocks[end])

        return min(range(len(relation.blocks)), key=preference)

    @cached_property
    def _sums(self) -> dict[str, np.ndarray]:
        """(draw, width): the column totals of each non-negative block."""
        draws = range(self.space.posterior.count)
        return {
            block: np.array([self.space.trained(block, draw).sum(axis=0) for draw in draws])
            for block in self.space.posterior.schema.transforms
        }

    def permutation(self, block: str) -> np.ndarray:
        """(draw, width, dimension)."""
        return (self._restore[block].swapaxes(1, 2) != 0) * 1.0

    def score_map(self, relation: RelationModel) -> np.ndarray:
        """(draw, width, dimension): from the rows at `score_end` to their totals in a relation."""
        own = relation.blocks[self.score_end(relation)]
        others = np.prod([self._sums[block] for block in relation.blocks if block != own], axis=0)
        return self.permutation(own) * (relation.unit * np.exp(relation.center) * others)[..., None]

    def map(self, block: str) -> np.ndarray:
        if not (additive := [(each, end) for each, end in self._ends(block) if each.is_additive]):
            return super().map(block)
        for relation in (each for each, end in additive if end == self.score_end(each)):
            return self.score_map(relation)
        return self.permutation(block) / np.maximum(self._sums[block], 1e-300)[..., None]

    def metric(self, block: str) -> np.ndarray:
        additive = any(each.is_additive for each, _ in self._ends(block))
        return np.eye(self.space.width) if additive else super().metric(block)

    def shares(self, relation: RelationModel, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each part's mean share of a sample (draw, dimension), and how much of that is certain.

        A spare part takes a little from other samples in each draw, so its lower limits are near 0.
        """
        block, mapping = relation.blocks[self.score_end(relation)], self.score_map(relation)
        step = -(-relation.shape[self.score_end(relation)] // _MOST_SAMPLES)
        scores = np.array([self.space.trained(block, at)[::step] @ mapping[at] for at in draws])
        shares = scores / scores.sum(axis=2, keepdims=True)
        certain = np.quantile(shares, 0.05, axis=0).mean(axis=0)
        return shares.mean(axis=1), certain / np.maximum(shares.mean(axis=(0, 1)), 1e-300)
