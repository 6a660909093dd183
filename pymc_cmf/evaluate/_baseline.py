"""The prediction that knows nothing of rows and columns, from the training cells alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize, stats

from pymc_cmf.data.cells import Cells
from pymc_cmf.families.base import unflatten
from pymc_cmf.kernels.cell_function import DENSITY
from pymc_cmf.schema.likelihood import Likelihood

# Keeps the location finite when, say, every training count is zero.
_LOCATION_SD = 10.0


def _size(cells: Cells) -> np.ndarray:
    """Trials times exposure, to which the mean is proportional."""
    size = np.ones(len(cells))
    for amounts in (cells.trials, cells.exposure):
        size = size if amounts is None else size * amounts
    return size


def _distinct(cells: Cells, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct (value, trials, log exposure) as (3, n), and each cell's place among them."""
    ones = np.ones(len(cells))
    trials, exposure = (ones if each is None else each for each in (cells.trials, cells.exposure))
    table = np.column_stack([values, trials, np.log(exposure)])
    table, places = np.unique(table, axis=0, return_inverse=True)
    return np.ascontiguousarray(table.T), places.ravel()


class Baseline:
    """The training mean, and for densities the relation's family with one location for all."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, train = likelihood, likelihood.relation._observed
        self._rate = train.values.sum() / _size(train).sum()
        if likelihood.is_normal:
            self._normal = stats.norm(self._rate, train.values.std() or likelihood.spread)
            return
        self._priors = [p for p in likelihood.parameters.values() for _ in range(p.size or 1)]
        table, places = _distinct(train, train.values)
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
        location = self._likelihood.center + self._likelihood.spread * point[0]
        return location, np.array(parameters, dtype=float)

    def _density(self, point: np.ndarray, table: np.ndarray) -> np.ndarray:
        (location, parameters), density = self._unpack(point), np.empty(table.shape[1])
        trials = table[1] if self._likelihood.family.uses_trials else None
        function = self._likelihood.cell_function
        function(DENSITY, location + table[2], table[0], trials, parameters, density)
        return density

    def mean(self, cells: Cells) -> np.ndarray:
        return self._rate * _size(cells)

    def log_density(self, cells: Cells) -> np.ndarray:
        if self._likelihood.is_normal:
            return self._normal.logpdf(cells.values)
        table, places = _distinct(cells, cells.values)
        return self._density(self._point, table)[places]

    def quantiles(self, cells: Cells, levels: tuple[float, float]) -> np.ndarray:
        """(level, cell or 1)."""
        likelihood = self._likelihood
        if likelihood.is_normal:
            return self._normal.ppf(levels)[:, None]
        table, places = _distinct(cells, np.zeros(len(cells)))
        location, flat = self._unpack(self._point)
        sizes = {key: parameter.size for key, parameter in likelihood.parameters.items()}
        keywords: dict[str, Any] = {
            key: np.asarray(value)[..., None, None] for key, value in unflatten(sizes, flat).items()
        }
        if likelihood.family.uses_trials:
            keywords["trials"] = table[1, :, None]
        eta = location + table[2, :, None]
        return likelihood.family.quantiles(eta, levels, **keywords)[:, places]
