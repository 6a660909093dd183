"""A relation's likelihood and its derivatives at the present linear predictor."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pymc_cmf.data.cells import describe_cell
from pymc_cmf.kernels.cell_function import CURVATURE, DENSITY, SLOPE_AND_LOGP
from pymc_cmf.kernels.predictor import normal_sums
from pymc_cmf.kernels.threads import Team
from pymc_cmf.model.dispersions import Noise
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.sampler.family_parameters import ParameterUpdate
from pymc_cmf.sampler.predictor import Table, TableWriter, cell_pieces, fill_piece, fill_products
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.zeros_likelihood import CurvedZeros, NormalZeros
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Side, rows_in

ALL_ROWS = {0: slice(None)}
# Beyond these, a Normal relation works a `product` out again rather than hold it.
_KEPT_CELLS = 10_000_000
_NOTHING, _NO_GROUPS = np.empty(0), np.empty(0, np.int32)


def likelihood_of(relation: RelationModel, team: Team) -> Likelihood:
    if relation.zeros is not None and relation.is_additive:
        return AdditiveWithZeros(relation, team)
    if relation.zeros is not None:
        return (NormalWithZeros if relation.is_normal else CurvedWithZeros)(relation, team)
    return (NormalLikelihood if relation.is_normal else CurvedLikelihood)(relation, team)


class Likelihood(ABC):
    """Results are not tempered by the relation's weight. ``out`` is overwritten by each call.

    Implied zeros count in `loglik`. Derivatives are those of the listed cells alone.
    """

    zeros: NormalZeros | CurvedZeros | None = None

    def __init__(self, relation: RelationModel, team: Team) -> None:
        self.relation, self.team = relation, team

    # Nothing is made before it is used, since the cells may be with shards.

    @cached_property
    def eta(self) -> np.ndarray:
        return np.empty(len(self.relation.cells))

    @cached_property
    def out(self) -> np.ndarray:
        return np.empty(len(self.relation.cells))

    @cached_property
    def _kept(self) -> np.ndarray:
        """For `product`. New memory for each would cost more than its arithmetic."""
        return np.empty(len(self.eta[: _KEPT_CELLS if self.relation.is_normal else None]))

    @cached_property
    def _pieces(self) -> list[slice]:
        return cell_pieces(len(self.relation.cells))

    @cached_property
    def _sides(self) -> tuple[TableWriter, TableWriter]:
        relation, partners, unit = self.relation, self.relation.partners, self.relation.unit
        terms, center = relation.terms, relation.center
        return (
            TableWriter.with_table(terms, ALL_ROWS, relation.shape[0], unit, None),
            TableWriter.with_table(terms, partners.positions, partners.count, unit, center),
        )

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self.relation.cells.ends[0], self.relation.partners.of_cell

    def refresh(self, state: State) -> None:
        """Compute ``eta`` at the state's values."""
        relation, values, lookup = self.relation, state.values, rows_in(state.values)
        for side in self._sides:
            side.write(values, lookup)
        tables = [side.table for side in self._sides]
        fill_products(tables, self._ends, state.offsets[relation.name], self.team, self.eta)
        if relation.cell_terms:
            self.eta += relation.sum_of(relation.cell_terms, values, lookup, relation.cells.axes)

    def shift(self, amount: float) -> None:
        """Add to ``eta`` in every cell."""
        self.eta += amount

    def at_probes(self) -> np.ndarray:
        return self.eta[self.relation.probes]

    def offset(self, other: np.ndarray | None) -> np.ndarray | None:
        """The known offset, plus another that comes in the user's order."""
        return self.relation.cells.total_offset(other)

    def product(self, sides: Sequence[Side], rest: Any) -> Callable[[slice], np.ndarray]:
        """At a piece of the cells, the rows' side times their partners', plus the ``rest``.

        It is valid until the next call.
        """
        counts = self.relation.shape[0], self.relation.partners.count
        tables = [Table.of(side, (count,)) for side, count in zip(sides, counts, strict=True)]
        filled = set[int]()

        def at(piece: slice) -> np.ndarray:
            out, count = self._kept[piece], len(self.eta[piece])
            if len(out) < count:
                fill_piece(tables, self._ends, rest, piece, out := np.empty(count))
            elif piece.start not in filled:
                fill_piece(tables, self._ends, rest, piece, out)
                filled.add(piece.start)
            return out

        return at

    def over_pieces(self, task: Callable[[slice], Any]) -> list[Any]:
        """Share a pass over the cells among the threads, in runs that stay in the cache."""
        if self.team.size == 1:
            return list(map(task, self._pieces))

        def quietly(member: int, piece: slice) -> Any:
            # Each thread has its own error state. What overflows is rejected or reported later.
            with np.errstate(over="ignore", invalid="ignore"):
                return task(piece)

        return self.team.map(quietly, self._pieces)

    @abstractmethod
    def loglik(self, values: Values) -> float:
        """The log-likelihood."""

    @abstractmethod
    def slope(self, values: Values) -> float:
        """Fill ``out`` with first derivatives. Return the log-likelihood up to a constant."""

    @abstractmethod
    def curvature(self, values: Values) -> np.ndarray:
        """Fill ``out`` with minus the second derivatives."""

    @abstractmethod
    def typical_curvature(self, values: Values) -> float:
        """Roughly that of a cell, without looking at ``eta``."""

    @abstractmethod
    def update_dispersions(self, state: State) -> float:
        """Update the family's free parameters. Returns the log-likelihood."""

    def require_finite(self, total: float) -> None:
        """Name the cell to blame if a sum over the cells is not finite."""
        if not math.isfinite(total):
            relation, bad = self.relation, ~np.isfinite(self.eta)
            at = int(np.argmax(bad if bad.any() else ~np.isfinite(self.out)))
            ends = zip(relation.labels, relation.cells.ends, strict=True)
            cell = describe_cell(*(labels[end[at]] for labels, end in ends))
            raise FloatingPointError(
                f"relation {relation.name!r}: the log-likelihood is not finite at {cell}, where "
                f"the linear predictor is {self.eta[at]:g}. Check its offset, the starting "
                "values, and the scale of the data."
            )


