"""Predictions for every pair of some entities and some partners, through matrix products."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.queries import Query
from pymc_cmf.families.base import row_quantiles
from pymc_cmf.model.bend import bent
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.predict.catalogue import Catalogue, MeanTable
from pymc_cmf.predict.requests import Request, needed_amounts, read_amounts
from pymc_cmf.terms.regression import LevelTerm
from pymc_cmf.terms.term import Side

_HELD = 8_000_000  # numbers of one side that are held at once
_TILE = 1_000_000  # (draw, entity, partner) values that are worked on at once
_INNER = 1024  # terms that are summed in one matrix product
_ROUNDING = 2.0**-23  # twice single precision's, which covers the second-order terms
_UNDERFLOW = 1e-33


@dataclass(frozen=True, eq=False)
class Grid:
    """A table of cells, with a column for each partner. Positions count among all known entities.

    A row has an entity at every end but the partners', and may bring its cells' covariates.
    """

    posterior: Posterior
    relation: RelationModel
    rows: Mapping[Any, np.ndarray]  # by end, and then by covariate
    partners: np.ndarray
    offset: np.ndarray | None = None  # with the log exposure
    trials: np.ndarray | None = None
    catalogue: Catalogue | MeanTable | None = None  # for `bounds`; it must hold all of the partners

    def require_covariates(self) -> None:
        """Refuse a grid that lacks a covariate on which the relation has slopes."""
        relation, axes = self.relation, self.rows
        if not set(relation.covariates.values()) <= {*axes, self.partner_end}:
            name = next(each.covariates[0] for each in relation.data.slopes if not each.of)
            raise ValueError(
                f"{relation.data.context} has Slopes on {name!r}, which each cell brings. Use "
                "predict() or top_n(), with that column beside the labels."
            )
        self.posterior.require_covariates(relation, {**axes, self.partner_end: self.partners})

    @property
    def end(self) -> int:
        """The rows' first end, which in a matrix is their only one."""
        return next(iter(self.rows))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows[self.end]), len(self.partners)

    @property
    def partner_end(self) -> int:
        return next(end for end in range(len(self.relation.entities)) if end not in self.rows)

    def own_axes(self, at: Any) -> dict[Any, np.ndarray]:
        """Return some rows' positions at each end, and their covariates."""
        return {axis: each[at] for axis, each in self.rows.items()}

    def take(self, rows: Any, cols: Any = slice(None)) -> Grid:
        """Select some rows and columns, with their amounts."""
        offset, trials = (a if a is None else a[rows][:, cols] for a in (self.offset, self.trials))
        axes = self.own_axes(rows), self.partners[cols]
        return Grid(self.posterior, self.relation, *axes, offset, trials, self.catalogue)

    def trained(self) -> Grid:
        """The whole of a matrix, over its trained entities."""
        own, partners = (np.arange(self.relation.shape[e]) for e in (self.end, self.partner_end))
        return Grid(self.posterior.trained, self.relation, {self.end: own}, partners)

    def ends(self, own: np.ndarray, partners: np.ndarray) -> tuple[np.ndarray, ...]:
        """The positions at each end of some cells, from their places in the table."""
        axes = self.own_axes(own) | {self.partner_end: self.partners[partners]}
        return tuple(axes[end] for end in range(len(self.relation.entities)))

    def request(self, own: np.ndarray, partners: np.ndarray) -> Request:
        """The request for some cells, which are given by their places in the table."""
        offset = None if self.offset is None else self.offset[own, partners][None]
        trials = None if self.trials is None else self.trials[own, partners]
        covariates = {key: each for key, each in self.own_axes(own).items() if isinstance(key, str)}
        return Request(self.relation, self.ends(own, partners), offset, trials, covariates)

    def read_amounts(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Read the offsets, trials and exposure that the relation needs, and refuse the others."""
        self.require_covariates()
        context, amounts = self.relation.data.context, {}
        for keyword in needed_amounts(self.relation, given):
            if given.get(keyword) is None:
                raise ValueError(
                    f"{context} was fitted with {keyword}. Pass {keyword}=: one number, a Series "
                    "by row or column label, or a wide DataFrame like the relation's."
                )
            query = self._query(np.zeros((0, 0), bool))
            amounts[keyword] = query.read(f"{context}, {keyword}", given[keyword])
        return amounts

    def with_amounts(self, amounts: Mapping[str, Any], wanted: np.ndarray) -> Grid:
        """Look up what `read_amounts` gave. Only the cells that ``wanted`` marks need any."""
        if not amounts:
            return self
        found = read_amounts(self.relation, self.posterior, self._query(wanted), **amounts)
        tables: dict[str, Any] = {}
        for key, values in zip(("offset", "trials"), found, strict=True):
            if values is not None:
                tables[key] = np.ones(self.shape)
                tables[key][wanted] = values.ravel()
        return replace(self, **tables)

    def _query(self, wanted: np.ndarray) -> Query:
        labels = tuple(self.posterior.labels[entity] for entity in self.relation.entities)
        cells = Cells(labels, self.ends(*np.nonzero(wanted)), np.zeros(wanted.sum()))
        return self.relation.data.query(cells)

    def means(self) -> np.ndarray:
        """The posterior mean of each cell's expected value, in double precision."""
        if self.link == "identity":
            return self.mean_eta()
        return self._summarize(None)

    def mean_eta(self) -> np.ndarray:
        return self._mean_eta(np.float64)[0]

    def bounds(self, quantile: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Limits between which `means`, or that quantile of the expected value, is sure to lie."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.link is None:
                middle = self._summarize(quantile)
                error = 1e-9 * np.abs(middle).max(axis=1, keepdims=True)
                lower, upper = middle - error, middle + error
            elif quantile is not None:
                lower, upper = self._quantile_bounds(quantile)
            elif self.link == "identity":
                upper, error = self._rough_mean_eta()
                lower = upper - error
                upper += error
            else:
                lower, upper = self._curved_mean_bounds()
        overflowed = ~(np.isfinite(lower) & np.isfinite(upper))
        lower[overflowed], upper[overflowed] = -np.inf, np.inf
        return lower, upper

    @property
    def link(self) -> str | None:
        """The family's link, or None if eta is no product of two sides and needs `_summarize`."""
        return (
            None if self.relation.unfactored or self._with_new_levels else self.relation.family.link
        )

    @cached_property
    def _with_new_levels(self) -> list[LevelTerm]:
        """The random effects by entity that meet a new level here. The sides count it as zero."""
        axes, lookup = {**self.rows, self.partner_end: self.partners}, self.posterior.lookup()
        terms = (
            t for t in self.relation.cell_terms if isinstance(t, LevelTerm) and t.by is not None
        )
        return [term for term in terms if (term.index(lookup, axes)[1] < 0).any()]

    @property
    def width(self) -> int:
        terms = (term for term in self.relation.all_terms if term not in self.relation.unfactored)
        joint = (term for term in terms if len(term.operands) > 1)
        return sum(term.width for term in joint if self.partner_end in term.operands) + 2

    def _side(self, is_own: bool, at: Any, draws: slice) -> Side:
        """The terms' side of some rows or of some columns, without the relation's centre."""
        posterior, relation = self.posterior, self.relation
        axes = self.own_axes(at) if is_own else {self.partner_end: self.partners[at]}
        sources = posterior.at(draws), posterior.lookup(draws), axes
        terms = (term for term in relation.all_terms if term not in relation.unfactored)
        return Side.of(terms, *sources, relation.unit, is_own)

    def sides(self, is_own: bool) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield a batch of entities' slice, columns (draw, width, entity) and levels."""
        count, width = self.posterior.count, self.width - 2
        for at in _slices(self.shape[not is_own], max(_TILE // (count * width), 16)):
            side, size = self._side(is_own, at, slice(None)), at.stop - at.start
            columns = np.empty((count, width, size))
            _fill(columns.transpose(2, 0, 1), side.columns)
            yield at, columns, np.broadcast_to(side.level, (count, size))

    def new_catalogue(self, by_draw: bool) -> Catalogue:
        """Build the catalogue of all the trained entities at the partners' end."""
        count = self.relation.shape[self.partner_end]
        every = replace(self, posterior=self.posterior.trained, partners=np.arange(count))
        return Catalogue((self.posterior.count, self.width - 2, count), every.sides(False), by_draw)

    def new_mean_table(self) -> MeanTable:
        with np.errstate(over="ignore", invalid="ignore"):
            means, errors = self.trained()._mean_eta(np.float32)
        return MeanTable(means, errors.max(axis=1, keepdims=True))

    def _from_catalogue(self) -> Iterator[tuple[tuple[slice, slice], np.ndarray, np.ndarray]]:
        """Yield tiles as `_tiles` does, one row at a time, from the catalogue."""
        assert isinstance(self.catalogue, Catalogue)
        whole = np.array_equal(self.partners, np.arange(self.catalogue.count))
        chosen = slice(None) if whole else self.partners
        for at, columns, levels in self.sides(True):
            for place, row in enumerate(range(at.start, at.stop)):
                eta, error = self.catalogue.eta(columns[..., place], levels[:, place])
                yield (slice(row, row + 1), slice(None)), eta[:, None, chosen], error[None, chosen]

    def _rough_tiles(self) -> Iterator[tuple[tuple[slice, slice], np.ndarray, np.ndarray]]:
        return self._tiles(np.float32) if self.catalogue is None else self._from_catalogue()

    def _rough_mean_eta(self) -> tuple[np.ndarray, np.ndarray]:
        if self.catalogue is None:
            return self._mean_eta(np.float32)
        if isinstance(table := self.catalogue, MeanTable):
            own, offset = self.rows[self.end], 0.0 if self.offset is None else self.offset
            mean = table.means[own].take(self.partners, axis=1) + offset
            return mean, table.errors[own] + 1e-12 * np.abs(offset)
        (mean, error), shift = np.empty((2, *self.shape)), self._shift(slice(None))
        for at, eta, bound in self._from_catalogue():
            mean[at], error[at] = eta[0], bound
        return mean + shift, error + 1e-12 * np.abs(shift)

    def _shift(self, at: Any) -> Any:
        return self.relation.center + (0.0 if self.offset is None else self.offset[at])

    def _knots(self, at: tuple[slice, slice], eta: np.ndarray, shift: Any = 0.0) -> Any:
        """Where a tile's predictions bend, if they do, given draws of ``eta + shift``."""
        if (bend := self.relation.bend) is None:
            return None
        own = self.own_axes(at[0]).items()
        ends = {end: each[:, None] for end, each in own if isinstance(end, int)}
        knots = self.posterior.knots(self.relation, ends | {self.partner_end: self.partners[at[1]]})
        offset = 0.0 if self.offset is None else self.offset[at]
        if (whole := self.posterior.whole) is None:
            return bend.at_cells(knots + offset - shift, eta) + shift
        knots = np.array(np.broadcast_to(knots, eta.shape[1:]))
        beyond = eta.max(axis=0) + shift > knots + offset  # only these need the other draws
        cells = self.request(*np.mgrid[at][:, beyond])
        draws = whole.eta(self.relation, cells.ends, cells.covariates)
        knots[beyond] = bend.at_cells(knots[beyond], draws.T)
        return knots + offset

    def _design(self, is_own: bool, at: slice, draws: slice, dtype: type) -> np.ndarray:
        """Build one side (entity, draw, width). The sides' product is eta without `_shift`."""
        side, relation = self._side(is_own, at, draws), self.relation
        positions = range(self.shape[not is_own])[at]
        count = len(range(self.posterior.count)[draws])
        design: np.ndarray = np.empty((len(positions), count, self.width), dtype)
        by_draw = _fill(design, side.columns)
        # The unit stays on one side, so that the error bound does not depend on it.
        by_draw[..., -2], by_draw[..., -1] = (
            (side.level, relation.unit) if is_own else (1.0, side.level / relation.unit)
        )
        return design

    def _mean_eta(self, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        """One product over (draw, width), and the most that single precision can be off by."""
        count, everyone = self.posterior.count, slice(None)
        step = max(min(_INNER, _HELD // max(self.shape)) // self.width, 1)
        total: np.ndarray = np.zeros(self.shape, dtype)
        product = np.empty_like(total)
        squares = [np.zeros(size) for size in self.shape]
        for draws in _slices(count, step):
            sides = [self._design(is_own, everyone, draws, dtype) for is_own in (True, False)]
            left, right = (each.reshape(len(each), -1) for each in sides)
            total += np.matmul(left, right.T, out=product)
            for square, each in zip(squares, (left, right), strict=True):
                square += np.einsum("ij,ij->i", each, each) / count
        mean, shift = np.divide(total, count, dtype=float), self._shift(everyone)
        mean += shift
        error = _product_error(step * self.width + count // step + 1, *squares)
        error += 1e-12 * np.abs(shift)
        return mean, error

    def _tiles(self, dtype: type) -> Iterator[tuple[tuple[slice, slice], np.ndarray, np.ndarray]]:
        """Each tile's place, eta (draw, own, partner) without the shift, and its error bound."""
        count, draws = self.posterior.count, slice(None)
        held = max(2 * _HELD // (count * self.width), 1)
        # Odd sizes, because strides of a power of two make the cache miss at every draw.
        tall = min(int((_TILE / count) ** 0.5), held, self.shape[0]) | 1
        wide = min(_TILE // (count * tall), held // 8) | 1
        for outer in _slices(self.shape[0], held):
            left = self._design(True, outer, draws, dtype)
            own_squares = _largest_square(left)
            bands = [(at, left[at].transpose(1, 0, 2).copy()) for at in _slices(len(left), tall)]
            for partners in _slices(len(self.partners), wide):
                right = self._design(False, partners, draws, dtype)
                error = _product_error(self.width, own_squares, _largest_square(right))
                right = np.ascontiguousarray(right.transpose(1, 2, 0))
                for inner, band in bands:
                    own = slice(outer.start + inner.start, outer.start + inner.stop)
                    yield (own, partners), band @ right, error[inner]

    def _summarize(self, quantile: float | None) -> np.ndarray:
        table, family = np.empty(self.shape), self.relation.family
        for at, eta, _ in self._tiles(np.float64):
            eta += self._shift(at)
            cells, lookup = self.request(*np.mgrid[at].reshape(2, -1)), self.posterior.lookup()
            axes: dict[Any, np.ndarray] = {**dict(enumerate(cells.ends)), **cells.covariates}
            sources = self.posterior.draws, lookup, axes
            if others := self.relation.unfactored:
                eta += self.relation.sum_of(others, *sources).reshape(eta.shape)
            for term in self._with_new_levels:
                drawn = term.total(*sources, self.relation.unit)
                eta += (drawn * (term.index(lookup, axes)[1] < 0)).reshape(eta.shape)
            if (knots := self._knots(at, eta)) is not None:
                eta = bent(eta, knots)
            means = family.mean(eta.reshape(len(eta), -1).T, **cells.keywords(self.posterior))
            found = means.mean(axis=1) if quantile is None else row_quantiles(means, [quantile])
            table[at] = found.reshape(eta.shape[1:])
        return table

    def _curved_mean_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.empty(self.shape), np.empty(self.shape)
        for at, eta, error in self._rough_tiles():
            shift = self._shift(at)
            eta += np.asarray(shift, np.float32)
            if self.link == "logit":
                np.exp(np.negative(eta, out=eta), out=eta)
                np.reciprocal(np.add(eta, 1, out=eta), out=eta)
            elif (knots := self._knots(at, eta)) is not None:
                knots = knots.astype(np.float32)
                below, error = np.minimum(eta, knots), error + _ROUNDING * np.abs(knots)
                eta -= below
                eta += 1
                eta *= np.exp(below, out=below)
            else:
                np.exp(eta, out=eta)
            # Under either link, an error in eta changes the mean by at most its exponential.
            # A quarter more covers the rounding of eta with its shift.
            error = 1.25 * error + _ROUNDING * (2 * np.abs(shift) + len(eta) + 16)
            mean = eta.sum(axis=0).astype(float) / len(eta)
            low, high = mean / np.exp(error) - _UNDERFLOW, (mean + _UNDERFLOW) * np.exp(error)
            if self.link == "logit":  # whose slope is at most a quarter
                reach = error / 4 + _ROUNDING * (len(eta) + 16)
                low, high = np.maximum(low, mean - reach), np.minimum(high, mean + reach)
            trials = 1.0 if self.trials is None else self.trials[at]
            lower[at], upper[at] = trials * low, trials * high
        return lower, upper

    def _quantile_bounds(self, quantile: float) -> tuple[np.ndarray, np.ndarray]:
        """Bound a quantile by the two order statistics around it, which the link keeps in order."""
        lower, upper, count = np.empty(self.shape), np.empty(self.shape), self.posterior.count
        below = int(np.clip(quantile * count - 0.5, 0, count - 1))
        above, mean = min(below + 1, count - 1), self.relation.family.mean
        for at, eta, error in self._rough_tiles():
            ordered = eta.transpose(1, 2, 0).copy()
            ordered.sort()
            keywords = {} if self.trials is None else {"trials": self.trials[at]}
            shift = self._shift(at)
            error = error + 1e-12 * np.abs(shift)
            knots = self._knots(at, eta, shift)
            for bound, place, sign in ((lower, below, -1), (upper, above, 1)):
                value = ordered[..., place] + shift
                if knots is not None:
                    value = bent(value, knots)
                bound[at] = mean(value + sign * error, **keywords)
        return lower, upper


def _slices(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _fill(design: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """Write columns side by side into (entity, draw, width). Returns a view by draw."""
    by_draw, start = design.transpose(1, 0, 2), 0
    for rows in columns:
        by_draw[..., start : (start := start + rows.shape[-1])] = rows
    return by_draw


def _largest_square(design: np.ndarray) -> np.ndarray:
    return np.einsum("isk,isk->is", design, design).max(axis=1).astype(float)


def _product_error(terms: int, left_squares: np.ndarray, right_squares: np.ndarray) -> np.ndarray:
    """A rounded inner product is off by at most ``terms * eps * |x| * |y|``, in any order."""
    left, right = np.sqrt(left_squares + _UNDERFLOW), np.sqrt(right_squares + _UNDERFLOW)
    return np.outer((terms + 4) * _ROUNDING * left, right)
