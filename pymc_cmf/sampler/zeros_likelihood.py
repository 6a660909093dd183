"""The log density of a relation's implied zeros, and its derivatives. None of it is tempered."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pymc_cmf.data.cells import is_among
from pymc_cmf.kernels.cell_function import CURVATURE, DENSITY, SLOPE_AND_LOGP
from pymc_cmf.kernels.predictor import add_scale_moments
from pymc_cmf.kernels.rows import Work
from pymc_cmf.kernels.threads import Team
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.sampler.predictor import Table, TableWriter, fill_products
from pymc_cmf.sampler.row_zeros import weighted_products, weighted_rows
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Side, rows_in

_TILE = 100_000  # pairs that are written out at once

# Two tables (entity, width), one for each end.
Tables = Sequence[np.ndarray]
# The log density along a line, with its slope and a curvature, at a distance.
Along = Callable[[float], np.ndarray]
# Its `_blocks`, and its values at the exceptions.
_Predictor = tuple[list[list[np.ndarray]], np.ndarray]
_Tile = tuple[np.ndarray, np.ndarray, np.ndarray, float]


def _blocks(sides: Sequence[Side], shape: Sequence[int]) -> list[list[np.ndarray]]:
    """The columns of two tables whose product is the predictor, levels included."""
    first, second = (np.full(n, side.level) for side, n in zip(sides, shape, strict=True))
    more = (first, np.ones(len(first))), (np.ones(len(second)), second)
    return [[*side.columns, *own] for side, own in zip(sides, more, strict=True)]


class NormalZeros:
    """Through Gram matrices, so at the cost of the exceptions.

    It borrows the likelihood's tables, and its ``eta``, which must be up to date.
    """

    def __init__(
        self, relation: RelationModel, team: Team, sides: Sequence[TableWriter], eta: np.ndarray
    ) -> None:
        assert relation.zeros is not None
        self._relation, self._zeros, self._team = relation, relation.zeros, team
        self._sides, self._eta, self._end = sides, eta, relation.noise_end
        (self._ends, times), (by_row, by_col) = self._zeros.exceptions, self._zeros.weights
        self._taken_out = times * by_row[self._ends[0]] * by_col[self._ends[1]]
        self._is_gap = is_among(self._ends, self._zeros.gaps, relation.shape)

    def _precision(self, values: Values) -> np.ndarray:
        sigma = self._relation.sigma(values)
        return np.broadcast_to(sigma**-2.0, self._relation.shape[self._end])

    def _at(self, tables: Sequence[Table], ends: Tables) -> np.ndarray:
        fill_products(tables, ends, None, self._team, out := np.empty(len(ends[0])))
        return out

    def _present(self, values: Values) -> _Predictor:
        for side in self._sides:
            side.write(values, rows_in(values))
        tables, at = [side.table for side in self._sides], np.empty(len(self._is_gap))
        at[self._is_gap] = self._at(tables, [end[self._is_gap] for end in self._ends])
        at[~self._is_gap] = self._eta
        return _blocks([Side([t.columns], t.level) for t in tables], self._relation.shape), at

    def _products(self, first: _Predictor, second: _Predictor) -> np.ndarray:
        """(entity at the noise's end,): the weighted sum of the product of two predictors."""
        weights, end, other = self._zeros.weights, self._end, 1 - self._end
        (left, at), (right, again) = first, second
        gram = self._zeros.share * weighted_products(left[other], right[other], weights[other])
        runs = weighted_rows(left[end], right[end], weights[end])
        whole = np.concatenate([np.einsum("ik,ik->i", one @ gram, two) for one, two in runs])
        return whole - np.bincount(self._ends[end], self._taken_out * at * again, len(whole))

    def squares(self, values: Values) -> np.ndarray:
        """(entity at the noise's end,): the weighted sum of squared errors."""
        present = self._present(values)
        return self._products(present, present)

    def moments(self, values: Values, design: Tables) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the lower triangle of minus the Hessian, in some coefficients.

        Their design at (i, j) is ``design[0][i] * design[1][j]``.
        """
        (left, right), (rows, cols), width = design, self._ends, design[0].shape[1]
        (blocks, at), precision = self._present(values), self._precision(values)
        bend = -self._taken_out * precision[self._ends[self._end]]
        cells = np.searchsorted(rows, np.arange(len(left) + 1, dtype="i4")), cols, -bend * at, bend
        slope, hessian = np.zeros(width), np.zeros((width, width))
        add_scale_moments(left, right, width, *cells, Work.allocate(width), slope, hessian)
        weights = list(self._zeros.weights)
        weights[self._end] = self._zeros.share * weights[self._end] * precision
        by_row, by_col = (
            weighted_products([own], [own, *rest], weight)
            for own, rest, weight in zip(design, blocks, weights, strict=True)
        )
        whole = by_row * by_col
        return slope - whole[:, width:].sum(axis=1), hessian + whole[:, :width]

    def line(self, values: Values, direction: Sequence[Side]) -> Along:
        tables = [Table.of(direction[end], (n,)) for end, n in enumerate(self._relation.shape)]
        change = _blocks(direction, self._relation.shape), self._at(tables, self._ends)
        precision = self._precision(values)
        slope = -precision @ self._products(change, self._present(values))
        bend = precision @ self._products(change, change)
        return lambda at: np.array([at * (slope - at * bend / 2), slope - at * bend, bend])


class CurvedZeros:
    """Through the family's cell function, over tiles of the product of the two tables."""

    def __init__(self, relation: RelationModel) -> None:
        assert relation.zeros is not None
        self._relation, self._zeros = relation, relation.zeros

    def _tables(self, sides: Sequence[Side]) -> Tables:
        return list(map(np.column_stack, _blocks(sides, self._relation.shape)))

    def _present(self, values: Values) -> Tables:
        relation, offsets = self._relation, self._zeros.offsets or (0.0, 0.0)
        sides = [relation.side(values, rows_in(values), {e: slice(None)}, e == 1) for e in (0, 1)]
        return self._tables([Side(s.columns, s.level + offsets[e]) for e, s in enumerate(sides)])

    def _evaluate(
        self, kind: int, eta: np.ndarray, trials: np.ndarray | None, parameters: np.ndarray
    ) -> float:
        """Overwrites ``eta`` with the function's output."""
        flat, trials = eta.reshape(-1), None if trials is None else trials.reshape(-1)
        return self._relation.cell_function(
            kind, flat, np.zeros(len(flat)), trials, parameters, flat
        )

    def _tiles(self, kind: int, tables: Tables, parameters: np.ndarray) -> Iterator[_Tile]:
        """The rows and columns of each tile, the function's output at its zeros, and its sum."""
        zeros, (own, other) = self._zeros, self._zeros.exceptions[0]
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

    def _at(self, kind: int, values: Values) -> Iterator[_Tile]:
        return self._tiles(kind, self._present(values), self._relation.flat_parameters(values))

    def loglik(self, values: Values, parameters: np.ndarray) -> float:
        return sum(tile[-1] for tile in self._tiles(DENSITY, self._present(values), parameters))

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
        here, (left, right) = self._present(values), self._tables(direction)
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