class NormalLikelihood(Likelihood):
    """Quadratic in ``eta``, so its updates are closed forms."""

    def __init__(self, relation: RelationModel, team: Team) -> None:
        super().__init__(relation, team)
        self._noise = next((each for each in relation.dispersions if isinstance(each, Noise)), None)
        # The cells that share a sigma: all of them, or those of one entity.
        self._end = self._noise.end if self._noise else None
        self._counts = np.asarray(
            relation.size if self._end is None else relation.counts(self._end)
        )

    @property
    def _groups(self) -> np.ndarray | None:
        return None if self._end is None else self.relation.cells.ends[self._end]

    def precision(self, values: Values) -> np.ndarray:
        """Of each cell."""
        precision = self.relation.sigma(values) ** -2.0
        if self._groups is None:
            return np.broadcast_to(precision, len(self.eta))
        return precision.take(self._groups)

    def error(self, piece: slice) -> np.ndarray:
        """Fill a piece of ``out`` with the values less the linear predictor."""
        return np.subtract(self.relation.cells.values[piece], self.eta[piece], out=self.out[piece])

    def _sums(self, at: slice, along: Any, precision: Any, squares: Any) -> tuple[float, float]:
        groups = _NO_GROUPS if self._groups is None else self._groups[at]
        cells = self.relation.cells.values[at], self.eta[at]
        return normal_sums(*cells, along, precision, groups, squares)

    def moments(self, values: Values, direction: Callable[[slice], np.ndarray] | None) -> Any:
        """The slope and the curvature along a direction of ``eta``, which is 1 by default."""
        precision = self.relation.sigma(values).ravel() ** -2.0

        def task(at: slice) -> tuple[float, float]:
            return self._sums(at, direction(at) if direction else _NOTHING, precision, _NOTHING)

        return np.sum([(0.0, 0.0), *self.over_pieces(task)], axis=0)

    def squared_errors(self, values: Values) -> np.ndarray:
        def task(at: slice) -> np.ndarray:
            squares = np.zeros(self._counts.size)
            self._sums(at, _NOTHING, squares, squares)  # any precision will do
            return squares

        return sum(self.over_pieces(task), np.zeros(self._counts.size)).reshape(self._counts.shape)

    def _loglik(self, values: Values, squares: np.ndarray) -> float:
        sigma = self.relation.sigma(values)
        terms = self._counts * np.log(sigma * math.sqrt(2 * math.pi)) + squares / sigma**2 / 2
        return -float(terms.sum())

    def loglik(self, values: Values) -> float:
        return self._loglik(values, self.squared_errors(values))

    def slope(self, values: Values) -> float:
        precision = self.precision(values)
        self.over_pieces(lambda at: np.multiply(self.error(at), precision[at], out=self.out[at]))
        return 0.0  # closed forms never compare densities

    def curvature(self, values: Values) -> np.ndarray:
        self.out[:] = self.precision(values)
        return self.out

    def typical_curvature(self, values: Values) -> float:
        precision = self.relation.sigma(values) ** -2.0
        return float(precision.sum()) / precision.size

    def require_finite(self, total: float) -> None:
        if not math.isfinite(total):
            self.over_pieces(lambda at: np.square(self.error(at), out=self.out[at]))
            super().require_finite(total)

    def update_dispersions(self, state: State) -> float:
        values, weight = state.values, self.relation.weight
        squares = self.squared_errors(values)
        if self._noise:
            tempered = weight * self._counts, weight * squares
            values |= self._noise.update(values, state.free, *tempered, state.choose)
        return self._loglik(values, squares)


