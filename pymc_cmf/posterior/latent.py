"""A fit's shared and private factors, side by side in one latent space.

The likelihood cannot tell which of the two holds a signal, so interpretation does not ask.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.schema.likelihood import Likelihood
from pymc_cmf.schema.parts import Part


def blocks_of(likelihood: Likelihood) -> tuple[str, str]:
    """The block at each end: an entity type, or the receiver of a directed relation."""
    first, second = likelihood.products[0].parts
    return first.block, second.block


def spaced_draws(posterior: Posterior, most: int) -> np.ndarray:
    """At most so many draws, spread evenly over the chains."""
    return np.linspace(0, posterior.count - 1, min(most, posterior.count)).round().astype(int)


class LatentSpace:
    """The shared dimensions, then each relation's private ones."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, schema = posterior, posterior.schema
        self.likelihoods = list(schema.likelihoods.values())
        self.width = schema.rank
        self._columns: dict[Part, slice] = {}
        for likelihood in self.likelihoods:
            self._columns |= dict.fromkeys(likelihood.products[0].parts, slice(schema.rank))
            for product in likelihood.products[1:]:
                start, self.width = self.width, self.width + product.parts[0].width
                self._columns |= dict.fromkeys(product.parts, slice(start, self.width))
        self.blocks = list(dict.fromkeys(part.block for part in self._columns))

    def join(self, block: str, read: Callable[[Part], np.ndarray]) -> np.ndarray:
        """(..., width), from an array for each part. Other blocks' private dimensions are zero."""
        arrays = [(at, read(part)) for part, at in self._columns.items() if part.block == block]
        joined = np.zeros((*arrays[0][1].shape[:-1], self.width))
        for columns, array in arrays:
            joined[..., columns] = array
        return joined

    def trained(self, block: str, draw: Any) -> np.ndarray:
        """The trained rows (entity, width) in one draw."""
        return self.join(block, lambda part: self.posterior.draws[part.name][draw])

    def coefficients(self, likelihood: Likelihood) -> np.ndarray:
        """(draw, width): what each dimension's product is multiplied by, in units of eta."""
        found = np.zeros((self.posterior.count, self.width))
        for product in likelihood.products:
            scale = self.posterior.draws[product.scale] if product.scale else 1.0
            found[:, self._columns[product.parts[0]]] = likelihood.spread * scale
        return found
