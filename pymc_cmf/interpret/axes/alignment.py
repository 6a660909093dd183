"""Axes for the latent space that are the same in every draw.

A block that has one relation only, and is the last such end of it, is a *leaf*. Every other block
is a *hub*. Hubs get standardised scores, and a leaf takes the scale, so its rows are loadings.
The subclasses say how the draws are brought together.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from copy import copy

import numpy as np

from pymc_cmf.interpret.axes.latent import LatentSpace
from pymc_cmf.interpret.axes.rotations import square_root
from pymc_cmf.model.relation_model import RelationModel

REFERENCE_DRAWS, REFERENCE_ROUNDS = 100, 6
_FEW_COLUMNS = 4
_LOGISTIC_VARIANCE = np.pi**2 / 3


class Alignment(ABC):
    """Aligned rows are ``(rows - centres[block]) @ map(block)``, draw by draw."""

    signed = True  # whether a dimension's sign is arbitrary

    def __init__(self, space: LatentSpace) -> None:
        self.space, self.hubs = space, _hubs(space)
        self.centres: dict[str, np.ndarray] = {}
        self._whiten: dict[str, np.ndarray] = {}
        self._restore: dict[str, np.ndarray] = {}  # from whitened rows back to centred ones
        covariances = {}
        for block in space.blocks:
            self.centres[block], covariances[block] = self._moments(block)
        self._standardize(covariances)
        self._units = {each: self._unit(each) for each in space.relations}
        self._align()
        self._choose_signs()

    @abstractmethod
    def _standardize(self, covariances: dict[str, np.ndarray]) -> None:
        """Fill in ``_whiten`` and ``_restore``, from each block's (draw, width, width)."""

    @abstractmethod
    def _align(self) -> None:
        """Bring the draws together, with `_rotate`."""

    def map(self, block: str) -> np.ndarray:
        """(draw, width, dimension)."""
        return self._whiten[block] if block in self.hubs else self.loadings(*self._ends(block)[0])

    def loadings(self, relation: RelationModel, end: int) -> np.ndarray:
        """From an end's centred rows to what multiplies the other ends' scores in eta.

        With three or more ends, the maps are one permutation, so they multiply entry by entry.
        """
        found = self.space.coefficients(relation)[:, :, None]
        for other, block in enumerate(relation.blocks):
            found = found if other == end else found * self._restore[block].swapaxes(1, 2)
        return found

    def mean(self, block: str) -> np.ndarray:
        """(entity, dimension): the aligned trained rows, averaged over the draws."""
        mapping, centres, total = self.map(block), self.centres[block], np.zeros(())
        for draw in range(len(mapping)):
            total = total + (self.space.trained(block, draw) - centres[draw]) @ mapping[draw]
        return total / len(mapping)

    def metric(self, block: str) -> np.ndarray:
        """A map under which aligned rows are as far apart as their predictions are."""
        if block in self.hubs:
            return square_root(np.sum(self._signals(block), axis=0).mean(axis=0))
        return np.eye(self.space.width) / self._units[self._ends(block)[0][0]]

    def strengths(self, relation: RelationModel) -> np.ndarray:
        """Each dimension's rough share of the relation's variance, from the draws alone."""
        end = int(relation.blocks[0] not in self.hubs)
        return np.square(self._core(relation, end)).sum(axis=2).mean(axis=0)

    def rearranged(self, order: np.ndarray, signs: Mapping[str, np.ndarray]) -> Alignment:
        """A copy with the dimensions in this order, and then with some hubs' signs changed."""
        found = copy(self)
        found._whiten, found._restore = dict(self._whiten), dict(self._restore)
        for block in self.space.blocks:
            found._rotate(block, np.eye(len(order))[:, order] * signs.get(block, 1.0))
        return found

    def _choose_signs(self) -> None:
        """A hub's largest mean score is positive, unless a relation ties it to earlier hubs."""
        for number, hub in enumerate(self.hubs):
            votes = [
                self._core(relation, end).mean(axis=0).diagonal()
                for relation, end in self._ends(hub)
                if set(relation.blocks[:end] + relation.blocks[end + 1 :]) <= {*self.hubs[:number]}
            ]
            table = np.array(votes) if votes else self.mean(hub)
            largest = table[np.abs(table).argmax(axis=0), np.arange(table.shape[1])]
            self._rotate(hub, np.diag(np.where(largest < 0, -1.0, 1.0)))

    def _moments(self, block: str) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's centre (draw, width) and covariance (draw, width, width) of the rows."""
        count, width = self.space.posterior.count, self.space.width
        centres, cov = np.empty((count, width)), np.empty((count, width, width))
        centred = self._is_centred(block)
        for draw in range(count):
            rows = self.space.trained(block, draw)
            centres[draw] = rows.mean(axis=0) if centred else 0
            rows -= centres[draw]
            cov[draw] = rows.T @ rows / len(rows)
        return centres, cov

    def _is_centred(self, block: str) -> bool:
        """Whether to centre its rows. That would change a tensor's fit, and fill in sparse rows."""
        in_tensor = any(len(relation.blocks) > 2 for relation, _ in self._ends(block))
        sparse = self.space.posterior.schema.blocks[block][0].prior.sparse
        return not (in_tensor or sparse or self._is_narrow_view(block))

    def _is_narrow_view(self, block: str) -> bool:
        """Whether the block is a few columns, in a table whose rows other relations describe too.

        Centring so few loadings would move much of their signal to an intercept.
        """
        relation, end = self._ends(block)[0]
        few = block not in self.hubs and relation.shape[end] <= _FEW_COLUMNS
        return few and len(self._ends(relation.blocks[1 - end])) > 1

    def _rotate(self, block: str, rotation: np.ndarray) -> None:
        self._whiten[block] = self._whiten[block] @ rotation
        self._restore[block] = rotation.swapaxes(-1, -2) @ self._restore[block]

    def _ends(self, block: str) -> list[tuple[RelationModel, int]]:
        return self.space.posterior.schema.ends(block)

    def _raw_core(self, relation: RelationModel, end: int) -> np.ndarray:
        other = int(end == 0)
        restore = self._restore[relation.blocks[other]]
        return self.loadings(relation, other).swapaxes(1, 2) @ restore.swapaxes(1, 2)

    def _unit(self, relation: RelationModel) -> float:
        """Roughly the sd of signal plus noise, so that no relation counts for its units."""
        draws, noise = self.space.posterior.draws, _LOGISTIC_VARIANCE
        if relation.named("sigma") in draws:
            noise = np.square(draws[relation.named("sigma")]).mean()
        elif isinstance(sigma := getattr(relation.family, "sigma", None), int | float):
            noise = sigma**2
        signal = np.square(self._raw_core(relation, 0)).sum(axis=(1, 2)).mean()
        return float(np.sqrt(signal + noise))

    def _core(self, relation: RelationModel, end: int) -> np.ndarray:
        """(draw, this end, other end): the matrix between the two ends' whitened rows."""
        return self._raw_core(relation, end) / self._units[relation]

    def _signals(self, hub: str) -> list[np.ndarray]:
        cores = (self._core(*end) for end in self._ends(hub))
        return [core @ core.swapaxes(1, 2) for core in cores]


def _hubs(space: LatentSpace) -> list[str]:
    """The blocks that get standardised scores, ordered so that each neighbours an earlier one."""
    groups = [each.blocks for each in space.relations]
    ends = Counter(block for group in groups for block in group)
    waiting = [block for block, count in ends.most_common() if count > 1]
    for group in groups:
        waiting += [block for block in group if ends[block] == 1][:-1]
    hubs: list[str] = []
    while waiting:
        near = {block for group in groups if set(group) & set(hubs) for block in group}
        hubs.append(next((block for block in waiting if block in near), waiting[0]))
        waiting.remove(hubs[-1])
    return hubs
