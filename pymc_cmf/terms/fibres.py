"""An intercept for each fibre of a tensor: the cells that share their entities at two ends.

Such cells, as the doses of one drug in one cell line, err together. Without a term for that, the
factors fit each observed fibre's own level, and then predict the missing fibres badly.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_cmf.priors import Prior, Spherical
from pymc_cmf.terms.regression import LevelTerm
from pymc_cmf.terms.term import Lookup, Positions, Term, TermContext, TermSpec, Unknowns

_MOST = 1_000_000  # each draw holds an intercept for every pair


@dataclass(frozen=True, eq=False)
class FibreTerm(LevelTerm):
    """``effects[entity at the end by, entity at the end axis]``."""

    entities: tuple[str, str] = field(kw_only=True)

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.by, self.axis

    def index(self, lookup: Lookup, positions: Positions) -> Any:
        pair = tuple(positions[end] for end in self.ends)
        return (np.minimum(*pair), np.maximum(*pair)) if len(set(self.entities)) == 1 else pair


@dataclass(frozen=True)
class FibreIntercepts(TermSpec):
    """``ends`` are two, of which the second has no more entities than the first."""

    ends: tuple[int, int]
    prior: Prior

    @classmethod
    def settle(cls, context: TermContext) -> list[FibreIntercepts]:
        data, sizes = context.data, [len(context.labels[each]) for each in context.data.entities]
        pairs: Any
        if data.fibres is None and data.intercepts is True:
            pairs = data.decided.fibres
        else:
            pairs = [tuple(map(data.label_columns.index, data.fibres))] if data.fibres else []
        if any(sizes[first] * sizes[second] > _MOST for first, second in pairs):
            raise ValueError(
                f"{data.context}: fibres={data.fibres} would take an intercept for each of over "
                f"{_MOST:,} pairs. Leave fibres= out."
            )
        ordered = ((a, b) if sizes[a] >= sizes[b] else (b, a) for a, b in pairs)
        return [cls(ends, Spherical(1.5, 0.02)) for ends in ordered]

    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        data, (by, axis) = unknowns.data, self.ends
        stem = "_".join([*(data.label_columns[end] for end in sorted(self.ends)), "fibre"])
        dims = (
            unknowns.dim(f"{stem}_{data.label_columns[end]}", unknowns.labels[end])
            for end in self.ends
        )
        effects, entities = (
            unknowns.levels(stem, self.prior, *dims),
            (data.entities[by], data.entities[axis]),
        )
        return [FibreTerm(effects.width, {}, effects=effects, axis=axis, by=by, entities=entities)]
