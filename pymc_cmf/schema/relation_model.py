"""A relation inside a model: its cells by position, its terms and its family."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells
from pymc_cmf.families import Custom, Family, Implicit, Normal
from pymc_cmf.families.base import unflatten
from pymc_cmf.kernels.cell_function import DENSITY, CellFunction
from pymc_cmf.schema.implied_zeros import ImpliedZeros
from pymc_cmf.schema.indexed_cells import IndexedCells, Partners
from pymc_cmf.schema.parts import Part, Values
from pymc_cmf.schema.specification import RelationSpec
from pymc_cmf.schema.terms.regression import covariates_in, is_cell_term
from pymc_cmf.schema.terms.term import Lookup, Positions, Side, Term

_PROBES = 3


class RelationModel:
    """``value ~ family(eta)``, where ``eta = center + unit * sum(terms) + offset``."""

    def __init__(
        self,
        spec: RelationSpec,
        labels: tuple[pd.Index, ...],
        factors: Sequence[Part],
        terms: Sequence[Term],
    ) -> None:
        self.data = data = spec.data
        self.name, self.weight, self.entities = data.name, data.weight, data.entities
        self.family, self.dispersions = spec.family, spec.dispersions
        self.center, self.unit, self.has_offset = spec.center, spec.unit, spec.has_offset
        self.labels, self.all_terms, self.undirected = labels, tuple(terms), data.undirected
        self.terms = tuple(term for term in terms if not is_cell_term(term))
        self.cell_terms = tuple(filter(is_cell_term, terms))
        self.covariates = covariates_in(terms)
        self.blocks = tuple(factor.block for factor in factors)
        self.shape = tuple(map(len, labels))
        self.is_normal = isinstance(self.family, Normal | Implicit)  # its rows have a closed form
        self.products = [term for term in terms if term.name == "product"]
        intercepts = (term.operands for term in terms if term.name == "intercept")
        self.intercepts = {end: part for each in intercepts for end, part in each.items()}
        ends = data.cells.positions_in(labels)
        covariates = self.encode_covariates(data.cells)
        self.cells = IndexedCells.sort(data.cells, data.canonical(ends), covariates)
        self.check_density(self.cells, data.cells.describe)
        self.zeros = (
            ImpliedZeros.of(data, self.family, labels, self.cells) if data.implied else None
        )

    @cached_property
    def count(self) -> int:
        """Its cells, with any implied zeros."""
        return len(self.cells) + (round(self.zeros.counts(0).sum()) if self.zeros else 0)

    @property
    def noise_end(self) -> int:
        """The end by whose entities the noise varies, or else the first."""
        return next((each.end for each in self.dispersions), None) or 0

    def with_cells(self, cells: Cells) -> RelationModel:
        """The same terms over these cells alone, for summaries that read cells one by one."""
        other = copy(self)
        vars(other).update(data=replace(self.data, listed=cells, absent="missing", implied=False))
        for cached in ("count", "partners", "row_starts", "probes"):
            vars(other).pop(cached, None)
        ends = self.data.canonical(cells.positions_in(self.labels))
        other.cells, other.zeros = (
            IndexedCells.sort(cells, ends, self.encode_covariates(cells)),
            None,
        )
        return other

    @cached_property
    def representative(self) -> RelationModel:
        """Itself, or with implied zeros a fixed sample of all its cells."""
        return (
            self
            if self.zeros is None
            else self.with_cells(self.zeros.sample(self.labels, self.is_normal))
        )

    def named(self, suffix: str) -> str:
        return f"{self.name}_{suffix}"

    def encode_covariates(self, cells: Cells, unseen: bool = False) -> dict[str, np.ndarray]:
        """The cells' own, by axis. With ``unseen``, a level that is new gets the code -1."""
        own = (each for each in self.covariates if each.entity is None)
        return {c.name: c.of_cells(f"{self.data.context}, slopes", cells, unseen) for c in own}

    def side(self, values: Values, lookup: Lookup, positions: Positions, weighted: bool) -> Side:
        """One side of the linear predictor, without the offset and the cell terms."""
        columns, level = Side.of(self.terms, values, lookup, positions, self.unit, weighted)
        return Side(columns, level + self.center if weighted else level)

    def sum_of(self, terms: Sequence[Term], values: Values, lookup: Lookup, axes: Positions) -> Any:
        """What some terms add to ``eta`` (..., cell), at cells that are given by all their axes."""
        return Side.of(terms, values, lookup, axes, self.unit, True).level

    @cached_property
    def partners(self) -> Partners:
        """Of the rows at the first end, by which the cells are sorted."""
        return Partners.of(self.cells.ends, 0, self.shape)

    @cached_property
    def row_starts(self) -> np.ndarray:
        return np.searchsorted(self.cells.ends[0], np.arange(self.shape[0] + 1, dtype="i4"))

    @cached_property
    def probes(self) -> np.ndarray:
        """A few cells, spread over the table, whose linear predictor is monitored."""
        return np.unique(((np.arange(_PROBES) + 0.5) * len(self.cells) / _PROBES).astype(int))

    def keywords(self, values: Values, lookup: Lookup, positions: Positions) -> dict[str, Any]:
        """The family's learned keywords. Those by entity are read at the positions, if given."""
        return {
            each.key: lookup(each.name, self.entities[each.end], positions[each.end])
            if each.end is not None and each.end in positions
            else values[each.name]
            for each in self.dispersions
        }

    def derived(self, values: Values) -> dict[str, Any]:
        """The family's readable functions of its parameters, by name."""
        found = self.family.derived(**{each.key: values[each.name] for each in self.dispersions})
        return {self.named(key): each for key, each in found.items()}

    def sigma(self, values: Values) -> np.ndarray:
        """The noise of a Normal relation, learned or fixed."""
        fixed = getattr(self.family, "sigma", None)
        return values[self.dispersions[0].name] if self.dispersions else np.asarray(fixed)

    def flat_parameters(self, values: Values) -> np.ndarray:
        """The family's parameters in one array (..., parameter), as its cell function takes."""
        arrays = [
            values[each.name] if each.outline.size else values[each.name][..., None]
            for each in self.dispersions
        ]
        return np.concatenate(arrays, axis=-1) if arrays else np.zeros(0)

    @property
    def cell_function(self) -> CellFunction:
        return _compile(self.family)

    def check_density(self, cells: IndexedCells, describe: Callable[[int], str]) -> None:
        """Refuse values to which a user's own family gives no density."""
        if not isinstance(self.family, Custom):
            return
        typical = np.array([each.outline.median for each in self.dispersions], float)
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


# Kernels hold the addresses of these functions, so none may ever be dropped.
@cache
def _compile(family: Family) -> CellFunction:
    sizes = {key: parameter.size for key, parameter in family.parameters(1.0).items()}

    def logp(value: Any, eta: Any, trials: Any, flat: Sequence[Any]) -> Any:
        given = {"trials": trials} if family.uses_trials else {}
        return family.logp(value, eta, **unflatten(sizes, flat), **given)

    count = sum(size or 1 for size in sizes.values())
    return CellFunction(logp, count, stabilize=isinstance(family, Custom))
