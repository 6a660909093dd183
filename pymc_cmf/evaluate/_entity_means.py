"""The prediction from each entity's own mean: the model with intercepts and no factors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.relation import as_relation
from pymc_cmf.inference.selection import short_chain
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.predict.requests import Request
from pymc_cmf.priors import FixedNormal

_SETTLING, _DRAWS = 30, 120
_NO_FACTORS = FixedNormal(0.0, 1e-12)


def entity_means(posterior: Posterior, request: Request) -> tuple[Posterior, Request]:
    """That model, fitted to the cells of training and of fold-ins, and the same request of it."""
    relation = request.relation
    data = replace(
        relation.data.only(_known_cells(relation, posterior)),
        family=relation.family,
        weight=1.0,
        intercepts=True,
        standardize=True,
        private=0,
        implicit_features=False,
        slopes=(),
        fibres=(),
    )
    coords = {entity: posterior.labels[entity] for entity in relation.entities}
    schema = Schema(specify([as_relation(data)], 1, prior=_NO_FACTORS, coords=coords))
    # An offset that has draws is from the user's own model, which this one leaves out.
    offset = request.offset if request.offset is None or len(request.offset) == 1 else None
    own = replace(request, relation=schema.relations[data.name], offset=offset, covariates={})
    return short_chain(schema, 0, _SETTLING, _DRAWS), own


def _known_cells(relation: RelationModel, posterior: Posterior) -> Cells:
    cells, labels = relation.data.cells, [posterior.labels[each] for each in relation.entities]
    seen = [
        each
        for each in posterior.seen(relation.name)
        if each.amounts.keys() == cells.amounts.keys()
    ]
    ends = np.hstack([cells.positions_in(labels), *(each.ends for each in seen)])
    values = np.hstack([cells.values, *(each.values for each in seen)])
    amounts = {
        key: np.hstack([own, *(each.amounts[key] for each in seen)])
        for key, own in cells.amounts.items()
    }
    return Cells(tuple(labels), tuple(ends), values, amounts)
