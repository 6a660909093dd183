"""Read the numbers that a user passes to a fit's methods, for each cell and each draw."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from pymc_cmf.posterior.draws import Posterior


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


def _finite(context: str, given: Any) -> np.ndarray:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{context} must be numbers: {error}") from None
    if not np.isfinite(array).all():
        at = int(np.argmin(np.isfinite(array)))
        raise ValueError(f"{context} must be finite, but is {array.flat[at]} at position {at}.")
    return array
