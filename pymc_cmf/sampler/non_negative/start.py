"""A start for non-negative factors, from the best of several quick factorizations.

A chain rarely trades one set of parts for another, so it must begin near a good one. Each attempt
takes the multiplicative steps of Lee and Seung (2001) for the Kullback-Leibler divergence. Large
rows are weighted down, since overdispersion makes them say much less than their counts suggest.
"""

from __future__ import annotations

from collections.abc import Mapping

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

Factors = Mapping[Part, np.ndarray]


class _End:
    """A relation's cells, as (row, partner) matrices for the factor at one end."""

    def __init__(self, relation: RelationModel, end: int) -> None:
        cells, self._term = relation.cells, relation.products[0]
        self.part = self._term.operands[end]
        values, exposure = np.maximum(cells.values, 0) / relation.unit, np.exp(relation.center)
        if cells.offset is not None and self._term.logged:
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
        self._exposure = self._margins = None
        if relation.zeros is None:
            self._exposure = sparse.csr_array((exposure * weights[cells.ends[0]], at), shape)
        else:
            rows, columns = relation.zeros.exposures
            self._margins = (rows * weights * np.exp(relation.center), columns)[:: 1 - 2 * end]
        self.size = len(cells)

    def sums(self, factors: Factors) -> tuple[np.ndarray, np.ndarray, float]:
        """The two sides (row, width) of the likelihood's equation, and its log."""
        others = self._partners.positions.items()
        design = np.prod([factors[self._term.operands[end]][at] for end, at in others], axis=0)
        own, values, means = factors[self.part], self._values, np.empty(self._values.nnz)
        cell_products(own, design, *self._cells, means)
        means += LEAST_PRODUCT
        ratios = sparse.csr_array(
            (values.data / means, values.indices, values.indptr), values.shape
        )
        if self._margins is None:
            exposed = self._exposure @ design
        else:
            exposed = np.outer(self._margins[0], self._margins[1] @ design)
        return ratios @ design, exposed, values.data @ np.log(means) - np.vdot(own, exposed)


def start_parts(schema: Schema, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The factors of the additive relations, with their sizes and hyperparameters."""
    ends: dict[Part, list[_End]] = {}
    for relation in (each for each in schema.relations.values() if each.is_additive):
        for end in range(len(relation.shape)):
            ends.setdefault(relation.products[0].operands[end], []).append(_End(relation, end))
    if not ends:
        return {}
    learned = [part for part in ends if _transform(part).free[:-1].any()]
    room = _WORK / schema.rank / sum(each.size for own in ends.values() for each in own)
    attempts = int(np.clip(room // _STEPS, 1, _MOST_ATTEMPTS if len(learned) > 1 else 1))
    steps = int(np.clip(room, _FEWEST_STEPS, _STEPS if len(learned) > 1 else _FEWEST_STEPS))
    found = (_attempt(ends, learned, steps, rng) for _ in range(attempts))
    factors = max(found, key=lambda each: each[1])[0]
    return {name: each for part in learned for name, each in _stored(part, factors[part]).items()}


def _transform(part: Part) -> Transform:
    assert part.transform is not None
    return part.transform


def _attempt(
    ends: Mapping[Part, list[_End]], learned: list[Part], steps: int, rng: np.random.Generator
) -> tuple[Factors, float]:
    factors, score = {}, 0.0
    for part in ends:
        own, shape = _transform(part), (part.count, part.width)
        z = softplus_inverse(TYPICAL * rng.uniform(0.5, 1.5, shape))
        factors[part] = own(z, np.zeros(part.count), slice(None))
    for _ in range(steps):
        for part in learned:
            own = _transform(part)
            gained, exposed, score = map(
                sum, zip(*(e.sums(factors) for e in ends[part]), strict=True)
            )
            # A soft mask is hard here, so that a named dimension starts as what its name says.
            moves = (own.free[:-1] > 0) & (own.shift[:-1] == 0) & (exposed > 0)
            ratio = np.divide(gained, exposed, out=np.ones(moves.shape), where=moves)
            factors[part] = np.where(moves, np.maximum(factors[part] * ratio, 1e-12), factors[part])
    # The first factor takes the dimensions' scales. One with known values has its own.
    for part in learned[1:] if len(learned) == len(ends) else ():
        own, first = _transform(part), learned[0]
        known = np.any([_transform(each).fixed.any(axis=0) for each in ends], axis=0)
        if all(first in end._term.operands.values() for end in ends[part]):
            by = np.where(known, 1.0, own.typical / factors[part].mean(axis=0))
            factors[part], factors[first] = factors[part] * by, factors[first] / by
    return factors, score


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
