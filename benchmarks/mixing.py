"""The one estimate of effective sample size that every tool's draws go through."""

import arviz as az
import numpy as np
import xarray as xr


def effective_sizes(draws: np.ndarray, method: str) -> np.ndarray:
    """Return the "bulk" or "tail" ESS of each column of one chain, of shape (draw, quantity)."""
    chain = xr.Dataset({"x": (("chain", "draw", "quantity"), draws[None])})
    # The default tail differs between versions of ArviZ.
    options = {"prob": (0.05, 0.95)} if method == "tail" else {}
    return az.ess(chain, method=method, **options)["x"].to_numpy()
