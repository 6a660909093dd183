"""What features do to the quantities that the data identify."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from pymc_cmf.features.encoder import FeatureEncoder
from pymc_cmf.interpret.alignment import Alignment
from pymc_cmf.interpret.shares import effect_weights
from pymc_cmf.terms.parts import Part

_CHUNK = 4_000_000


def effect_names(alignment: Alignment, block: str) -> list[str]:
    """The columns that follow the dimensions in `effect_draws`."""
    ends = alignment.space.posterior.schema.ends(block)
    return [f"{relation.name}_intercept" for relation, _ in ends]


def effect_draws(alignment: Alignment, block: str, encoder: FeatureEncoder) -> Iterator[np.ndarray]:
    """(draw, feature, dimension or intercept), some features at a time."""
    space, posterior = alignment.space, alignment.space.posterior
    mapping, ends = alignment.map(block), posterior.schema.ends(block)
    weights = np.stack([effect_weights(alignment, *end) for end in ends], axis=-1)

    @cache
    def own_beta(part: Part) -> np.ndarray:
        return encoder.own_weights(posterior.draws[part.named("beta")], 1)

    def effects(features: slice) -> np.ndarray:
        def beta(part: Part) -> np.ndarray:
            return own_beta(part)[:, features]

        joined = space.join(block, beta)
        levels = joined @ weights
        for at, (relation, end) in enumerate(ends):
            if end in relation.intercepts:
                levels[..., at] += relation.unit * beta(relation.intercepts[end])
        return np.concatenate([joined @ mapping, levels], axis=-1)

    size = max(_CHUNK // (posterior.count * space.width), 1)
    for code, columns, norm in encoder.table_columns():
        start, stop = columns.start, columns.stop
        pieces = [slice(at, min(at + size, stop)) for at in range(start, stop, size)]
        # Every entity has one level, so what all levels share cannot be told from the mean.
        shared = 0.0
        if code.kind == "category":
            shared = sum(effects(each).sum(axis=1, keepdims=True) for each in pieces) / code.width
        for piece in pieces:
            found = (effects(piece) - shared) / norm
            if code.spread == 0:  # a constant column encodes as zeros: its weight is the prior's
                found[:, : start + code.width - code.has_gaps - piece.start] = np.nan
            yield found
