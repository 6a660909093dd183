"""Conform a new table to the trained relation of its name. Fold-in and updates both start here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.amounts import values_at
from pymc_cmf.data.cells import Cells, appended, check_amounts, check_cells
from pymc_cmf.data.clicks import counted
from pymc_cmf.data.coverage import Coverage, as_gaps, unlisted_in
from pymc_cmf.data.labels import locate
from pymc_cmf.data.left_out import LeftOut
from pymc_cmf.data.messages import examples, warn
from pymc_cmf.data.mixed_tables import like_trained
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import cell_covariates
from pymc_cmf.families import Family
from pymc_cmf.families.known import Known
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema

# New values so many sds from the trained ones suggest another unit: a warning, and then an error.
_FAR = {"normal": (10, 500), "censored_normal": (10, 500), "student_t": (50, 500)}
_FAR |= {"lognormal": (6, 60)}
_REFUSED = 2
# A unit that is too large bunches a column's values: at least so many, this far out, this close.
_BUNCH, _OFF_CENTRE, _CLOSE = 5, 0.2, 1e-3
# A newcomer's spread is read from so many cells. A table's values span about so many sds.
_SOME_CELLS, _SPAN = 8, 6.0


@dataclass(frozen=True, eq=False)
class NewCells:
    """Later cells of a trained relation.

    Attributes
    ----------
    trained : RelationData
    listed : Cells
        The cells that the table states, in the trained levels. NaN marks a missing one.
    coverage : Coverage
        What its other cells are: LISTED, MEASURED, ALL_PAIRS or CLICKS.
    amounts : dict of str to Known
        Where the trials, exposure and offsets of its unlisted zeros are looked up.
    family : Family or None
        The trained family, if the table brings values of its options, such as detection limits.
    """

    trained: RelationData
    listed: Cells
    coverage: Coverage
    amounts: dict[str, Known] = field(default_factory=dict)
    family: Family | None = None

    def zeros(self, cells: Cells, blocks: Sequence[Sequence[np.ndarray]]) -> Cells:
        """The zeros of `unlisted_in`, with the new table's amounts, or else the trained ones."""
        trained = self.trained
        zeros = unlisted_in(trained.context, cells, blocks, trained.pair, trained.undirected)
        found = dict(zeros.amounts)
        for source in (self.amounts, trained.amounts):
            for key in found.keys() & source.keys():
                own = trained.look_up(key, source[key], zeros)
                found[key] = np.where(np.isnan(found[key]), own, found[key])
        check_amounts(trained.name, zeros := replace(zeros, amounts=found))
        return zeros


def conform(
    schema: Schema,
    data: RelationData,
    *,
    only: Mapping[str, pd.Index] | None = None,
    offsets_follow: bool = False,
) -> NewCells:
    """Check a new table against its trained relation, whose family and options it takes.

    ``only`` has the labels to keep of some entity types. With ``offsets_follow``, the caller
    may supply the offsets of a table that has none.
    """
    relation = trained_relation(schema, data)
    _check_declaration(relation, data, offsets_follow)
    cells, coverage = _stated_cells(relation.data, data)
    if only:
        ends = zip(data.entities, cells.labels, strict=True)
        cells = cells.keeping([locate(only.get(name, own), own) >= 0 for name, own in ends])
    cells = like_trained(data.only(cells), relation.family).listed
    has_limits = data.family.known() and not data.family.by_column
    family = data.family if type(data.family) is type(relation.family) and has_limits else None
    observed = cells.take(~np.isnan(cells.values))
    if family is None:
        check_cells(data.name, observed, relation.family)
    _check_units(relation, observed)
    return NewCells(relation.data, cells, coverage, data.amounts, family)


def trained_relation(schema: Schema, data: RelationData) -> RelationModel:
    """The relation of the same name, which must have the same ends."""
    relation = schema.relation(data.name)
    shapes = [(*each.entities, each.directed) for each in (data, relation.data)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"{data.context} was trained with (rows, cols, directed) = {shapes[1]}, not "
            f"{shapes[0]}. Declare these cells in the same way."
        )
    return relation


def _check_declaration(relation: RelationModel, data: RelationData, offsets_follow: bool) -> None:
    trained, context = relation.data, data.context
    if data.is_implicit and not trained.is_implicit:
        raise ValueError(f"{context} was not fitted as 'implicit'. Declare these cells as it was.")
    # A family for each column only serves to read the new table.
    named = data.family_given and not data.family.by_column
    if (named and data.family.name != trained.family.name) or data.weight not in (
        1,
        trained.weight,
    ):
        warn(
            f"{context}: new cells take the trained family ({trained.family.name}) and weight "
            f"({trained.weight:g}), not those given here. Leave them out."
        )
    had, has = trained.listed.amount_names, data.listed.amount_names
    for key in sorted(had ^ has):
        if key in has:
            raise ValueError(f"{context} was fitted without {key}=. Leave it out.")
        if key != "offset" or not offsets_follow:
            raise ValueError(f"{context} was fitted with {key}, so give {key}= for the new cells.")
    needed = set(cell_covariates(trained.slopes))
    for name in needed ^ set(cell_covariates(data.slopes)):
        raise ValueError(
            f"{context} was fitted {'with' if name in needed else 'without'} slopes on {name!r}. "
            "Declare the new cells with the same slopes=."
        )


