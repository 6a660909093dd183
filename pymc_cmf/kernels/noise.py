"""Random numbers that depend only on a key and a row, so on no batch, thread or shard.

Each row has a SplitMix64 stream (Steele, Lea and Flood 2014), which starts at the hash of its
number and the key. Box and Muller's transform makes two normals of each two outputs.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from pymc_cmf.kernels import vector_ir
from pymc_cmf.kernels.compiling import kernel
from pymc_cmf.kernels.simd import instruction, lanes_type, load, store
from pymc_cmf.kernels.vector_ir import INT64, INTEGERS, LANES, VECTOR, Vector, broadcast, integers

_GAMMA, _MULTIPLIERS = 0x9E3779B97F4A7C15, (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)


def new_key(rng: np.random.Generator) -> int:
    return int(rng.random() * 2**53)


def _output(builder: Any, seed: Any, number: Any) -> Any:
    state = builder.add(seed, builder.mul(number, integers(_GAMMA)))
    for shift, multiplier in zip((30, 27, 31), (*_MULTIPLIERS, 1), strict=True):
        state = builder.xor(state, builder.lshr(state, integers(shift)))
        state = builder.mul(state, integers(multiplier))
    return state


@instruction(lanes_type)
def _seeds(builder: Any, key: Any, batches: Any, at: Any) -> Any:
    """Of a batch's streams. Their bits travel as doubles."""
    rows = builder.load(vector_ir.vector_at(builder, batches, at), align=8)
    return builder.bitcast(_output(builder, broadcast(builder, key), rows), VECTOR)


@instruction(lanes_type)
def _uniform(builder: Any, seeds: Any, number: Any) -> Any:
    """That output of each stream, strictly between 0 and 1."""
    seed = builder.bitcast(seeds, INTEGERS)
    bits = _output(builder, seed, broadcast(builder, builder.add(number, INT64(1))))
    whole = Vector(builder, builder.sitofp(builder.lshr(bits, integers(12)), VECTOR))
    return ((whole + 0.5) * 2.0**-52).value


@instruction(types.UniTuple(lanes_type, 2))
def _normals(builder: Any, first: Any, second: Any) -> Any:
    radius = (-2 * vector_ir.log(Vector(builder, first))).apply("sqrt")
    half_turns = 2 * Vector(builder, second) - 1
    cos = vector_ir.sin_pi(0.5 - abs(half_turns))
    sin = vector_ir.sin_pi(0.5 - abs(0.5 - abs(half_turns))).apply("copysign", half_turns)
    return cgutils.pack_array(builder, [(radius * cos).value, (radius * sin).value])


def random_numbers(key: int, batches: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For these rows, normals (batch, size or one more, 8) and uniforms (batch, 2, 8)."""
    count = len(batches)
    normal, uniform = np.empty((count, size + size % 2, LANES)), np.empty((count, 2, LANES))
    _fill(key, batches, normal, uniform)
    return normal, uniform


@kernel
def _fill(key: int, batches: np.ndarray, normal: np.ndarray, uniform: np.ndarray) -> None:
    size = normal.shape[1]
    for number in range(len(batches)):
        seeds = _seeds(key, batches, number * LANES)
        for i in range(2):
            store(uniform, (2 * number + i) * LANES, _uniform(seeds, i))
        for i in range(size):
            store(normal, (number * size + i) * LANES, _uniform(seeds, i + 2))
    for at in range(0, normal.size, 2 * LANES):
        first, second = _normals(load(normal, at), load(normal, at + LANES))
        store(normal, at, first)
        store(normal, at + LANES, second)
