"""A start for non-negative factors, from the best of several quick factorizations.

A chain rarely trades one set of parts for another, so it must begin near a good one. Each attempt
takes the multiplicative steps of Lee and Seung (2001) for the Kullback-Leibler divergence. Large
rows are weighted down, since overdispersion makes them say much less than their counts suggest.
Slopes by entity are fitted along the way, or else the parts would start as the batches.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pymc_cmf.kernels.predictor import cell_products
from pymc_cmf.model.indexed_cells import Partners
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.transforms import LEAST_PRODUCT, TYPICAL, Transform, softplus_inverse

# All attempts together take about so many products of a cell and a dimension, within these limits.
_WORK, _MOST_ATTEMPTS, _STEPS, _FEWEST_STEPS = 4e8, 4, 250, 40
_FLOOR = 0.02  # of softplus(z), so that an entry can still grow
_SLOPE_STEPS = {0, 1, 2, *range(5, _STEPS, 10)}

Factors = dict[Part, np.ndarray]


class _End:
    """A relation's cells, as (row, partner) matrices for the factor at one end."""

    def __init__(self, relation: RelationModel, end: int) -> None:
        cells, self.term = relation.cells, relation.products[0]
        self.part = self.term.operands[end]
        values, exposure = np.maximum(cells.values, 0) / relation.unit, np.exp(relation.center)
        if cells.offset is not None and self.term.logged:
            exposure = exposure * np.exp(cells.offset)
        totals = np.bincount(cells.ends[0], values, relation.shape[0])
        usual = np.median(totals[totals > 0]) if totals.any() else 1.0
        weights = relation.weight * usual / np.maximum(totals, usual / 3)
        self._partners = Partners.of(cells.ends, end, relation.shape)
        at, shape = (
            (cells.ends[end], self._partners.of_cell),
            (self.part.count, self._partners.count),
        )
        self._values = sparse.csr_array((values * weights[cells.ends[0]], at), shape)
        self._values.eliminate_zeros()
        self._cells = [each.astype(np.int32) for each in self._values.tocoo().coords]
        self._margins = None
        if relation.zeros is None:
            self._known = sparse.coo_array((exposure * weights[cells.ends[0]], at), shape)
            self.multiply(1.0)
        else:
            rows, columns = relation.zeros.exposures
            self._margins = (rows * weights * np.exp(relation.center), columns)[:: 1 - 2 * end]
        self.size, self.count = len(cells), relation.count

    def multiply(self, by: np.ndarray | float) -> None:
        """Take each cell's exposure to be this multiple of the known one."""
        known = self._known
        self._exposure = sparse.csr_array((known.data * by, known.coords), known.shape)

    def best_score(self) -> float:
        """The log-likelihood of `sums` if every mean were its cell's value."""
        values, (rows, partners) = self._values.data, self._cells
        if self._margins is None:
            exposure = self._exposure[rows, partners]
        else:
            exposure = self._margins[0][rows] * self._margins[1][partners]
        return float(values @ (np.log(values / exposure) - 1))

    def sums(self, factors: Factors) -> tuple[np.ndarray, np.ndarray, float]:
        """The two sides (row, width) of the likelihood's equation, and its log."""
        others = self._partners.positions.items()
        design = np.prod([factors[self.term.operands[end]][at] for end, at in others], axis=0)
        own, values = factors[self.part], self._values
        means = _products(own, design, *self._cells) + LEAST_PRODUCT
        ratios = sparse.csr_array(
            (values.data / means, values.indices, values.indptr), values.shape
        )
        if self._margins is None:
            exposed = self._exposure @ design
        else:
            exposed = np.outer(self._margins[0], self._margins[1] @ design)
        return ratios @ design, exposed, values.data @ np.log(means) - np.vdot(own, exposed)


