"""Run a model from given starts: the one path that `fit` and `Fit.update` share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_cmf.families.base import require_positive
from pymc_cmf.inference.diagnosis import Diagnosis
from pymc_cmf.inference.driver import Workers, new_run, sample, whole_seed
from pymc_cmf.inference.extending import record_of_run, sample_until_converged
from pymc_cmf.inference.optimize import optimize
from pymc_cmf.io.stores import stored_seed
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import whole_number
from pymc_cmf.posterior.arguments import Keywords
from pymc_cmf.posterior.idata import to_idata
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.posterior.runs import Plan
from pymc_cmf.sampler.sweep import check_proposal

_METHODS = ("mcmc", "map", "joint_map")


@dataclass(frozen=True, eq=False)
class RunOptions(Keywords):
    """The keywords that `fit` and `Fit.update` share. None stands for the caller's default."""

    method: Any
    draws: int | None
    tune: int | None
    thin: int | None
    chains: Any
    cores: int | None
    threads: int
    random_seed: Any
    progressbar: bool
    proposal: str | None
    checkpoint: Any
    executor: Any
    max_sweeps: int | None
    max_iterations: int
    tolerance: float | None
    shards: int | None

    @property
    def samples(self) -> bool:
        return self.method == "mcmc"

    @property
    def fixes_length(self) -> bool:
        return (self.draws, self.tune, self.thin) != (None, None, None)

    def checked(self, chains: int) -> RunOptions:
        """Check the options, fix the seed, and default to this number of chains."""
        if self.method not in _METHODS:
            raise ValueError(f"method must be 'mcmc', 'map' or 'joint_map', not {self.method!r}.")
        places = self.checkpoint, self.executor, self.shards
        if not self.samples and any(each is not None for each in places):
            raise ValueError(
                "shards, checkpoint and executor are for method='mcmc'. Leave them out."
            )
        if self.max_sweeps is not None and (self.fixes_length or not self.samples):
            raise ValueError("max_sweeps is for MCMC without draws, tune or thin. Leave it out.")
        require_positive("fit", tolerance=self.tolerance)
        whole_number("max_iterations", self.max_iterations, 1)
        chains = whole_number("chains", chains if self.chains is None else self.chains, 1)
        seed = self.random_seed
        if seed is None and self.checkpoint is not None:
            seed = stored_seed(self.checkpoint)
        return replace(self, chains=chains, random_seed=whole_seed(seed))

    def plan(self, usual: Plan) -> Plan:
        """The ``usual`` plan, with what the user has set."""
        check_proposal(proposal := usual.proposal if self.proposal is None else self.proposal)
        plan = Plan(
            whole_number("draws", usual.draws if self.draws is None else self.draws, 1),
            whole_number("tune", usual.tune if self.tune is None else self.tune, 0),
            whole_number("thin", usual.thin if self.thin is None else self.thin, 1),
            proposal,
        )
        if self.max_sweeps is not None:
            whole_number("max_sweeps", self.max_sweeps, plan.sweeps)
        return plan

    def workers(self) -> Workers:
        places = self.cores, self.threads, self.executor, self.progressbar, self.shards
        return Workers.choose(self.chains if self.samples else 1, *places)


def run_model(
    schema: Schema,
    options: RunOptions,
    plan: Plan,
    starts: list[dict[str, np.ndarray]],
    warm: bool = False,
) -> tuple[FitRecord, Diagnosis | None]:
    """The fit, and its diagnosis if ``options.max_sweeps`` had it run until converged.

    With ``warm``, the chains first take Newton steps as from a random start.
    """
    seed, workers = options.random_seed, options.workers()
    if not options.samples:
        limits = options.max_iterations, options.tolerance, workers.threads
        arrays, report = optimize(schema, seed, starts, *limits, options.method == "joint_map")
        return FitRecord.of(schema, to_idata(schema, arrays, seed), convergence=report), None
    schema.require_proper_priors()
    run = replace(new_run(schema, plan, seed, starts), max_sweeps=options.max_sweeps)
    for chain in run.chains:
        chain.tuning.random_start |= warm
    if run.max_sweeps is None:
        return record_of_run(schema, *sample(schema, run, workers, options.checkpoint)), None
    return sample_until_converged(schema, run, workers, options.checkpoint, not any(starts))
