"""Which data are linked by observed cells. The orientations of unlinked factors are unrelated."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import pandas as pd

from pymc_cmf.data.labels import any_labels, locate
from pymc_cmf.data.relation_data import RelationData


def require_linked(relations: Sequence[RelationData], described: Collection[str]) -> None:
    """Refuse relations that share an entity type, but no entity with a cell in both.

    The ``described`` types have features, which link their entities.
    """

    def linked(one: RelationData, other: RelationData) -> bool:
        return any(
            entity in described
            or (locate(_observed(one, entity), _observed(other, entity)) >= 0).any()
            for entity in set(one.entities) & set(other.entities)
        )

    apart = list(relations)
    while apart:
        group = [apart.pop(0)]
        for member in group:  # it grows as it is read: a breadth-first search
            group += [other for other in apart if linked(member, other)]
            apart = [other for other in apart if other not in group]
        for one, other in ((one, other) for one in group for other in apart):
            for entity in (each for each in one.entities if each in other.entities):
                raise ValueError(
                    f"No {entity!r} has an observed cell in both {one.context} and "
                    f"{other.context}, so nothing links them. Check their labels and blanks, add "
                    f"features of {entity!r}, or fit each relation by itself."
                )


def _observed(data: RelationData, entity: str) -> pd.Index:
    return any_labels(data.covered(end) for end, own in enumerate(data.entities) if own == entity)
