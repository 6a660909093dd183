"""One pass over every free variable."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cmf.data.messages import suggestion
from pymc_cmf.kernels.conjugate import Maximizer, Sampler
from pymc_cmf.kernels.threads import Team
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.acceptance import Acceptance
from pymc_cmf.sampler.block import PROPOSALS, BlockUpdate, layout_of, update_hyperparameters
from pymc_cmf.sampler.coefficients import CoefficientUpdate
from pymc_cmf.sampler.density import log_priors
from pymc_cmf.sampler.frame import Frame
from pymc_cmf.sampler.levels import level_updates
from pymc_cmf.sampler.likelihood import Likelihood, likelihood_of
from pymc_cmf.sampler.moves.invariances import invariant_moves
from pymc_cmf.sampler.moves.spreads import spread_moves
from pymc_cmf.sampler.moves.thin_rows import thin_row_moves
from pymc_cmf.sampler.moves.view_axes import view_axis_moves
from pymc_cmf.sampler.moves.weak_dimensions import weak_dimension_moves
from pymc_cmf.sampler.orientation import orient
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Values

# The share of sweeps that also update scales and bases, and make the invariant moves.
OCCASIONAL = 0.3
# The share in which a factor's weak dimensions are stretched.
STRETCHED = 0.15
# The share in which thin rows are integrated out, if they are short.
COLLAPSED = 0.25


def check_proposal(proposal: str) -> None:
    if proposal not in PROPOSALS:
        raise ValueError(
            f"Unknown proposal {proposal!r}.{suggestion(proposal, PROPOSALS)} "
            f"Choose from {PROPOSALS}."
        )


def stat_types(schema: Schema) -> dict[str, type]:
    """The statistics that a sweep reports."""
    by_entity = {f"acceptance_{entity}": float for entity in schema.labels}
    common = {"row_acceptance": float, "nonfinite_proposals": int, "stuck_row": int}
    return {**common, **by_entity, "joint_logp": float, "sweep_seconds": float}


@dataclass(frozen=True, eq=False)
class Outcome:
    state: State
    loglik: dict[str, float]  # by relation, not tempered


class Sweep:
    """Holds buffers only, so a chain continues exactly from its values, tuning and generator."""

    def __init__(
        self,
        schema: Schema,
        free: Collection[str] | None = None,
        proposal: str = "leapfrog",
        threads: int = 1,
    ) -> None:
        self.schema = schema
        self.free = frozenset(schema.variables.free if free is None else free)
        self.frame, team = Frame(schema, self.free), Team(threads)
        self.blocks = [self._block_update(name, proposal, team) for name in schema.blocks]
        self._acceptance = Acceptance(schema)
        self._blockless = [part for part in schema.parts if part.block not in schema.blocks]
        self._precisions: dict[str, Any] = {}
        self._moves = invariant_moves(schema, self.free) + view_axis_moves(schema, self.free)
        self.likelihoods = {
            name: self._likelihood(each, team) for name, each in schema.relations.items()
        }
        self._levels = [u for e in self.likelihoods.values() for u in level_updates(e, self.free)]
        self._stretches = weak_dimension_moves(schema, self.free, self.likelihoods)
        self._spreads = spread_moves(schema, self.free, self.likelihoods)
        self._collapses = thin_row_moves(schema, self.free, self.blocks)
        # While the factors are still random, variances and scales would shrink them to nothing.
        held = {
            name
            for part in schema.parts
            for name in (*part.hyper_names.values(), part.named("beta_sd"))
        }
        products = (term for each in schema.relations.values() for term in each.products)
        self._warm_free = self.free - held - {t.coefficient.name for t in products if t.coefficient}
        self._coefficients = {
            warming: {
                name: self._coefficient_update(likelihood, free)
                for name, likelihood in self.likelihoods.items()
            }
            for warming, free in ((True, self._warm_free), (False, self.free))
        }

    # These three make all that reads cells, so a sharded sweep replaces only them.

    def _block_update(self, name: str, proposal: str, team: Team) -> BlockUpdate:
        layout = layout_of(self.schema, name, self.free)
        return BlockUpdate(self.schema, name, self.free, proposal, team, layout)

    def _likelihood(self, relation: RelationModel, team: Team) -> Likelihood:
        return likelihood_of(relation, team)

    def _coefficient_update(self, likelihood: Any, free: Collection[str]) -> CoefficientUpdate:
        return CoefficientUpdate(likelihood, free)

    def serving(self, tuning: Tuning) -> AbstractContextManager[None]:
        """The context in which to run some sweeps of one chain."""
        return nullcontext()

    def state(
        self,
        values: Values,
        rng: np.random.Generator | None,
        tuning: Tuning,
        offsets: Mapping[str, np.ndarray] | None = None,
    ) -> State:
        """``offsets`` are in the user's order. Without ``rng``, updates go to modes."""
        total = {
            name: each.offset((offsets or {}).get(name)) for name, each in self.likelihoods.items()
        }
        choose = Maximizer() if rng is None else Sampler(rng)
        return State(dict(values), self.free, choose, tuning, total, {}, self._precisions)

    def run(self, state: State) -> Outcome:
        loglik, rng, warming = {}, state.choose.rng, state.tuning.warming
        state.free = self._warm_free if warming else self.free
        # A proposal may overflow. It is then rejected, and counted.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for block in self.blocks:
                block.update(state)
            occasion = rng is None or rng.random() < OCCASIONAL
            if occasion and not warming:
                self.reorient(state)
            if rng is not None and not warming:
                for collapse in self._collapses:
                    if rng.random() < COLLAPSED / collapse.rarity:
                        collapse.update(state, rng)
            for likelihood in self.likelihoods.values():
                likelihood.refresh(state)
            for levels in self._levels:
                levels.update(state)
            for part in self._blockless:
                update_hyperparameters(part, state)
            if rng is not None and not warming:
                for stretch in self._stretches:
                    if rng.random() < STRETCHED:
                        stretch.update(state, rng)
                for spread in self._spreads:
                    if rng.random() < spread.share(state):
                        spread.update(state, rng)
            for name, likelihood in self.likelihoods.items():
                if warming or occasion:
                    self._coefficients[warming][name].update(state)
                loglik[name] = likelihood.update_dispersions(state)
                likelihood.require_finite(loglik[name])
        state.tuning.sweeps += state.tuning.active
        if warming and not state.tuning.warming:
            orient(self.schema, state)
        return Outcome(state, loglik)

    def reorient(self, state: State) -> None:
        """A random rotation and the invariant moves, which between them also shear."""
        if state.choose.rng is not None:
            self.frame.scramble(state)
        for move in self._moves:
            move(state)

    def evaluate(self, state: State) -> Outcome:
        """The outcome of changing nothing."""
        loglik = {}
        for name, likelihood in self.likelihoods.items():
            likelihood.refresh(state)
            loglik[name] = likelihood.loglik(state.values)
        return Outcome(state, loglik)

    def log_densities(self, outcome: Outcome) -> dict[str, float]:
        """The terms of the joint density, by variable."""
        relations = self.schema.relations
        tempered = {name: relations[name].weight * each for name, each in outcome.loglik.items()}
        return log_priors(self.schema, outcome.state) | tempered

    def row_stats(self, tuning: Tuning) -> dict[str, Any]:
        """Acceptance, non-finite proposals and stuck rows. Call it once after each sweep."""
        return self._acceptance.report([block.acceptance for block in self.blocks], tuning)

    def largest_gradient(self) -> float:
        """Of any row, before the last Newton steps, in conditional standard deviations."""
        found = (block.conditional for block in self.blocks if block.conditional is not None)
        return float(np.sqrt(np.max([each.decrement.max() for each in found])))

    def derived(self, outcome: Outcome) -> dict[str, np.ndarray]:
        """What the PyMC model records as deterministics. Call it before the next sweep."""
        derived: dict[str, np.ndarray] = {}
        for name, relation in self.schema.relations.items():
            found = relation.derived(outcome.state.values)
            found[relation.named("loglik")] = outcome.loglik[name]
            found[relation.named("eta")] = self.likelihoods[name].at_probes()
            derived |= {key: np.array(value) for key, value in found.items()}
        return derived
