"""Divide a model's rows, and with them its cells, among shards."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.schema.relation_model import RelationModel
from pymc_cmf.schema.schema import Schema
from pymc_cmf.sweep.shard import Share


def require_shardable(schema: Schema) -> None:
    for relation in schema.relations.values():
        obstacles = {
            "is a tensor": len(relation.entities) > 2,
            "is undirected, so its rows must be updated in turn": relation.undirected,
            "is implicit, or has absent zeros that are not stored": relation.zeros is not None,
            "has slopes on its cells' covariates or on many levels": bool(relation.cell_terms),
        }
        for obstacle in (key for key, present in obstacles.items() if present):
            raise ValueError(
                f"{relation.data.context} {obstacle}, and cannot be sharded. Leave shards= out, "
                "and use threads= instead."
            )


class Division:
    """One block's rows in runs of about equal cost, one run for each shard."""

    def __init__(self, schema: Schema, block: str, shards: int) -> None:
        self.parts = [part for part in schema.blocks[block] if part.in_rows]
        self.size, count = sum(part.width for part in self.parts), self.parts[0].count
        cost = np.full(count, self.size)
        for relation, end in schema.ends(block):
            cost += np.bincount(relation.cells.ends[end], minlength=count)
        self.edges = np.searchsorted(cost.cumsum(), np.linspace(0, cost.sum(), shards + 1), "right")


def share_of(schema: Schema, divisions: dict[str, Division], shard: int, threads: int) -> Share:
    rows = {name: slice(*each.edges[shard : shard + 2]) for name, each in divisions.items()}

    def cells_at(relation: RelationModel, end: int) -> Cells:
        run, positions = rows[relation.blocks[end]], relation.cells.ends[end]
        own = relation.cells.order[(run.start <= positions) & (positions < run.stop)]
        return relation.data.cells.take(own)

    specs, second = dict(schema.specification.relations), {}
    for name, relation in schema.relations.items():
        data = replace(relation.data, listed=cells_at(relation, 0), absent="missing", amounts={})
        specs[name], second[name] = replace(specs[name], data=data), cells_at(relation, 1)
    return Share(replace(schema.specification, relations=specs), second, rows, threads)
