"""Read an AnnData or a MuData. Neither library is imported, so neither is needed otherwise."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_cmf.data.messages import examples, suggestion
from pymc_cmf.data.readers.wide import LabelledMatrix
from pymc_cmf.data.slopes import Slopes


def is_mudata(data: Any) -> bool:
    return _is_a(data, "MuData")


def is_anndata(data: Any) -> bool:
    return _is_a(data, "AnnData") and not is_mudata(data)


def _is_a(data: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(data).__mro__)


def require_unique_names(context: str, adata: Any) -> None:
    for axis in ("obs_names", "var_names"):
        if not (names := getattr(adata, axis)).is_unique:
            raise ValueError(
                f"{context}: its {axis} repeat {examples(names[names.duplicated()].unique())}. "
                f"Call .{axis}_make_unique() on the AnnData, or drop the repeats."
            )


def modalities(context: str, mdata: Any) -> dict[str, Any]:
    """Return a MuData's modalities by name, and refuse one that does not share observations."""
    if not is_mudata(mdata):
        raise ValueError(
            f"{context}: expected a MuData, got {type(mdata).__name__}. For one AnnData, use "
            "Relation.from_anndata."
        )
    if mdata.axis == 1:
        raise ValueError(
            f"{context}: this MuData has axis=1, so its modalities share variables and not "
            "observations. Join them with anndata.concat(mdata.mod, label='batch'), and use that "
            "AnnData."
        )
    return dict(mdata.mod)


def read_anndata(
    name: str,
    adata: Any,
    rows: str,
    cols: str,
    layer: str | None,
    covariates: Any,
    options: Mapping[str, Any],
    outer: pd.DataFrame | None = None,
) -> dict[str, Any]:
    """The arguments of `Relation`. ``outer`` is the ``obs`` of the MuData that holds ``adata``."""
    context, options = f"relation {name!r}", dict(options)
    if not is_anndata(adata):
        raise ValueError(
            f"{context}: expected an AnnData, got {type(adata).__name__}. For a MuData use "
            "Relation.from_mudata, and for a table Relation."
        )
    require_unique_names(context, adata)
    if sparse.issparse(matrix := _matrix(context, adata, layer)):
        options.setdefault("absent", "zero")
    for key in ("exposure", "offset", "trials"):
        if isinstance(column := options.get(key), str):
            options[key] = _obs_column(f"{context}, {key}", column, adata, outer)
    if names := [covariates] if isinstance(covariates, str) else list(_or_empty(covariates)):
        table = {each: _obs_column(f"{context}, covariates", each, adata, outer) for each in names}
        others = _or_empty(options.get("slopes"))
        own = Slopes(_with_other_samples(pd.DataFrame(table), outer), of=rows, by=cols)
        options["slopes"] = [own, *([others] if isinstance(others, Slopes) else others)]
    labelled = LabelledMatrix(matrix, adata.obs_names, adata.var_names)
    return {"name": name, "matrix": labelled, "rows": rows, "cols": cols, **options}


def read_mudata(mdata: Any, rows: str, options: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The arguments of a `Relation` for each modality. A mapping in ``options`` is by modality."""
    found = modalities("from_mudata", mdata)
    mappings = {key: each for key, each in options.items() if isinstance(each, Mapping)}
    for key, mapping in mappings.items():
        for name in (name for name in mapping if name not in found):
            raise ValueError(
                f"from_mudata, {key}: there is no modality {name!r}.{suggestion(name, found)} "
                f"Choose from {examples(found, 10)}."
            )
    if options["cols"] is not None and "cols" not in mappings:
        raise ValueError("from_mudata: cols must be a dict by modality, as in {'rna': 'gene'}.")
    present = {label for each in found.values() for label in each.obs_names}
    obs = mdata.obs[mdata.obs_names.isin(present)]  # it is stale after a modality was filtered
    for name, adata in found.items():
        own = {key: each for key, each in options.items() if key not in mappings}
        own |= {key: each[name] for key, each in mappings.items() if name in each}
        cols = own.pop("cols", None) or f"{name}_feature"
        layer, covariates = own.pop("layer", None), own.pop("covariates", None)
        yield read_anndata(name, adata, rows, cols, layer, covariates, own, obs)


def _with_other_samples(table: pd.DataFrame, outer: pd.DataFrame | None) -> pd.DataFrame:
    """Add the covariates of samples that lack this modality, so they can be predicted in it."""
    if outer is None or not set(table.columns) <= set(outer.columns):
        return table
    others = outer.loc[~outer.index.isin(table.index), table.columns].dropna().rename_axis(None)
    return pd.concat([table, others]) if len(others) else table


def _or_empty(given: Any) -> Any:
    return () if given is None else given


def _matrix(context: str, adata: Any, layer: str | None) -> Any:
    layers = [each for each in adata.layers if each is not None]
    if adata.X is None if layer is None else layer not in layers:
        lacking = "X" if layer is None else f"layer {layer!r}"
        raise ValueError(
            f"{context}: the AnnData has no {lacking}. Its layers, for layer=, are: "
            f"{examples(layers, 10) or 'none'}."
        )
    matrix = adata.X if layer is None else adata.layers[layer]
    for method in ("to_memory", "compute"):  # on disk, or in Dask
        matrix = getattr(matrix, method)() if hasattr(matrix, method) else matrix
    if not sparse.issparse(matrix):
        return matrix if np.ma.isMaskedArray(matrix) else np.asarray(matrix)
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()  # as every other reader of an AnnData does
    return matrix


def _obs_column(context: str, name: Any, adata: Any, outer: pd.DataFrame | None) -> pd.Series:
    if not isinstance(name, str):
        raise ValueError(f"{context}: name columns of obs, not a {type(name).__name__}.")
    if name in adata.obs.columns:
        column = adata.obs[name]  # a DataArray, if the AnnData was read lazily
        column = column.to_series() if isinstance(column, xr.DataArray) else column
        return column.rename_axis(None)
    if outer is None or name not in outer.columns:
        known = [*adata.obs.columns, *(() if outer is None else outer.columns)]
        raise ValueError(
            f"{context}: obs has no column {name!r}.{suggestion(name, known)} Its columns are: "
            f"{examples(known, 10) or 'none'}."
        )
    if len(lacking := adata.obs_names.difference(outer.index)):
        raise ValueError(
            f"{context}: the MuData's obs lacks {examples(lacking)}. Call mdata.update(), and "
            f"fill in {name!r}."
        )
    return outer[name].reindex(adata.obs_names).rename_axis(None)
