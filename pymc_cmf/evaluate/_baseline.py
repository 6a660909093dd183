"""The prediction that knows nothing of rows and columns, from the training cells alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize, stats

from pymc_cmf.data.cells import Cells
from pymc_cmf.families.base import unflatten
from pymc_cmf.model.family_table import density_of
from pymc_cmf.model.relation_model import RelationModel

# Keeps the location finite when, say, every training count is zero.
_LOCATION_SD = 10.0


def _size(cells: Cells) -> np.ndarray:
    """Trials times exposure, to which the mean is proportional."""
    size = np.ones(len(cells))
    for amounts in (cells.trials, cells.amounts.get("exposure")):
        size = size if amounts is None else size * amounts
    return size


def _cell_table(relation: RelationModel, cells: Cells, values: np.ndarray) -> np.ndarray:
    """(value, trials, offset, then the options that the family fixes by cell; cell)."""
    trials = np.ones(len(cells)) if cells.trials is None else cells.trials
    offset = np.zeros(len(cells)) if cells.total_offset is None else cells.total_offset
    known = relation.known(cells.labels, dict(enumerate(cells.codes)))
    return np.array([values, trials, offset, *known.values()])


def _distinct(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns of a `_cell_table`, and each cell's place among them."""
    table, places = np.unique(table.T, axis=0, return_inverse=True)
    return np.ascontiguousarray(table.T), places.ravel()


class Baseline:
    """The training mean, and for densities the relation's family with one location for all."""

    def __init__(self, relation: RelationModel) -> None:
        self._relation, train = relation, relation.data.cells
        self._rate = train.values.sum() / _size(train).sum()
        if relation.is_normal:
            rest = train.values - train.amounts.get("offset", 0.0)
            self._normal = stats.norm(rest.mean(), rest.std() or relation.unit)
            return
        self._priors = [d.outline for d in relation.dispersions for _ in range(d.outline.size or 1)]
        table, places = _distinct(_cell_table(relation, train, train.values))
        counts = np.bincount(places)

        def loss(point: np.ndarray) -> float:
            prior = ((point[0] / _LOCATION_SD) ** 2 + (point[1:] ** 2).sum()) / 2
            return (prior - counts @ self._density(point, table)) / len(train)

        start = np.zeros(1 + len(self._priors))
        with np.errstate(all="ignore"):
            self._point = optimize.minimize(loss, start, method="BFGS").x

    def _unpack(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The location and the parameters, from a point in units of their prior's spread."""
        parameters = [
            prior.median * np.exp(prior.sd * z) if prior.positive else prior.median + prior.sd * z
            for prior, z in zip(self._priors, point[1:], strict=True)
        ]
        location = self._relation.center + self._relation.unit * point[0]
        return location, np.array(parameters, dtype=float)

    def _density(self, point: np.ndarray, table: np.ndarray) -> np.ndarray:
        location, flat = self._unpack(point)
        keywords = self._learned(flat) | self._given(table)
        return density_of(self._relation.family, table[0], keywords)(location + table[2])

    def mean(self, cells: Cells) -> np.ndarray:
        # The mean of all cells says nothing of entities that have centres of their own.
        if "offset" not in cells.amounts and "center" not in self._relation.family.known():
            return self._rate * _size(cells)
        if self._relation.is_normal:
            return self._normal.mean() + cells.amounts["offset"]
        eta, keywords, places = self._at(cells)
        return self._relation.family.mean(eta, **keywords)[places, 0]

    def log_density(self, cells: Cells) -> np.ndarray:
        if self._relation.is_normal:
            return self._normal.logpdf(cells.values - cells.amounts.get("offset", 0.0))
        table, places = _distinct(_cell_table(self._relation, cells, cells.values))
        return self._density(self._point, table)[places]

    def quantiles(self, cells: Cells, levels: tuple[float, float]) -> np.ndarray:
        """(level, cell or 1)."""
        if self._relation.is_normal:
            return self._normal.ppf(levels)[:, None] + cells.amounts.get("offset", 0.0)
        eta, keywords, places = self._at(cells)
        return self._relation.family.quantiles(eta, levels, **keywords)[:, places]

    def _at(self, cells: Cells) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
        """``eta`` (n, 1) and the family's keywords at the distinct cells, and each one's place."""
        table, places = _distinct(_cell_table(self._relation, cells, np.zeros(len(cells))))
        return self._unpack(self._point)[0] + table[2, :, None], self._keywords(table), places

    def _learned(self, flat: np.ndarray) -> dict[str, Any]:
        return unflatten({each.key: each.outline.size for each in self._relation.dispersions}, flat)

    def _given(self, table: np.ndarray) -> dict[str, np.ndarray]:
        family = self._relation.family
        trials = {"trials": table[1]} if family.uses_trials else {}
        return dict(zip(family.known(), table[3:], strict=True)) | trials

    def _keywords(self, table: np.ndarray) -> dict[str, Any]:
        """Shaped to broadcast against (cell, draw)."""
        learned = self._learned(self._unpack(self._point)[1])
        keywords = {key: np.asarray(each)[..., None, None] for key, each in learned.items()}
        return keywords | {key: each[:, None] for key, each in self._given(table).items()}