def _stated_cells(trained: RelationData, data: RelationData) -> tuple[Cells, Coverage]:
    """The cells that a table states, and what it means by leaving the others out."""
    cells, coverage, is_long = data.listed, data.coverage, data.source_columns is not None
    cells = cells.take(np.arange(len(cells) - (data.filled or 0)))
    if trained.is_implicit:
        clicks = cells if data.is_implicit else counted(data.context, cells, zeros_fill=not is_long)
        return clicks, Coverage.CLICKS
    if data.filled is not None:  # a tensor with absent="zero", which keeps no record of its gaps
        whole, everything = data.listed, [list(map(np.arange, cells.shape))]
        gaps = unlisted_in(data.context, whole, everything, data.pair, data.undirected)
        return appended(cells, as_gaps(gaps)), Coverage.ALL_PAIRS
    if coverage.all_pairs:
        return cells, coverage if coverage is Coverage.MEASURED else Coverage.ALL_PAIRS
    if trained.coverage.zeros_are_unseen and not data.absent_given:
        if is_long and data.had_blanks:
            raise ValueError(
                f"{data.context} was fitted with absent='zero', and the new table has blanks. Pass "
                "absent='zero' if only those cells are missing, or else absent='missing'."
            )
        if is_long:
            return cells, Coverage.ALL_PAIRS
        lacking = (
            locate(*own) < 0 for own in zip(cells.labels, trained.listed.labels, strict=True)
        )
        if cells.values.all() and all(map(np.any, lacking)):
            warn(
                f"{data.context} was fitted with absent='zero', but the new table holds no zero "
                "and lacks some partners. Their cells count as missing. Pass absent='zero' if "
                "they are zeros, or absent='missing' to confirm."
            )
    return cells, Coverage.LISTED


def _check_units(relation: RelationModel, cells: Cells) -> None:
    """Name a column in which most new values are far from all that training suggests."""
    trained, family = relation.data, relation.family
    if not trained.standardize or trained.coverage.zeros_are_unseen or relation.has_offset:
        return
    distance, end, known = np.zeros(len(cells)), 1, family.known()
    center: Any
    if "unit" in known:  # each entity at one end has a scale of its own
        end = known["unit"].end
        center, unit = (values_at(known[k], cells.labels, cells.codes) for k in ("center", "unit"))
        for member, at in family.members(cells.labels[1], cells.codes[1]):
            distance[at] = _distance(member, cells.values[at], center[at], unit[at])
    else:
        center = relation.center + cells.amounts.get("offset", 0.0)
        distance = _distance(family, cells.values, center, relation.spread)
        if family.name in _FAR and not (family.log_link or family.tables()):
            _refuse_wide_newcomers(relation, cells)
    if len(cells) >= _BUNCH and (distance > _OFF_CENTRE).any():
        by_label = pd.Series(distance).groupby(cells.codes[end]).agg(["nunique", "min", "std"])
        bunched = (by_label["nunique"] >= _BUNCH) & by_label["min"].between(_OFF_CENTRE, 1)
        distance[
            np.isin(cells.codes[end], by_label.index[bunched & (by_label["std"] < _CLOSE)])
        ] += 1
    for limit in (_REFUSED, 1):
        far = distance > limit
        far &= (2 * cells.take(far).counts(end) > cells.counts(end))[cells.codes[end]]
        if far.any():
            first = int(far.argmax())
            message = (
                f"{trained.context}: {far.sum():,} new value(s) lie far outside those of training, "
                f"such as {cells.values[first]:g} at {cells.describe(first)}. Their entities' "
                "predictions would be as extreme. Check the unit, and give NaN for a missing value."
            )
            if limit == _REFUSED:
                raise ValueError(f"{message} If they are right, fit again with them.")
            warn(message)


def _refuse_wide_newcomers(relation: RelationModel, cells: Cells) -> None:
    """Refuse a new entity that spreads far too widely for the noise that it would share."""
    values = cells.values - cells.amounts.get("offset", 0.0)
    if len(cells) < _SOME_CELLS or np.ptp(values) <= (span := _SPAN * relation.spread):
        return
    if not isinstance(relation.data.listed, LeftOut):
        trained = relation.sampled.cells
        span = max(span, np.ptp(trained.values - (0 if trained.offset is None else trained.offset)))
    for end in sorted(set(range(len(cells.codes))) - {each.end for each in relation.dispersions}):
        new = locate(relation.labels[end], cells.labels[end]) < 0
        new &= cells.counts(end) >= _SOME_CELLS
        groups = pd.Series(values).groupby(cells.codes[end])
        widths = groups.quantile(0.75) - groups.quantile(0.25)
        if len(wide := widths.index[(widths > span) & new[widths.index]]):
            by = relation.data.label_columns[end]
            raise ValueError(
                f"{relation.data.context}: the new {by} {examples(cells.labels[end][wide])} seems "
                "to be in another unit: the middle half of its values spans more than all those of "
                "training. It would share their noise, so its intervals would be far too narrow. "
                f"Convert it to their unit, or fit again with sigma={by!r} in the family."
            )


def _distance(family: Family, values: np.ndarray, center: Any, unit: Any) -> np.ndarray:
    """Measure distances from the trained centre, so that 1 is far and 2 is refused."""
    if family.name not in _FAR:
        return np.zeros(len(values))
    latent = np.log(values) if family.name == "lognormal" else values
    sds = np.abs(latent - center) / unit
    return np.interp(sds, (0, *_FAR[family.name]), (0, 1, _REFUSED), right=_REFUSED + 1)
