"""Divide a model's rows, and with them its cells, among shards."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.shards.shard import Piece, Share


def require_shardable(schema: Schema) -> None:
    for relation in schema.relations.values():
        obstacles = {
            "has time, which time=False switches off": relation.serial is not None,
            "has a NonNegative prior at an end": any(t.transformed for t in relation.products),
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
        size, count = sum(part.width for part in self.parts), self.parts[0].count
        cost = np.full(count, size)
        for relation, end in schema.ends(block):
            cost += relation.counts(end)
        self.edges = np.searchsorted(cost.cumsum(), np.linspace(0, cost.sum(), shards + 1), "right")


def share_of(schema: Schema, divisions: dict[str, Division], shard: int, threads: int) -> Share:
    edges = {name: each.edges for name, each in divisions.items()}
    specs = dict(schema.specification.relations)
    for name, relation in schema.relations.items():
        few = relation.sampled.data.cells.take(np.zeros(1, int))
        data = relation.data.only(few)
        specs[name] = replace(specs[name], data=data, probes=relation.probe_ends)
    sizes = {name: relation.size for name, relation in schema.relations.items()}
    return Share(replace(schema.specification, relations=specs), sizes, edges, shard, threads)


@dataclass(frozen=True, eq=False)
class Splitter:
    """Deals a relation's cells out to the shards."""

    labels: Sequence[pd.Index]
    edges: Sequence[np.ndarray]  # of the shards' rows, at each end

    @classmethod
    def of(cls, relation: RelationModel, divisions: Mapping[str, Division]) -> Splitter:
        return cls(relation.labels, [divisions[block].edges for block in relation.blocks])

    def pieces(self, cells: Cells) -> Iterator[Piece]:
        """Each shard's, in turn."""
        cells = cells.among(self.labels)
        for runs in zip(*map(pairwise, self.edges), strict=True):
            ends = zip(cells.codes, runs, strict=True)
            yield [cells.take((start <= end) & (end < stop)) for end, (start, stop) in ends]
