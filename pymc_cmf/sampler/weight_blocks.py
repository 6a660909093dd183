"""Draw feature weights in blocks, given the rows.

Single-site steps crawl where columns overlap, as bases of several widths do. And a group with about
as many weights as there are entities pins its own sd, so there the weights are integrated out.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, sparse

from pymc_cmf.kernels.conjugate import Stretch, cholesky, solve_factor
from pymc_cmf.priors.base import LearnedMean, LearnedScale, SharedCovariance
from pymc_cmf.priors.variances import sd_stretch
from pymc_cmf.sampler.features import FeatureUpdate, WeightStretch
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.moves.stretching import expansion
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Features, Part, for_products

_MOST_JOINT_COLUMNS = 512
_BASIS_COLUMNS = 3  # groups of this size may stand in for each other, as a basis's widths do
# The second is for a group with over twice as many weights as entities, which has no other cure.
_LARGEST_SPECTRUM, _LARGEST_WIDE_SPECTRUM = 2500, 6000
# A decomposition of size m waits for (m / this)**3 tuning sweeps, so that a brief run is spared it.
_PROMPT_SPECTRUM = 1250
_SLICE_WIDTH, _SLICE_TRIES = 3.0, 40


def _gram(matrix: Any) -> np.ndarray:
    if not sparse.issparse(matrix):
        return matrix.T @ matrix
    matrix, size = sparse.csr_array(matrix), matrix.shape[1]
    gram = np.zeros((size, size))
    for start in range(0, size, 512):  # a sparse product takes several times its dense size
        gram[start : start + 512] = (matrix[:, start : start + 512].T @ matrix).toarray()
    return gram


def large_groups(features: Features) -> list[int]:
    """Those with so many weights that they can stand in for the rows' own variation."""
    return np.flatnonzero(8 * np.diff(features.group_edges) >= features.matrix.shape[0]).tolist()


