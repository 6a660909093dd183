"""What the default family becomes when the rows or the columns are in different units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from pymc_cmf.families.base import Family, Parameter, by_code
from pymc_cmf.families.continuous import Normal, normal_logp
from pymc_cmf.families.known import Known

_FEW_VALUES = 8


@dataclass(frozen=True)
class OwnScales(Family):
    """``value = center + unit * (eta + relative_sigma * noise)``, with Normal noise.

    Each entity at one end has its own centre and unit, which are the mean and the sd of its
    training values, and its own noise.

    Attributes
    ----------
    center, unit : Known
    by : str
        The name of that end.
    """

    center: Known
    unit: Known
    by: str
    name = "normal"
    identified = False
    restated = ("relative_sigma",)
    unlisted = (
        "Its entities are in different units, and one that has no value has no known unit. "
        "Leave it out, or give it some values."
    )

    @classmethod
    def of(
        cls, by: str, end: int, labels: pd.Index, positions: np.ndarray, values: np.ndarray
    ) -> OwnScales:
        """Read the scales from the training values, whose entities are at these positions."""
        center, unit = _scales(positions, values, len(labels))
        keys = np.flatnonzero(~np.isnan(unit))
        centers, units = (Known((labels,), keys, x[keys], end=end) for x in (center, unit))
        return cls(centers, units, by)

    def known_of_newcomers(
        self, end: int, rows: np.ndarray, values: np.ndarray, count: int
    ) -> dict[str, np.ndarray]:
        if end != self.unit.end:
            return {}
        return dict(zip(("center", "unit"), _scales(rows, values, count), strict=True))

    def describe(self) -> str:
        return f"normal, each {self.by} on its own scale"

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        return {"relative_sigma": Parameter(0.5, by=self.by)}

    def derived(self, **parameters: Any) -> dict[str, Any]:
        units = self.units(self.unit.end, self.unit.labels[0])
        return {"sigma": parameters["relative_sigma"].T * units}

    def units(self, end: int | None, labels: pd.Index) -> np.ndarray:
        if end != self.unit.end:
            return super().units(end, labels)
        own = pd.Series(self.unit.values, self.unit.labels[0][self.unit.keys])
        return own.reindex(labels, fill_value=own.median()).to_numpy()

    def template(self, *options: str) -> Family:
        return replace(super().template(*options), by="column")  # type: ignore[type-var]

    def _sigma(self, parameters: Mapping[str, Any]) -> Any:
        return parameters["unit"] * parameters["relative_sigma"]

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        return normal_logp(value, self.mean(eta, **parameters), self._sigma(parameters))

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return pm.Normal.dist(self.mean(eta, **parameters), self._sigma(parameters))

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return parameters["center"] + parameters["unit"] * eta

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return np.square(self._sigma(parameters))

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return rng.normal(self.mean(eta, **parameters), self._sigma(parameters))

    def replicates(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return Normal().replicates(self.mean(eta, **parameters), sigma=self._sigma(parameters))


def _scales(positions: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(2, count): each entity's centre and unit, or NaN if it has no value."""
    found = np.full((count, 2), np.nan)
    for position, at in by_code(positions):
        found[position] = Normal().location_scale(values[at], 0.0, True)
        if 1 < (n := len(at)) < _FEW_VALUES:
            # Their sd may be far too small, so match the 90% prediction interval of Student's t.
            found[position, 1] *= special.stdtrit(n - 1, 0.95) / 1.645 * np.sqrt((n + 1) / (n - 1))
    return found.T
