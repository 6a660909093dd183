"""Turn a labelled task into the positions and numeric matrices that the peers take."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.tasks import Task


@dataclass(frozen=True)
class Axis:
    """One entity type: its position in each cell, and its side data as groups of columns."""

    size: int
    train: np.ndarray
    test: np.ndarray
    groups: list[np.ndarray]

    def filled_groups(self) -> list[np.ndarray]:
        """Return the groups with each gap set to its column's mean."""
        return [np.where(np.isnan(g), np.nanmean(g, axis=0), g) for g in self.groups]


def encode(task: Task) -> tuple[Axis, Axis]:
    """Return the row axis and the column axis."""
    return _axis(task, "row", task.rows), _axis(task, "col", task.cols)


def pattern(own: Axis, other: Axis) -> sparse.csr_matrix:
    """Return each entity's training cells as ones, divided by the square root of their count."""
    values = 1 / np.sqrt(np.bincount(own.train)[own.train])
    return sparse.csr_matrix((values, (own.train, other.train)), shape=(own.size, other.size))


def _axis(task: Task, column: str, entity: str) -> Axis:
    tables = [side.table for side in task.side_tables if side.entity == entity]
    if entity in task.features:
        text = task.features[entity].select_dtypes(exclude=["number", "bool"])
        tables += [pd.get_dummies(text[name]) for name in text]
        tables.append(task.features[entity].drop(columns=text.columns))
    labels = pd.Index(pd.concat([task.train[column], task.test[column]]).unique()).sort_values()
    return Axis(
        len(labels),
        labels.get_indexer(task.train[column]),
        labels.get_indexer(task.test[column]),
        [table.loc[labels].to_numpy(dtype=float) for table in tables if table.shape[1]],
    )
