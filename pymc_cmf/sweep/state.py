"""The unknowns while a sweep runs."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from pymc_cmf.kernels.conjugate import Mode
from pymc_cmf.schema.parts import Part
from pymc_cmf.sweep.tuning import Tuning


@dataclass
class State:
    """Updates replace the arrays in ``values``. They never write into one."""

    values: dict[str, np.ndarray]
    free: Collection[str]  # what may be updated; the rest is held
    choose: Mode
    tuning: Tuning
    # By relation, in the order of its sorted cells, with the log exposure included.
    offsets: dict[str, np.ndarray | None]
    # ``features @ beta`` (row, width) by part, kept in step with beta.
    shifts: dict[str, np.ndarray] = field(default_factory=dict)

    def owns(self, *names: str) -> bool:
        return all(name in self.free for name in names)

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
        return self.unexplained(part) - part.mean(self.values)

    def relative_beta(self, part: Part) -> np.ndarray:
        """The feature weights over their group's sd, which have the rows' own covariance."""
        if part.features is None:
            return np.empty((0, part.width))
        sd = self.values[part.named("beta_sd")][part.features.groups]
        return part.as_matrix(self.values[part.named("beta")]) / sd[:, None]

    def scatter(self, part: Part) -> tuple[np.ndarray, int]:
        """The sum of outer products of all centred vectors with the part's covariance."""
        residual, beta = self.residual(part), self.relative_beta(part)
        return residual.T @ residual + beta.T @ beta, len(residual) + len(beta)
