"""A random starting point for a chain."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from scipy import sparse

from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.frame import cell_scores, whitened
from pymc_cmf.sampler.non_negative.start import start_parts
from pymc_cmf.terms.parts import Values

# The variance of a factor's entries, times the square root of the rank; and of an intercept.
START_VARIANCE = 0.5
# Paths that start large take what the factors should carry, and are slow to give it back.
START_SERIAL_SD = 0.002
_POWER_STEPS = 10


def randomize_start(
    schema: Schema, values: Values, free: Collection[str], rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], bool]:
    """Scatter the factors that are still at their defaults. Also say whether all of them were.

    Their variances start wide: a dimension that is not needed shrinks within a few sweeps, but one
    that has collapsed takes hundreds to grow back.
    """

    def at_default(name: str) -> bool:
        default = schema.variables.free[name].start
        return name in free and np.allclose(values[name], default, rtol=1e-6, atol=0)

    products = (term for each in schema.relations.values() for term in each.products)
    factors = {part for term in products for part in term.operands.values()}
    started, untouched = dict(values), True
    for part in (part for part in schema.parts if part.name in free):
        if not at_default(part.name):
            untouched = False
            continue
        variance = START_VARIANCE / np.sqrt(part.width)
        if part in factors:
            noise = rng.normal(0, np.sqrt(variance) / 2, (part.count, part.width))
            started[part.name] = values[part.name] + noise
        if part.cov_name and at_default(part.cov_name):
            wide = part.by_name(part.prior.hyperparameters(variance))[part.cov_name].start
            wide = wide if part in factors else np.maximum(wide, values[part.cov_name])
            started[part.cov_name] = np.full_like(values[part.cov_name], wide)
        # A curve that starts flat stays so, since the times' memory takes over its work.
        if part.features and part.entity in schema.timelines and at_default(part.named("beta_sd")):
            started[part.named("beta_sd")] = np.ones_like(values[part.named("beta_sd")])
    for term in schema.serial.values():
        if untouched and at_default(term.sd) and at_default(term.typical_sd):
            for name in (term.sd, term.typical_sd):
                started[name] = np.full_like(values[name], START_SERIAL_SD)
    for relation in schema.relations.values() if untouched and not schema.transforms else ():
        scale = relation.products[0].coefficient
        if relation.undirected and len(relation.shape) == 2 and scale and at_default(scale.name):
            started[scale.name] = _eigenvalue_signs(relation, schema.rank, rng)
    if untouched and schema.transforms:
        started |= {key: x for key, x in start_parts(schema, rng).items() if at_default(key)}
    return started, untouched


def _eigenvalue_signs(relation: RelationModel, rank: int, rng: np.random.Generator) -> np.ndarray:
    """(rank,): those of a network's largest, since a scale is very slow to change its sign."""
    ends, scores = cell_scores(relation, (0, 1))
    graph = sparse.csr_array((scores, tuple(ends)), shape=relation.shape)
    graph, vectors = graph + graph.T, rng.standard_normal((relation.shape[0], rank))
    for _ in range(_POWER_STEPS):
        vectors = whitened(graph @ vectors)
    return np.where(np.linalg.eigvalsh(vectors.T @ (graph @ vectors))[::-1] < 0, -1.0, 1.0)
