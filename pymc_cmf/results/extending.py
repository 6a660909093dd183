"""Continue a finished run."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from pymc_cmf.compat import groups_of
from pymc_cmf.results.idata import to_idata
from pymc_cmf.runs.chain import STAT, record_layout
from pymc_cmf.runs.driver import Run, Workers, sample_into
from pymc_cmf.runs.stores import MemoryStore
from pymc_cmf.schema.schema import Schema


def extend_run(
    schema: Schema, idata: Any, run: Run, draws: int, workers: Workers
) -> tuple[Any, Run]:
    """The old draws followed by new ones, and the run after them."""
    old, plan = _records(schema, idata, run), replace(run.plan, draws=run.plan.draws + draws)
    made = [plan.draws_after(chain.sweeps) for chain in run.chains]
    cure = "That counts the draws so far, which are copied. Extend by fewer draws."
    store = MemoryStore(schema, max(plan.draws, *made), len(made), cure)
    for number in range(len(made)):
        store.keep(number, slice(run.plan.draws), {name: old[name][number] for name in old})
    for number, surplus in enumerate(run.surplus):
        store.keep(number, slice(run.plan.draws, made[number]), surplus)
    longer = Run(plan, run.seed, copy.deepcopy(run.chains))
    arrays, after = sample_into(store, schema, longer, workers)
    return to_idata(schema, arrays, run.seed), after


def _records(schema: Schema, idata: Any, run: Run) -> dict[str, Any]:
    groups, records = groups_of(idata), {}
    for name, (shape, _) in record_layout(schema).items():
        group, key = (
            "sample_stats" if name.startswith(STAT) else "posterior",
            name.removeprefix(STAT),
        )
        found = groups[group].get(key) if group in groups else None
        if found is None or found.shape != (len(run.chains), run.plan.draws, *shape):
            raise ValueError(
                f"extend: idata's {group} no longer holds {key!r} as it was sampled. Extend the "
                "fit as it was made, with the release of pymc_cmf that made it."
            )
        records[name] = found.values
    return records
