"""A relation inside a model: its cells by position, its terms and its family."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.amounts import known_at
from pymc_cmf.data.cells import Cells, cell_keys
from pymc_cmf.data.labels import locate
from pymc_cmf.data.left_out import LeftOutCells
from pymc_cmf.data.stored_cells import SAMPLE, StoredCells, sample_of
from pymc_cmf.families import Custom
from pymc_cmf.kernels.cell_function import CellFunction
from pymc_cmf.model.family_table import Slots, cell_function_of, density_of, table_width
from pymc_cmf.model.implied_zeros import ImpliedZeros
from pymc_cmf.model.indexed_cells import IndexedCells, Partners, spread_over
from pymc_cmf.model.specification import RelationSpec
from pymc_cmf.terms.fibres import FibreTerm
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.products import SharedProduct
from pymc_cmf.terms.regression import covariates_in
from pymc_cmf.terms.serial import SerialTerm
from pymc_cmf.terms.term import Lookup, Positions, Side, Term, rows_in, sum_of


class RelationModel:
    """``value ~ family(eta)``, where ``eta = center + unit * sum(terms) + offset``."""

    def __init__(
        self,
        spec: RelationSpec,
        labels: tuple[pd.Index, ...],
        factors: Sequence[Part],
        terms: Sequence[Term],
    ) -> None:
        self.data = data = spec.data
        self.name, self.weight, self.entities = data.name, data.weight, data.entities
        self.family, self.dispersions = spec.family, spec.dispersions
        self.center, self.unit, self.has_offset = spec.center, spec.unit, spec.has_offset
        self.spread = spec.spread or spec.unit
        self.labels, self.all_terms, self.undirected = labels, tuple(terms), data.undirected
        self.terms = tuple(term for term in terms if not term.is_by_cell)
        self.cell_terms = tuple(term for term in terms if term.is_by_cell)
        self.covariates = covariates_in(terms)
        self.fibres = [term for term in terms if isinstance(term, FibreTerm)]
        self.serial = next((term for term in terms if isinstance(term, SerialTerm)), None)
        self.blocks = tuple(factor.block for factor in factors)
        self.shape = tuple(map(len, labels))
        self.is_normal = self.family.conjugate
        self.products = [term for term in terms if term.is_product]
        # Whether its mean is a sum of non-negative parts.
        self.is_additive = any(isinstance(t, SharedProduct) and t.link for t in spec.terms)
        intercepts = (term.operands for term in terms if term.is_intercept)
        self.intercepts = {end: part for each in intercepts for end, part in each.items()}
        self.base = next((term.coefficient for term in self.terms if not term.operands), None)
        self.bend, self._probes = spec.bend, spec.probes
        self.size = len(data.cells)  # with the cells of any other shards
        self.stored = data.cells if isinstance(data.cells, StoredCells) else None
        self.zeros = None
        if isinstance(gone := data.listed, LeftOutCells):
            vars(self).update(cells=gone, count=gone.count, probe_ends=spec.probes)
            self.zeros = ImpliedZeros.left_out(gone, labels) if data.coverage.implied else None
        elif self.stored is None:
            cells = self._sorted(data.cells)
            self.check_density(cells, data.cells.describe)
            self.cells = cells
            if data.coverage.implied:
                self.zeros = ImpliedZeros.of(data, self.family, labels, cells)

    def _sorted(self, cells: Cells) -> IndexedCells:
        ends = self.data.canonical(cells.positions_in(self.labels))
        return IndexedCells.sort(cells, ends, self.encode_covariates(cells))

    @cached_property
    def cells(self) -> IndexedCells:
        """Stored ones are read on first use."""
        assert self.stored is not None
        pieces = (each.among(self.labels) for each in self.stored.parts())
        return self._gather(pieces, self.size)

    def _gather(self, pieces: Iterable[Cells], count: int) -> IndexedCells:
        def order() -> np.ndarray:
            return self._sorted(self.data.cells).order

        return IndexedCells.gather(self.data.context, pieces, count, self.labels, order)

    @cached_property
    def knots(self) -> np.ndarray:
        """Where predictions bend in each trained column, and then in any other."""
        assert self.bend is not None
        return self.bend.by_position(self.labels[1])

    @cached_property
    def count(self) -> int:
        """Its cells, with any implied zeros."""
        return self.size + (round(self.zeros.counts(0).sum()) if self.zeros else 0)

    def counts(self, end: int) -> np.ndarray:
        """The listed cells of each entity at an end."""
        if self.stored is None:
            return np.bincount(self.cells.ends[end], minlength=self.shape[end])
        found = np.zeros(self.shape[end], int)
        found[locate(self.labels[end], self.stored.labels[end])] = self.stored.counts(end)
        return found

    def covered(self, end: int) -> np.ndarray:
        """The positions of the entities at an end that have a cell. With implied zeros, all do."""
        return np.flatnonzero(self.counts(end) + (self.zeros is not None))

    @property
    def unfactored(self) -> list[Term]:
        """The terms that a cell's entities determine, but that are no product of their rows."""
        logged = (term for term in self.products if term.logged)
        return [*logged, *self.fibres, *filter(None, [self.serial])]

    @property
    def noise_end(self) -> int:
        """The end by whose entities the noise varies, or else the first."""
        return next((each.end for each in self.dispersions), None) or 0

    def with_cells(self, cells: Cells) -> RelationModel:
        """The same terms over these cells alone, for summaries that read cells one by one."""
        other = self._holding(self._sorted(cells))
        other.data = self.data.only(cells)
        other.size = len(cells)
        return other

    def shard(self, pieces: Sequence[Cells], size: int) -> RelationModel:
        """The same terms over some of ``size`` cells, in pieces whose codes are positions."""
        other = self._holding(self._gather(pieces, sum(map(len, pieces))))
        other.size = size
        return other

    def _holding(self, cells: IndexedCells) -> RelationModel:
        other = copy(self)
        for cached in (
            "count",
            "partners",
            "row_starts",
            "probes",
            "probe_ends",
            "slots",
            "sampled",
        ):
            vars(other).pop(cached, None)
        vars(other).update(cells=cells, zeros=None, stored=None)
        return other

    @cached_property
    def sampled(self) -> RelationModel:
        """Itself, or a fixed sample of its listed cells if they are many."""
        if self.stored is not None:
            return self.with_cells(self.stored.sample)
        if self.size <= SAMPLE:
            return self
        return self.with_cells(sample_of(self.data.cells, SAMPLE / self.size))

    @cached_property
    def representative(self) -> RelationModel:
        """Itself, or with implied zeros a fixed sample of all its cells."""
        return (
            self
            if self.zeros is None
            else self.with_cells(self.zeros.sample(self.labels, self.is_normal))
        )

    def require_linear(self, what: str, end: int) -> None:
        """Refuse what takes ``eta`` to be linear in the stored rows at an end."""
        if self.products[0].operands[end].transform is not None:
            raise ValueError(
                f"{self.data.context}: {what} is not defined, since the prior of "
                f"{self.entities[end]!r} is NonNegative. Read factors() or predict() instead."
            )

    def named(self, suffix: str) -> str:
        return f"{self.name}_{suffix}"

    def encode_covariates(self, cells: Cells, unseen: bool = False) -> dict[str, np.ndarray]:
        """The cells' own, by axis. With ``unseen``, a level that is new gets the code -1."""
        own = (each for each in self.covariates if each.entity is None)
        return {c.name: c.of_cells(f"{self.data.context}, slopes", cells, unseen) for c in own}

    def side(self, values: Values, lookup: Lookup, positions: Positions, weighted: bool) -> Side:
        """One side of the linear predictor, without the offset and the cell terms."""
        columns, level = Side.of(self.terms, values, lookup, positions, self.unit, weighted)
        return Side(columns, level + self.center if weighted else level)

    def sum_of(self, terms: Sequence[Term], values: Values, lookup: Lookup, axes: Positions) -> Any:
        """What some terms add to ``eta`` (..., cell), at cells that are given by all their axes."""
        return sum_of(terms, values, lookup, axes, self.unit)

    @cached_property
    def partners(self) -> Partners:
        """Of the rows at the first end, by which the cells are sorted."""
        return Partners.of(self.cells.ends, 0, self.shape)

    @property
    def partner_positions(self) -> Positions:
        """Those of `partners`, which a matrix knows without its cells."""
        return {1: slice(None)} if len(self.shape) == 2 else self.partners.positions

    @cached_property
    def row_starts(self) -> np.ndarray:
        return np.searchsorted(self.cells.ends[0], np.arange(self.shape[0] + 1, dtype="i4"))

    @cached_property
    def probes(self) -> np.ndarray:
        """A few cells, spread over the table, whose linear predictor is monitored."""
        if self._probes is None:
            return spread_over(len(self.cells))
        found, partners = [], self.cells.ends[1]
        for row, partner in zip(*self._probes, strict=True):
            start, stop = self.row_starts[row : row + 2]
            found += list(start + np.flatnonzero(partners[start:stop] == partner))
        return np.array(found, int)

    @cached_property
    def probe_ends(self) -> tuple[np.ndarray, ...]:
        if self.stored is not None and self._probes is not None:
            return self._probes
        return tuple(end[self.probes] for end in self.cells.ends)

    def keywords(self, values: Values, lookup: Lookup, positions: Positions) -> dict[str, Any]:
        """The family's learned keywords. Those by entity are read at the positions, if given."""
        return {
            each.key: each.at(values, lookup, self.entities[each.end], positions[each.end])
            if each.end is not None and each.end in positions
            else values[each.name]
            for each in self.dispersions
        }

    def known(self, labels: Sequence[pd.Index], positions: Positions) -> dict[str, np.ndarray]:
        """The family's fixed keywords that vary, at some positions among each end's labels."""
        return known_at(self.data.context, self.family, labels, positions)

    def knowing(self, labels: pd.Index, options: Mapping[str, np.ndarray]) -> RelationModel:
        """With its family's known options for new entities too, if ``options`` names any."""
        more: dict[str, Any] = {
            key: each.with_labels(labels, options[self.named(key)])
            for key, each in self.family.known().items()
            if self.named(key) in options
        }
        if not more:
            return self
        other = copy(self)
        other.family = replace(self.family, **more)  # type: ignore[type-var]
        return other

    def cell_keywords(self, values: Values, ends: Sequence[np.ndarray]) -> dict[str, Any]:
        """All the keywords at trained entities' cells, from one state of arrays or of tensors."""
        positions = dict(enumerate(ends))
        learned = self.keywords(values, rows_in(values), positions)
        return {key: each.T for key, each in learned.items()} | self.known(self.labels, positions)

    def derived(self, values: Values) -> dict[str, Any]:
        """The family's readable functions of its parameters, by name."""
        found = self.family.derived(**{each.key: values[each.name].T for each in self.dispersions})
        return {self.named(key): each for key, each in found.items()}

    def sigma(self, values: Values) -> np.ndarray:
        """The noise of a Normal relation, learned or fixed."""
        fixed = getattr(self.family, "sigma", None)
        return values[self.dispersions[0].name] if self.dispersions else np.asarray(fixed)

    @cached_property
    def slots(self) -> Slots | None:
        """Of its own cells."""
        return self.slots_of(self.cells.ends, self.labels)

    def slots_of(self, ends: Sequence[np.ndarray], labels: Sequence[pd.Index]) -> Slots | None:
        """None if all cells have the same parameters, or if they are Normal."""
        if self.is_normal or not self.family.varies:
            return None
        varying = {each.end for each in self.dispersions if each.end is not None}
        varying.update(*(each.ends for each in self.family.known().values()))
        keys = cell_keys([ends[end] for end in varying], [len(labels[end]) for end in varying])
        _, chosen, of_cell = np.unique(keys, return_index=True, return_inverse=True)
        positions = {end: ends[end][chosen] for end in varying}
        index = (of_cell * self._table_width).astype(np.int32)
        return Slots(positions, self.known(labels, positions), len(chosen), index)

    @cached_property
    def _table_width(self) -> int:
        return table_width(self.family)

    def table_size(self, slots: Slots | None) -> int:
        """The length of `flat_parameters`."""
        return self._table_width * (slots.count if slots else 1)

    def flat_parameters(
        self,
        values: Values,
        slots: Slots | None = None,
        lookup: Lookup | None = None,
        own: Mapping[int, Lookup] | None = None,
    ) -> np.ndarray:
        """The family's parameters (..., parameter) for its cell function, one slot after another.

        ``lookup`` finds those by entity, unless ``own`` has another for that end.
        """
        if slots is None and len(self.dispersions) <= 1:  # the usual case, without its overhead
            for each in self.dispersions:
                found = np.asarray(values[each.name], float)
                return np.ascontiguousarray(found if each.outline.size else found[..., None])
            return np.empty(0)
        parts = [each[:, None] for each in slots.known.values()] if slots else []
        for each in self.dispersions:
            if each.end is None:
                found = np.expand_dims(values[each.name], -2 if each.outline.size else -1)
            else:
                assert slots and lookup
                source = (own or {}).get(each.end, lookup)
                found = each.at(values, source, self.entities[each.end], slots.positions[each.end])
            parts.append(found if each.outline.size else found[..., None])
        shape = np.broadcast_shapes((slots.count if slots else 1,), *(x.shape[:-1] for x in parts))
        table, start = np.empty((*shape, self._table_width)), 0
        for part in parts:
            table[..., start : (start := start + part.shape[-1])] = part
        return table.reshape(*shape[:-1], shape[-1] * start)

    @cached_property
    def cell_function(self) -> CellFunction:
        return cell_function_of(self.family)

    def check_density(self, cells: IndexedCells, describe: Callable[[int], str]) -> None:
        """Refuse values to which a user's own family gives no density."""
        if not isinstance(self.family, Custom):
            return
        typical: dict[str, Any] = {each.key: each.outline.median for each in self.dispersions}
        trials = {} if cells.trials is None else {"trials": cells.trials}
        density = density_of(self.family, cells.values, typical | trials)(np.zeros(1))
        if not np.isfinite(density).all():
            first = int(np.argmin(np.isfinite(density)))
            raise ValueError(
                f"relation {self.name!r}: the value {cells.values[first]:g} at "
                f"{describe(cells.order[first])} is outside the support of the "
                f"{self.family.name} family: its log density at eta = 0 is {density[first]}. "
                "Correct the value, or give the family a link that accepts any eta."
            )


def sharing_blocks(relations: Iterable[RelationModel]) -> list[list[RelationModel]]:
    """Group the relations so that no two groups share a block."""
    groups: list[list[RelationModel]] = []
    for relation in relations:
        met = [g for g in groups if any(set(relation.blocks) & set(each.blocks) for each in g)]
        groups = [g for g in groups if g not in met] + [[*(r for g in met for r in g), relation]]
    return groups
