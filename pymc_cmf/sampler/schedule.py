"""The order of the moves in a sweep. A new move is listed here, and its rate in `RATES`."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.block import BlockUpdate
from pymc_cmf.sampler.coefficients import CoefficientUpdate
from pymc_cmf.sampler.frame import Frame
from pymc_cmf.sampler.levels import level_updates
from pymc_cmf.sampler.likelihood import Likelihood
from pymc_cmf.sampler.moves.blank_rows import without_blank_rows
from pymc_cmf.sampler.moves.dimensions import dimension_stretches
from pymc_cmf.sampler.moves.hyperparameters import prior_moves
from pymc_cmf.sampler.moves.islands import islands_of
from pymc_cmf.sampler.moves.move import Move, Schedule
from pymc_cmf.sampler.moves.shifts import shifts
from pymc_cmf.sampler.moves.slopes import slope_shifts
from pymc_cmf.sampler.moves.spreads import spread_stretches
from pymc_cmf.sampler.moves.thin_rows import thin_row_moves
from pymc_cmf.sampler.moves.view_axes import view_axis_moves
from pymc_cmf.sampler.moves.weak_dimensions import weak_stretches
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.time.joint import joint_rows
from pymc_cmf.sampler.time.paths import path_updates
from pymc_cmf.sampler.time.rows import autoregression_moves
from pymc_cmf.sampler.time.shifts import path_shifts

Coefficients = Callable[[Likelihood, Collection[str]], CoefficientUpdate]


def schedule_of(
    schema: Schema,
    free: frozenset[str],
    blocks: Sequence[BlockUpdate],
    frame: Frame,
    likelihoods: Mapping[str, Likelihood],
    coefficients: Coefficients,
) -> Schedule:
    """The moves that read the linear predictors come last, so that those are computed once."""
    moves: list[Move] = []
    for block in blocks:
        own = autoregression_moves(schema, block.block, free)
        own = own or without_blank_rows(schema, block.block, free)
        moves += [block, *(own or prior_moves(block.parts, free))]
    moves += prior_moves([part for part in schema.parts if part.block not in schema.blocks], free)
    # The moves that turn, shift or stretch rows all take eta to be linear in the stored rows.
    linear = not schema.transforms
    moves.append(frame)
    if linear:
        moves += [*shifts(schema), *dimension_stretches(schema), *view_axis_moves(schema)]
        moves += [*islands_of(schema), *path_shifts(schema, free)]
        moves += thin_row_moves(schema, free, blocks)
        moves += joint_rows(schema, free, likelihoods)
    for likelihood in likelihoods.values():
        moves += [*level_updates(likelihood), *path_updates(likelihood)]
    if linear:
        moves += [*weak_stretches(schema, likelihoods), *spread_stretches(schema, likelihoods)]
    warm = warm_variables(schema, free)
    for likelihood in likelihoods.values():
        moves += slope_shifts(likelihood, free) if linear else []
        updates = coefficients(likelihood, warm), coefficients(likelihood, free)
        moves += [CoefficientMove(likelihood, *updates), DispersionMove(likelihood)]
    return Schedule(moves, free, likelihoods.values())


def warm_variables(schema: Schema, free: frozenset[str]) -> frozenset[str]:
    """Those that move while the factors are still random, when variances would collapse."""
    held = {n for p in schema.parts for n in (*p.hyper_names.values(), p.named("beta_sd"))}
    products = (term for each in schema.relations.values() for term in each.products)
    return free - held - {term.coefficient.name for term in products if term.coefficient}


class CoefficientMove(Move):
    """Updates a relation's base, common slopes and scales. A warm-up holds the scales."""

    kind, warms, climbs, reads_eta = "coefficients", True, True, True

    def __init__(
        self, likelihood: Likelihood, warm: CoefficientUpdate, settled: CoefficientUpdate
    ) -> None:
        super().__init__(likelihood.relation.name, {}, ())
        self._warm, self._settled = warm, settled

    def update(self, state: State) -> None:
        (self._warm if state.tuning.warming else self._settled).update(state)


class DispersionMove(Move):
    """Updates what a relation's family learns, which also gives the log-likelihood."""

    kind, warms, climbs, reads_eta = "dispersions", True, True, True

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood.relation.name, {}, ())
        self._likelihood = likelihood

    def update(self, state: State) -> None:
        likelihood = self._likelihood
        state.loglik[likelihood.relation.name] = loglik = likelihood.update_dispersions(state)
        likelihood.require_finite(loglik)
