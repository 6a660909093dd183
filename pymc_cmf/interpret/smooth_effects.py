"""What a Smooth adds to a relation's linear predictor, at any place."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_cmf.features.smooth import SmoothBasis
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior


def smooth_effect(
    posterior: Posterior,
    relation: RelationModel,
    end: int,
    basis: SmoothBasis,
    levels: Sequence[int],
    places: np.ndarray,
    partner: np.ndarray | None,
) -> np.ndarray:
    """(place, draw), through some of the lattices, less its average over the trained places.

    It is for the ``partner`` at that one position at the other end, or else the average over all.
    Slopes on covariates are left out, so those count as at their means.
    """
    schema, entity = posterior.schema, relation.entities[end]
    relation.require_linear("the effect of a Smooth", end)
    schema.require_data()  # for the trained places
    encoder, features = schema.specification.entities[entity].encoder, schema.features[entity]
    assert encoder is not None and features is not None
    later = encoder.bases[encoder.bases.index(basis) :]
    starts = features.group_edges[len(encoder.group_names) - sum(len(b.groups) for b in later) :]
    columns = np.concatenate([starts[at] + np.arange(basis.groups[at][1]) for at in levels])
    weights = np.zeros((posterior.count, len(columns)))
    for term in relation.terms:
        if end not in term.operands or term.has_covariates:
            continue
        others = term.weights(posterior.draws, relation.unit) * np.ones((1, 1, term.width))
        for other, part in term.operands.items():
            if other != end:
                at = np.arange(part.count) if partner is None else partner
                others = others * part.rows(posterior.lookup(), at).mean(axis=1, keepdims=True)
        own = term.operands[end]
        beta = own.as_matrix(posterior.draws[own.named("beta")][:, columns])
        weights += (beta @ others.swapaxes(1, 2))[..., 0]

    def design(places: np.ndarray) -> sparse.csr_array:
        values = basis.at(places)
        return sparse.hstack([values[at] for at in levels], format="csr")

    return design(places) @ weights.T - weights @ design(basis.places).mean(axis=0)
