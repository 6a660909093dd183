"""Fit old and new data together, from where the old chains stopped."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pymc_cmf.inference.running import RunOptions, run_model
from pymc_cmf.model.schema import Schema
from pymc_cmf.new_data.growing import carried_values
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.posterior.runs import Plan

_FEWEST_DRAWS, _LEAST_TUNING = 40, 20


def require_own_model(record: FitRecord) -> None:
    """Refuse a fit whose PyMC model had more in it than the factorization."""
    variables = record.schema.variables
    ours = {record.prefix + name for name in (*variables.free, *variables.derived)}
    others = [f"the variable {name!r}" for name in record.idata["posterior"] if name not in ours]
    others += [
        f"offsets for {name!r}" for name, r in record.schema.relations.items() if r.has_offset
    ]
    others += [f"the term {name!r}" for name in record.own_terms]
    if others:
        raise ValueError(
            f"update: your own model has {others[0]}, which an update would leave out. Build "
            "the model again with all the cells, and start pm.sample from the old draws."
        )


def update(record: FitRecord, schema: Schema, options: RunOptions) -> FitRecord:
    posterior = record.posterior
    options = replace(options, method=options.method or ("map" if posterior.is_point else "mcmc"))
    options = options.checked(
        1 if not options.samples else 2 if posterior.is_point else posterior.chains
    )
    chains, plan = options.chains, options.plan(_usual_plan(record, schema, options))
    # The last draw of each chain. More chains than there were start from earlier draws too.
    draws = np.linspace(posterior.count, 0, max(chains, posterior.chains), endpoint=False)[:chains]
    starts = [carried_values(posterior, schema, math.ceil(draw) - 1) for draw in draws[::-1]]
    # A new row may be far from its mode. Warming takes it there, and holds the variances.
    updated, _ = run_model(schema, options, plan, starts, warm=True)
    if options.samples:
        updated.idata["posterior"].attrs["updates"] = _updates(record) + 1
    return updated


def _updates(record: FitRecord) -> int:
    return int(record.idata["posterior"].attrs.get("updates", 0))


def _usual_plan(record: FitRecord, schema: Schema, options: RunOptions) -> Plan:
    """A ninth of the first fit's sweeps, after tuning that grows with the share of new cells."""
    old, posterior = record.run.plan if record.run else None, record.posterior
    draws, thin = 100, int(record.idata["posterior"].attrs.get("thin", 1))
    if old is not None:
        part = min(old.draws // 5, old.sweeps // (9 * old.thin))
        draws = old.draws if _updates(record) else max(part, min(old.draws, _FEWEST_DRAWS))
    before, after = (sum(r.size for r in s.relations.values()) for s in (posterior.schema, schema))
    share = 1.0 if posterior.is_point else abs(after - before) / max(after, before)
    tune = _LEAST_TUNING + round(200 * thin * share)
    if options.max_sweeps is not None:
        draws = 500
    return Plan(draws, tune, thin, old.proposal if old else "leapfrog")
