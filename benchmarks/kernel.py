"""How close the row kernel comes to this processor's arithmetic peak, on one thread."""

import timeit

import numba
import numpy as np

from benchmarks import ours, simulated
from pymc_cmf.kernels.proposals import NORMAL, update_rows
from pymc_cmf.kernels.simd import fma, splat, total
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init

_ROUNDS = 1_000_000


@numba.njit
def _multiply_add(half: float) -> float:
    """Ten independent chains of vector multiply-adds keep every arithmetic unit busy."""
    x = splat(half)
    a, b, c, d, e = splat(0.1), splat(0.2), splat(0.3), splat(0.4), splat(0.5)
    f, g, h, i, j = splat(0.6), splat(0.7), splat(0.8), splat(0.9), splat(1.1)
    for _ in range(_ROUNDS):
        a, b, c, d, e = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x), fma(e, x, x)
        f, g, h, i, j = fma(f, x, x), fma(g, x, x), fma(h, x, x), fma(i, x, x), fma(j, x, x)
    return total(a + b + c + d + e + f + g + h + i + j)


def measure() -> dict[str, float]:
    """Time the rows of a million Normal cells at rank 32, counting necessary operations only."""
    schema = Schema(specify(ours.relations(simulated.low_rank(7000, 1000, 10**6, 32)), 32))
    sweep, chain = Sweep(schema), init(schema, np.random.default_rng(0))
    block = sweep.blocks[0]
    conditional, layout = block.conditional, block.conditional.layout
    block.load(conditional, sweep.state(chain.values, chain.rng, chain.tuning))
    batches, size = layout.all_rows.rows, layout.size
    noise, kept = chain.rng.standard_normal((len(batches), size, 8)), np.zeros(layout.count)
    conditional.move("leapfrog", 0, np.empty(0), chain.tuning, 0.0)  # rounds the design
    arguments = NORMAL, conditional.rows, conditional._work[0], conditional.acceptance, kept
    seconds = min(timeit.repeat(lambda: update_rows(*arguments, batches, noise, noise), number=1))
    # Per cell, a triangle of the Gram matrix and a vector; per row, a factorisation and two solves.
    operations = len(layout.value) * size * (size + 3) + layout.count * (size**3 / 3 + 2 * size**2)
    peak_seconds = min(timeit.repeat(lambda: _multiply_add(0.5), number=1, repeat=50))
    return {"gflops": operations / seconds / 1e9, "peak_gflops": 160 * _ROUNDS / peak_seconds / 1e9}
