"""What the row kernels need for implied zeros."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymc_cmf.kernels.rows import Rows, Zeros
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.sampler.layout import Incidence, Layout
from pymc_cmf.terms.term import Side

_RUN = 1024  # rows that are copied at once, and stay in the cache
# The columns of one table, as arrays (row,) or (row, width).
Blocks = Sequence[np.ndarray]


def weighted_rows(left: Blocks, right: Blocks, weights: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Runs of the rows of two tables, times the roots of their weights."""
    for start in range(0, len(weights), _RUN):
        at, tables = slice(start, start + _RUN), (left,) if right is left else (left, right)
        runs = [np.column_stack([block[at] for block in table]) for table in tables]
        for run in runs:
            run *= np.sqrt(weights[at, None])
        yield [runs[0], runs[-1]]


def weighted_products(left: Blocks, right: Blocks, weights: np.ndarray) -> Any:
    """``left.T @ diag(weights) @ right``."""
    return sum(one.T @ two for one, two in weighted_rows(left, right, weights))


def allocate_zeros(layout: Layout) -> Zeros | None:
    if not layout.has_zeros.any():
        return None
    held = padded(max(_held_width(layout, each) for each in layout.incidences if each.zeros))
    incidences, groups, width = len(layout.incidences), layout.groups, layout.width
    count, partners = groups * layout.count, layout.partner_edges[-1]
    return Zeros(
        weight=np.zeros((incidences, count)),
        partner_weight=np.zeros(partners),
        partner_edges=np.array(layout.partner_edges),
        held=aligned_zeros(incidences, count, held),
        partner_held=aligned_zeros(partners, held),
        gram=aligned_zeros(incidences, groups, width, width),
        cross=aligned_zeros(incidences, groups, held + 1, width),
    )


def _held_width(layout: Layout, incidence: Incidence) -> int:
    """Of the terms whose operand at this end is not among the unknowns, and of an exposure."""
    terms = (term for term in incidence.relation.terms if incidence.end in term.operands)
    held = (t for t in terms if t.operands[incidence.end].name not in layout.columns)
    exposed = incidence.zeros is not None and incidence.zeros.offsets is not None
    return sum(term.width for term in held) + exposed


def load_zeros(layout: Layout, rows: Rows, number: int, held: Sequence[Side]) -> None:
    """After the design and the noise. ``held`` are the sides of the terms that the rows lack."""
    incidence, (own, partners) = layout.incidences[number], held
    zeros, sums, end = incidence.zeros, rows.zeros, incidence.end
    assert zeros is not None and sums is not None
    design, level, noise, weights, theirs = (
        layout.partners_of(number, each)
        for each in (
            rows.design,
            rows.partner_offset,
            rows.partner_weight,
            sums.partner_weight,
            sums.partner_held,
        )
    )
    sums.weight[number] = np.tile(zeros.weights[end], layout.groups)
    if incidence.relation.is_normal:
        weights[:] = summed = noise * zeros.weights[1 - end]
    else:  # its Gram matrix serves only the mass matrix, and weighs partners by their activity
        weights[:], noise[:], summed = zeros.weights[1 - end], zeros.activity[1 - end], noise
    pairs = list(zip(own.columns, partners.columns, strict=True))
    levels = [own.level] * (np.ndim(own.level) > 0)
    if zeros.offsets is not None:
        levels.append(zeros.offsets[end])
        level += zeros.offsets[1 - end]
    pairs += [(each[..., None], np.ones(1)) for each in levels]
    ours, at = sums.held[number].reshape(layout.groups, layout.count, sums.held.shape[2]), 0
    for left, right in pairs:
        columns = slice(at, at := at + left.shape[-1])
        ours[..., columns], theirs[..., columns] = left, right
    for group, each in enumerate(summed):
        table = design[group], theirs[group], level[group]
        products = weighted_products(table, table, each)[:, : layout.width]
        sums.gram[number, group], sums.cross[number, group] = np.split(products, [layout.width])
