"""The unknowns while a sweep runs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pymc_cmf.kernels.conjugate import Mode, cholesky
from pymc_cmf.priors import Flat, Spherical
from pymc_cmf.schema.parts import Part
from pymc_cmf.sweep.tuning import Tuning


@dataclass
class State:
    """Updates replace the arrays in ``values``. They never write into one."""

    values: dict[str, np.ndarray]
    free: frozenset[str]  # what may be updated; the rest is held
    choose: Mode
    tuning: Tuning
    # By relation, in the order of its sorted cells, with the log exposure included.
    offsets: dict[str, np.ndarray | None]
    # ``features @ beta`` (row, width) by part, kept in step with beta.
    shifts: dict[str, np.ndarray] = field(default_factory=dict)

    # By part: the hyperparameter that they came from, the precision, and its log determinant.
    _inverses: dict[str, tuple[Any, np.ndarray, float]] = field(default_factory=dict)

    def inverse(self, part: Part) -> tuple[np.ndarray, float]:
        """The prior precision, and the log determinant of the covariance."""
        source = self.values[part.hyperparameters[-1]] if part.hyperparameters else None
        known = self._inverses.get(part.name)
        if known is None or known[0] is not source:
            if isinstance(part.prior, Flat):
                return np.zeros((part.width, part.width)), 0.0
            if part.is_intercept and source is not None:
                known = source, np.full((1, 1), float(source) ** -2), 2 * math.log(source)
            else:
                factor = cholesky(part.cov(self.values))
                root = lapack.dtrtri(factor, lower=True)[0]
                known = source, root.T @ root, 2 * sum(map(math.log, factor.diagonal().tolist()))
            self._inverses[part.name] = known
        return known[1:]

    def precision(self, part: Part) -> np.ndarray:
        return self.inverse(part)[0]

    def owns(self, *names: str) -> bool:
        return self.free.issuperset(names)

    def shift(self, part: Part) -> np.ndarray:
        assert part.features is not None
        if part.name not in self.shifts:
            beta = part.as_matrix(self.values[part.named("beta")])
            self.shifts[part.name] = part.features.matrix @ beta
        return self.shifts[part.name]

    def unexplained(self, part: Part) -> np.ndarray:
        """The rows (row, width) less what their features explain."""
        rows = part.as_matrix(self.values[part.name])
        return rows if part.features is None else rows - self.shift(part)

    def residual(self, part: Part) -> np.ndarray:
        """The rows (row, width) less their prior means."""
        rows = self.unexplained(part)
        return rows if isinstance(part.prior, Spherical) else rows - part.mean(self.values)

    def relative_beta(self, part: Part) -> np.ndarray:
        """The feature weights over their group's sd, which have the rows' own covariance."""
        if part.features is None:
            return np.empty((0, part.width))
        sd = self.values[part.named("beta_sd")][part.features.groups]
        return part.as_matrix(self.values[part.named("beta")]) / sd[:, None]

    def scatter(self, part: Part) -> tuple[np.ndarray, int]:
        """The sum of outer products of all centred vectors with the part's covariance."""
        residual = self.residual(part)
        if part.features is None:
            return residual.T @ residual, part.count
        beta = self.relative_beta(part)
        return residual.T @ residual + beta.T @ beta, len(residual) + len(beta)
