"""Hold out part of a target's training data, in the way that it will be predicted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.relation import as_relation, data_of
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.inference.folds import split
from pymc_cmf.model.specification import Specification, check_names
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.runs import CELLS
from pymc_cmf.predict.density import log_density
from pymc_cmf.predict.requests import make_request
from pymc_cmf.predict.retrieval import Retrieval

_CELL_SHARE, _ENTITY_SHARE = 0.15, 0.25
# Lists are long, so that many hits count. The limits keep scoring cheaper than fitting.
_LIST_LENGTH, _MOST_LISTS, _MOST_CELLS = 50, 2000, 100_000
# A series is cut into at least so many stretches, of at most so many times.
_FEWEST_STRETCHES, _LONGEST_STRETCH = 8, 24


class TooFewCellsError(ValueError):
    """A relation cannot spare any cells."""


def holdout_for(specification: Specification, target: str, holdout: str | None) -> str:
    """What to hold out of the target: the user's ``holdout``, checked, or else the usual one."""
    relations = specification.relations
    check_names(
        "target", {target if isinstance(target, str) else repr(target): 0}, "relation", relations
    )
    by = usual_holdout(specification, target) if holdout is None else holdout
    if by not in (choices := list(dict.fromkeys((CELLS, *relations[target].data.entities)))):
        raise ValueError(f"holdout must be one of {choices}, not {by!r}.")
    return by


def usual_holdout(specification: Specification, target: str) -> str:
    """The entity type whose absent members own most of the target's unknown cells, or "cells".

    A complete table can only be predicted for new entities, of a type that other data describe.
    """
    data = specification.relations[target].data
    sizes = [len(specification.entities[entity].labels) for entity in data.entities]
    unknown = math.prod(sizes) - len(data.cells) * (1 + data.undirected)
    others = [
        each.data.entities for name, each in specification.relations.items() if name != target
    ]
    absent = {
        entity: (1 - len(np.unique(codes)) / size) * math.prod(sizes)
        for entity, codes, size in zip(data.entities, data.cells.codes, sizes, strict=True)
        if not data.pair
        and (any(entity in each for each in others) or specification.entities[entity].encoder)
    }
    return next(
        (e for e in sorted(absent, key=lambda e: -absent[e]) if absent[e] >= unknown / 2), CELLS
    )


def _stretches(ends: Sequence[np.ndarray], time_end: int, rng: np.random.Generator) -> np.ndarray:
    """(cell,): a code for each run of times in a series, since serial noise fills short gaps."""
    times, others = ends[time_end], [at for end, at in enumerate(ends) if end != time_end]
    length = np.clip(len(np.unique(times)) // _FEWEST_STRETCHES, 1, _LONGEST_STRETCH)
    series = np.unique(others, axis=1, return_inverse=True)[1].ravel()
    runs = (times + rng.integers(length, size=series.max() + 1)[series]) // length
    return series * (runs.max() + 1) + runs


@dataclass(frozen=True, eq=False)
class Holdout:
    """A division of the target. Held-out entities stay in the relations that then predict them."""

    train: RelationData
    test: Cells
    groups: np.ndarray | None  # (test cell,): the entity or the stretch that was held out whole

    @classmethod
    def draw(
        cls, specification: Specification, target: str, by: str, rng: np.random.Generator
    ) -> Holdout:
        data = specification.relations[target].data
        cells, labels = data.cells, [specification.entities[e].labels for e in data.entities]
        entity, share = (None, _CELL_SHARE) if by == CELLS else (by, _ENTITY_SHARE)
        too_few = f"{data.context} has too few cells to hold out {by!r}. Leave target= out."
        if len(cells) < 2:
            raise TooFewCellsError(too_few)
        # By position among the sorted labels, so that the order of the input has no effect.
        ends, stretches = data.canonical(cells.positions_in(labels)), None
        if entity is None and data.time_end is not None:
            stretches = _stretches(ends, data.time_end, rng)
            if len(np.unique(stretches)) < 2 * _FEWEST_STRETCHES:  # too few for a standard error
                stretches = None
        fold = split(as_relation(data), share, by=entity, groups=stretches, random_seed=rng)
        train, held = data_of(fold.train).listed, fold._tested
        groups = stretches if entity is None else ends[data.entities.index(entity)]
        tested = np.lexsort(ends)
        tested = tested[(held & (cells.values > 0) if data.coverage.implied else held)[tested]]
        if min(len(train), len(tested)) < 2:
            raise TooFewCellsError(too_few)
        if data.coverage.implied:
            owners = ends[0][tested]
            tested = tested[np.isin(owners, rng.permutation(np.unique(owners))[:_MOST_LISTS])]
        else:
            tested = rng.permutation(tested)[:_MOST_CELLS]
        return cls(
            replace(data, listed=train) if data.coverage.implied else data.with_cells(train),
            cells.take(tested),
            None if groups is None else groups[tested],
        )

    def trained(self, specification: Specification) -> Specification:
        """The model without the held-out cells."""
        name, relations = self.train.name, specification.relations
        own = replace(relations[name], data=self.train)
        return replace(specification, relations=relations | {name: own})

    @property
    def metric(self) -> str:
        if self.train.coverage.implied:
            return f"ndcg_at_{_LIST_LENGTH}"
        return "minus_squared_error" if self.train.family.name == "normal" else "log_density"

    def terms(self, posterior: Posterior) -> np.ndarray:
        """Independent terms whose mean is the metric. Higher is better."""
        relation, test = posterior.schema.relations[self.train.name], self.test
        query = self.train.only(test).as_query()
        request = make_request(posterior, relation, query, "", True)
        if self.train.coverage.implied:
            retrieval = Retrieval.of(posterior, relation, request.ends, _LIST_LENGTH)
            return retrieval.scores(retrieval.lists())[1]
        if self.metric == "log_density":
            terms = log_density(posterior, request, test.values)
        else:
            terms = np.empty(len(test))
            for at, eta, keywords in request.chunks(posterior):
                errors = test.values[at] - relation.family.mean(eta, **keywords).mean(axis=1)
                known = 1.0 if relation.dispersions else keywords.get("sigma", 1.0)
                terms[at] = -np.square(errors / np.ravel(keywords.get("unit", known)))
        if self.groups is None:
            return terms
        sums = np.bincount(np.unique(self.groups, return_inverse=True)[1], terms)
        return sums * len(sums) / len(terms)
