"""Draw new entities' rows from their conditional posterior, once for each stored draw.

Each (draw, new entity) pair is one row of a single block, so the sampler's kernels do the work.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_cmf.kernels.conjugate import Draw, Mode
from pymc_cmf.kernels.predictor import sorted_cell_products
from pymc_cmf.kernels.threads import Team, serial_blas
from pymc_cmf.posterior.draws import FOLDED_IN, PRIOR, Cohort, Posterior
from pymc_cmf.posterior.newcomers import Newcomers, NewLink, join_new_labels
from pymc_cmf.schema.likelihood import COLUMN_NOISE_ALPHA, Likelihood
from pymc_cmf.schema.parts import Part, Values
from pymc_cmf.sweep.layout import Layout
from pymc_cmf.sweep.rows import RowConditional
from pymc_cmf.sweep.tuning import Tuning

_WORKING_DOUBLES = 4_000_000
_NEWTON_STEPS = 100


@dataclass(frozen=True)
class Schedule:
    """How long each new row's chain runs from its mode, and which of its states are kept."""

    proposal: str = "leapfrog"
    burn_in: int = 20
    repeats: int = 1
    thin: int = 1


def _prior_mean(part: Part, newcomers: Newcomers, shared: Values) -> np.ndarray:
    """(draw or nothing, entity or 1, width)."""
    mean = part.mean(shared)[..., None, :]
    if newcomers.features is None:
        return mean
    used = np.unique(newcomers.features.indices)
    design, beta = newcomers.features[:, used], part.as_matrix(shared[part.named("beta")][:, used])
    draws = len(beta)
    flat = design @ beta.transpose(1, 0, 2).reshape(len(used), draws * part.width)
    return mean + flat.reshape(-1, draws, part.width).transpose(1, 0, 2)


def _noisy_columns(posterior: Posterior, entity: str) -> list[Likelihood]:
    likelihoods = posterior.schema.likelihoods.values()
    return [each for each in likelihoods if each.column_noise and each.entities[1] == entity]


