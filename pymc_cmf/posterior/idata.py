"""Between ArviZ containers and plain arrays."""

from __future__ import annotations

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.compat import groups_of, make_container
from pymc_cmf.model.schema import Schema
from pymc_cmf.posterior.cell_labels import labels_by_dim, with_labels
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.runs import STAT

OTHER_TRACE = "Pass the result of sampling this very model."


def to_idata(schema: Schema, arrays: Mapping[str, np.ndarray], seed: int) -> Any:
    """Wrap records (chain, draw, ...) as `pm.sample` would, without copying them."""
    variables = schema.variables
    chains, draws = next(iter(arrays.values())).shape[:2]
    sample = {"chain": np.arange(chains), "draw": np.arange(draws)}
    dims = {name: each.dims for name, each in variables.free.items()} | variables.derived
    coords = {
        dim: np.asarray(each) if isinstance(each, range) else _coordinate(each)
        for dim, each in variables.coords.items()
    }
    attrs = {
        "inference_library": "pymc_cmf",
        "inference_library_version": version("pymc-cmf"),
        "random_seed": str(seed),
    }
    posterior = {name: ((*sample, *each), arrays[name]) for name, each in dims.items()}
    stats = {
        name.removeprefix(STAT): (tuple(sample), each)
        for name, each in arrays.items()
        if name.startswith(STAT)
    }
    observed = {
        name: (
            each.named("cell"),
            each.data.cells.values.astype(int if each.family.discrete else float, copy=False),
        )
        for name, each in schema.relations.items()
        if each.stored is None
    }
    groups = {
        "posterior": xr.Dataset(posterior, sample | coords, attrs),
        "sample_stats": xr.Dataset(stats, sample),
    }
    if observed:
        groups["observed_data"] = with_labels(xr.Dataset(observed), labels_by_dim(schema))
    return make_container(groups)


def _coordinate(labels: Any) -> Any:
    return labels.rename(None) if isinstance(labels, pd.Index) else np.array(labels, dtype=object)


def require_same_labels(schema: Schema, posterior: xr.Dataset) -> None:
    variables = schema.variables
    named = {dim: entity for entity, dim in variables.dim.items()}
    for dim in dict.fromkeys(dim for each in variables.free.values() for dim in each.dims):
        stored = posterior.indexes.get(dim)
        if stored is not None and not _same_labels(stored, pd.Index(variables.coords[dim])):
            raise ValueError(
                f"idata's labels of {named.get(dim, dim)!r} are not the model's, or are in another "
                f"order. {OTHER_TRACE}"
            )


def _same_labels(stored: pd.Index, labels: pd.Index) -> bool:
    # PyMC turns labels of mixed types into text.
    return stored.equals(labels) or list(map(str, stored)) == list(map(str, labels))


def read_posterior(
    schema: Schema, idata: Any, prefix: str = "", is_point: bool = False
) -> Posterior:
    dataset = groups_of(idata).get("posterior")
    if dataset is None or not {"chain", "draw"} <= set(dataset.dims):
        raise ValueError(
            "idata has no posterior group with chains and draws. Pass pm.sample's result."
        )
    variables, draws = schema.variables, {}
    chains, count = dataset.sizes["chain"], dataset.sizes["chain"] * dataset.sizes["draw"]
    require_same_labels(schema, dataset)
    for name, variable in variables.free.items():
        if prefix + name not in dataset:
            raise ValueError(
                f"idata has no draws of {prefix + name!r}. Pass the result of sampling this very "
                "model, without var_names= or pm.do."
            )
        array = dataset[prefix + name].transpose("chain", "draw", *variable.dims).values
        if array.shape[2:] != variable.start.shape:
            raise ValueError(
                f"{name!r} has shape {array.shape[2:]} in idata, not {variable.start.shape}."
            )
        draws[name] = np.ascontiguousarray(array, dtype=float).reshape(count, *array.shape[2:])
    return Posterior(schema, draws, chains, count, is_point)
