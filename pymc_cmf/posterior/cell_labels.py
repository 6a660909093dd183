"""The labels at a cell's ends, as coordinates along a dataset's dimension of cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.model.schema import Schema


@dataclass(frozen=True, eq=False)
class CellLabels:
    relation: str
    names: Sequence[str]  # of the ends
    cells: Cells

    @classmethod
    def of(cls, schema: Schema, data: RelationData, cells: Cells | None = None) -> CellLabels:
        """Label a relation's own cells, or the other ``cells`` of it that are given."""
        names = [schema.variables.dim.get(name, name) for name in data.label_columns]
        return cls(data.name, names, data.cells if cells is None else cells)

    def at(self, end: int) -> np.ndarray:
        return _as_array(self.cells.labels[end])[self.cells.codes[end]]

    def spellings(self, end: int) -> tuple[str, str]:
        """A dataset can use a name once, so a second relation puts its own name first."""
        return self.names[end], f"{self.relation}_{self.names[end]}"


def _as_array(labels: pd.Index) -> np.ndarray:
    array = labels.to_numpy()
    # netCDF cannot hold a mixture, which PyMC also turns into text.
    mixed = labels.inferred_type == "mixed-integer"
    return array.astype(str).astype(object) if mixed else array


def labels_by_dim(schema: Schema) -> dict[str, CellLabels]:
    relations = schema.relations.values()
    return {each.named("cell"): CellLabels.of(schema, each.data) for each in relations}


def with_labels(dataset: xr.Dataset, by_dim: Mapping[str, CellLabels]) -> xr.Dataset:
    for dim, labels in by_dim.items():
        if dataset.sizes.get(dim) != len(labels.cells):
            continue
        for end in range(len(labels.names)):
            taken = {*dataset.variables, *dataset.dims}
            if name := next((each for each in labels.spellings(end) if each not in taken), None):
                values = labels.at(end)
                dataset = dataset.assign_coords({name: xr.Variable(dim, values, fastpath=True)})
    return dataset


def label_names(dataset: xr.Dataset, dim: str, labels: CellLabels) -> list[str]:
    """The coordinates that label each end along ``dim``, or none if any is lacking."""
    along = [name for name, each in dataset.coords.items() if each.dims == (dim,)]
    found = [[n for n in labels.spellings(end) if n in along] for end in range(len(labels.names))]
    return [names[-1] for names in found] if all(found) else []


def without_labels(
    dataset: xr.Dataset, by_dim: Mapping[str, CellLabels]
) -> tuple[xr.Dataset, list[str]]:
    """Less the coordinates that `with_labels` would put back, and the dimensions that had them."""
    names = {dim: label_names(dataset, dim, labels) for dim, labels in by_dim.items()}
    bare = dataset.drop_vars([name for each in names.values() for name in each], errors="ignore")
    dims = [dim for dim in by_dim if names[dim]]
    restored = with_labels(bare, {dim: by_dim[dim] for dim in dims})
    return (bare, dims) if restored.coords.identical(dataset.coords) else (dataset, [])
