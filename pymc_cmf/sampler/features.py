"""Updates of feature weights, one feature or one group at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from pymc_cmf.kernels.conjugate import Sampler, Stretch, cholesky
from pymc_cmf.kernels.features import draw_feature_weights
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.kernels.vector_ir import LANES
from pymc_cmf.priors.base import SharedCovariance
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.rows import CORRELATION
from pymc_cmf.sampler.state import State, feature_effect
from pymc_cmf.terms.parts import Features, Part

# A Gibbs step changes an sd by a part in the root of the number of its weights. So a group with
# fewer weights than this is stretched that much less often.
_MANY_WEIGHTS = 100


class FeatureUpdate(Move):
    """All parts of a block share their features, so one pass over the non-zeros serves them."""

    kind, warms, climbs = "weights", True, True

    def __init__(
        self, parts: Sequence[Part], features: Features, replaced: Callable[[State], bool]
    ) -> None:
        """``replaced`` says whether another move draws all the weights."""
        super().__init__(parts[0].block, dict.fromkeys(parts, SharedCovariance), ())
        self.parts, self._features, self._replaced = list(parts), features, replaced
        edges = list(accumulate((part.width for part in parts), initial=0))
        self._columns = [slice(*pair) for pair in pairwise(edges)]
        matrix, width = features.by_column, padded(edges[-1])
        self._squared_norm = np.asarray(matrix.multiply(matrix).sum(axis=0))
        self._beta, self._noise = (aligned_zeros(matrix.shape[1], width) for _ in range(2))
        self._residual = aligned_zeros(matrix.shape[0], width)
        self._precision = np.ones((len(features.group_names), width))
        self._strip = aligned_zeros(matrix.shape[0] + 1, LANES)
        # Weights and rows that both overshoot move together much faster. But weights that outnumber
        # the rows mostly follow their prior, and overshooting would only hold their size still.
        self._correlation = CORRELATION * (np.diff(features.group_edges) <= 2 * matrix.shape[0])

    def share(self, state: State) -> float:
        return 0.0 if self._replaced(state) else self.rate

    def update(self, state: State) -> None:
        values, features = state.values, self._features
        layout = list(zip(self.parts, self._columns, strict=True))
        for part, columns in layout:
            self._beta[:, columns] = part.as_matrix(values[part.named("beta")])
            self._residual[:, columns] = state.residual(part)
            self._precision[:, columns] = values[part.named("beta_sd")][:, None] ** -2
            noise = state.choose.noise(len(self._beta), part.width)
            self._noise[:, columns] = noise @ cholesky(part.cov(values)).T
        settled = isinstance(state.choose, Sampler) and not state.tuning.warming
        draw_feature_weights(
            *features.column_arrays,
            self._squared_norm,
            features.groups,
            self._precision,
            self._correlation * settled,
            self._noise,
            self._beta,
            self._residual,
            self._strip,
        )
        for part, columns in layout:
            centred = part.as_matrix(values[part.name]) - part.mean(values)
            explained = centred - self._residual[:, columns]
            state.set_weights(part, self._beta[:, columns].copy(), explained)


class WeightStretch(Move):
    """Stretches each group's weights together with their sd, while the rows stay as they are.

    Given weights that the data hardly inform, their sd can hardly move, and the reverse.
    """

    kind = "weight_stretch"

    def __init__(self, part: Part) -> None:
        changes = [part.named("beta"), part.named("beta_sd")]
        super().__init__(part.name, {part: SharedCovariance}, changes)
        assert part.features is not None
        sizes = np.minimum(np.diff(part.features.group_edges) * part.width / _MANY_WEIGHTS, 1.0)
        self._part, self._chances = part, sizes / sizes.max()
        self.rate *= float(sizes.max())

    def update(self, state: State) -> None:
        part, features, values = self._part, self._part.features, state.values
        assert features is not None
        beta, sd = (values[name].copy() for name in self.changes)
        beta, explained, precision = (
            part.as_matrix(beta),
            state.explained(part),
            state.precision(part),
        )
        centred, (alpha, rate) = (
            part.as_matrix(values[part.name]) - part.mean(values),
            features.sd_prior,
        )
        for group in np.flatnonzero(state.rng.random(len(sd)) < self._chances).tolist():
            start, stop = features.group_edges[group : group + 2].tolist()
            effect = (
                explained if len(sd) == 1 else feature_effect(features, beta[start:stop], start)
            )
            weighted, count = effect @ precision, (stop - start) * part.width + 1
            own, cross = np.vdot(weighted, effect), np.vdot(weighted, centred - explained)
            density = Stretch(
                -2 * alpha - count, count, cross + own, own / 2, rate[group] / sd[group] ** 2
            )
            (factor,) = state.choose.stretch(density, 1)
            sd[group] *= factor
            beta[start:stop] *= factor
            explained = explained + (factor - 1) * effect
        state.set_weights(part, beta, explained)
        values[part.named("beta_sd")] = sd
