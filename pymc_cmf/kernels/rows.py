"""What the row kernels read and write."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_cmf.kernels.accumulate import CHUNK
from pymc_cmf.kernels.compiling import inner
from pymc_cmf.kernels.records import Record
from pymc_cmf.kernels.simd import (
    aligned_zeros,
)
from pymc_cmf.kernels.vector_ir import LANES


@dataclass(frozen=True, eq=False)
class Zeros(Record):
    """With implied zeros, a row meets every partner.

    Of its predictor, the terms whose unknowns are not in ``x`` are ``held[incidence, row] @
    partner_held[partner]``. A Normal cell then stands for ``trials`` observations that sum to
    ``value``, as a correction to the zero.
    """

    weight: np.ndarray  # (incidence, row)
    partner_weight: np.ndarray  # (partner,)
    partner_edges: np.ndarray  # (incidence + 1,)
    held: np.ndarray  # (incidence, row, held width)
    partner_held: np.ndarray  # (partner, held width)
    # Weighted sums over all partners of design times design, and times (partner_held, its offset).
    gram: np.ndarray  # (incidence, group, width, width)
    cross: np.ndarray  # (incidence, group, held width + 1, width)


@dataclass(frozen=True, eq=False)
class Rows(Record):
    """Rows of ``size`` unknowns, padded to ``width``, and the incidences that hold their cells.

    An incidence is a relation seen from one end. The cell's linear predictor is
    ``x[row] @ design[partner] + partner_offset[partner] + offset[cell]``.
    Rows are split into equal groups, each with its own prior precision and family
    parameters: one group in a fit, and one for each stored draw in a fold-in.
    """

    size: int
    same_precision: bool  # of all rows, which then share one factorisation
    x: np.ndarray  # (row, width)
    precision: np.ndarray  # (group or row, width, width)
    prior_linear: np.ndarray  # (group or row, width): the prior precision times the prior mean
    function: np.ndarray  # (incidence,): the address of its cell function, or 0 if it is Normal
    parameters: np.ndarray  # (incidence, group, parameter)
    parameter_index: np.ndarray  # (cell,): where its own start, if its cell function is indexed
    indptr: np.ndarray  # (incidence, row + 1): positions in the arrays of cells
    partner: np.ndarray  # (cell,)
    value: np.ndarray  # (cell,), or empty
    short_value: (
        np.ndarray
    )  # the same in single precision, if all are Normal and that loses nothing
    trials: np.ndarray  # (cell,)
    offset: np.ndarray  # (cell,), or empty
    curvature: np.ndarray  # (curved cell,): curved incidences come first
    design: np.ndarray  # (partner, width)
    rough_design: np.ndarray | None  # the same in single precision, padded to 16
    partner_offset: np.ndarray  # (partner,)
    # A Normal cell's precision is the product of these two. A curved cell uses the first.
    row_weight: np.ndarray  # (incidence, row)
    partner_weight: np.ndarray  # (partner,)
    partners_differ: np.ndarray  # (incidence,): whether any of its partners' weights is not 1
    # A row that meets most partners of a Normal incidence starts from their total, and subtracts.
    from_gaps: np.ndarray  # (incidence, row)
    gram: np.ndarray  # (incidence, width, width)
    gap_indptr: np.ndarray  # (incidence, row + 1)
    gap_partner: np.ndarray  # (gap,)
    has_zeros: np.ndarray  # (incidence,)
    zeros: Zeros | None
    # In an undirected incidence the rows are their own partners, so an update changes the design.
    mirror_indptr: np.ndarray  # (incidence, row + 1): the partners that a row is a part of
    mirror_scale: np.ndarray  # (partner, 2, width): how x enters the design, and partner_offset


@dataclass(frozen=True, eq=False)
class Work(Record):
    """Scratch space for one thread."""

    matrices: np.ndarray
    vectors: np.ndarray
    sums: np.ndarray
    quadratic: np.ndarray
    factor: np.ndarray
    linear: np.ndarray
    position: np.ndarray
    gradient: np.ndarray
    first: np.ndarray
    second: np.ndarray
    eta: np.ndarray
    slope: np.ndarray
    weight: np.ndarray
    value: np.ndarray
    rough_slope: np.ndarray
    rough_weight: np.ndarray
    partner: np.ndarray

    @classmethod
    def allocate(cls, width: int) -> Work:
        shapes = [
            (LANES, width, width),
            *[(LANES, width)] * 2,
            *[(width + 4, width, LANES)] * 2,
            *[(width, LANES)] * 5,
            *[(CHUNK,)] * 4,
        ]
        arrays = [aligned_zeros(*shape) for shape in shapes]
        arrays += [aligned_zeros(CHUNK, dtype=kind) for kind in (np.float32, np.float32, np.int32)]
        return cls(*arrays)


@inner
def group_of(rows: Rows, row: int, groups: int) -> int:
    return 0 if groups == 1 or row < 0 else row // (len(rows.x) // groups)