class CurvedLikelihood(Likelihood):
    """Of any other family, through its compiled cell function."""

    def __init__(self, relation: RelationModel, team: Team) -> None:
        super().__init__(relation, team)
        self._parameters = ParameterUpdate(relation, self.loglik_by, self.shift)

    def _evaluate(self, kind: int, values: Values, shift: float = 0.0) -> float:
        relation, slots, out = self.relation, self.relation.slots, self.out
        function, cells = relation.cell_function, relation.cells
        parameters = relation.flat_parameters(values, slots, rows_in(values))

        def task(at: slice) -> float:
            eta = np.add(self.eta[at], shift, out=out[at]) if shift else self.eta[at]
            trials = None if cells.trials is None else cells.trials[at]
            index = None if slots is None else slots.index[at]
            return function(kind, eta, cells.values[at], trials, parameters, out[at], index)

        return sum(self.over_pieces(task))

    def loglik_by(self, values: Values, end: int | None, shift: float = 0.0) -> np.ndarray:
        total, relation = self._evaluate(DENSITY, values, shift), self.relation
        if end is None:
            return np.array(total)
        return np.bincount(relation.cells.ends[end], self.out, relation.shape[end])

    def loglik(self, values: Values) -> float:
        return self._evaluate(DENSITY, values)

    def slope(self, values: Values) -> float:
        return self._evaluate(SLOPE_AND_LOGP, values)

    def curvature(self, values: Values) -> np.ndarray:
        self._evaluate(CURVATURE, values)
        return self.out

    def typical_curvature(self, values: Values) -> float:
        return 0.2 / self.relation.unit**2

    def update_dispersions(self, state: State) -> float:
        return self._parameters.update(state)


class NormalWithZeros(NormalLikelihood):
    """A Normal relation whose zeros are implied, or an implicit one."""

    zeros: NormalZeros

    def __init__(self, relation: RelationModel, team: Team) -> None:
        super().__init__(relation, team)
        assert relation.zeros is not None
        self.zeros = NormalZeros(relation, team, self._sides, self.eta)
        self._implied = relation.zeros
        self._counts = self._counts + self._pooled(relation.zeros.counts(relation.noise_end))
        self._log_weight = relation.zeros.log_weight + np.log(relation.zeros.precisions).sum()

    def _pooled(self, by_entity: np.ndarray) -> np.ndarray:
        return by_entity.sum() if self._groups is None else by_entity

    def precision(self, values: Values) -> np.ndarray:
        return super().precision(values) * self._implied.precisions

    def error(self, piece: slice) -> np.ndarray:
        return np.subtract(self._implied.targets[piece], self.eta[piece], out=self.out[piece])

    def moments(self, values: Values, direction: Callable[[slice], np.ndarray] | None) -> Any:
        precision = self.precision(values)

        def task(at: slice) -> tuple[float, float]:
            along = direction(at) if direction else 1.0
            weighted = precision[at] * along
            return weighted @ self.error(at), np.sum(weighted * along)

        return np.sum([(0.0, 0.0), *self.over_pieces(task)], axis=0)

    def squared_errors(self, values: Values) -> np.ndarray:
        zeros, squares = self.zeros.squares(values), self.error(slice(None)) ** 2
        own = self.relation.cells.ends[self.relation.noise_end]
        return self._pooled(
            zeros + np.bincount(own, squares * self._implied.precisions, len(zeros))
        )

    def _loglik(self, values: Values, squares: np.ndarray) -> float:
        return super()._loglik(values, squares) + self._log_weight / 2

    def typical_curvature(self, values: Values) -> float:
        total = self._implied.total_weight + self._implied.precisions.sum()
        return super().typical_curvature(values) * total / self.relation.count


class AdditiveWithZeros(CurvedLikelihood):
    """A Poisson sum of parts. It has no coefficient or dispersion, so only its total is read."""

    def loglik_by(self, values: Values, end: int | None, shift: float = 0.0) -> np.ndarray:
        return np.array(self.loglik(values))

    def loglik(self, values: Values) -> float:
        relation = self.relation
        assert relation.zeros is not None
        zeros = relation.zeros.additive_loglik(relation.products[0], relation.center, values)
        return super().loglik(values) + float(zeros)


class CurvedWithZeros(CurvedLikelihood):
    zeros: CurvedZeros

    def __init__(self, relation: RelationModel, team: Team) -> None:
        super().__init__(relation, team)
        self.zeros = CurvedZeros(relation)

    def loglik_by(self, values: Values, end: int | None, shift: float = 0.0) -> np.ndarray:
        # A shift comes with a new base in ``values``, from which the zeros' eta is computed.
        zeros = self.zeros.loglik(values, self.relation.flat_parameters(values))
        return super().loglik_by(values, end, shift) + zeros

    def loglik(self, values: Values) -> float:
        return float(self.loglik_by(values, None))