class JointBlock:
    """The smallest groups and the rows' mean, which is the weight of a constant column."""

    def __init__(self, features: Features) -> None:
        sizes = np.diff(features.group_edges)
        order = np.argsort(sizes, kind="stable")
        chosen = order[sizes[order].cumsum() <= _MOST_JOINT_COLUMNS]
        self._columns = np.flatnonzero(np.isin(features.groups, chosen))
        self._groups = features.groups[self._columns]
        self._rivals = np.sort(chosen[sizes[chosen] >= _BASIS_COLUMNS])
        self._all = features.by_column

    @cached_property
    def _matrix(self) -> Any:
        constant = np.ones((self._all.shape[0], 1))
        return for_products(sparse.hstack([constant, self._all[:, self._columns]]))

    @cached_property
    def _gram(self) -> np.ndarray:
        return _gram(self._matrix)

    def update(self, parts: Sequence[Part], state: State) -> None:
        for part in parts if len(self._columns) else ():
            self._update(part, state)

    def _update(self, part: Part, state: State) -> None:
        values, prior, mu = state.values, part.prior, part.named("mu")
        weights = part.as_matrix(values[part.named("beta")]).copy()
        present = np.vstack([np.zeros(part.width), weights[self._columns]])
        precision = np.append(0.0, values[part.named("beta_sd")][self._groups] ** -2)
        first = 1
        if isinstance(prior, LearnedMean) and state.owns(mu):
            first, present[0], precision[0] = 0, values[mu] - prior.mean, prior.kappa
        slope = self._matrix.T @ state.residual(part)
        try:
            if len(self._rivals) > 2 and not state.tuning.warming and state.choose.rng is not None:
                crossed = (slope + self._gram @ present)[first:]
                precision = self._draw_sds(part, state, precision, crossed)
            factor = cholesky((self._gram + np.diag(precision))[first:, first:])
        except FloatingPointError:  # collinear columns with a vast sd: single sites still work
            return
        slope -= precision[:, None] * present
        noise = state.choose.noise(len(factor), part.width) @ cholesky(part.cov(values)).T
        change = np.zeros_like(present)
        change[first:] = solve_factor(factor, solve_factor(factor, slope[first:]) + noise, True)
        weights[self._columns] += change[1:]
        state.set_weights(part, weights, state.explained(part) + self._matrix @ change - change[0])
        if first == 0:
            values[mu] = values[mu] + change[0]

    def _draw_sds(
        self, part: Part, state: State, precision: np.ndarray, crossed: np.ndarray
    ) -> np.ndarray:
        """Metropolis steps for the groups' sds, with all the block's weights integrated out.

        Given those, a pattern would stay with whichever width of a basis took it first. So a step
        either stretches one sd, or swaps two neighbours and stretches both. ``crossed`` is the
        columns times what they are to explain. Returns the weights' new prior precision.
        """
        name, rng, first = part.named("beta_sd"), state.rng, len(precision) - len(crossed)
        if not state.owns(name):
            return precision
        assert part.features is not None
        (alpha, rate), own = part.features.sd_prior, state.precision(part)

        def logp(sd: np.ndarray) -> float:
            weights = np.append(precision[0], sd[self._groups] ** -2)[first:]
            try:
                factor = cholesky(self._gram[first:, first:] + np.diag(weights))
            except FloatingPointError:
                return -np.inf
            scores, volume = solve_factor(factor, crossed), np.log(factor.diagonal()).sum()
            rows = part.width * (np.log(weights).sum() / 2 - volume)
            prior = -2 * alpha * np.log(sd) - rate / sd**2
            return rows + np.vdot(scores @ own, scores) / 2 + prior.sum()

        sd = state.values[name]
        present = logp(sd)
        for at in range(len(self._rivals)):
            proposed, changed = sd.copy(), self._rivals[at : at + rng.integers(1, 3)]
            steps = rng.normal(0, 1.5 / np.sqrt(part.width), len(changed))
            proposed[changed] = sd[changed[::-1]] * np.exp(steps)
            if (found := logp(proposed)) > present - rng.standard_exponential():
                sd, present = proposed, found
        state.values[name] = sd
        return np.append(precision[0], sd[self._groups] ** -2)


