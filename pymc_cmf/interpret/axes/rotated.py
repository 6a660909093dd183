"""Alignment by rotations, for models in which no axis means more than another.

Each draw's factors are centred and whitened, which removes every shift and linear map but a
rotation. Rotations then bring the draws together, and one more makes the relations' signal
covariances as diagonal as they can all be. Choosing that last one from all draws at once keeps
two dimensions of equal strength from swapping and spinning from draw to draw. Between two hubs a
small core matrix is left, which is nearly diagonal.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_cmf.interpret.axes.alignment import REFERENCE_DRAWS, REFERENCE_ROUNDS, Alignment
from pymc_cmf.interpret.axes.latent import spaced_draws
from pymc_cmf.interpret.axes.rotations import joint_axes, nearest_rotation, square_root, whitening

_POLISH_ROUNDS = 300


class RotatedAxes(Alignment):
    def _standardize(self, covariances: dict[str, np.ndarray]) -> None:
        for block, cov in covariances.items():
            self._whiten[block] = whitening(cov)
            self._restore[block] = self._whiten[block].swapaxes(1, 2) @ cov

    def _align(self) -> None:
        for hub in self.hubs:
            self._match_draws(hub)
        for hub, axes in self._choose_axes().items():
            self._rotate(hub, axes)

    def _match_draws(self, hub: str) -> None:
        """Rotate each draw onto their mean. Strong directions count most."""
        space, signal = self.space, np.sum(self._signals(hub), axis=0)
        # The floor gives directions without any signal a definite place too.
        floor = 1e-6 * np.trace(signal, axis1=1, axis2=2)[:, None, None] * np.eye(space.width)
        weighted = self._whiten[hub] @ square_root(signal + floor)

        def scores(draw: int) -> np.ndarray:
            return (space.trained(hub, draw) - self.centres[hub][draw]) @ weighted[draw]

        chosen = spaced_draws(space.posterior, REFERENCE_DRAWS)
        reference = scores(chosen[-1])
        for _ in range(REFERENCE_ROUNDS):
            total = np.zeros_like(reference)
            for own in map(scores, chosen):
                total += own @ nearest_rotation(own.T @ reference)
            reference = total / len(chosen)
        crossed = [scores(draw).T @ reference for draw in range(space.posterior.count)]
        self._rotate(hub, nearest_rotation(np.array(crossed)))

    def _choose_axes(self) -> dict[str, np.ndarray]:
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
        return axes
