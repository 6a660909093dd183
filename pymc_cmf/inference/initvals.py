"""Check the starting values that a user gives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.messages import examples
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import check_names


def read_initvals(schema: Schema, initvals: Any, chains: int) -> list[dict[str, np.ndarray]]:
    """For each chain, the given values as arrays of their variables' shapes."""
    listed = initvals if isinstance(initvals, Sequence) else [initvals] * chains
    if len(listed) != chains:
        raise ValueError(f"initvals must be one dict, or one for each of the {chains} chains.")
    listed = [{} if each is None else each for each in listed]
    for each in listed:
        check_names("initvals", each, "free variable", schema.variables.free)
    return [{name: _read(schema, name, each[name]) for name in each} for each in listed]


def _read(schema: Schema, name: str, value: Any) -> np.ndarray:
    variable, context = schema.variables.free[name], f"initvals[{name!r}]"
    if isinstance(value, xr.DataArray) and set(value.dims) == set(variable.dims):
        value = value.transpose(*variable.dims).to_pandas()
    if isinstance(value, pd.Series | pd.DataFrame) and value.ndim == len(variable.dims):
        labels = pd.Index(schema.variables.coords[variable.dims[0]])
        if len(missing := labels[~labels.isin(value.index)]):
            raise ValueError(f"{context} has no row for {examples(missing)}.")
        value = value.loc[labels]
    shape = variable.start.shape
    try:
        array = np.array(np.broadcast_to(np.asarray(value, dtype=float), shape), order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{context} must be numbers of shape {shape}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{context} must be finite.")
    if variable.support == "positive" and (array <= 0).any():
        raise ValueError(f"{context} must be positive.")
    if variable.support == "covariance" and not (
        np.allclose(array, array.T) and np.linalg.eigvalsh(array)[0] > 0
    ):
        raise ValueError(f"{context} must be symmetric and positive definite.")
    return array