class CollapsedGroup:
    """One group's sd and the scale of the rows' covariance, with its weights integrated out.

    Along the left singular vectors of its columns ``X``, what the other groups leave of the rows
    has the covariance ``(1 + sd**2 * eigenvalue) * cov``. The weights are then drawn afresh.
    """

    def __init__(self, features: Features, group: int) -> None:
        self._group, self._columns = group, slice(*features.group_edges[group : group + 2])
        self._matrix = for_products(features.by_column[:, self._columns])
        count, size = self._matrix.shape
        self._wide = size > count
        self._alone = size > 2 * count and len(features.group_names) == 1
        # Of the sweeps, if it stands in for single-site steps: about as much as those would cost.
        single_sites = 5 * (features.matrix.nnz + 20 * size)
        self.share = max(single_sites / (single_sites + 2 * count**2), 0.4)

    def _ready(self, state: State) -> bool:
        wait = int((min(self._matrix.shape) / _PROMPT_SPECTRUM) ** 3)
        return state.choose.rng is not None and state.tuning.sweeps >= wait

    def suffices(self, state: State) -> bool:
        """Whether it draws all the weights, and so many that single-site steps are a waste."""
        return self._alone and self._ready(state)

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Of the smaller of ``X'X`` and ``XX'``. Orthogonal columns need no eigenvectors."""
        gram = _gram(self._matrix.T if self._wide else self._matrix)
        values, vectors = gram.diagonal().copy(), None
        if np.count_nonzero(np.abs(gram) > 1e-12 * values.max()) > np.count_nonzero(values):
            values, vectors = linalg.eigh(gram.T, overwrite_a=True, driver="evd")
        return np.where(values > 1e-13 * values.max(), values, 0.0), vectors

    def update(self, parts: Sequence[Part], state: State) -> None:
        rng, matrix, values = state.choose.rng, self._matrix, state.values
        if rng is None or not self._ready(state):
            return
        eigenvalues, vectors = self._spectrum
        edges = list(accumulate((part.width for part in parts), initial=0))
        spans, width = [slice(*pair) for pair in pairwise(edges)], edges[-1]
        weights = [part.as_matrix(values[part.named("beta")]).copy() for part in parts]
        old = matrix @ np.hstack([each[self._columns] for each in weights])
        target = old + np.hstack([state.residual(part) for part in parts])
        noise = rng.standard_normal((len(eigenvalues), width))
        if self._wide:  # a draw from the prior, corrected toward the rows
            new = rng.standard_normal((matrix.shape[1], width))
            turned = np.hstack([target, matrix @ new])
        else:
            turned = matrix.T @ target
        turned = turned if vectors is None else vectors.T @ turned
        scores = turned
        if not self._wide:
            scores = turned / np.sqrt(np.where(eigenvalues > 0, eigenvalues, np.inf))[:, None]
        solved = np.empty_like(noise)
        for part, span in zip(parts, spans, strict=True):
            self._draw_variances(part, state, rng, target[:, span], scores[:, span])
            if self._wide:
                self._draw_covariance(part, state, scores[:, span])
            sd, root = values[part.named("beta_sd")][self._group], cholesky(part.cov(values)).T
            precision = (eigenvalues + sd**-2)[:, None]
            if self._wide:
                new[:, span] = new[:, span] @ (sd * root)
                simulated = (sd * turned[:, width:][:, span] + noise[:, span]) @ root
                solved[:, span] = (turned[:, span] - simulated) / precision
            else:
                solved[:, span] = turned[:, span] / precision
                solved[:, span] += noise[:, span] @ root / np.sqrt(precision)
        solved = solved if vectors is None else vectors @ solved
        new = new + matrix.T @ solved if self._wide else solved
        change = matrix @ new - old
        for part, span, own in zip(parts, spans, weights, strict=True):
            own[self._columns] = new[:, span]
            state.set_weights(part, own, state.explained(part) + change[:, span])

    def _draw_covariance(self, part: Part, state: State, scores: np.ndarray) -> None:
        """A Gibbs step for its shape too, which so many weights would pin."""
        if isinstance(part.prior, LearnedScale) and state.owns(str(part.cov_name)):
            sd, eigenvalues = state.values[part.named("beta_sd")][self._group], self._spectrum[0]
            others = np.delete(state.relative_beta(part), self._columns, axis=0)
            vectors = np.vstack([scores / np.sqrt(1 + sd**2 * eigenvalues)[:, None], others])
            hyper, free = part.hyper(state.values), part.prior.learned[-1:]
            found = part.prior.update(hyper, free, vectors[:0], vectors, state.choose)
            state.values |= part.by_name(found)

    def _draw_variances(
        self,
        part: Part,
        state: State,
        rng: np.random.Generator,
        target: np.ndarray,
        scores: np.ndarray,
    ) -> None:
        """Change the sd with the determinant of the rows' whole covariance held, then its scale."""
        values, name, eigenvalues = state.values, part.named("beta_sd"), self._spectrum[0]
        if not state.owns(name):
            return
        assert part.features is not None
        sd, precision, hyper = values[name], state.precision(part), part.hyper(values)
        own, others = sd[self._group], np.arange(len(sd)) != self._group
        prior_of = part.features.sd_prior_of
        squares = np.einsum("ij,ij->i", scores @ precision, scores)
        rest = max(np.vdot(precision, target.T @ target) - squares.sum(), 0.0)
        own_prior, scale_prior = sd_stretch(own, *prior_of(self._group)), Stretch()
        scalable = False
        if isinstance(part.prior, LearnedScale) and (scalable := state.owns(str(part.cov_name))):
            # The other groups' sds shrink as the covariance grows, so their weights' prior stays.
            shrinking = sd_stretch(sd[others], *prior_of(others)).reciprocal()
            scale_prior = part.prior.scale_stretch(hyper, precision).plus(shrinking)
        start = np.log1p(own**2 * eigenvalues).sum()

        def at(t: float) -> tuple[float, float, Stretch]:
            """The log density of the sd's log factor, the scale's log factor, and its density."""
            ratios = 1 + (own * np.exp(t)) ** 2 * eigenvalues
            growth = np.log(ratios).sum() - start
            rows = Stretch(-target.size, inverse_square=(rest + np.sum(squares / ratios)) / 2)
            scale, u = rows.plus(scale_prior), -growth / (2 * part.count) * scalable
            logp = expansion(own_prior, t).logp + expansion(scale, u).logp
            return logp - part.width * growth / 2, u, scale

        t, factor = _slice(lambda t: at(t)[0], rng), 1.0
        if scalable:
            _, u, scale = at(t)
            square, inverse = scale.square * np.exp(2 * u), scale.inverse_square * np.exp(-2 * u)
            (more,) = state.choose.stretch(scale._replace(square=square, inverse_square=inverse), 1)
            factor, cov = np.exp(u) * more, str(part.cov_name)
            values[cov] = part.by_name(part.prior.stretched(hyper, factor))[cov]
        values[name] = np.insert(sd[others] / factor, self._group, own * np.exp(t))


