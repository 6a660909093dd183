"""The unknowns while a sweep runs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_cmf.kernels.conjugate import Chooser
from pymc_cmf.kernels.features import add_feature_products
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.priors.autoregressive import Autoregressive
from pymc_cmf.priors.base import Precision, RowPrior
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Features, Part


def feature_effect(features: Features, weights: np.ndarray, first: int = 0) -> np.ndarray:
    """What the weights (feature, width) of the features from ``first`` on add to each row."""
    if isinstance(matrix := features.for_products, np.ndarray):
        return matrix[:, first : first + len(weights)] @ weights
    (count, width), (starts, *entries) = weights.shape, features.column_arrays
    wide, effect = (aligned_zeros(n, padded(width)) for n in (count, features.matrix.shape[0]))
    wide[:, :width] = weights
    add_feature_products(starts[first : first + count + 1], *entries, wide, effect)
    return effect[:, :width]


@dataclass
class State:
    """The values of all variables, and what follows from them.

    Updates replace the arrays in ``values``, and never write into one. So each cache remembers the
    array that it was computed from, and no move has to keep it fresh.
    """

    values: dict[str, np.ndarray]
    free: frozenset[str]  # what may be updated; the rest is held
    choose: Chooser
    tuning: Tuning
    # By relation, in the order of its sorted cells, with the known offset included.
    offsets: dict[str, np.ndarray | None]
    # By part: the bytes that the precision was computed from, and the precision. Sweeps share it.
    precisions: dict[str, tuple[Any, Precision]] = field(default_factory=dict)
    # By relation, not tempered. The last move of a sweep leaves it here.
    loglik: dict[str, float] = field(default_factory=dict)
    # By part: some weights, and ``features @ weights``.
    _effects: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def rng(self) -> np.random.Generator:
        """For moves that only a sampler makes."""
        assert self.choose.rng is not None
        return self.choose.rng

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

    def explained(self, part: Part) -> np.ndarray:
        """``features @ beta`` (row, width)."""
        assert part.features is not None
        beta, known = self.values[part.named("beta")], self._effects.get(part.name)
        if known is None or known[0] is not beta:
            effect = feature_effect(part.features, part.as_matrix(beta))
            known = self._effects[part.name] = beta, effect
        return known[1]

    def set_weights(self, part: Part, beta: np.ndarray, explained: np.ndarray) -> None:
        """Replace the weights (feature, width), when ``features @ beta`` is already known."""
        self.values[part.named("beta")] = beta = part.from_matrix(beta)
        self._effects[part.name] = beta, explained

    def transform(self, part: Part, linear: np.ndarray) -> None:
        """Multiply the rows and their weights by a matrix (width, width), or by its diagonal."""
        times = np.matmul if np.ndim(linear) == 2 else np.multiply
        self.values[part.name] = times(self.values[part.name], linear)
        if part.features is not None:
            beta = part.as_matrix(self.values[part.named("beta")])
            self.set_weights(part, times(beta, linear), times(self.explained(part), linear))

    def row_mean(self, part: Part) -> np.ndarray:
        """The prior mean (width,), or (row, width) if each row has its own."""
        mean, own = part.mean(self.values), self._own_means(part)
        return mean if own is None else mean + own

    def _own_means(self, part: Part) -> np.ndarray | None:
        return part.prior.excess if part.features is None else self.explained(part)

    def row_prior(self, part: Part, mean: np.ndarray | None = None) -> RowPrior:
        """A shard holds no feature weights, so it is given the ``mean``."""
        if isinstance(prior := part.prior, Autoregressive):
            given = self.values[prior.memory], self.residual(part), part.cov(self.values)
            untied = prior.timeline.row_prior(*given, self.choose)
            return untied._replace(mean=self.row_mean(part) + untied.mean)
        scales = prior.row_scales(part.hyper(self.values))
        return RowPrior(self.row_mean(part) if mean is None else mean, self.precision(part), scales)

    def unexplained(self, part: Part) -> np.ndarray:
        """The rows (row, width) less what their features, or their known sizes, explain."""
        rows, own = part.as_matrix(self.values[part.name]), self._own_means(part)
        return rows if own is None else rows - own

    def residual(self, part: Part) -> np.ndarray:
        """The rows (row, width) less their prior means."""
        return part.as_matrix(self.values[part.name]) - self.row_mean(part)

    def relative_beta(self, part: Part) -> np.ndarray:
        """The feature weights over their group's sd, which have the rows' own covariance."""
        if part.features is None:
            return np.empty((0, part.width))
        sd = self.values[part.named("beta_sd")][part.features.groups]
        return part.as_matrix(self.values[part.named("beta")]) / sd[:, None]
