"""Axes for the latent space that depend only on what the likelihood can see.

Each draw's factors are centred and whitened, which removes every shift and linear map but a
rotation. Rotations then bring the draws together, and one more makes the relations' signal
covariances as diagonal as they can all be. Choosing that last one from all draws at once keeps
two dimensions of equal strength from swapping and spinning from draw to draw.

A *hub* keeps its whitened scores. A *leaf*, which has one relation only, absorbs the rest and
becomes loadings. Between two hubs a small core matrix is left, which is nearly diagonal.
"""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_cmf.posterior.latent import LatentSpace, spaced_draws
from pymc_cmf.posterior.rotations import joint_axes, nearest_rotation, square_root, whitening
from pymc_cmf.schema.relation_model import RelationModel

_REFERENCE_DRAWS, _REFERENCE_ROUNDS, _POLISH_ROUNDS = 100, 6, 300
_FEW_COLUMNS = 4
_LOGISTIC_VARIANCE = np.pi**2 / 3


class Alignment:
    """Aligned rows are ``(rows - centres[block]) @ map(block)``, draw by draw."""

    def __init__(self, space: LatentSpace) -> None:
        self.space, self.hubs = space, _hubs(space)
        self.centres: dict[str, np.ndarray] = {}
        self._whiten: dict[str, np.ndarray] = {}
        self._restore: dict[str, np.ndarray] = {}  # from whitened rows back to centred ones
        for block in space.blocks:
            self.centres[block], cov = self._moments(block)
            self._whiten[block] = whitening(cov)
            self._restore[block] = self._whiten[block].swapaxes(1, 2) @ cov
        self._units = {each: self._unit(each) for each in space.relations}
        scores = {hub: self._match_draws(hub) for hub in self.hubs}
        for hub, axes in self._choose_axes(scores).items():
            self._rotate(hub, axes)

    def map(self, block: str) -> np.ndarray:
        """(draw, width, dimension)."""
        if block in self.hubs:
            return self._whiten[block]
        relation, end = self._ends(block)[0]
        return self.loading_map(relation, 1 - end)

    def loading_map(self, relation: RelationModel, hub_end: int) -> np.ndarray:
        """From the other end's centred rows to what multiplies the hub's scores in eta."""
        restore = self._restore[relation.blocks[hub_end]]
        return self.space.coefficients(relation)[:, :, None] * restore.swapaxes(1, 2)

    def metric(self, block: str) -> np.ndarray:
        """A map under which aligned rows are as far apart as their predictions are."""
        if block in self.hubs:
            return square_root(np.sum(self._signals(block), axis=0).mean(axis=0))
        return np.eye(self.space.width) / self._units[self._ends(block)[0][0]]

    def strengths(self, relation: RelationModel) -> np.ndarray:
        """Each dimension's rough share of the relation's variance, from the draws alone."""
        end = int(relation.blocks[0] not in self.hubs)
        return np.square(self._core(relation, end)).sum(axis=2).mean(axis=0)

    def reorder(self, order: np.ndarray) -> None:
        for hub in self.hubs:
            self._rotate(hub, np.eye(len(order))[:, order])

    def _moments(self, block: str) -> tuple[np.ndarray, np.ndarray]:
        count, width = self.space.posterior.count, self.space.width
        centres, cov = np.empty((count, width)), np.empty((count, width, width))
        for draw in range(count):
            rows = self.space.trained(block, draw)
            centres[draw] = 0 if self._is_narrow_view(block) else rows.mean(axis=0)
            rows -= centres[draw]
            cov[draw] = rows.T @ rows / len(rows)
        return centres, cov

    def _is_narrow_view(self, block: str) -> bool:
        """Whether it is a few outcomes of entities that other relations describe too.

        Centring their loadings would move the signal, for one column all of it, to an intercept.
        """
        relation, end = self._ends(block)[0]
        few = block not in self.hubs and relation.shape[end] <= _FEW_COLUMNS
        return few and len(self._ends(relation.blocks[1 - end])) > 1

    def _rotate(self, hub: str, rotation: np.ndarray) -> None:
        self._whiten[hub] = self._whiten[hub] @ rotation
        self._restore[hub] = rotation.swapaxes(-1, -2) @ self._restore[hub]

    def _ends(self, block: str) -> list[tuple[RelationModel, int]]:
        return self.space.posterior.schema.ends(block)

    def _raw_core(self, relation: RelationModel, end: int) -> np.ndarray:
        return self.loading_map(relation, end).swapaxes(1, 2) @ self._restore[
            relation.blocks[1 - end]
        ].swapaxes(1, 2)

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

    def _match_draws(self, hub: str) -> np.ndarray:
        """Rotate each draw onto their mean, which is returned. Strong directions count most."""
        space, signal = self.space, np.sum(self._signals(hub), axis=0)
        # The floor gives directions without any signal a definite place too.
        floor = 1e-6 * np.trace(signal, axis1=1, axis2=2)[:, None, None] * np.eye(space.width)
        weighted = self._whiten[hub] @ square_root(signal + floor)

        def scores(draw: int) -> np.ndarray:
            return (space.trained(hub, draw) - self.centres[hub][draw]) @ weighted[draw]

        chosen = spaced_draws(space.posterior, _REFERENCE_DRAWS)
        reference = scores(chosen[-1])
        for _ in range(_REFERENCE_ROUNDS):
            total = np.zeros_like(reference)
            for own in map(scores, chosen):
                total += own @ nearest_rotation(own.T @ reference)
            reference = total / len(chosen)
        crossed = [scores(draw).T @ reference for draw in range(space.posterior.count)]
        self._rotate(hub, nearest_rotation(np.array(crossed)))
        return reference

    def _choose_axes(self, scores: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        roots: dict[str, list[np.ndarray]] = {hub: [] for hub in self.hubs}
        bridges: dict[str, list[tuple[str, np.ndarray]]] = {hub: [] for hub in self.hubs}
        axes: dict[str, np.ndarray] = {}

        def crossing(hub: str) -> list[np.ndarray]:
            known = ((other, core) for other, core in bridges[hub] if other in axes)
            return [axes[hub].T @ core @ axes[other] for other, core in known]

        for hub in self.hubs:
            own = np.array([square_root(each.mean(axis=0)) for each in self._signals(hub)])
            for (relation, end), root in zip(self._ends(hub), own, strict=True):
                other = relation.blocks[1 - end]
                if other != hub and other in self.hubs:
                    bridges[hub].append((other, self._core(relation, end).mean(axis=0)))
                else:
                    roots[hub].append(root)
            axes[hub] = joint_axes(own)
            if cores := crossing(hub):
                overlap = np.square(cores).sum(axis=0)
                axes[hub] = axes[hub][:, linear_sum_assignment(overlap.T, maximize=True)[1]]
        # Hubs that share a relation must also agree on its axes. Each step raises the sum of
        # the squared diagonals.
        for hub in [hub for hub in self.hubs if bridges[hub]] * _POLISH_ROUNDS:
            pulls = [core @ axes[other] for other, core in bridges[hub]]
            pulls += [root @ axes[hub] for root in roots[hub]]
            gradient = sum(pull * (pull * axes[hub]).sum(axis=0) for pull in pulls)
            axes[hub] = nearest_rotation(gradient + 1e-6 * axes[hub])
        unsigned, axes = axes, {}
        for hub in self.hubs:
            axes[hub] = unsigned[hub]
            votes = [core.diagonal() for core in crossing(hub)] or scores[hub] @ axes[hub]
            axes[hub] = axes[hub] * _sign_of_largest(np.array(votes))
        return axes


def _sign_of_largest(table: np.ndarray) -> np.ndarray:
    largest = table[np.abs(table).argmax(axis=0), np.arange(table.shape[1])]
    return np.where(largest < 0, -1.0, 1.0)


def _hubs(space: LatentSpace) -> list[str]:
    """Blocks at several ends, and the rows of a lone relation; each next to an earlier one."""
    pairs = [each.blocks for each in space.relations]
    ends = Counter(block for pair in pairs for block in pair)
    waiting = [block for block, count in ends.most_common() if count > 1]
    waiting += [rows for rows, cols in pairs if ends[rows] == ends[cols] == 1]
    hubs: list[str] = []
    while waiting:
        near = {block for pair in pairs if set(pair) & set(hubs) for block in pair}
        hubs.append(next((block for block in waiting if block in near), waiting[0]))
        waiting.remove(hubs[-1])
    return hubs
