"""The unknowns while a sweep runs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_cmf.kernels.conjugate import Chooser
from pymc_cmf.priors.base import Precision
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Part


@dataclass
class State:
    """Updates replace the arrays in ``values``. They never write into one."""

    values: dict[str, np.ndarray]
    free: frozenset[str]  # what may be updated; the rest is held
    choose: Chooser
    tuning: Tuning
    # By relation, in the order of its sorted cells, with the known offset included.
    offsets: dict[str, np.ndarray | None]
    # ``features @ beta`` (row, width) by part, kept in step with beta.
    shifts: dict[str, np.ndarray] = field(default_factory=dict)

    # By part: the bytes that the precision was computed from, and the precision. Sweeps share it.
    precisions: dict[str, tuple[Any, Precision]] = field(default_factory=dict)

    def inverse(self, part: Part) -> Precision:
        source = part.cov_name and self.values[part.cov_name].tobytes()
        known = self.precisions.get(part.name)
        if known is None or known[0] != source:
            found = part.prior.inverse(part.hyper(self.values), part.width)
            known = self.precisions[part.name] = source, found
        return known[1]

    def precision(self, part: Part) -> np.ndarray:
        return self.inverse(part).matrix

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
        return rows if part.prior.centred else rows - part.mean(self.values)

    def relative_beta(self, part: Part) -> np.ndarray:
        """The feature weights over their group's sd, which have the rows' own covariance."""
        if part.features is None:
            return np.empty((0, part.width))
        sd = self.values[part.named("beta_sd")][part.features.groups]
        return part.as_matrix(self.values[part.named("beta")]) / sd[:, None]
