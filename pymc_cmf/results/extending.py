"""Continue a finished run."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cmf.results.idata import to_idata
from pymc_cmf.runs.capacity import available_memory, require_room
from pymc_cmf.runs.chain import STAT
from pymc_cmf.runs.driver import Run, Workers, sample
from pymc_cmf.schema.schema import Schema


def extend_run(
    schema: Schema, idata: Any, run: Run, draws: int, workers: Workers
) -> tuple[Any, Run]:
    """The old draws followed by new ones, and the run after them."""
    needed = len(run.chains) * (run.plan.draws + 2 * draws)
    require_room(schema, needed, available_memory(), "memory", "Extend by fewer draws.")
    chains = [replace(copy.deepcopy(chain), sweeps=0) for chain in run.chains]
    new, after = sample(
        schema, Run(replace(run.plan, draws=draws, tune=0), run.seed, chains), workers
    )
    joined = {}
    for name, array in new.items():
        old = idata["sample_stats" if name.startswith(STAT) else "posterior"][
            name.removeprefix(STAT)
        ]
        joined[name] = np.concatenate([old.values, array], axis=1)
    plan = replace(run.plan, draws=run.plan.draws + after.plan.draws)
    return to_idata(schema, joined, run.seed), replace(after, plan=plan)