class _Slopes:
    """Those of a matrix of counts that are by one end, on the covariates of the other."""

    def __init__(self, relation: RelationModel, ends: list[_End]) -> None:
        self._relation, self._ends = relation, ends
        self._terms = [
            (term.operands[by], by, table)
            for term in (relation.terms if relation.products[0].logged and len(ends) == 2 else ())
            for by in (0, 1)
            if isinstance(term.operands.get(by), Part)
            and (table := getattr(term.operands.get(1 - by), "table", None)) is not None
        ]

    def begin(self, factors: Factors) -> None:
        """Put their effects into the exposures. Slopes that ``factors`` lack start at 0."""
        for part, _, _ in self._terms:
            factors.setdefault(part, np.zeros((part.count, part.width)))
        for end in self._ends if self._terms else ():
            end.multiply(np.exp(self._effects(factors)))

    def step(self, factors: Factors) -> None:
        """A damped Newton step of each entity's Poisson regression, under a unit Normal prior."""
        relation, cells = self._relation, self._relation.cells
        for part, by, table in self._terms:
            rows = (factors[each] for each in relation.products[0].operands.values())
            offset = relation.center + (0.0 if cells.offset is None else cells.offset)
            means = _products(*rows, *cells.ends) * np.exp(offset + self._effects(factors))
            at, shape = (cells.ends[by], cells.ends[1 - by]), (part.count, len(table))
            slope = sparse.coo_array((cells.values - means, at), shape) @ table - factors[part]
            # A diagonal bound on the Hessian costs no more than the slope does.
            bound = np.abs(table) * np.abs(table).sum(axis=1, keepdims=True)
            curvature = sparse.coo_array((means, at), shape) @ bound + 1
            factors[part] = factors[part] + np.clip(slope / curvature, -0.5, 0.5)
        self.begin(factors)

    def _effects(self, factors: Factors) -> np.ndarray:
        ends = self._relation.cells.ends
        each = (_products(factors[p], x, ends[by], ends[1 - by]) for p, by, x in self._terms)
        return np.sum(list(each), axis=0)


def _products(*tables_and_positions: np.ndarray) -> np.ndarray:
    """(cell,): the inner products of the rows of two tables, at two arrays of positions."""
    left, right, *at = map(np.ascontiguousarray, tables_and_positions)
    found = np.empty(len(at[0]))
    cell_products(left, right, *(each.astype(np.int32, copy=False) for each in at), found)
    return found


