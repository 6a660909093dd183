"""A relation inside a model: its cells by position, and the terms of its linear predictor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells, cell_keys
from pymc_cmf.data.labels import locate
from pymc_cmf.families import Custom, Family, Normal, Parameter
from pymc_cmf.families.base import unflatten
from pymc_cmf.kernels.cell_function import DENSITY, CellFunction
from pymc_cmf.schema.parts import Part, Values
from pymc_cmf.schema.specification import RelationSettings

BASE_SD = 3.0
# Noise variances are inverse-gamma. That of a column has a typical value that is learned too.
NOISE_ALPHA, NOISE_BETA, COLUMN_NOISE_ALPHA = 1.5, 0.05, 2.0
_PROBES = 3


@dataclass(frozen=True, eq=False)
class IndexedCells:
    """Cells sorted by row and column, so that the order of the input has no effect."""

    ends: tuple[np.ndarray, np.ndarray]  # positions among the row and column entities
    values: np.ndarray
    trials: np.ndarray | None
    log_exposure: np.ndarray | None
    order: np.ndarray  # each cell's position in the user's order

    @classmethod
    def sort(cls, cells: Cells, rows: np.ndarray, cols: np.ndarray) -> IndexedCells:
        keys = cell_keys(rows, cols, int(cols.max(initial=0)) + 1)
        order = np.argsort(keys).astype(np.int32)
        trials = None if cells.trials is None else cells.trials[order]
        log_exposure = None if cells.exposure is None else np.log(cells.exposure[order])
        ends = rows[order].astype(np.int32, copy=False), cols[order].astype(np.int32, copy=False)
        return cls(ends, cells.values[order], trials, log_exposure, order)

    def __len__(self) -> int:
        return len(self.values)

    def total_offset(self, offset: np.ndarray | None) -> np.ndarray | None:
        """The log exposure plus an offset (..., cell) that comes in the user's order."""
        if offset is None:
            return self.log_exposure
        return offset[..., self.order] + (0.0 if self.log_exposure is None else self.log_exposure)

    def unsorted(self, array: np.ndarray) -> np.ndarray:
        """Put an array of these cells back into the user's order."""
        result = np.empty_like(array)
        result[self.order] = array
        return result


@dataclass(frozen=True, eq=False)
class Product:
    """``sum(scale * parts[0][row] * parts[1][col])``."""

    parts: tuple[Part, Part]
    scale: str | None


class Likelihood:
    """``eta = center + spread * (base + intercepts + products) + offset + log(exposure)``."""

    def __init__(
        self,
        settings: RelationSettings,
        labels: tuple[pd.Index, pd.Index],
        products: Sequence[Product],
        intercepts: tuple[Part, Part] | None,
    ) -> None:
        self.relation = relation = settings.relation
        self.name, self.weight, self.family = relation.name, relation.weight, settings.family
        self.center, self.spread = settings.center, settings.spread
        self.has_offset = settings.has_offset
        self.entities, self.labels = (relation.rows, relation.cols), labels
        self.undirected = relation.directed is False
        self.products, self.intercepts = tuple(products), intercepts
        self.scale = self.products[0].scale
        self.base = self.named("base") if intercepts or self.family.needs_base else None
        self.parameters: Mapping[str, Parameter] = self.family.parameters(self.spread)
        self.is_normal = isinstance(self.family, Normal)
        noise = self.family.sigma if isinstance(self.family, Normal) else 1.0
        self.column_noise = noise == "column"
        self.noise = self.named("sigma") if noise is None or self.column_noise else None
        self.cells = self.index(relation._observed)

    def named(self, suffix: str) -> str:
        return f"{self.name}_{suffix}"

    def index(self, cells: Cells) -> IndexedCells:
        rows = locate(self.labels[0], cells.row_labels).astype(np.int32)[cells.rows]
        cols = locate(self.labels[1], cells.col_labels).astype(np.int32)[cells.cols]
        if self.undirected:
            rows, cols = np.minimum(rows, cols), np.maximum(rows, cols)
        return IndexedCells.sort(cells, rows, cols)

    def parts(self, side: int) -> list[Part]:
        """The parts that enter at one end."""
        factors = [product.parts[side] for product in self.products]
        return [*factors, self.intercepts[side]] if self.intercepts else factors

    @cached_property
    def probes(self) -> np.ndarray:
        """A few cells, spread over the table, whose linear predictor is monitored."""
        return np.unique(((np.arange(_PROBES) + 0.5) * len(self.cells) / _PROBES).astype(int))

    @property
    def family_variables(self) -> dict[str, str]:
        """The variable that holds each of the family's learned parameters."""
        keys = ["sigma"] if self.noise else self.parameters
        return {key: self.named(key) for key in keys}

    def sigma(self, values: Values) -> np.ndarray:
        """The noise of a Normal relation."""
        assert isinstance(self.family, Normal)
        return values[self.noise] if self.noise else np.asarray(self.family.sigma)

    def flat_parameters(self, values: Values) -> np.ndarray:
        """The family's parameters in one array (..., parameter), as its cell function takes."""
        arrays = [
            values[self.named(key)] if parameter.size else values[self.named(key)][..., None]
            for key, parameter in self.parameters.items()
        ]
        return np.concatenate(arrays, axis=-1) if arrays else np.zeros(0)

    @property
    def cell_function(self) -> CellFunction:
        return _compile(self.family)

    def check_density(self, cells: IndexedCells, describe: Any) -> None:
        """Refuse values to which a user's own family gives no density."""
        if not isinstance(self.family, Custom):
            return
        typical = np.array([parameter.median for parameter in self.parameters.values()], float)
        density, eta = np.empty(len(cells)), np.zeros(len(cells))
        self.cell_function(DENSITY, eta, cells.values, cells.trials, typical, density)
        if not np.isfinite(density).all():
            first = int(np.argmin(np.isfinite(density)))
            raise ValueError(
                f"relation {self.name!r}: the value {cells.values[first]:g} at "
                f"{describe(cells.order[first])} is outside the support of the "
                f"{self.family.name} family: its log density at eta = 0 is {density[first]}. "
                "Correct the value, or give the family a link that accepts any eta."
            )

    @cached_property
    def row_starts(self) -> np.ndarray:
        return np.searchsorted(self.cells.ends[0], np.arange(len(self.labels[0]) + 1, dtype="i4"))


# Kernels hold the addresses of these functions, so none may ever be dropped.
@cache
def _compile(family: Family) -> CellFunction:
    sizes = {key: parameter.size for key, parameter in family.parameters(1.0).items()}

    def logp(value: Any, eta: Any, trials: Any, flat: Sequence[Any]) -> Any:
        given = {"trials": trials} if family.uses_trials else {}
        return family.logp(value, eta, **unflatten(sizes, flat), **given)

    count = sum(size or 1 for size in sizes.values())
    return CellFunction(logp, count, stabilize=isinstance(family, Custom))