def _slice(logp: Callable[[float], float], rng: np.random.Generator) -> float:
    """One slice-sampling update from 0 (Neal 2003, shrinkage)."""
    level, low = logp(0.0) - rng.standard_exponential(), -_SLICE_WIDTH * rng.random()
    high = low + _SLICE_WIDTH
    for _ in range(_SLICE_TRIES):
        if logp(t := rng.uniform(low, high)) > level:
            return t
        low, high = (t, high) if t < 0 else (low, t)
    return 0.0


# They hold nothing of a chain's, so chains share them.
_BLOCKS: WeakKeyDictionary[Features, list[JointBlock | CollapsedGroup]] = WeakKeyDictionary()


class BlockedWeights(Move):
    """One of the two kinds of block, for the parts that share its features."""

    kind, warms, climbs = "weight_block", True, True

    def __init__(
        self, parts: Sequence[Part], number: int, block: JointBlock | CollapsedGroup
    ) -> None:
        super().__init__(f"{parts[0].block}/{number}", dict.fromkeys(parts, SharedCovariance), ())
        self._parts, self._block = parts, block

    def suffices(self, state: State) -> bool:
        """Whether it draws all the weights, so that single-site steps would be a waste."""
        return (
            self.rate > 0
            and isinstance(self._block, CollapsedGroup)
            and self._block.suffices(state)
        )

    def share(self, state: State) -> float:
        if isinstance(self._block, CollapsedGroup) and self.suffices(state):
            return max(self.rate, self._block.share)
        return self.rate

    def update(self, state: State) -> None:
        self._block.update(self._parts, state)


def weight_moves(parts: Sequence[Part], free: Collection[str]) -> list[Move]:
    """The updates of the free feature weights of one block."""
    parts = [part for part in parts if part.named("beta") in free]
    if not parts or (features := parts[0].features) is None:
        return []
    if features not in _BLOCKS:
        count, sizes = features.matrix.shape[0], np.diff(features.group_edges)
        limits = np.where(sizes > 2 * count, _LARGEST_WIDE_SPECTRUM, _LARGEST_SPECTRUM)
        groups = (g for g in large_groups(features) if 1 < min(sizes[g], count) <= limits[g])
        _BLOCKS[features] = [*(CollapsedGroup(features, g) for g in groups), JointBlock(features)]
    blocks = [BlockedWeights(parts, *each) for each in enumerate(_BLOCKS[features])]
    if len(blocks) > len(features.group_names) == 1:  # the first draws all these weights already
        blocks[-1].rate /= 5
    return [FeatureUpdate(parts, features, blocks[0].suffices), *map(WeightStretch, parts), *blocks]
