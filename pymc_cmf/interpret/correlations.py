"""Residual correlations, and the partition of variance.

Both describe how the linear predictors of the entities at one end vary over their partners.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.options import end_named
from pymc_cmf.interpret.axes.latent import spaced_draws
from pymc_cmf.interpret.responses import table_width
from pymc_cmf.interpret.tables import long_table, row_chunks
from pymc_cmf.model.indexed_cells import Partners
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.priors import Spherical
from pymc_cmf.terms.covariates import Design, Levels
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.regression import Covariates
from pymc_cmf.terms.term import Positions, Side, Term, rows_in

RESIDUAL = "factors"
_MOST_PARTNERS, _CORRELATION_DRAWS, _PARTITION_DRAWS = 20_000, 1000, 200
_FEW_PARTNERS = 500
# In a draw within about 2.5 standard errors of no variance, an entity's direction is only noise.
_NOISE = 1.5

# Some terms, and the values at which they give one source of variation.
Piece = tuple[Sequence[Term], Values]


def correlations(
    record: FitRecord, name: str, entity: str, labels: Any, prob: float
) -> pd.DataFrame:
    relation, _, own, variation = _variation(record, name, entity, labels)
    pieces = row_chunks(
        relation, len(own), len(own), record.posterior.count, "Choose some with labels=."
    )
    directions = variation.residual_directions()
    chunks = ((directions[:, at] @ directions.swapaxes(1, 2)).clip(-1, 1) for at in pieces)
    table = long_table(record, chunks, prob, {f"{own.name}_from": own}, f"{own.name}_to", own)
    return table[~np.eye(len(own), dtype=bool).ravel()].reset_index(drop=True)


def variance_partition(
    record: FitRecord, name: str, entity: str | None, labels: Any, prob: float
) -> pd.DataFrame:
    _, column, own, variation = _variation(record, name, entity, labels)
    sources, shares = variation.partition()
    return long_table(record, [shares], prob, {column: own}, "term", sources)


def _variation(
    record: FitRecord, name: str, entity: str | None, labels: Any
) -> tuple[RelationModel, str, pd.Index, Variation]:
    relation = record.schema.relation(name)
    data, context = relation.data, relation.data.context
    end = end_named(context, data.entities, data.label_columns[-1] if entity is None else entity)
    if data.pair and record.schema.features[data.entities[data.pair[0]]] and data.undirected:
        raise ValueError(
            f"{context} is undirected, so the features of an entity cannot be told from those of "
            "its partners. Read nearest() or feature_effects() instead."
        )
    relation.require_linear("a split of its variance", 1 - min(end, 1))
    entity = data.entities[end]
    positions = np.unique(relation.cells.ends[end])
    if data.undirected and end in data.pair:
        positions = np.arange(relation.shape[end])
    if labels is not None:
        positions = pd.unique(record.positions(f"{context}, labels", entity, labels))
        if (positions >= relation.shape[end]).any():
            raise ValueError(f"{context}: labels must be trained {entity!r}, not folded-in ones.")
    variation = Variation(record.posterior, relation, end, positions)
    return relation, data.label_columns[end], record.labels(entity)[positions], variation


def some_partners(relation: RelationModel, end: int, most: int) -> Positions:
    """A fixed sample of the partners that have a cell, with any covariates of those cells."""
    cells = relation.cells
    partners = (
        Partners.one_for_each(cells.axes, end) if cells.covariates else Partners.of(cells.ends, end)
    )
    some = np.random.default_rng(0).permutation(partners.count)[:most]
    return {axis: at[some] for axis, at in partners.positions.items()}


def _term_projections(design: Design, rows: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each term, two matrices whose product with the slopes keeps only that term's part.

    That is what it adds to its lower-order terms over the ``rows``. They take over the rest, so the
    parts sum to the whole, and do not depend on where a covariate has its zero.
    """
    columns: dict[str, list[int]] = {}
    for code, at, _ in design.encoder.table_columns():
        name = (design.terms or {}).get(code.name, code.name)
        columns.setdefault(name, []).extend(range(at.start, at.stop))
    rows, basis = rows - rows.mean(axis=0), np.eye(rows.shape[1])
    for name, margins in (item for each in design.formulas for item in each.margins().items()):
        lower = [at for each in margins for at in columns.get(each, ())]
        if lower and (own := columns.get(name)):
            basis[np.ix_(lower, own)] = -np.linalg.lstsq(rows[:, lower], rows[:, own], 1e-6)[0]
    inverse = np.linalg.inv(basis)
    return {name: (inverse[at].T, basis[:, at].T) for name, at in columns.items()}


