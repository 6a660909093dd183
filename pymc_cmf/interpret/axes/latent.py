"""A fit's shared and private factors, side by side in one latent space.

The likelihood cannot tell which of the two holds a signal, so interpretation does not ask.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.terms.parts import Part


def spaced_draws(posterior: Posterior, most: int) -> np.ndarray:
    """At most so many draws, spread evenly over the chains."""
    return np.linspace(0, posterior.count - 1, min(most, posterior.count)).round().astype(int)


class LatentSpace:
    """The shared dimensions, then each relation's private ones."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, schema = posterior, posterior.schema
        self.relations = list(schema.relations.values())
        self.width = schema.rank
        self.columns: dict[Part, slice] = {}
        for relation in self.relations:
            self.columns |= dict.fromkeys(
                relation.products[0].operands.values(), slice(schema.rank)
            )
            for product in relation.products[1:]:
                start, self.width = self.width, self.width + product.width
                self.columns |= dict.fromkeys(product.operands.values(), slice(start, self.width))
        self.blocks = list(dict.fromkeys(part.block for part in self.columns))

    def join(self, block: str, read: Callable[[Part], np.ndarray]) -> np.ndarray:
        """(..., width), from an array for each part. Other blocks' private dimensions are zero."""
        arrays = [(at, read(part)) for part, at in self.columns.items() if part.block == block]
        joined = np.zeros((*arrays[0][1].shape[:-1], self.width))
        for columns, array in arrays:
            joined[..., columns] = array
        return joined

    def trained(self, block: str, draw: Any) -> np.ndarray:
        """The trained rows (entity, width) in one draw."""
        draws = self.posterior.draws
        return self.join(
            block, lambda part: part.rows(lambda name, *_: draws[name][draw], slice(None))
        )

    def coefficients(self, relation: RelationModel) -> np.ndarray:
        """(draw, width): what each dimension's product is multiplied by, in units of eta."""
        found = np.zeros((self.posterior.count, self.width))
        for product in relation.products:
            weights = product.weights(self.posterior.draws, relation.unit)
            found[:, None, self.columns[product.operands[0]]] = weights
        return found