def start_parts(schema: Schema, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The factors of the additive relations, with their sizes, hyperparameters and slopes."""
    if not (relations := [each for each in schema.relations.values() if each.is_additive]):
        return {}
    search = _Search(relations)
    learned, several = search.learned, len(search.learned) > 1
    room = _WORK / schema.rank / sum(each.size for own in search.ends.values() for each in own)
    attempts = int(np.clip(room // _STEPS, 1, _MOST_ATTEMPTS if several else 1))
    steps = int(np.clip(room, _FEWEST_STEPS, _STEPS if several else _FEWEST_STEPS))
    found = (search.climb(search.scattered(rng), steps) for _ in range(attempts))
    factors, score = max(found, key=lambda each: each[1])
    if several:
        factors = search.emptied(factors, score, len(schema.dimension_names), steps // 3)
    search.balance(factors)
    started = {part.name: rows for part, rows in factors.items() if part not in search.ends}
    for part in learned:
        started |= _stored(part, factors[part])
    return started


def _transform(part: Part) -> Transform:
    assert part.transform is not None
    return part.transform


class _Search:
    """The first learned factor takes the dimensions' scales, and is 0 in those that are empty."""

    def __init__(self, relations: list[RelationModel]) -> None:
        self.ends: dict[Part, list[_End]] = {}
        self._slopes = []
        for relation in relations:
            own = [_End(relation, end) for end in range(len(relation.shape))]
            self._slopes.append(_Slopes(relation, own))
            for end in own:
                self.ends.setdefault(end.part, []).append(end)
        self.learned = [part for part in self.ends if _transform(part).free[:-1].any()]

    def scattered(self, rng: np.random.Generator) -> Factors:
        factors = {}
        for part in self.ends:
            z = softplus_inverse(TYPICAL * rng.uniform(0.5, 1.5, (part.count, part.width)))
            factors[part] = _transform(part)(z, np.zeros(part.count), slice(None))
        return factors

    def climb(self, factors: Factors, steps: int) -> tuple[Factors, float]:
        """The factors after some steps, and the log-likelihood of the last one's relations."""
        factors, score = dict(factors), 0.0
        for each in self._slopes:
            each.begin(factors)
        for step in range(steps):
            for part in self.learned:
                own, rows = _transform(part), factors[part]
                sums = (end.sums(factors) for end in self.ends[part])
                gained, exposed, score = map(sum, zip(*sums, strict=True))
                # A soft mask is hard here, so that a named dimension starts as what its name says.
                moves = (own.free[:-1] * rows > 0) & (own.shift[:-1] == 0) & (exposed > 0)
                ratio = np.divide(gained, exposed, out=np.ones(moves.shape), where=moves)
                factors[part] = np.where(moves, np.maximum(rows * ratio, 1e-12), rows)
            for each in self._slopes if step in _SLOPE_STEPS else ():
                each.step(factors)
        return factors, score

    def emptied(self, factors: Factors, score: float, named: int, steps: int) -> Factors:
        """Without the learned dimensions that are not worth their unknowns, by Akaike's criterion.

        A factorization spreads its parts over all the dimensions that it has, and with large
        counts a chain would take thousands of sweeps to gather them again.
        """
        first, judged = self.learned[0], self.ends[self.learned[-1]]
        if len(self.ends[first]) != len(judged) or len(judged) != len(self._slopes):
            return factors  # the score does not cover every relation
        unknowns, alive = sum(part.count for part in self.learned), list(range(first.width))
        if (freedom := sum(end.count for end in judged) - first.width * unknowns) <= 0:
            return factors
        for each in self._slopes:
            each.begin(factors)
        dispersion = 2 * (sum(end.best_score() for end in judged) - score) / freedom
        while len(alive) > max(named, 1):
            weakest = alive[named + int(self._uniqueness(factors, alive)[named:].argmin())]
            trial = dict(factors)
            for part in self.learned:  # an entry near 0 would be slow to take over
                rows = factors[part]
                trial[part] = rows + 1e-3 * rows.mean(axis=0) * _transform(part).free[:-1]
            trial[first][:, weakest] = 0
            trial, after = self.climb(trial, steps)
            if not score - after < dispersion * unknowns:
                break
            factors, score = trial, after
            alive.remove(weakest)
        return factors

    def _uniqueness(self, factors: Factors, alive: list[int]) -> np.ndarray:
        """The sum of squares of each dimension's term that the others cannot take over."""
        sizes, left = [], []
        for rows in (factors[part][:, alive] for part in self.ends):
            gram = rows.T @ (rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-300))
            sizes.append(np.maximum(gram.diagonal(), 1e-100))
            cosines = gram / np.sqrt(np.outer(sizes[-1], sizes[-1]))
            left.append(1 / np.linalg.inv(cosines + 1e-9 * np.eye(len(alive))).diagonal())
        return np.prod(sizes, axis=0) * np.min(left, axis=0)

    def balance(self, factors: Factors) -> None:
        """Move the scales to the first factor. A dimension with known values keeps its own."""
        known = np.any([_transform(each).fixed.any(axis=0) for each in self.ends], axis=0)
        for part in self.learned[1:] if len(self.learned) == len(self.ends) else ():
            first = self.learned[0]
            if all(first in end.term.operands.values() for end in self.ends[part]):
                by = np.where(known, 1.0, _transform(part).typical / factors[part].mean(axis=0))
                factors[part], factors[first] = factors[part] * by, factors[first] / by


def _stored(part: Part, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The variables that give nearly these rows."""
    own = _transform(part)
    used = own.free[:-1] * (own.shift[:-1] == 0)
    level = (rows * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1) / (own.scale * TYPICAL)
    level = np.where(used.any(axis=1), np.maximum(level, 1e-3 * np.median(level[level > 0])), 1.0)
    z = softplus_inverse(np.maximum(rows / (own.scale * level[:, None]), _FLOOR))
    count = np.maximum(used.sum(axis=0), 1)
    mu = (z * used).sum(axis=0) / count
    sd = np.sqrt(((z - mu) ** 2 * used).sum(axis=0) / count + 1)
    hyper = {part.named("mu"): mu, part.named("sd"): sd, f"{own.size}_sd": np.array(1.0)}
    return {part.name: np.where(used > 0, z, mu), own.size: np.log(level), **hyper}
