"""The draws of a fit, and of the entities folded in since."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import extend_labels
from pymc_cmf.kernels.predictor import add_draw_terms
from pymc_cmf.schema.likelihood import Likelihood
from pymc_cmf.schema.parts import Values
from pymc_cmf.schema.schema import Schema

TRAINED, FOLDED_IN, PRIOR = "trained", "folded in", "prior"


@dataclass(frozen=True, eq=False)
class SeenCells:
    """Cells that were given to a fold-in, by position among all known entities."""

    relation: str
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Cohort:
    """Entities of one type that became known together."""

    entity: str
    labels: pd.Index
    draws: Values  # (draw, label, ...) for each variable that has a row per entity
    source: str
    cells: tuple[SeenCells, ...] = ()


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
        self, name: str, entity: str, positions: np.ndarray, draws: slice = slice(None)
    ) -> np.ndarray:
        """Some entities' rows of a variable: (draw, position, ...)."""
        trained = self.draws[name][draws]
        if (positions < trained.shape[1]).all():
            return trained.take(positions, axis=1)
        taken = np.empty((len(trained), len(positions), *trained.shape[2:]))
        for cohort, inside, start in self.split(entity, positions):
            taken[:, inside] = cohort.draws[name][draws].take(positions[inside] - start, axis=1)
        return taken

    def sources(self, entity: str, positions: np.ndarray) -> np.ndarray:
        sources = np.empty(len(positions), dtype=object)
        for cohort, inside, _ in self.split(entity, positions):
            sources[inside] = cohort.source
        return sources

    def eta(self, likelihood: Likelihood, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The linear predictor (cell, draw), without offset or exposure."""
        eta = np.empty((len(rows), self.count))
        for row_cohort, row_inside, row_start in self.split(likelihood.entities[0], rows):
            for col_cohort, col_inside, col_start in self.split(likelihood.entities[1], cols):
                cells = np.flatnonzero(row_inside & col_inside)
                ends = [
                    (rows[cells] - row_start).astype("i4"),
                    (cols[cells] - col_start).astype("i4"),
                ]
                eta[cells] = self._terms(likelihood, row_cohort.draws, col_cohort.draws, ends)
        return eta

    def _terms(self, likelihood: Likelihood, left: Values, right: Values, ends: Any) -> np.ndarray:
        terms = np.zeros((len(ends[0]), self.count))
        none = np.empty((self.count, 0))
        shifts = [none, none]
        if likelihood.intercepts:
            shifts = [left[likelihood.intercepts[0].name], right[likelihood.intercepts[1].name]]
        for product in likelihood.products:
            factors = left[product.parts[0].name], right[product.parts[1].name]
            width = product.parts[0].width
            scale = self.draws[product.scale] if product.scale else np.ones((self.count, width))
            add_draw_terms(*map(_frozen, (*factors, scale, *shifts)), *ends, terms)
            shifts = [none, none]
        if likelihood.base:
            terms += self.draws[likelihood.base]
        terms *= likelihood.spread
        terms += likelihood.center
        return terms

    def family_parameters(self, likelihood: Likelihood, cols: np.ndarray) -> dict[str, np.ndarray]:
        """The learned parameters, shaped to broadcast against (cell, draw)."""
        if likelihood.column_noise:
            return {"sigma": self.take(likelihood.named("sigma"), likelihood.entities[1], cols).T}
        named: Mapping[str, str] = likelihood.family_variables
        return {key: self.draws[name].T[..., None, :] for key, name in named.items()}


def _frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view, so that draws in memory and on disk share one compiled kernel."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view
