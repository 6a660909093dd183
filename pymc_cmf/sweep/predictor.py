"""A relation's linear predictor at its own cells, for one state."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from pymc_cmf.kernels.predictor import sorted_cell_products
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.kernels.threads import Team
from pymc_cmf.schema.likelihood import Likelihood
from pymc_cmf.schema.parts import Values


def cell_pieces(count: int) -> list[slice]:
    """Runs of cells for threads. They do not depend on the threads, so neither do sums."""
    size = max(-(-count // 64), 50_000)
    return [slice(start, start + size) for start in range(0, count, size)]


def fill_eta(
    likelihood: Likelihood, values: Values, offset: np.ndarray | None, team: Team, out: np.ndarray
) -> None:
    spread, lefts, rights = likelihood.spread, [], []
    for product in likelihood.products:
        lefts.append(values[product.parts[0].name])
        scale = spread * values[product.scale] if product.scale else spread
        rights.append(values[product.parts[1].name] * scale)
    left, right = (np.hstack(each) if len(each) > 1 else each[0] for each in (lefts, rights))
    shifts = [np.zeros(len(left)), np.zeros(len(right))]
    if likelihood.intercepts:
        shifts = [spread * values[part.name] for part in likelihood.intercepts]
    shifts[1] += likelihood.center + (spread * values[likelihood.base] if likelihood.base else 0.0)
    fill_products(likelihood, (left, right), shifts, offset, team, out)


def fill_products(
    likelihood: Likelihood,
    factors: Sequence[np.ndarray],
    shifts: Sequence[np.ndarray] | None,
    offset: np.ndarray | None,
    team: Team,
    out: np.ndarray,
) -> None:
    """At the relation's cells: the product of its ends' rows, plus their shifts and an offset."""
    (rows, cols), shifts = likelihood.cells.ends, shifts or [np.zeros(len(f)) for f in factors]
    tables = [aligned_zeros(len(factor), padded(factor.shape[1])) for factor in factors]
    for table, factor in zip(tables, factors, strict=True):
        table[:, : factor.shape[1]] = factor

    def task(member: int, piece: slice) -> None:
        sorted_cell_products(*tables, *shifts, rows[piece], cols[piece], out[piece])
        if offset is not None:
            out[piece] += offset[piece]

    team.map(task, cell_pieces(len(out)))


def held_terms(
    likelihood: Likelihood, side: int, values: Values, updated: Collection[str]
) -> np.ndarray | None:
    """The terms of ``eta`` whose rows on ``side`` another step updates, or None."""
    ends, terms = likelihood.cells.ends, []
    for product in likelihood.products:
        if product.parts[side].name not in updated:
            left, right = (values[part.name] for part in product.parts)
            right = right * values[product.scale] if product.scale else right
            terms.append(np.empty(len(ends[0])))
            fill_products(likelihood, (left, right), None, None, Team(1), terms[-1])
    if likelihood.intercepts and likelihood.intercepts[side].name not in updated:
        terms += [values[p.name][end] for p, end in zip(likelihood.intercepts, ends, strict=True)]
    return likelihood.spread * np.sum(terms, axis=0) if terms else None
