"""Fit old and new data together, from where the old chains stopped."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_cmf.families.base import require_positive
from pymc_cmf.inference.chain import Plan
from pymc_cmf.inference.driver import Workers, new_run, sample, whole_seed
from pymc_cmf.inference.extending import record_of_run, sample_until_converged
from pymc_cmf.inference.optimize import optimize, usual_tolerance
from pymc_cmf.io.stores import stored_seed
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import whole_number
from pymc_cmf.new_data.growing import carried_values
from pymc_cmf.posterior.idata import to_idata
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.sampler.sweep import check_proposal

_FEWEST_DRAWS, _LEAST_TUNING = 40, 20


@dataclass(frozen=True, eq=False)
class RunOptions:
    """The keywords that `Fit.update` shares with `fit`. None stands for its own default."""

    method: str | None
    draws: int | None
    tune: int | None
    thin: int | None
    chains: int | None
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


def require_own_model(record: FitRecord) -> None:
    """Refuse a fit whose PyMC model had more in it than the factorization."""
    variables = record.schema.variables
    ours = {record.prefix + name for name in (*variables.free, *variables.derived)}
    others = [f"the variable {name!r}" for name in record.idata["posterior"] if name not in ours]
    others += [
        f"offsets for {name!r}" for name, r in record.schema.relations.items() if r.has_offset
    ]
    if others:
        raise ValueError(
            f"update: your own model has {others[0]}, which an update would leave out. Build "
            "the model again with all the cells, and start pm.sample from the old draws."
        )


def update(record: FitRecord, schema: Schema, options: RunOptions) -> FitRecord:
    posterior, checkpoint, seed = record.posterior, options.checkpoint, options.random_seed
    method = options.method or ("map" if posterior.is_point else "mcmc")
    if method not in ("mcmc", "map"):
        raise ValueError(f"method must be 'mcmc' or 'map', not {method!r}.")
    if method == "map" and (checkpoint is not None or options.executor is not None):
        raise ValueError("checkpoint and executor are for method='mcmc'. Leave them out.")
    usual = 1 if method == "map" else 2 if posterior.is_point else posterior.chains
    chains = whole_number("chains", usual if options.chains is None else options.chains, 1)
    places = options.cores, options.threads, options.executor, options.progressbar
    workers = Workers.choose(chains if method == "mcmc" else 1, *places, options.shards)
    seed = whole_seed(stored_seed(checkpoint) if seed is None and checkpoint is not None else seed)
    # The last draw of each chain. More chains than there were start from earlier draws too.
    draws = np.linspace(posterior.count, 0, max(chains, posterior.chains), endpoint=False)[:chains]
    starts = [carried_values(posterior, schema, math.ceil(draw) - 1) for draw in draws[::-1]]
    if method == "map":
        require_positive("update", tolerance=options.tolerance)
        limit = whole_number("max_iterations", options.max_iterations, 1)
        tolerance = options.tolerance or usual_tolerance(schema.specification)
        arrays, convergence = optimize(schema, seed, starts, limit, tolerance, workers.threads)
        return FitRecord.of(schema, to_idata(schema, arrays, seed), convergence=convergence)
    schema.require_proper_priors()
    run = new_run(schema, plan := _plan(record, schema, options), seed, starts)
    for chain in run.chains:
        # A new row may be far from its mode. Warming takes it there, and holds the variances.
        chain.tuning.random_start = True
    if options.max_sweeps is None:
        updated = record_of_run(schema, *sample(schema, run, workers, checkpoint))
    else:
        run = replace(run, max_sweeps=whole_number("max_sweeps", options.max_sweeps, plan.sweeps))
        updated = sample_until_converged(schema, run, workers, checkpoint)[0]
    updated.idata["posterior"].attrs["updates"] = _updates(record) + 1
    return updated


def _updates(record: FitRecord) -> int:
    return int(record.idata["posterior"].attrs.get("updates", 0))


def _plan(record: FitRecord, schema: Schema, options: RunOptions) -> Plan:
    """A ninth of the first fit's sweeps, after tuning that grows with the share of new cells."""
    old, posterior = record.run.plan if record.run else None, record.posterior
    lengths = options.draws, options.tune, options.thin
    if options.max_sweeps is not None and lengths != (None, None, None):
        raise ValueError("max_sweeps is for MCMC without draws, tune or thin. Leave it out.")
    draws, thin = 100, int(record.idata["posterior"].attrs.get("thin", 1))
    if old is not None:
        part = min(old.draws // 5, old.sweeps // (9 * old.thin))
        draws = old.draws if _updates(record) else max(part, min(old.draws, _FEWEST_DRAWS))
    before, after = (sum(r.size for r in s.relations.values()) for s in (posterior.schema, schema))
    share = 1.0 if posterior.is_point else abs(after - before) / max(after, before)
    tune = _LEAST_TUNING + round(200 * thin * share)
    if options.max_sweeps is not None:
        draws = 500
    check_proposal(proposal := options.proposal or (old.proposal if old else "leapfrog"))
    return Plan(
        whole_number("draws", draws if options.draws is None else options.draws, 1),
        whole_number("tune", tune if options.tune is None else options.tune, 0),
        whole_number("thin", thin if options.thin is None else options.thin, 1),
        proposal,
    )
