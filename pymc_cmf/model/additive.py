"""What non-negative factors change in a relation.

A relation is *additive* if all its ends are non-negative and its family's mean is ``eta`` or
``exp(eta)``. Its mean is then the product of the factors, so it has no intercepts and no centre.
Under a log link, ``eta = log(product) + ...``, so exposure, offsets and slopes multiply that mean.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples, warn
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.stored_cells import StoredCells
from pymc_cmf.families import CensoredNormal, Poisson
from pymc_cmf.priors import NonNegative, Prior
from pymc_cmf.terms.intercepts import Base
from pymc_cmf.terms.products import SharedProduct
from pymc_cmf.terms.transforms import Transform, dimension_names


class _Entity(Protocol):
    @property
    def labels(self) -> pd.Index: ...
    @property
    def prior(self) -> Prior: ...


Entities = Mapping[str, _Entity]


def transforms_of(entities: Entities, rank: int) -> dict[str, Transform]:
    """By entity type, for those whose prior is `NonNegative`."""
    names = dimension_names(each.prior for each in entities.values())
    if len(names) > rank:
        raise ValueError(
            f"The priors name {len(names)} dimensions, {examples(names)}, but the rank is {rank}. "
            f"Give rank={len(names)} or more, and spell each name alike in every prior."
        )
    return {
        name: Transform.of(each.prior, names, each.labels, rank, f"{name}_size")
        for name, each in entities.items()
        if isinstance(each.prior, NonNegative)
    }


def check_frames(entities: Entities, rank: int) -> None:
    """Refuse known values and masks that do not fit the entities."""
    for name, entity in entities.items():
        labels, context = entity.labels, f"prior of {name!r}"
        for key, frame in (
            entity.prior.frames.items() if isinstance(entity.prior, NonNegative) else ()
        ):
            lacking = labels[locate(frame.index, labels) < 0]
            if len(lacking) > (len(labels) - 1) * (key == "expected"):
                turned = (locate(pd.Index(frame.columns), labels.astype(str)) >= 0).any()
                cure = "Transpose it." if turned else "Label its rows as the table does."
                raise ValueError(
                    f"{context}: {key} has no row for {name} {examples(lacking)}. Its rows are "
                    f"{examples(frame.index)}. {cure}"
                )
            if key == "known" and len(extra := frame.index[locate(labels, frame.index) < 0]):
                raise ValueError(
                    f"{context}: known has rows for {examples(extra)}, which no table has. Drop "
                    "them, or add them to the table."
                )
    for name, transform in transforms_of(entities, rank).items():
        if transform.prior.allowed is not None:
            require_a_dimension(name, transform)


def require_a_dimension(entity: str, transform: Transform) -> None:
    if (empty := ~(transform.free + transform.fixed)[:-1].any(axis=1)).any():
        raise ValueError(
            f"prior of {entity!r}: allowed leaves no dimension to {entity} "
            f"{examples(transform.labels[empty])}. Allow each at least one, or raise the rank so "
            "that there is a dimension to learn."
        )


def _is_additive(data: RelationData, entities: Entities) -> bool:
    family = data.family
    plain = family.log_link or family.link == "identity" or isinstance(family, CensoredNormal)
    return plain and all(isinstance(entities[end].prior, NonNegative) for end in data.entities)


def _is_known(prior: Prior) -> bool:
    return isinstance(prior, NonNegative) and prior.known is not None


def before_settling(data: RelationData, entities: Entities, scaled: bool) -> RelationData:
    """The relation without what a sum of parts cannot have."""
    ends = [end for end in data.entities if isinstance(entities[end].prior, NonNegative)]
    additive = _is_additive(data, entities)
    refused = {
        "the implicit family. Use 'poisson' with absent='zero'": data.is_implicit,
        "scales=True, which could be negative. Leave it out": scaled,
        "a relation of a type with itself. Give its two ends different types": data.pair
        and data.entities[data.pair[0]] in ends,
        "private factors, which could be negative. Raise the rank": additive and data.private,
        "intercepts or fibres where all ends have it. Leave them out": additive
        and (isinstance(data.intercepts, tuple) or data.fibres),
        "a table that is read in partitions. Load it whole": isinstance(data.listed, StoredCells),
    }
    for what in (what for what, found in refused.items() if found and ends):
        raise ValueError(
            f"{data.context}: the prior of {ends[0]!r} is NonNegative, which does not combine "
            f"with {what}."
        )
    if not additive:
        free = [end for end in data.entities if end not in ends]
        if data.family.log_link and any(_is_known(entities[end].prior) for end in ends):
            warn(
                f"{data.context}: the prior of {free[0]!r} is not NonNegative, so the known rows "
                "add to the log of the mean, and are not parts that add up. For signatures, give "
                f"{free[0]!r} the prior NonNegative() too."
            )
        return data
    decided = data.decided
    if decided is not None and decided.units_end is not None:  # the sizes take over the units
        decided = replace(decided, units_end=None, noise_end=decided.units_end)
    decided = decided and replace(decided, patchy=False)  # a sum of parts does not extrapolate
    return replace(data, intercepts=False, decided=decided)


def after_settling(spec: Any, entities: Entities, rank: int) -> Any:
    """A `RelationSpec` with the link and scale of a sum of parts. Poisson zeros stay implied."""
    data, logged = spec.data, spec.family.log_link
    if not any(isinstance(entities[end].prior, NonNegative) for end in data.entities):
        return spec
    additive = _is_additive(data, entities)
    if not (additive and type(spec.family) is Poisson and not data.slopes):
        spec = replace(spec, data=data.written_out())
    if not additive:
        return spec
    transforms = [transforms_of(entities, rank)[end] for end in data.entities]
    _require_possible(data, transforms)
    level = 1.0
    if data.standardize:
        expected = np.prod([each.typical for each in transforms], axis=0).sum()
        level = _typical_value(data, logged) / expected
    others = (term for term in spec.terms if not isinstance(term, SharedProduct | Base))
    center, unit = (float(np.log(level)), 1.0) if logged else (0.0, level)
    terms = SharedProduct(None, "log" if logged else "identity"), *others
    return replace(spec, center=center, unit=unit, terms=terms, bend=None)


def _typical_value(data: RelationData, logged: bool) -> float:
    """The mean of a cell whose entities are all of the geometric mean size."""
    cells, values = data.cells, np.abs(data.cells.values)
    if logged and (offset := cells.total_offset) is not None:
        values = values / np.exp(offset)
    count = data.written_out().count
    if not (mean := np.sort(values).sum() / count):
        raise ValueError(f"{data.context} holds only zeros, so it has no parts to find.")
    level = np.log(mean)
    for codes, size in zip(cells.codes, cells.shape, strict=True):
        sums = np.bincount(codes, values, size)
        counts = (
            np.full(size, count / size)
            if data.coverage.all_pairs
            else np.bincount(codes, None, size)
        )
        level += np.log(sums[sums > 0] / counts[sums > 0] / mean).mean()
    return float(np.exp(level.round(10)))  # in any order of the cells


def _require_possible(data: RelationData, transforms: list[Transform]) -> None:
    """Refuse a positive count that known values and masks give a mean of 0."""
    if not data.family.log_link or not any(each.prior.frames for each in transforms):
        return
    usable = [np.packbits((each.free + each.fixed) > 0, axis=1) for each in transforms]
    ends = data.cells.positions_in([each.labels for each in transforms])
    shared = np.bitwise_and.reduce([each[at] for each, at in zip(usable, ends, strict=True)])
    if (impossible := ~shared.any(axis=1) & (data.cells.values > 0)).any():
        raise ValueError(
            f"{data.context}: the value at {data.cells.describe(int(impossible.argmax()))} is "
            "positive, but every dimension that is allowed there is known to be 0. Allow another, "
            "or raise the rank so that there is a dimension to learn."
        )
