"""The draws of a fit, and of the entities folded in since."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import extend_labels
from pymc_cmf.data.left_out import left_out
from pymc_cmf.data.messages import examples
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.kernels.predictor import add_draw_terms
from pymc_cmf.model.bend import bent, rise_above
from pymc_cmf.model.dispersions import Dispersion
from pymc_cmf.model.indexed_cells import IndexedCells
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.regression import LevelTerm
from pymc_cmf.terms.serial import SerialTerm
from pymc_cmf.terms.term import Lookup, Positions

TRAINED, FOLDED_IN, PRIOR = "trained", "folded in", "prior"
# The kernel waits for each cache miss in turn. For so few cells, a gather beforehand is quicker.
_FEW_CELLS = 64


@dataclass(frozen=True, eq=False)
class SeenCells:
    """Cells that were given to a fold-in, by position among all known entities."""

    relation: str
    ends: tuple[np.ndarray, ...]
    values: np.ndarray
    amounts: dict[str, np.ndarray] = field(default_factory=dict)  # these two as in Cells
    covariates: dict[Any, pd.Index] = field(default_factory=dict)
    is_edge_list: bool = False  # whether their entities have zeros with every other partner


@dataclass(frozen=True, eq=False)
class Cohort:
    """Entities of one type that were drawn together.

    Attributes
    ----------
    draws : dict of arrays of shape (draw, label, ...)
        Of each variable that has a row for each entity.
    covariates : dict of arrays of shape (label, ...)
        What is the same in every draw: encoded covariates, knots, noise ratios, fibres' partners.
    positions : array of shape (label,), or None
        Their positions, if any was known before. These draws then replace its older ones.
    features, covariate_tables
        The encoder's design and leftover, and the user's rows, for a later fold-in or update.
    has_data : bool
        False if they come from a file that left out their cells, features and covariates.
    """

    entity: str
    labels: pd.Index
    draws: Values
    source: str
    cells: tuple[SeenCells, ...] = ()
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    positions: np.ndarray | None = None
    features: Any = None
    covariate_tables: tuple[Any, ...] = ()
    has_data: bool = True


class _Directory(NamedTuple):
    """Where the draws of the known entities are, by entity type."""

    labels: dict[str, pd.Index]
    cohorts: dict[str, tuple[Cohort, ...]]  # without the trained one, whose number is 0
    homes: dict[str, np.ndarray]  # (2, entity): the number of its latest cohort, and its row there

    def including(self, cohort: Cohort) -> _Directory:
        entity, rows = cohort.entity, np.arange(len(cohort.labels))
        known, cohorts = self.labels[entity], (*self.cohorts.get(entity, ()), cohort)
        if (old := self.homes.get(entity)) is None:
            old = np.array([np.zeros(len(known)), np.arange(len(known))], np.int32)
        at = old.shape[1] + rows if cohort.positions is None else cohort.positions
        homes = np.pad(old, ((0, 0), (0, max(at.max() + 1 - old.shape[1], 0))))
        homes[0, at], homes[1, at] = len(cohorts), rows
        return _Directory(
            self.labels | {entity: extend_labels(known, cohort.labels)[0]},
            self.cohorts | {entity: cohorts},
            self.homes | {entity: homes},
        )


@dataclass(frozen=True, eq=False)
class Posterior:
    """Arrays have one leading axis of draws, chain after chain.

    An entity's position counts through the trained ones and then through the later cohorts.
    """

    schema: Schema
    draws: Values
    chains: int
    count: int  # over all chains
    is_point: bool = False  # a MAP estimate, as one draw
    newcomers: tuple[Cohort, ...] = field(default=())
    whole: Posterior | None = None  # if these are a `subset` of its draws

    def with_cohort(self, cohort: Cohort) -> Posterior:
        grown = replace(self, newcomers=(*self.newcomers, cohort))
        # Extending the directory keeps the cost of a fold-in from growing with those before it.
        vars(grown)["_directory"] = self._directory.including(cohort)
        return grown

    @property
    def trained(self) -> Posterior:
        """The posterior as the chains drew it, without any fold-in."""
        return replace(self, newcomers=())

    def selected(self, which: slice | np.ndarray, chains: int) -> Posterior:
        """Some of the draws, which make up so many chains. A slice copies nothing."""

        def select(draws: Values) -> Values:
            return {name: array[which] for name, array in draws.items()}

        newcomers = tuple(replace(each, draws=select(each.draws)) for each in self.newcomers)
        count = len(np.arange(self.count)[which])
        return replace(
            self, draws=select(self.draws), chains=chains, count=count, newcomers=newcomers
        )

    @cached_property
    def _directory(self) -> _Directory:
        return reduce(_Directory.including, self.newcomers, _Directory(self.schema.labels, {}, {}))

    @property
    def labels(self) -> dict[str, pd.Index]:
        return self._directory.labels

    def subset(self, which: slice | np.ndarray) -> Posterior:
        """Some of the draws as one chain. Each predicts what it does among all of them."""
        return replace(self.selected(which, 1), whole=self)

    def cohorts(self, entity: str) -> tuple[Cohort, ...]:
        """The trained entities of a type, and then its later cohorts."""
        labels, has_data = self.schema.labels[entity], self.schema.has_data
        trained = Cohort(entity, labels, self.draws, TRAINED, has_data=has_data)
        return trained, *self._directory.cohorts.get(entity, ())

    def seen(self, relation: str) -> list[SeenCells]:
        """The cells of a relation that fold-ins were given, from the first to the latest."""
        return [each for c in self.newcomers for each in c.cells if each.relation == relation]

    def given_cells(self, data: RelationData, with_amounts: bool = False) -> Cells:
        """A relation's cells and then those of fold-ins, labelled by all known entities.

        ``with_amounts`` keeps the amounts, and leaves out the fold-ins that lack any of them.
        """
        cells, labels = data.cells, tuple(self.labels[each] for each in data.entities)
        keys = cells.amount_names if with_amounts else set()
        later = [each for each in self.seen(data.name) if each.amounts.keys() >= keys]
        ends = np.hstack([cells.positions_in(labels), *(each.ends for each in later)])
        parts: list[Cells | SeenCells] = [cells, *later]
        amounts = {key: np.hstack([each.amounts[key] for each in parts]) for key in keys}
        return Cells(labels, tuple(ends), np.hstack([each.values for each in parts]), amounts)

    def dispersions_of(self, entity: str) -> list[Dispersion]:
        """Return the dispersions of which each entity of this type has its own."""
        return [
            each
            for relation in self.schema.relations.values()
            for each in relation.dispersions
            if each.by_entity and each.end is not None and relation.entities[each.end] == entity
        ]

    def is_trained(self, entity: str, positions: np.ndarray) -> np.ndarray:
        """Whether each has the rows that the chains drew."""
        if entity not in self._directory.homes:
            return np.ones(len(positions), bool)
        return self._directory.homes[entity][0, positions] == 0

    def lacks_data(self, entity: str, positions: np.ndarray) -> np.ndarray:
        """Whether each comes from a file that was saved with ``data=False``."""
        found = np.zeros(len(positions), bool)
        for cohort, inside, _ in () if self.schema.has_data else self.split(entity, positions):
            found[inside] = not cohort.has_data
        return found

    def require_data(self, what: str, entity: str, positions: np.ndarray, cure: str = "") -> None:
        """Refuse entities whose ``what`` was left out of a file saved with ``data=False``."""
        if len(lacking := np.unique(positions[self.lacks_data(entity, positions)])):
            raise left_out(f"the {what} of {entity} {examples(self.labels[entity][lacking])}", cure)

    def split(
        self, entity: str, positions: np.ndarray
    ) -> Iterator[tuple[Cohort, np.ndarray, np.ndarray]]:
        """Each cohort that holds any of the positions, a mask of them, and their rows in it.

        The rows are as many as the positions, and count only within the mask.
        """
        cohorts = self.cohorts(entity)
        if len(cohorts) == 1:
            yield cohorts[0], np.ones(len(positions), bool), positions
            return
        numbers, rows = self._directory.homes[entity][:, positions]
        for number in np.flatnonzero(np.bincount(numbers)):
            yield cohorts[number], numbers == number, rows

    def take(
        self, name: str, entity: str, positions: Any, draws: slice = slice(None)
    ) -> np.ndarray:
        """Some entities' rows of a variable (draw, position, ...), or of fixed covariates.

        ``positions`` may be a pair, with the one column that is wanted of each row.
        """
        if name in self.schema.covariates:
            return self.covariates(name, positions)[0]
        if name in self.schema.fibres:
            return self._fibres(name, positions, draws)
        if name in self._level_terms and (new := np.atleast_2d(positions)[-1] < 0).any():
            index, term = np.array(positions), self._level_terms[name]
            taken = self.take(name, entity, term.without_new_levels(index), draws)
            taken[:, new] = term.of_new_levels(self.at(draws), index[..., new]) * (
                not self.is_point
            )
            return taken
        if name in self.schema.serial:
            return self.of_series(self.schema.serial[name], name, positions, draws)
        if isinstance(positions, tuple):
            used, places = np.unique(positions[0], return_inverse=True)
            return self.take(name, entity, used, draws)[:, places, positions[1]]
        trained = self.draws[name][draws]
        if self.is_trained(entity, positions).all():
            return trained.take(positions, axis=1)
        taken = np.empty((len(trained), len(positions), *trained.shape[2:]))
        for cohort, inside, rows in self.split(entity, positions):
            taken[:, inside] = cohort.draws[name][draws].take(rows[inside], axis=1)
        return taken

    @cached_property
    def _level_terms(self) -> dict[str, LevelTerm]:
        terms = (term for each in self.schema.relations.values() for term in each.cell_terms)
        return {term.effects.name: term for term in terms if isinstance(term, LevelTerm)}

    def of_series(
        self, term: SerialTerm, name: str, index: Sequence[np.ndarray], draws: slice
    ) -> np.ndarray:
        """(draw, ...): a term's paths, or their sds, at positions along each of their axes.

        A cohort holds them for its own entities with all the partners that were known by then.
        So of the cohorts of a place's entities, the latest has it.
        """
        index, trained = np.broadcast_arrays(*index), self.draws[name][draws]
        at, entities = [each.ravel() for each in index], term.entities[: len(index)]
        known = np.all(list(map(self.is_trained, entities, at)), axis=0)
        found = np.zeros((len(trained), len(known)))
        found[:, known] = trained[:, *(each[known] for each in at)]
        later = [
            (self.newcomers.index(cohort), axis, inside, rows)
            for axis, entity in enumerate(entities)
            for cohort, inside, rows in self.split(entity, at[axis])
            if cohort.source != TRAINED and cohort.draws  # one that has none is being drawn
        ]
        for number, axis, inside, rows in sorted(later, key=lambda each: each[0]):
            own, places = self.newcomers[number].draws[name], [*at[:axis], rows, *at[axis + 1 :]]
            held = inside & (own.shape[1:] > np.array(places).T).all(axis=1)
            found[:, held] = own[draws][:, *(each[held] for each in places)]
        return found.reshape(len(found), *index[0].shape)

    def _fibres(self, name: str, pair: Sequence[np.ndarray], draws: slice) -> np.ndarray:
        """Return the intercepts (draw, item) of pairs, drawn from the prior if they had no data."""
        term, trained = self.schema.fibres[name], self.draws[name][draws]
        known = np.logical_and(*map(self.is_trained, term.entities, pair))
        found = np.zeros((len(trained), len(known)))
        found[:, known] = trained[:, pair[0][known], pair[1][known]]
        for entity, own, other in zip(term.entities, pair, pair[::-1], strict=True):
            for cohort, inside, rows in self.split(entity, own):
                if name in cohort.covariates:
                    items = np.flatnonzero(inside)
                    at, columns = np.nonzero(
                        cohort.covariates[name][rows[items]] == other[items, None]
                    )
                    known[items[at]] = True
                    if cohort.draws:  # until then, they are among the unknowns of the fold-in
                        found[:, items[at]] = cohort.draws[name][draws][:, rows[items[at]], columns]
        if not (known.all() or self.is_point):
            found[:, ~known] = term.of_new_levels(self.at(draws), np.array(pair)[:, ~known])
        return found

    def covariates(self, name: str, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some entities' encoded covariates, or zeros, and whether each has any."""
        own = self.schema.covariates[name]
        assert own.entity is not None and own.table is not None and own.listed is not None
        table = np.zeros_like(own.table, shape=(len(positions), *own.table.shape[1:]))
        known = np.zeros(len(positions), bool)
        for cohort, inside, rows in self.split(own.entity, positions):
            if cohort.source == TRAINED:
                table[inside], known[inside] = own.table[rows[inside]], own.listed[rows[inside]]
            elif name in cohort.covariates:
                table[inside], known[inside] = cohort.covariates[name][rows[inside]], True
        return table, known

    def log_mean(
        self, relation: RelationModel, ends: Sequence[np.ndarray], covariates: Values
    ) -> np.ndarray:
        """`eta` as predictions take it: bent, if the relation has a log link. See `model.bend`."""
        eta = self.eta(relation, ends, covariates)
        if relation.bend is None:
            return eta
        knots = self.knots(relation, dict(enumerate(ends)))
        at = np.flatnonzero(eta.max(axis=1) > knots)  # the other cells do not reach their knots
        draws = eta[at]
        if self.whole is not None:
            own = {name: each[at] for name, each in covariates.items()}
            draws = self.whole.eta(relation, [end[at] for end in ends], own)
        eta[at] = bent(eta[at], relation.bend.at_cells(knots[at], draws.T)[:, None])
        return eta

    def knots(self, relation: RelationModel, ends: Mapping[int, np.ndarray]) -> np.ndarray:
        """The knots of cells' columns, raised for large newcomers. The positions broadcast."""
        total: Any = 0.0 if 1 in ends else relation.knots[-1]
        for end, at in ends.items():
            own = relation.knots.take(at.ravel(), mode="clip") if end == 1 else np.zeros(at.size)
            name, is_rise = _knot_key(relation, end)
            for cohort, inside, rows in self.split(relation.entities[end], at.ravel()):
                if name in cohort.covariates:
                    found = cohort.covariates[name][rows[inside]]
                    own[inside] = own[inside] + found if is_rise else found
            total = total + own.reshape(at.shape)
        return total

    def knots_of_newcomers(
        self, relation: RelationModel, end: int, cells: IndexedCells, count: int
    ) -> dict[str, np.ndarray]:
        """What `knots` reads from a cohort of ``count`` entities with these cells at an end."""
        if relation.bend is None:
            return {}
        name, is_rise = _knot_key(relation, end)
        if not is_rise:
            return {name: relation.bend.of_new_columns(relation.family, cells, count)}
        partners = {other: at for other, at in enumerate(cells.ends) if other != end}
        return {name: rise_above(self.knots(relation, partners), cells, end, count)}

    def require_covariates(self, relation: RelationModel, ends: Mapping[int, np.ndarray]) -> None:
        """Refuse entities, by their positions at some ends, whose covariates are not known."""
        for own, end in relation.covariates.items():
            if own.entity is None or own.listed is None or end not in ends:
                continue
            if len(lacking := ends[end][~self.covariates(own.name, ends[end])[1]]):
                self.require_data("covariates", own.entity, lacking)
                raise ValueError(
                    f"{relation.data.context} has slopes on covariates that are not known for "
                    f"{own.entity} {examples(self.labels[own.entity][np.unique(lacking)])}. Fold "
                    "new entities in with covariates=, or list them in Slopes before fitting."
                )

    def lookup(self, draws: slice = slice(None)) -> Lookup:
        """How terms find the rows (draw, position, ...) of some draws."""
        return lambda name, entity, positions: self.take(name, entity, positions, draws)

    def at(self, draws: slice) -> Values:
        """Some draws of every trained variable."""
        return {name: array[draws] for name, array in self.draws.items()}

    def sources(self, entity: str, positions: np.ndarray) -> np.ndarray:
        sources = np.empty(len(positions), dtype=object)
        for cohort, inside, _ in self.split(entity, positions):
            sources[inside] = cohort.source
        return sources

    def eta(
        self, relation: RelationModel, ends: Sequence[np.ndarray], covariates: Values | None = None
    ) -> np.ndarray:
        """The linear predictor (cell, draw), without offset, given the cells' own covariates."""
        eta = np.empty((len(ends[0]), self.count))
        axes: dict[Any, Any] = {**dict(enumerate(ends)), **(covariates or {})}
        for split in product(*map(self.split, relation.entities, ends)):
            cohorts, inside, rows = zip(*split, strict=True)
            if len(cells := np.flatnonzero(np.all(inside, axis=0))):
                some = {axis: each[cells] for axis, each in axes.items()}
                eta[cells] = self._eta(relation, cohorts, [each[cells] for each in rows], some)
        return eta

    def eta_of_cells(self, relation: RelationModel, chosen: Any = slice(None)) -> np.ndarray:
        """`eta` at some of the relation's own sorted cells."""
        cells = relation.cells
        covariates = {name: each[chosen] for name, each in cells.covariates.items()}
        return self.eta(relation, [end[chosen] for end in cells.ends], covariates)

    def _eta(
        self,
        relation: RelationModel,
        cohorts: Sequence[Cohort],
        rows: Sequence[np.ndarray],
        axes: Positions,
    ) -> np.ndarray:
        """Compute `eta` at cells whose entities come from one cohort at each end, at these rows.

        This is the sum of `Term.total`. A kernel reads the rows of products where they lie, since
        a copy (draw, cell, width) would take several times as long.
        """
        eta, lookup = np.full((len(axes[0]), self.count), relation.center), self.lookup()
        for term in relation.all_terms:
            if term.gathers or term.transformed or not term.operands:
                eta += term.total(self.draws, lookup, axes, relation.unit).T
                continue
            tables, indices = [], np.empty((len(term.operands), len(eta)), np.int32)
            for index, (end, operand) in zip(indices, term.operands.items(), strict=True):
                if isinstance(operand, Part):
                    table, index[:] = operand.of(cohorts[end].draws), rows[end]
                    if len(index) <= _FEW_CELLS:
                        used, index[:] = _distinct(rows[end])
                        table = table.take(used, axis=1)
                else:
                    table, index[:] = operand.rows(lookup, axes[end])[None], np.arange(len(eta))
                tables.append(_frozen(np.ascontiguousarray(table)))
            weights = np.full((self.count, 1, term.width), term.weights(self.draws, relation.unit))
            add_draw_terms(tuple(tables), indices, weights[:, 0], eta)
        return eta

    def with_known(self, relation: RelationModel) -> RelationModel:
        """The relation, with the known options that its family has read from newcomers' cells."""
        for cohort in self.newcomers if relation.family.known() else ():
            relation = relation.knowing(cohort.labels, cohort.covariates)
        return relation

    def family_parameters(
        self, relation: RelationModel, ends: Sequence[np.ndarray]
    ) -> dict[str, Any]:
        """The family's keywords, shaped to broadcast against (cell, draw)."""
        labels, positions = [self.labels[each] for each in relation.entities], dict(enumerate(ends))
        known = self.with_known(relation).known(labels, positions)
        known = {key: each[:, None] for key, each in known.items()}
        found = relation.keywords(self.draws, self.lookup(), positions)
        by_cell = {each.key for each in relation.dispersions if each.end is not None}
        found = {k: each.T if k in by_cell else each.T[..., None, :] for k, each in found.items()}
        if np.ndim(ratios := self.noise_ratios(relation, positions)):
            found["sigma"] = found["sigma"] * ratios[:, None]
        return known | found

    def noise_ratios(self, relation: RelationModel, ends: Mapping[Any, Any]) -> Any:
        """By how much noisy newcomers at these ends widen a Normal's sigma: (item,), or 1."""
        ratios: Any = 1.0
        for end in (end for end in range(len(relation.entities)) if end in ends):
            for cohort, inside, rows in self.split(relation.entities[end], ends[end]):
                if (own := cohort.covariates.get(relation.named("noise_ratio"))) is not None:
                    ratios = ratios * np.where(inside, own.take(rows, mode="clip"), 1)
        return ratios


def _knot_key(relation: RelationModel, end: int) -> tuple[str, bool]:
    """Name what a cohort stores at an end, and say if it is a rise rather than a column's knot."""
    paired = relation.undirected and end in relation.data.pair
    if end == 1 and not paired:
        return relation.named("knot"), False
    return relation.named(f"rise_{relation.data.pair[0] if paired else end}"), True


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return the rows to read and each cell's place among them. One shared row is read once."""
    return (rows[:1], 0) if (rows == rows[0]).all() else (rows, np.arange(len(rows)))


def _frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view, so that draws in memory and on disk share one compiled kernel."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view
