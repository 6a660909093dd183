"""The log density of a relation's implied zeros, and its derivatives. None of it is tempered."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pymc_cmf.kernels.cell_function import CURVATURE, DENSITY, SLOPE_AND_LOGP
from pymc_cmf.kernels.predictor import add_scale_moments, cell_products
from pymc_cmf.kernels.rows import Work
from pymc_cmf.kernels.threads import Team
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.sampler.predictor import cell_pieces
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Side, rows_in

_TILE = 100_000  # pairs that are written out at once

# Two tables (entity, width), one for each end.
Tables = Sequence[np.ndarray]
# The log density along a line, with its slope and a curvature, at a distance.
Along = Callable[[float], np.ndarray]


class Zeros:
    def __init__(self, relation: RelationModel, team: Team) -> None:
        assert relation.zeros is not None
        self._relation, self._zeros, self._team = relation, relation.zeros, team
        self._ends, self._times = relation.zeros.exceptions

    def _sides(self, values: Values) -> list[Side]:
        relation, offsets = self._relation, self._zeros.offsets or (0.0, 0.0)
        sides = (relation.side(values, rows_in(values), {e: slice(None)}, e == 1) for e in (0, 1))
        return [Side(s.columns, s.level + each) for s, each in zip(sides, offsets, strict=True)]

    def _tables(self, sides: Sequence[Side]) -> Tables:
        """Their product is the predictor, levels included."""
        shape = self._relation.shape
        first, second = (np.full(n, s.level) for s, n in zip(sides, shape, strict=True))
        more = (first, np.ones(len(first))), (np.ones(len(second)), second)
        stacked = (np.column_stack([*s.columns, *m]) for s, m in zip(sides, more, strict=True))
        return list(map(np.ascontiguousarray, stacked))

    def _at_exceptions(self, tables: Tables) -> np.ndarray:
        (rows, cols), out = self._ends, np.empty(len(self._times))
        pieces = cell_pieces(len(out))
        self._team.map(lambda _, at: cell_products(*tables, rows[at], cols[at], out[at]), pieces)
        return out

    def _exception_moments(self, design: Tables, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
        """The lower triangle of ``X.T @ diag(bend) @ X``, and below it ``slope @ X``."""
        (left, right), (rows, cols), width = design, self._ends, design[0].shape[1]
        cells = np.searchsorted(rows, np.arange(len(left) + 1, dtype="i4")), cols, slope, bend
        sums = np.zeros((width + 1, width))
        add_scale_moments(left, right, width, *cells, Work.allocate(width), sums[-1], sums[:-1])
        return sums


class NormalZeros(Zeros):
    """Through Gram matrices, so at the cost of the exceptions."""

    def __init__(self, relation: RelationModel, team: Team) -> None:
        super().__init__(relation, team)
        (rows, cols), weights, self._end = self._ends, self._zeros.weights, relation.noise_end
        self._taken_out = self._times * weights[0][rows] * weights[1][cols]

    def _precision(self, values: Values) -> np.ndarray:
        sigma = self._relation.sigma(values)
        return np.broadcast_to(sigma**-2.0, self._relation.shape[self._end])

    def _predictor(self, sides: Sequence[Side]) -> tuple[Tables, np.ndarray]:
        return (tables := self._tables(sides)), self._at_exceptions(tables)

    def _products(
        self, first: tuple[Tables, np.ndarray], second: tuple[Tables, np.ndarray]
    ) -> np.ndarray:
        """(entity at the noise's end,): the weighted sum of the product of two predictors."""
        zeros, end, other = self._zeros, self._end, 1 - self._end
        (left, at), (right, again) = first, second
        gram = (left[other].T * zeros.weights[other]) @ right[other]
        whole = (
            zeros.share * zeros.weights[end] * np.einsum("ik,ik->i", left[end] @ gram, right[end])
        )
        return whole - np.bincount(self._ends[end], self._taken_out * at * again, len(whole))

    def squares(self, values: Values) -> np.ndarray:
        """(entity at the noise's end,): the weighted sum of squared errors."""
        present = self._predictor(self._sides(values))
        return self._products(present, present)

    def moments(self, values: Values, design: Tables) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the lower triangle of minus the Hessian, in some coefficients.

        Their design at (i, j) is ``design[0][i] * design[1][j]``.
        """
        (left, right), precision = design, self._precision(values)
        tables, at_exceptions = self._predictor(self._sides(values))
        bend = -self._taken_out * precision[self._ends[self._end]]
        sums = self._exception_moments(design, -bend * at_exceptions, bend)
        weights = list(self._zeros.weights)
        weights[self._end] = self._zeros.share * weights[self._end] * precision
        by_row, by_col = left.T * weights[0], right.T * weights[1]
        first = sums[-1] - np.einsum("lk,lk->l", by_row @ tables[0], by_col @ tables[1])
        return first, sums[:-1] + (by_row @ left) * (by_col @ right)

    def line(self, values: Values, direction: Sequence[Side]) -> Along:
        precision, change = self._precision(values), self._predictor(direction)
        slope = -precision @ self._products(self._predictor(self._sides(values)), change)
        bend = precision @ self._products(change, change)
        return lambda at: np.array([at * (slope - at * bend / 2), slope - at * bend, bend])


class CurvedZeros(Zeros):
    """Through the family's cell function, over tiles of the product of the two tables."""

    def _evaluate(
        self, kind: int, eta: np.ndarray, trials: np.ndarray | None, parameters: np.ndarray
    ) -> float:
        """Overwrites ``eta`` with the function's output."""
        flat, trials = eta.reshape(-1), None if trials is None else trials.reshape(-1)
        return self._relation.cell_function(
            kind, flat, np.zeros(len(flat)), trials, parameters, flat
        )

    def _tiles(
        self, kind: int, tables: Tables, parameters: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, float]]:
        """The rows and columns of each tile, the function's output at its zeros, and its sum."""
        zeros, (own, other) = self._zeros, self._ends
        every_row, cols = map(np.flatnonzero, zeros.named)
        right, places = tables[1][cols].T.copy(), [np.cumsum(each) - 1 for each in zeros.named]
        if zeros.undirected:  # each pair is visited from both ends, and counts half
            own, other = np.append(own, other[own != other]), np.append(other, own[own != other])
            order = np.argsort(own, kind="stable")
            own, other = own[order], other[order]
        own, other, size = places[0][own], places[1][other], max(_TILE // len(cols), 8)
        for start in range(0, len(every_row), size):
            rows, within = (
                every_row[start : start + size],
                slice(*own.searchsorted([start, start + size])),
            )
            eta, excepted = tables[0][rows] @ right, (own[within] - start, other[within])
            trials = None
            if self._relation.family.uses_trials:
                trials = np.outer(zeros.weights[0][rows], zeros.weights[1][cols])
            # A large count's density as a zero would drown the others, so it is moved aside.
            eta[excepted] = self._relation.center
            aside = self._evaluate(
                kind, eta[excepted], None if trials is None else trials[excepted], parameters
            )
            total = self._evaluate(kind, eta, trials, parameters) - aside
            eta[excepted] = 0
            yield rows, cols, eta, zeros.share * total

    def _at(
        self, kind: int, values: Values
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, float]]:
        parameters = self._relation.flat_parameters(values)
        return self._tiles(kind, self._tables(self._sides(values)), parameters)

    def loglik(self, values: Values, parameters: np.ndarray) -> float:
        tables = self._tables(self._sides(values))
        return sum(tile[-1] for tile in self._tiles(DENSITY, tables, parameters))

    def slopes(self, values: Values, design: Tables | None) -> tuple[float, np.ndarray]:
        """The log density up to a constant, and its gradient in the coefficients of a design."""
        logp, gradient = 0.0, np.zeros(design[0].shape[1] if design else 0)
        for rows, cols, slope, total in self._at(SLOPE_AND_LOGP, values):
            logp += total
            if design:
                gradient += np.einsum("ik,ik->k", slope @ design[1][cols], design[0][rows])
        return logp, self._zeros.share * gradient

    def curvature(self, values: Values) -> np.ndarray:
        """The total of each row, and then of each column."""
        by_row, by_col = map(np.zeros, self._relation.shape)
        for rows, cols, bend, _ in self._at(CURVATURE, values):
            by_row[rows] = bend.sum(axis=1)
            by_col[cols] += bend.sum(axis=0)
        return self._zeros.share * np.append(by_row, by_col)

    def hessian(self, totals: np.ndarray, design: Tables) -> np.ndarray:
        """Minus that of the coefficients, if the curvatures were products of these totals."""
        (left, right), (by_row, by_col) = design, np.split(totals, self._relation.shape[:1])
        return ((left.T * by_row) @ left) * ((right.T * by_col) @ right) / (by_row.sum() or 1)

    def line(self, values: Values, direction: Sequence[Side]) -> Along:
        """The squared slopes stand in for the curvature."""
        here, (left, right) = self._tables(self._sides(values)), self._tables(direction)
        parameters = self._relation.flat_parameters(values)

        def along(at: float) -> np.ndarray:
            tables = (
                here if at == 0 else (np.hstack([here[0], at * left]), np.hstack([here[1], right]))
            )
            found, partners = np.zeros(3), right[self._zeros.named[1]].T.copy()
            for rows, _, slope, total in self._tiles(SLOPE_AND_LOGP, tables, parameters):
                slope *= left[rows] @ partners
                found += (
                    total,
                    self._zeros.share * slope.sum(),
                    self._zeros.share * np.vdot(slope, slope),
                )
            return found

        return along
