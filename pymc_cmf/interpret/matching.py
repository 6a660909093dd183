"""Give a fit's dimensions the names and signs of another fit's."""

from __future__ import annotations

import re

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples
from pymc_cmf.interpret.axes.stability import agreement, cosines
from pymc_cmf.posterior.record import FitRecord

_FEWEST_LABELS = 3


def align_to(record: FitRecord, other: FitRecord) -> FitRecord:
    record = record.arranged(None)
    alignment, reference = record.interpretation.alignment, other.interpretation
    ours, theirs, shared = {}, {}, {}
    for entity in (each for each in record.schema.labels if each in other.schema.labels):
        found = locate(other.schema.labels[entity], record.schema.labels[entity])
        if (inside := found >= 0).sum() >= _FEWEST_LABELS:
            shared[entity], ours[entity] = inside, alignment.mean(entity)[inside]
            theirs[entity] = reference.alignment.mean(entity)[found[inside]]
    if not shared:
        raise ValueError(
            f"align_to: the fits share no entity type with {_FEWEST_LABELS} labels in common. This "
            f"one has the types {examples(record.schema.labels, 5)}, and the other "
            f"{examples(other.schema.labels, 5)}. Name the types and their entities alike."
        )
    width, known = alignment.space.width, reference.names
    # Squares favour one close match over two loose ones.
    gains, named = agreement(alignment, ours, theirs).T ** 2, record.schema.dimension_names
    for place, name in enumerate(named):
        gains[:, place] += width * np.array([name == each for each in known])
    targets, places = linear_sum_assignment(gains, True)
    spare = np.setdiff1d(np.arange(width), places)
    last = max([len(known), *(int(name[4:]) for name in known if re.fullmatch(r"dim_\d+", name))])
    names = [known[at] for at in targets] + [f"dim_{last + 1 + at}" for at in range(len(spare))]
    order = np.append(places, spare)
    # Dimensions keep the names that the user gave them.
    names = [named[at] if at < len(named) else name for at, name in zip(order, names, strict=True)]
    signs: dict[str, np.ndarray] = {}
    for hub in alignment.hubs if alignment.signed else ():
        # A hub whose entities all differ follows the loadings that multiply it.
        near = {b for relation, _ in record.schema.ends(hub) for b in relation.blocks}
        voters = [hub] if hub in shared else [b for b in shared if b in near - {*alignment.hubs}]
        votes, present = np.zeros(width), alignment.rearranged(order, signs)
        for block in voters:
            own = present.mean(block)[shared[block], : len(targets)]
            votes[: len(targets)] += cosines(own, theirs[block][:, targets]).diagonal() ** 3
        signs[hub] = np.where(votes < 0, -1.0, 1.0)
    return record.arranged((names, order, signs))
