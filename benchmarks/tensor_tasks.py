"""The tensor tasks as plain pandas data, so that every tool gets the same splits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tasks import read_long


@dataclass(frozen=True)
class TensorTask:
    """``cells`` has a column for each of the ``ends``, and ``value``."""

    cells: pd.DataFrame
    tested: np.ndarray
    ends: tuple[str, ...]
    entities: tuple[str, ...]
    rank: int
    fibre: tuple[str, ...]  # the ends that identify what is held out together
    metric: str = "RMSE"

    @property
    def train(self) -> pd.DataFrame:
        return self.cells[~self.tested]

    @property
    def test(self) -> pd.DataFrame:
        return self.cells[self.tested]

    def score(self, predicted: np.ndarray) -> float:
        """Of one predicted mean per test cell. Lower is better."""
        squared_error = float(np.mean((predicted - self.test["value"].to_numpy()) ** 2))
        return squared_error if self.metric == "MSE" else squared_error**0.5

    def validation(self) -> "TensorTask":
        """The training cells alone, with a fifth held out in the same way, to choose settings."""
        fibres = self.train.groupby(list(self.fibre), sort=False).ngroup().to_numpy()
        tested = np.random.default_rng(0).random(fibres.max() + 1)[fibres] < 0.2
        return replace(self, cells=self.train, tested=tested)


def _doses(data: Path) -> TensorTask:
    cells, ends = read_long(data, "ccle/response"), ("cell_line", "drug", "dose")
    curves = cells.groupby(list(ends[:2]), sort=False).ngroup().to_numpy()
    return TensorTask(cells, curves % 5 == 0, ends, ends, 16, ends[:2])


def _synergy(data: Path) -> TensorTask:
    cells, ends = read_long(data, "oneil/synergy"), ("drug_from", "drug_to", "cell_line")
    cells[list(ends[:2])] = np.sort(cells[["drug_a", "drug_b"]].to_numpy(), axis=1)
    cells = cells.groupby(list(ends), as_index=False)[["value", "fold"]].mean()
    tested, entities = cells["fold"].to_numpy() == 0, ("drug", "drug", "cell_line")
    return TensorTask(cells, tested, ends, entities, 16, ends[:2], "MSE")


def _metro(data: Path, mask: str) -> TensorTask:
    cells, ends = read_long(data, "hangzhou/flow"), ("station", "day", "slot")
    fibre = ends if mask == "rm40" else ends[:2]
    return TensorTask(cells, cells[mask].to_numpy() == 1, ends, ends, 30, fibre)


def _serology(data: Path) -> TensorTask:
    cells, ends = read_long(data, "serology/serology"), ("sample", "antigen", "receptor")
    tested = np.random.default_rng(0).random(len(cells)) < 0.2
    return TensorTask(cells, tested, ends, ends, 16, ends)


TENSOR_TASKS: dict[str, Callable[[Path], TensorTask]] = {
    "doses": _doses,
    "synergy": _synergy,
    "metro-rm40": partial(_metro, mask="rm40"),
    "metro-nm40": partial(_metro, mask="nm40"),
    "serology": _serology,
}
