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
from pymc_cmf.sampler.block import PROPOSALS, BlockUpdate, layout_of
from pymc_cmf.sampler.coefficients import CoefficientUpdate
from pymc_cmf.sampler.density import log_priors
from pymc_cmf.sampler.frame import Frame
from pymc_cmf.sampler.likelihood import Likelihood, likelihood_of
from pymc_cmf.sampler.orientation import orient
from pymc_cmf.sampler.schedule import schedule_of, warm_variables
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Values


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
        self._precisions: dict[str, Any] = {}
        self.likelihoods = {
            name: self._likelihood(each, team) for name, each in schema.relations.items()
        }
        self._warm_free = warm_variables(schema, self.free)
        self.schedule = schedule_of(
            schema, self.free, self.blocks, self.frame, self.likelihoods, self._coefficient_update
        )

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
        return State(dict(values), self.free, choose, tuning, total, self._precisions)

    def run(self, state: State) -> Outcome:
        warming = state.tuning.warming
        state.free, state.loglik = self._warm_free if warming else self.free, {}
        # A proposal may overflow. It is then rejected, and counted.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            self.schedule.run(state)
        state.tuning.sweeps += state.tuning.active
        if warming and not state.tuning.warming:
            orient(self.schema, state)
        complete = len(state.loglik) == len(self.likelihoods)  # unless dispersions are switched off
        return Outcome(state, state.loglik) if complete else self.evaluate(state)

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
