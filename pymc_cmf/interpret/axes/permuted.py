"""Alignment by permutations and signs, for models whose axes have a meaning of their own.

A rotation would change the predictions of a relation with three or more ends, and would fill in
the zeros of sparse loadings. So each dimension is only rescaled, and each draw's dimensions are
matched to those of the draws' mean, by least squares on their rank-one terms.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_cmf.interpret.axes.alignment import REFERENCE_DRAWS, REFERENCE_ROUNDS, Alignment
from pymc_cmf.interpret.axes.latent import LatentSpace, spaced_draws
from pymc_cmf.interpret.axes.rotations import whitening
from pymc_cmf.model.relation_model import RelationModel, sharing_blocks


def has_own_axes(space: LatentSpace) -> bool:
    priors = (part.prior for part in space.posterior.schema.factors.values())
    return any(len(each.blocks) > 2 for each in space.relations) or any(p.has_axes for p in priors)


class PermutedAxes(Alignment):
    def _match(self, overlap: np.ndarray) -> np.ndarray:
        """The reference's dimension for each of a draw's."""
        return linear_sum_assignment(overlap, maximize=True)[1]

    def _standardize(self, covariances: dict[str, np.ndarray]) -> None:
        identity = np.eye(self.space.width)
        for block, cov in covariances.items():
            sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))[:, None]
            self._whiten[block] = identity * np.divide(1, sd, np.zeros_like(sd), where=sd > 1e-150)
            self._restore[block] = identity * sd
        for relation in self.space.relations:
            if len(set(relation.blocks)) == len(relation.blocks) == 2:
                for product in relation.products[1:]:
                    columns = self.space.columns[product.operands[0]]
                    self._use_principal_axes(relation, columns, covariances)

    def _use_principal_axes(
        self, relation: RelationModel, columns: slice, covariances: dict[str, np.ndarray]
    ) -> None:
        """A matrix's private dimensions still rotate freely, so they get those of their product."""
        at = slice(None), columns, columns
        whiten = [whitening(covariances[block][at]) for block in relation.blocks]
        restore = [
            each.swapaxes(1, 2) @ covariances[block][at]
            for each, block in zip(whiten, relation.blocks, strict=True)
        ]
        left, _, right = np.linalg.svd(restore[0] @ restore[1].swapaxes(1, 2))
        for end, axes in enumerate((left, right.swapaxes(1, 2))):
            self._whiten[relation.blocks[end]][at] = whiten[end] @ axes
            self._restore[relation.blocks[end]][at] = axes.swapaxes(1, 2) @ restore[end]

    def _align(self) -> None:
        for relations in sharing_blocks(self.space.relations):
            self._match_draws(relations)

    def _match_draws(self, relations: list[RelationModel]) -> None:
        space, width = self.space, self.space.width
        blocks = list(dict.fromkeys(block for each in relations for block in each.blocks))
        weights = [self._core(each, 0).diagonal(axis1=1, axis2=2) for each in relations]

        def standard(draw: int) -> dict[str, np.ndarray]:
            return {
                block: (space.trained(block, draw) - self.centres[block][draw])
                @ self._whiten[block][draw]
                for block in blocks
            }

        def match(draw: int, own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            """For each block, the signed permutation onto the reference."""
            cosines = {b: own[b].T @ reference[b] / len(own[b]) for b in blocks}
            overlap = sum(
                np.outer(weight[draw], typical) * np.prod([cosines[b] for b in each.blocks], axis=0)
                for each, weight, typical in zip(relations, weights, typicals, strict=True)
            )
            permutation = np.eye(width)[self._match(np.asarray(overlap))]
            flips = {b: (cosines[b] < 0) & self.signed for b in blocks}
            return {b: np.where(flips[b], -permutation, permutation) for b in blocks}

        chosen = spaced_draws(space.posterior, REFERENCE_DRAWS)
        reference, typicals = standard(chosen[-1]), [weight[chosen[-1]] for weight in weights]
        for _ in range(REFERENCE_ROUNDS):
            means = {block: np.zeros_like(each) for block, each in reference.items()}
            summed = np.zeros((len(relations), width))
            for draw in chosen:
                maps = match(draw, own := standard(draw))
                means = {b: means[b] + own[b] @ maps[b] / len(chosen) for b in blocks}
                for total, each, weight in zip(summed, relations, weights, strict=True):
                    total += weight[draw] @ np.prod([maps[b] for b in each.blocks], axis=0)
            reference, typicals = means, list(summed / len(chosen))
        found = [match(draw, standard(draw)) for draw in range(space.posterior.count)]
        for block in blocks:
            self._rotate(block, np.array([each[block] for each in found]))
