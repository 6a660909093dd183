"""The update of a block's feature weights, one feature at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from pymc_cmf.kernels.conjugate import Sampler, Stretch, cholesky
from pymc_cmf.kernels.features import add_feature_products, draw_feature_weights
from pymc_cmf.kernels.simd import aligned_zeros, padded
from pymc_cmf.priors.base import SharedCovariance
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.rows import CORRELATION
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Features, Part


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
        self._indptr, *self._entries = features.column_arrays
        self._squared_norm = np.asarray(matrix.multiply(matrix).sum(axis=0))
        self._beta, self._noise = (aligned_zeros(matrix.shape[1], width) for _ in range(2))
        self._residual, self._product = (aligned_zeros(matrix.shape[0], width) for _ in range(2))
        self._precision = np.ones((len(features.group_names), width))
        self._change = aligned_zeros(width)
        # Weights and rows that both overshoot move together much faster. But weights that outnumber
        # the rows mostly follow their prior, and overshooting would only hold their size still.
        self._correlation = CORRELATION * (np.diff(features.group_edges) <= 2 * matrix.shape[0])

    def _multiply(self, start: int, stop: int) -> None:
        self._product[:] = 0
        indptr = self._indptr[start : stop + 1]
        add_feature_products(indptr, *self._entries, self._beta[start:stop], self._product)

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
            self._indptr,
            *self._entries,
            self._squared_norm,
            features.groups,
            self._precision,
            self._correlation * settled,
            self._noise,
            self._beta,
            self._residual,
            self._change,
        )
        if isinstance(state.choose, Sampler):
            self._stretch_groups(state, [state.precision(part) for part in self.parts])
        for part, columns in layout:
            centred = part.as_matrix(values[part.name]) - part.mean(values)
            explained = centred - self._residual[:, columns]
            state.set_weights(part, self._beta[:, columns].copy(), explained)

    def _stretch_groups(self, state: State, precisions: Sequence[np.ndarray]) -> None:
        """Stretch a group's weights and their sd together.

        Given weights that the data hardly inform, their sd can hardly move, and the reverse.
        """
        (alpha, beta), width = self._features.sd_prior, self._beta.shape[1]
        metric, member = np.zeros((width, width)), np.zeros((width, len(self.parts)))
        for number, columns in enumerate(self._columns):
            metric[columns, columns], member[columns, number] = precisions[number], 1.0
        names = [part.named("beta_sd") for part in self.parts]
        owned = np.array([state.owns(name) for name in names])
        sd = np.column_stack([state.values[name] for name in names])
        for group, (start, stop) in enumerate(pairwise(self._features.group_edges)):
            self._multiply(start, stop)
            weighted = self._product @ metric
            own = np.einsum("ij,ij->j", weighted, self._product) @ member
            cross = np.einsum("ij,ij->j", weighted, self._residual) @ member
            count = (stop - start) * member.sum(axis=0) + 1
            density = Stretch(
                -2 * alpha - count, count, cross + own, own / 2, beta / sd[group] ** 2
            )
            factor = np.where(owned, state.choose.stretch(density, len(names)), 1.0)
            sd[group] *= factor
            self._beta[start:stop] *= member @ factor
            self._product *= member @ (1 - factor)
            self._residual += self._product
        for name, column in zip(names, sd.T, strict=True):
            state.values[name] = column.copy()
