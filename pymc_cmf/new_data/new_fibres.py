"""The fibres of folded-in entities, whose intercepts are drawn as more columns of their rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_cmf.model.indexed_cells import Partners
from pymc_cmf.sampler.layout import Incidence
from pymc_cmf.terms.covariates import Levels
from pymc_cmf.terms.fibres import FibreTerm
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.regression import Covariates
from pymc_cmf.terms.term import Term

_MOST_FIBRES = 1000  # of one newcomer: its cost is their cube


def with_new_fibres(
    incidences: Sequence[Incidence], count: int
) -> tuple[tuple[Incidence, ...], dict[Part, np.ndarray]]:
    """Add a term for new fibres. Also return its part, with their partners (newcomer, column)."""
    found, partners = list(incidences), {}
    for term in dict.fromkeys(term for each in incidences for term in each.relation.fibres):
        own = {
            at: each
            for at, each in enumerate(found)
            if term in each.relation.fibres and each.end in term.ends
        }
        pairs = {at: _pairs(term, each) for at, each in own.items()}
        if not any(map(len, pairs.values())):
            continue
        distinct = pd.MultiIndex.from_arrays(np.unique(np.vstack(list(pairs.values())), axis=0).T)
        rows = distinct.get_level_values(0).to_numpy()
        columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
        first, width = next(iter(own.values())), int(columns.max()) + 1
        if width > _MOST_FIBRES:
            raise ValueError(
                f"{first.relation.data.context}: a new entity has {width:,} fibres, and fold-in "
                f"takes at most {_MOST_FIBRES:,}. Use update(), or fit with fibres=False."
            )
        name, entity = term.effects.name, first.relation.entities[first.end]
        part = replace(
            term.effects,
            entity=entity,
            block=first.relation.blocks[first.end],
            count=count,
            width=width,
        )
        partners[part] = np.full((count, width), -1)
        partners[part][rows, columns] = distinct.get_level_values(1)
        one_hot = Covariates(name, None, Levels(entity, name, pd.RangeIndex(width)), None, None)
        for at, each in own.items():
            codes = columns[distinct.get_indexer(pd.MultiIndex.from_arrays(pairs[at].T))]
            cells = replace(each.cells, covariates={**each.cells.covariates, name: codes})
            found[at] = replace(
                each,
                cells=cells,
                partners=Partners.one_for_each(cells.axes, each.end),
                joint_terms=(
                    *each.joint_terms,
                    Term(width, {each.end: part, name: one_hot}),
                ),
            )
    return tuple(found), partners


def _pairs(term: FibreTerm, incidence: Incidence) -> np.ndarray:
    """(cell, 2): the newcomer, and the entity at the fibre's other end."""
    ends = incidence.cells.ends
    return np.column_stack([ends[incidence.end], ends[sum(term.ends) - incidence.end]])
