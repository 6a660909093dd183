"""Read what a user passes to a fit's methods: numbers for each cell and draw, and seeds."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import xarray as xr

from pymc_cmf.posterior.draws import Posterior


@dataclass(frozen=True, eq=False)
class Keywords:
    """A record of a public function's keywords, with a field of the same name for each."""

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick them out of that function's ``locals()``."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls)})


def per_cell(context: str, given: Any, count: int) -> np.ndarray:
    """A finite number for each cell, from one number or from that many."""
    array = _finite(context, given)
    if array.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"{context}: its shape is {array.shape}, but there are {count} cells. Give one "
            "number, or one for each cell."
        )
    return np.broadcast_to(array, count)


def per_draw_and_cell(context: str, given: Any, posterior: Posterior, count: int) -> np.ndarray:
    """An offset as (draw or 1, cell). It may come as (chain, draw, cell)."""
    if isinstance(given, xr.DataArray) and {"chain", "draw"} <= set(given.dims):
        given = given.transpose("chain", "draw", ...)
    if np.ndim(given) < 2:
        return per_cell(context, given, count)[None]
    array = _finite(context, given)
    shape = posterior.chains, posterior.count // posterior.chains, count
    if array.shape != shape:
        raise ValueError(
            f"{context}: its shape is {array.shape}. Give (cell,) = ({count},), or "
            f"(chain, draw, cell) = {shape}."
        )
    return array.reshape(posterior.count, count)


def seeded_generator(random_seed: Any, *context: Any) -> np.random.Generator:
    """Make a generator from the seed, or without one from a hash of the context."""
    if random_seed is None:
        plain = [each.tolist() if np.ndim(each) else each for each in context]
        random_seed = zlib.crc32(repr(plain).encode())
    return np.random.default_rng(random_seed)


def _finite(context: str, given: Any) -> np.ndarray:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{context} must be numbers: {error}") from None
    if not np.isfinite(array).all():
        at = int(np.argmin(np.isfinite(array)))
        raise ValueError(f"{context} must be finite, but is {array.flat[at]} at position {at}.")
    return array
