"""How features shift an entity's aligned factors, and its level in each relation."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from pymc_cmf.features.encoder import FeatureEncoder
from pymc_cmf.interpret.axes.additive import PartAxes
from pymc_cmf.interpret.axes.alignment import Alignment
from pymc_cmf.interpret.factors import block_of
from pymc_cmf.interpret.responses import used_features
from pymc_cmf.interpret.shares import effect_weights
from pymc_cmf.interpret.tables import summarize, wide_table
from pymc_cmf.posterior.record import FitRecord, check_prob
from pymc_cmf.terms.parts import Part

_CHUNK = 4_000_000


def feature_effects(
    record: FitRecord, entity: str, prob: float, receiving: str | None
) -> pd.DataFrame:
    check_prob(prob)
    block = block_of(record, entity, receiving)
    encoder = record.schema.specification.entities[entity].encoder
    if encoder is None:
        raise ValueError(f"{entity!r} was fitted without features. Fit again with features=.")
    if encoder.table_width == 0:
        raise ValueError(
            f"{entity!r} has no table of features, and single basis functions have no meaning. "
            "Draw a Smooth with plots.smooth."
        )
    found = record.interpretation
    values = summarize(record, _draws(found.alignment, block, encoder), prob)
    terms = [*found.names, *(each.named("intercept") for each, _ in record.schema.ends(block))]
    return wide_table(
        values, pd.Index(encoder.names[: encoder.table_width], name="feature"), terms, "term"
    )


def _draws(alignment: Alignment, block: str, encoder: FeatureEncoder) -> Iterator[np.ndarray]:
    """(draw, feature, dimension or intercept), some features at a time."""
    space, posterior = alignment.space, alignment.space.posterior
    mapping, ends = alignment.map(block), posterior.schema.ends(block)
    weights = np.stack([effect_weights(alignment, *end) for end in ends], axis=-1)
    sizes = [part for part in posterior.schema.blocks[block] if part.name == f"{block}_size"]
    if isinstance(alignment, PartAxes) and sizes:  # its features act before the transform
        mapping = alignment.permutation(block)

    @cache
    def own_beta(part: Part) -> np.ndarray:
        return encoder.own_weights(posterior.draws[part.named("beta")], 1)

    def effects(features: slice | np.ndarray) -> np.ndarray:
        def beta(part: Part) -> np.ndarray:
            return own_beta(part)[:, features]

        joined = space.join(block, beta)
        levels = joined @ weights
        if sizes:
            levels = np.broadcast_to(beta(sizes[0])[..., None], levels.shape).copy()
        for at, (relation, end) in enumerate(ends):
            if end in relation.intercepts:
                levels[..., at] += relation.unit * beta(relation.intercepts[end])
        return np.concatenate([joined @ mapping, levels], axis=-1)

    used = used_features(posterior.schema, encoder.entity)
    size = max(_CHUNK // (posterior.count * space.width), 1)
    for code, columns, norm in encoder.table_columns():
        start, stop = columns.start, columns.stop
        pieces = [slice(at, min(at + size, stop)) for at in range(start, stop, size)]
        # Every entity has one level, so what all levels share cannot be told from the mean.
        shared = 0.0
        if code.kind == "category" and (count := used[columns].sum()):
            some = (np.r_[each][used[each]] for each in pieces)
            shared = sum(effects(each).sum(axis=1, keepdims=True) for each in some) / count
        for piece in pieces:
            found = (effects(piece) - shared) / norm
            if code.spread == 0:  # a constant column encodes as zeros: its weight is the prior's
                found[:, : start + code.width - code.has_gaps - piece.start] = np.nan
            yield found
