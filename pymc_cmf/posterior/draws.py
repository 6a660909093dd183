"""The draws of a fit, and of the entities folded in since."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import extend_labels
from pymc_cmf.data.messages import examples
from pymc_cmf.kernels.predictor import add_draw_terms
from pymc_cmf.schema.parts import Part, Values
from pymc_cmf.schema.relation_model import RelationModel
from pymc_cmf.schema.schema import Schema
from pymc_cmf.schema.terms.regression import LevelTerm
from pymc_cmf.schema.terms.term import Lookup, Positions

TRAINED, FOLDED_IN, PRIOR = "trained", "folded in", "prior"


@dataclass(frozen=True, eq=False)
class SeenCells:
    """Cells that were given to a fold-in, by position among all known entities."""

    relation: str
    ends: tuple[np.ndarray, ...]
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Cohort:
    """Entities of one type that became known together."""

    entity: str
    labels: pd.Index
    draws: Values  # (draw, label, ...) for each variable that has a row per entity
    source: str
    cells: tuple[SeenCells, ...] = ()
    covariates: dict[str, np.ndarray] = field(default_factory=dict)  # (label, ...) by operand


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

    def with_cohort(self, cohort: Cohort) -> Posterior:
        return replace(self, newcomers=(*self.newcomers, cohort))

    def repeated(self, times: int) -> Posterior:
        """Each draw ``times`` in a row."""

        def repeat(draws: Values) -> Values:
            return {name: np.repeat(array, times, axis=0) for name, array in draws.items()}

        newcomers = tuple(replace(each, draws=repeat(each.draws)) for each in self.newcomers)
        return replace(
            self, draws=repeat(self.draws), count=self.count * times, newcomers=newcomers
        )

    def cohorts(self, entity: str) -> list[Cohort]:
        trained = Cohort(entity, self.schema.labels[entity], self.draws, TRAINED)
        return [trained, *(each for each in self.newcomers if each.entity == entity)]

    @cached_property
    def labels(self) -> dict[str, pd.Index]:
        labels = dict(self.schema.labels)
        for cohort in self.newcomers:
            labels[cohort.entity] = extend_labels(labels[cohort.entity], cohort.labels)[0]
        return labels

    def split(self, entity: str, positions: np.ndarray) -> Iterator[tuple[Cohort, np.ndarray, int]]:
        """Each cohort that holds any of the positions, a mask of them, and its first position."""
        start = 0
        for cohort in self.cohorts(entity):
            inside = (positions >= start) & (positions < start + len(cohort.labels))
            if inside.any():
                yield cohort, inside, start
            start += len(cohort.labels)

    def take(
        self, name: str, entity: str, positions: Any, draws: slice = slice(None)
    ) -> np.ndarray:
        """Some entities' rows of a variable (draw, position, ...), or of fixed covariates.

        ``positions`` may be a pair, with the one column that is wanted of each row.
        """
        if name in self.schema.covariates:
            return self._covariates(name)[positions]
        if isinstance(positions, tuple):
            used, places = np.unique(positions[0], return_inverse=True)
            return self.take(name, entity, used, draws)[:, places, positions[1]]
        trained = self.draws[name][draws]
        if (positions < trained.shape[1]).all():
            return trained.take(positions, axis=1)
        taken = np.empty((len(trained), len(positions), *trained.shape[2:]))
        for cohort, inside, start in self.split(entity, positions):
            taken[:, inside] = cohort.draws[name][draws].take(positions[inside] - start, axis=1)
        return taken

    def _covariates(self, name: str) -> np.ndarray:
        """For all known entities. Those that have none get zeros, and are refused elsewhere."""
        own = self.schema.covariates[name]
        assert own.entity is not None and own.table is not None
        blank = (
            np.zeros_like(own.table, shape=(len(each.labels), *own.table.shape[1:]))
            for each in self.cohorts(own.entity)
        )
        later = list(zip(self.cohorts(own.entity), blank, strict=True))[1:]
        return np.concatenate(
            [own.table, *(each.covariates.get(name, zeros) for each, zeros in later)]
        )

    def require_covariates(self, relation: RelationModel, ends: Mapping[int, np.ndarray]) -> None:
        """Refuse entities, by their positions at some ends, whose covariates are not known."""
        for own, end in relation.covariates.items():
            if own.entity is None or own.listed is None or end not in ends:
                continue
            later = (
                np.full(len(each.labels), own.name in each.covariates)
                for each in self.cohorts(own.entity)[1:]
            )
            if len(lacking := ends[end][~np.concatenate([own.listed, *later])[ends[end]]]):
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
            cohorts, inside, starts = zip(*split, strict=True)
            cells = np.flatnonzero(np.all(inside, axis=0))
            some = {axis: each[cells] for axis, each in axes.items()}
            eta[cells] = self._eta(relation, cohorts, starts, some)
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
        starts: Sequence[int],
        axes: Positions,
    ) -> np.ndarray:
        """At cells whose entities at each end are of one cohort, which starts at that position."""
        eta, lookup = np.full((len(axes[0]), self.count), relation.center), self.lookup()
        for term in relation.all_terms:
            if isinstance(term, LevelTerm) or not term.operands:
                eta += term.total(self.draws, lookup, axes, relation.unit).T
                continue
            tables, indices = [], np.empty((len(term.operands), len(eta)), np.int32)
            for index, (end, operand) in zip(indices, term.operands.items(), strict=True):
                if isinstance(operand, Part):
                    table, index[:] = (
                        operand.as_matrix(cohorts[end].draws[operand.name]),
                        axes[end] - starts[end],
                    )
                else:
                    table, index[:] = operand.rows(lookup, axes[end])[None], np.arange(len(eta))
                tables.append(_frozen(np.ascontiguousarray(table)))
            weights = np.full((self.count, 1, term.width), term.weights(self.draws, relation.unit))
            add_draw_terms(tuple(tables), indices, weights[:, 0], eta)
        return eta

    def family_parameters(
        self, relation: RelationModel, ends: Sequence[np.ndarray]
    ) -> dict[str, Any]:
        """The learned parameters, shaped to broadcast against (cell, draw)."""
        found = relation.keywords(self.draws, self.lookup(), dict(enumerate(ends)))
        by_cell = {each.key for each in relation.dispersions if each.end is not None}
        return {
            key: each.T if key in by_cell else each.T[..., None, :] for key, each in found.items()
        }


def _frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view, so that draws in memory and on disk share one compiled kernel."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view
