"""A relation's likelihood and its derivatives at the present linear predictor."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_cmf.kernels.cell_function import CURVATURE, DENSITY, SLOPE_AND_LOGP
from pymc_cmf.kernels.threads import Team
from pymc_cmf.schema.likelihood import Likelihood
from pymc_cmf.schema.parts import Values
from pymc_cmf.sweep.predictor import cell_pieces, fill_eta
from pymc_cmf.sweep.state import State


class CellTerms:
    """Results are not tempered by the relation's weight. ``out`` is overwritten by each call."""

    def __init__(self, likelihood: Likelihood, team: Team) -> None:
        self.likelihood, self.team = likelihood, team
        self.eta, self.out = (np.empty(len(likelihood.cells)) for _ in range(2))
        if likelihood.column_noise:
            self.counts = np.bincount(likelihood.cells.ends[1], None, len(likelihood.labels[1]))
        else:
            self.counts = np.asarray(len(self.eta))

    def refresh(self, state: State) -> None:
        offset = state.offsets[self.likelihood.name]
        fill_eta(self.likelihood, state.values, offset, self.team, self.eta)

    def over_pieces(self, task: Callable[[slice], Any]) -> list[Any]:
        """Share a pass over the cells among the threads, in runs that stay in the cache."""

        def quietly(member: int, piece: slice) -> Any:
            # Each thread has its own error state. What overflows is rejected or reported later.
            with np.errstate(over="ignore", invalid="ignore"):
                return task(piece)

        return self.team.map(quietly, cell_pieces(len(self.eta)))

    def _evaluate(self, kind: int, parameters: np.ndarray, out: np.ndarray) -> float:
        function, cells = self.likelihood.cell_function, self.likelihood.cells

        def task(piece: slice) -> float:
            trials = None if cells.trials is None else cells.trials[piece]
            return function(
                kind, self.eta[piece], cells.values[piece], trials, parameters, out[piece]
            )

        return sum(self.over_pieces(task))

    def noise_precision(self, values: Values) -> np.ndarray:
        """Of a Normal relation, for each cell."""
        precision, cols = self.likelihood.sigma(values) ** -2.0, self.likelihood.cells.ends[1]
        return precision[cols] if precision.ndim else np.broadcast_to(precision, cols.shape)

    def error(self, piece: slice) -> np.ndarray:
        """Fill a piece of ``out`` with the values less the linear predictor."""
        observed = self.likelihood.cells.values[piece]
        return np.subtract(observed, self.eta[piece], out=self.out[piece])

    def slope(self, values: Values) -> float:
        """Fill ``out`` with first derivatives. Return the log-likelihood up to a constant."""
        if not self.likelihood.is_normal:
            return self._evaluate(SLOPE_AND_LOGP, self.likelihood.flat_parameters(values), self.out)
        precision = self.noise_precision(values)
        self.over_pieces(lambda at: np.multiply(self.error(at), precision[at], out=self.out[at]))
        return 0.0  # Normal updates are closed forms, which never compare densities

    def curvature(self, values: Values) -> np.ndarray:
        """Fill ``out`` with minus the second derivatives."""
        if self.likelihood.is_normal:
            self.out[:] = self.noise_precision(values)
        else:
            self._evaluate(CURVATURE, self.likelihood.flat_parameters(values), self.out)
        return self.out

    def squared_errors(self) -> np.ndarray:
        """Of a Normal relation: their sum, or one sum for each column."""
        if not self.likelihood.column_noise:
            return np.asarray(sum(self.over_pieces(lambda at: np.dot(e := self.error(at), e))))
        self.over_pieces(lambda at: np.square(self.error(at), out=self.out[at]))
        return np.bincount(self.likelihood.cells.ends[1], self.out, len(self.counts))

    def normal_loglik(self, sigma: np.ndarray, squared_errors: np.ndarray) -> float:
        terms = self.counts * np.log(sigma * math.sqrt(2 * math.pi)) + squared_errors / sigma**2 / 2
        return -float(terms.sum())

    def curved_loglik(self, flat_parameters: np.ndarray) -> float:
        return self._evaluate(DENSITY, flat_parameters, self.out)

    def require_finite(self, total: float) -> None:
        """Name the cell to blame if a sum over the cells is not finite."""
        if not np.isfinite(total):
            likelihood = self.likelihood
            bad = ~np.isfinite(self.eta)
            at = int(np.argmax(bad if bad.any() else ~np.isfinite(self.out)))
            cell = likelihood.relation._observed.describe(likelihood.cells.order[at])
            raise FloatingPointError(
                f"relation {likelihood.name!r}: the log-likelihood is not finite at {cell}, where "
                f"the linear predictor is {self.eta[at]:g}. Check its offset, the starting "
                "values, and the scale of the data."
            )