def _column_noise(
    likelihood: Likelihood, shared: Values, choose: Mode, counts: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    typical, half = shared[likelihood.named("typical_sigma")][:, None], likelihood.weight / 2
    return choose.sd(
        COLUMN_NOISE_ALPHA + half * counts, COLUMN_NOISE_ALPHA * typical**2 + half * squares
    )


class FoldIn:
    """Buffers for folding the same newcomers into one set of draws after another."""

    def __init__(self, newcomers: Newcomers, schedule: Schedule) -> None:
        self._newcomers, self._schedule = newcomers, schedule
        self._conditionals: dict[tuple[str, int], RowConditional] = {}

    def draw(
        self, posterior: Posterior, rng: np.random.Generator, offsets: Mapping[str, np.ndarray]
    ) -> Cohort:
        """``offsets`` are (draw or 1, cell). The cohort has ``repeats`` rows for each draw."""
        newcomers, repeats = self._newcomers, self._schedule.repeats
        count, parts = len(newcomers.labels), posterior.schema.entity_parts(newcomers.entity)
        choose = Mode() if posterior.is_point else Draw(rng)
        shape = posterior.count, repeats, count
        found = {part.name: np.empty((*shape, part.width)) for part in parts}
        for each in _noisy_columns(posterior, newcomers.entity):
            none = np.zeros((posterior.count, repeats * count))
            noise = _column_noise(each, posterior.draws, choose, none[0], none)
            found[each.named("sigma")] = noise.reshape(shape)
        width = sum(part.width for part in parts) + 8
        links = sum(4 * len(new.link.cells) + width * len(new.partners) for new in newcomers.links)
        size = max(_WORKING_DOUBLES // (links + width * (width + 5 * count)), 1)
        with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
            for block in dict.fromkeys(part.block for part in parts):
                for start in range(0, posterior.count, size):
                    draws = slice(start, min(start + size, posterior.count))
                    out = {name: array[draws] for name, array in found.items()}
                    self._draw_block(posterior, block, draws, choose, offsets, out)
        found |= {part.name: part.from_matrix(found[part.name]) for part in parts}
        flat = {name: array.reshape(-1, *array.shape[2:]) for name, array in found.items()}
        return Cohort(newcomers.entity, newcomers.labels, flat, FOLDED_IN, newcomers.seen_cells())

    def _draw_block(
        self,
        posterior: Posterior,
        block: str,
        draws: slice,
        choose: Mode,
        offsets: Mapping[str, np.ndarray],
        out: Mapping[str, np.ndarray],
    ) -> None:
        newcomers, parts = self._newcomers, posterior.schema.blocks[block]
        links = {
            new.link: new
            for new in newcomers.links
            if new.link.likelihood.products[0].parts[new.link.side].block == block
        }
        key = block, draws.stop - draws.start
        if key not in self._conditionals:
            layout = Layout(parts, list(links), len(newcomers.labels), key[1])
            self._conditionals[key] = RowConditional(layout, Team(1))
        conditional = self._conditionals[key]
        shared = {name: array[draws] for name, array in posterior.draws.items()}
        for part in parts:
            mean = _prior_mean(part, newcomers, shared)
            conditional.of_part(part)[:] = mean
            conditional.set_prior(part, mean, part.precision(shared))
        noisy, totals = {}, []
        for number, link in enumerate(conditional.layout.links):
            likelihood = link.likelihood
            if likelihood.column_noise and link.side == 1:
                noisy[number] = likelihood.named("sigma")
                shared[noisy[number]] = out[noisy[number]][:, 0]
            conditional.set_link(number, shared, _partners(posterior, links[link], draws))
            offset = offsets.get(likelihood.name)
            own = offset if offset is None or len(offset) == 1 else offset[draws]
            totals.append(link.cells.total_offset(own))
        conditional.set_offsets(totals)
        chain = _RowChain(conditional, shared, noisy, choose, self._schedule)
        chain.start()
        for repeat in range(self._schedule.repeats):
            chain.advance()
            for part in parts:
                out[part.name][:, repeat] = conditional.of_part(part)
            for name in noisy.values():
                out[name][:, repeat] = shared[name]
        chain.require_finite(newcomers)


def _partners(posterior: Posterior, new: NewLink, draws: slice) -> Values:
    likelihood, other = new.link.likelihood, 1 - new.link.side
    names = [part.name for part in likelihood.parts(other)]
    if likelihood.column_noise and other == 1:
        names.append(likelihood.named("sigma"))
    entity = likelihood.entities[other]
    return {name: posterior.take(name, entity, new.partners, draws) for name in names}


class _RowChain:
    """The chains of all new rows of one block, with the noise of new columns."""

    def __init__(
        self,
        conditional: RowConditional,
        shared: dict[str, np.ndarray],
        noisy: Mapping[int, str],
        choose: Mode,
        schedule: Schedule,
    ) -> None:
        self._conditional, self._shared, self._noisy = conditional, shared, noisy
        self._choose, self._schedule, self._tuning = choose, schedule, Tuning()
        layout = conditional.layout
        self._closed_form = schedule.proposal == "leapfrog" and not (
            layout.is_curved.any() or noisy
        )
        self._step = conditional.first_steps(schedule.proposal)

    def start(self) -> None:
        """Find each mode, freeze the curvature there, and burn in."""
        conditional, rng = self._conditional, self._choose.rng
        if self._closed_form and rng is not None:
            return
        for _ in range(_NEWTON_STEPS):
            decrement = conditional.climb()
            if rng is None:
                self._update_noise()
            if not (decrement > (1e-16 if rng is None else 1e-2)).any():
                break
        if rng is not None:
            for sweep in range(self._schedule.burn_in):
                self._tuning.sweeps, self._tuning.active = (
                    sweep,
                    sweep < self._schedule.burn_in // 2,
                )
                self._move(rng)

    def advance(self) -> None:
        if (rng := self._choose.rng) is not None:
            self._tuning.active = False
            for _ in range(1 if self._closed_form else self._schedule.thin):
                self._move(rng)

    def _move(self, rng: np.random.Generator) -> None:
        self._conditional.move(self._schedule.proposal, rng, self._step, self._tuning, 0.0)
        self._update_noise()

    def _update_noise(self) -> None:
        conditional = self._conditional
        layout, rows = conditional.layout, conditional.rows
        for number, name in self._noisy.items():
            cells, counts = (
                slice(*layout.cell_edges[number : number + 2]),
                np.diff(layout.indptr[number]),
            )
            own = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
            eta, none = np.empty(len(own)), np.zeros(len(counts))
            sorted_cell_products(
                rows.x, rows.design, none, rows.partner_offset, own, rows.partner[cells], eta
            )
            error = rows.value[cells] - eta - (rows.offset[cells] if len(rows.offset) else 0.0)
            squares = np.bincount(own, error**2, len(counts)).reshape(layout.groups, -1)
            likelihood = layout.links[number].likelihood
            self._shared[name] = _column_noise(
                likelihood, self._shared, self._choose, counts[: layout.count], squares
            )
            conditional.set_weights(number, self._shared, {})

    def require_finite(self, newcomers: Newcomers) -> None:
        """A row whose every proposal failed would silently stay at its prior mean."""
        conditional = self._conditional
        if self._choose.rng is None or not np.isnan(conditional.acceptance).any():
            return
        failed = np.flatnonzero(~np.isfinite(conditional.climb()))
        if len(failed):
            label = newcomers.labels[failed[0] % len(newcomers.labels)]
            raise FloatingPointError(
                f"fold-in of {newcomers.entity!r}: the density of {label!r} is not finite. Check "
                "its values, offsets and features."
            )


def prior_cohort(posterior: Posterior, entity: str, labels: pd.Index) -> Cohort:
    """Entities about which nothing is known. Each label has its own fixed random numbers."""
    new = join_new_labels(entity, posterior.labels[entity], {"cells": labels.unique()})
    choosers = [
        Mode()
        if posterior.is_point
        else Draw(np.random.default_rng(zlib.crc32(repr((entity, label)).encode())))
        for label in new
    ]
    parts = posterior.schema.entity_parts(entity)
    draw = _from_prior if parts[0].features is None else _from_trained
    found = draw(posterior, parts, choosers)
    for likelihood in _noisy_columns(posterior, entity):
        none = np.zeros((posterior.count, 1))
        noise = [
            _column_noise(likelihood, posterior.draws, each, none[0], none) for each in choosers
        ]
        found[likelihood.named("sigma")] = np.hstack(noise)
    return Cohort(entity, new, found, PRIOR)


def _from_prior(
    posterior: Posterior, parts: Sequence[Part], choosers: Sequence[Mode]
) -> dict[str, np.ndarray]:
    found = {}
    for part in parts:
        rows = np.stack([each.noise(posterior.count, part.width) for each in choosers], axis=1)
        if not posterior.is_point:
            rows = rows @ np.linalg.cholesky(part.cov(posterior.draws)).swapaxes(-1, -2)
        rows += part.mean(posterior.draws)[..., None, :]
        found[part.name] = np.ascontiguousarray(part.from_matrix(rows))
    return found


def _from_trained(
    posterior: Posterior, parts: Sequence[Part], choosers: Sequence[Mode]
) -> dict[str, np.ndarray]:
    """Unknown features vary as the trained ones do, so each draw borrows a trained entity."""
    trained = {part.name: posterior.draws[part.name] for part in parts}
    if posterior.is_point:
        return {
            name: np.repeat(rows.mean(axis=1, keepdims=True), len(choosers), axis=1)
            for name, rows in trained.items()
        }
    picks = [
        each.rng.integers(parts[0].count, size=posterior.count) for each in choosers if each.rng
    ]
    at = np.arange(posterior.count)[:, None], np.stack(picks, axis=1)
    return {name: np.ascontiguousarray(rows[at]) for name, rows in trained.items()}