class Variation:
    """The variation of the entities at the positions ``own``, over partners that have a cell."""

    def __init__(
        self, posterior: Posterior, relation: RelationModel, end: int, own: np.ndarray
    ) -> None:
        self._posterior, self._relation, self._own = posterior, relation, {end: own}
        self._count, self._partners = len(own), some_partners(relation, end, _MOST_PARTNERS)
        self._latent = [term for term in relation.terms if not term.has_covariates]
        found = (part for term in self._latent for at, part in term.operands.items() if at != end)
        self._parts: list[Part] = [part for part in dict.fromkeys(found) if part.features]
        self._partner_count = len(next(iter(self._partners.values())))

    def _draws(self, most: int) -> Iterator[Values]:
        for draw in spaced_draws(self._posterior, most):
            yield {name: array[draw] for name, array in self._posterior.draws.items()}

    def _root(self, pieces: Sequence[Piece]) -> np.ndarray:
        """``R`` (entity, width), such that ``R @ R.T`` is the covariance of the pieces' sum."""
        own, theirs, unit = [], [], self._relation.unit
        for terms, values in pieces:
            own += [*Side.of(terms, values, rows_in(values), self._own, unit, False).columns]
            side = Side.of(terms, values, rows_in(values), self._partners, unit, True)
            own.append(np.ones((self._count, 1)))
            theirs += [*side.columns, np.broadcast_to(side.level, self._partner_count)[:, None]]
        centred = (table := np.hstack(theirs)) - table.mean(axis=0)
        return np.hstack(own) @ np.transpose(np.linalg.qr(centred / np.sqrt(len(table)), mode="r"))

    def _shift(self, part: Part, values: Values, columns: slice) -> np.ndarray:
        assert part.features is not None
        return part.features.by_column[:, columns] @ values[part.named("beta")][columns]

    def residual_directions(self) -> np.ndarray:
        """(draw, entity, width), whose products are the residual correlations.

        They leave out what tables of features explain. Their length is about one, unless an
        entity's variance cannot be told from zero: its direction is then short, and of either sign.
        """
        entities, found = self._posterior.schema.specification.entities, []
        tables = {part: slice(table_width(entities[part.entity].encoder)) for part in self._parts}
        forced = self._forced_variance()
        for values in self._draws(_CORRELATION_DRAWS):
            left = {p.name: values[p.name] - self._shift(p, values, at) for p, at in tables.items()}
            found.append(root := self._root([(self._latent, {**values, **left})]))
            # The last column is what the partners' intercepts add beyond the factors.
            root[:, -1] = np.sqrt(np.maximum(root[:, -1] ** 2 - forced, 0))
        roots = np.array(found)
        variances = np.maximum(np.square(roots).sum(axis=-1, keepdims=True), 1e-100)
        # If loadings have the standard error s, var(variance) / mean(variance) is about 4 s**2.
        noise = _NOISE * variances.var(axis=0) / variances.mean(axis=0)
        signs = np.random.default_rng(0).choice([-1, 1], variances.shape)
        signs[variances > noise] = 1
        return roots * signs / np.sqrt(variances + noise**2 / variances)

    def _forced_variance(self) -> float:
        """The variance that the partners' intercepts would have even if entities shared nothing.

        An inverse-gamma prior allows none near zero. With ``n`` partners, what it keeps is below
        its mode, and about ``2 * beta / n`` plus the variance that the cells leave undecided.
        """
        total = 0.0
        for end, part in self._relation.intercepts.items():
            if end not in self._own and isinstance(prior := part.prior, Spherical):
                some = self._partners[end][:_FEW_PARTNERS]
                undecided = self._posterior.draws[part.name][:, some].var(axis=0).mean()
                kept = 2 * (undecided + 2 * prior.beta / part.count)
                total += min(kept, prior.beta / (prior.alpha + 1))
        return self._relation.unit**2 * total

    def partition(self) -> tuple[list[str], np.ndarray]:
        """The sources of variation, and their shares (draw, entity, source)."""
        variances = []
        for values in self._draws(_PARTITION_DRAWS):
            sources: dict[str, list[Piece]] = {}
            for name, piece in (*self._of_slopes(values), *self._of_factors(values)):
                sources.setdefault(name, []).append(piece)
            variances.append([np.square(self._root(each)).sum(axis=1) for each in sources.values()])
        found = np.array(variances).swapaxes(1, 2)
        return list(sources), found / np.maximum(found.sum(axis=-1, keepdims=True), 1e-300)

    def _of_slopes(self, values: Values) -> Iterator[tuple[str, Piece]]:
        """Each covariate or term of a formula, with the piece that keeps only its slopes."""
        for covariates, axis in self._relation.covariates.items():
            terms = [t for t in self._relation.all_terms if t.operands.get(axis) is covariates]
            if isinstance(covariates.coding, Levels):
                yield str(covariates.coding.column), (terms, values)
                continue
            unknowns = [
                term.coefficient or next(o for o in term.operands.values() if o is not covariates)
                for term in terms
            ]
            for name, (read, write) in self._projections[covariates].items():
                kept = {each.name: values[each.name] @ read @ write for each in unknowns}
                yield name, (terms, {**values, **kept})

    @cached_property
    def _projections(self) -> dict[Covariates, dict[str, tuple[np.ndarray, np.ndarray]]]:
        found, lookup = {}, self._posterior.lookup()
        for own, axis in self._relation.covariates.items():
            if isinstance(own.coding, Design):
                at = self._partners.get(axis)
                at = np.unique(self._relation.cells.ends[axis]) if at is None else at
                found[own] = _term_projections(own.coding, own.rows(lookup, at))
        return found

    def _feature_sources(self, part: Part) -> list[tuple[str, int, int]]:
        """Each group of features with its columns. The groups of one basis count as one."""
        assert part.features is not None
        names, edges = list(part.features.group_names), part.features.group_edges
        if encoder := self._posterior.schema.specification.entities[part.entity].encoder:
            bases = [basis.name for basis in encoder.bases for _ in basis.groups]
            names[len(encoder.group_names) - len(bases) : len(encoder.group_names)] = bases
        starts = [at for at, name in enumerate(names) if at == 0 or name != names[at - 1]]
        return [(names[at], edges[at], edges[stop]) for at, stop in pairwise([*starts, len(names)])]

    def _of_factors(self, values: Values) -> Iterator[tuple[str, Piece]]:
        """The piece that each group of features explains, and then the rest.

        The types are taken in turn, so that the pieces sum to the whole in a tensor too.
        """
        for block in dict.fromkeys(part.block for part in self._parts):
            parts = [part for part in self._parts if part.block == block]
            terms = [term for term in self._latent if set(parts) & set(term.operands.values())]
            for name, *edges in self._feature_sources(parts[0]):
                shifts = {part.name: self._shift(part, values, slice(*edges)) for part in parts}
                yield name, (terms, {**values, **shifts})
            left = {p.name: values[p.name] - self._shift(p, values, slice(None)) for p in parts}
            values = {**values, **left}
        yield RESIDUAL, (self._latent, values)
