"""Give the datasets that PyMC makes the labels of a dimension of cells.

A PyMC model has one coordinate for each dimension. A MultiIndex there would stop ``to_netcdf``, and
clash with the entity types' own dimensions. So the coordinate is a `CellNumbers`, and once there is
one, PyMC's maker of datasets is wrapped to add its labels. Other datasets pass through unchanged.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_cmf.posterior.cell_labels import CellLabels, with_labels
from pymc_cmf.pymc.internals import wrap_dataset_maker


class CellNumbers(np.ndarray):
    """0, 1, 2, ..., with the labels of those cells."""

    labels: CellLabels | None = None

    def __deepcopy__(self, memo: Any) -> CellNumbers:
        return self  # it is never changed, and PyMC copies coordinates with a model

    def __reduce__(self) -> Any:
        return (cell_numbers, (self.labels,)) if self.labels else np.asarray(self).__reduce__()


def cell_numbers(labels: CellLabels) -> CellNumbers:
    wrap_dataset_maker(_make_with_labels)
    numbers = np.arange(len(labels.cells)).view(CellNumbers)
    numbers.labels = labels
    return numbers


def add_cell_dim(model: Any, dim: str, labels: CellLabels) -> None:
    count = len(labels.cells)
    if dim not in model.coords:
        model.add_coord(dim, length=count)
    elif (length := int(model.dim_lengths[dim].eval())) != count:
        raise ValueError(
            f"The model's dimension {dim!r} has length {length}, but relation "
            f"{labels.relation!r} has {count} cells. Give yours another name."
        )
    if model.coords[dim] is None:
        model.coords[dim] = cell_numbers(labels)


def _make_with_labels(make_dataset: Any, *arguments: Any, **options: Any) -> Any:
    coords = options.get("coords") or {}
    ours = {d: c.labels for d, c in coords.items() if isinstance(c, CellNumbers) and c.labels}
    if not ours:
        return make_dataset(*arguments, **options)
    plain = {**coords, **{dim: np.asarray(coords[dim]) for dim in ours}}
    dataset = with_labels(make_dataset(*arguments, **options | {"coords": plain}), ours)
    # ArviZ's predictive checks expect observed data for every variable beside the replicates, so
    # their log-likelihood becomes a coordinate there.
    cells = (name for name, each in dataset.items() if ours.keys() & set(each.dims))
    return dataset.set_coords([f"{name}_loglik" for name in cells if f"{name}_loglik" in dataset])
