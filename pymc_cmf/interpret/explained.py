"""The variance that each dimension explains in each relation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.interpret.shares import OTHER_TERMS
from pymc_cmf.interpret.tables import summarize, wide_table
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.specification import check_names
from pymc_cmf.posterior.arguments import per_draw_and_cell
from pymc_cmf.posterior.record import FitRecord, check_prob

_STEADY = 0.5  # of a dimension's variance, the part that its mean over draws must keep


def variance_explained(
    record: FitRecord, prob: float, intercepts: bool, offsets: Mapping[str, Any] | None
) -> pd.DataFrame:
    check_prob(prob)
    explained = _explained(record, offsets, intercepts)
    terms = [*record.interpretation.names, *OTHER_TERMS * bool(intercepts), "total"]
    unused = {"other_intercepts"} if all(len(each.blocks) == 2 for each in explained) else set()
    unused |= set() if any(each.covariates for each in explained) else {"slopes"}
    kept = [at for at, term in enumerate(terms) if term not in unused]
    values = summarize(record, (each[:, None, kept] for each in explained.values()), prob)
    terms = [terms[at] for at in kept]
    names, stability = [relation.name for relation in explained], record.interpretation.stability
    shares = np.abs(values[0, :, : len(stability)]) + np.finfo(float).tiny
    values = np.concatenate([values, np.full_like(values[:1], np.nan)])
    values[-1, :, : len(stability)] = stability
    values[-1, :, -1] = shares @ stability / shares.sum(axis=1)
    return wide_table(values.swapaxes(1, 2), pd.Index(terms, name="term"), names, "relation")


def dimensions_in_use(
    record: FitRecord, threshold: float, offsets: Mapping[str, Any] | None
) -> int:
    if not 0 < threshold < 1:
        raise ValueError(f"threshold must lie between 0 and 1, not {threshold!r}.")
    explained, found = _explained(record, offsets), record.interpretation
    used = np.zeros(len(found.names), dtype=bool)
    for relation, terms in explained.items():
        shares, steadiness = terms.mean(axis=0), found.shares[relation].steadiness
        steady = shares[: len(used)] * steadiness
        # Beside strong dimensions and little noise, a tiny share can be most of the error. The
        # best dimension in pure noise takes about this much of it (Marchenko and Pastur).
        chance = np.sqrt(relation.shape).sum() ** 2 / relation.count * (1 - shares[-1])
        used |= (steady >= threshold) | ((steady > chance) & (steadiness > _STEADY))
    return int(used.sum())


def _explained(
    record: FitRecord, offsets: Mapping[str, Any] | None, intercepts: bool = False
) -> dict[RelationModel, np.ndarray]:
    posterior, offsets = record.posterior, {} if offsets is None else offsets
    relations, read = posterior.schema.relations, {}
    needed = [name for name, each in relations.items() if each.has_offset]
    check_names("offsets", offsets, "relation with offsets", needed)
    for name in needed:
        if name not in offsets:
            raise ValueError(
                f"relation {name!r} was fitted with offsets. Pass offsets={{{name!r}: ...}}, "
                "aligned with its cells."
            )
        context, cells = f"relation {name!r}, offsets", relations[name].data.as_query()
        ordered = cells.aligned(context, offsets[name])
        read[name] = per_draw_and_cell(context, ordered, posterior, len(cells.index))
    found = record.interpretation
    return {
        each: found.explained(each, read.get(name), intercepts) for name, each in relations.items()
    }
