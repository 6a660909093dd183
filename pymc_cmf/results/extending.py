"""Continue a finished run."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from pymc_cmf.compat import groups_of
from pymc_cmf.results.idata import to_idata
from pymc_cmf.results.record import FitRecord
from pymc_cmf.runs.chain import STAT, record_layout
from pymc_cmf.runs.driver import Run, Workers, sample
from pymc_cmf.schema.schema import Schema
from pymc_cmf.schema.specification import whole_number


def extend(record: FitRecord, draws: int, workers: Workers, checkpoint: Any) -> FitRecord:
    """The old draws followed by new ones."""
    schema, run = record.schema, record.run
    if run is None or record.posterior.newcomers:
        raise ValueError(
            "Only the chains of fit(method='mcmc') can be extended. Extend before folding in."
        )
    plan = replace(run.plan, draws=run.plan.draws + whole_number("draws", draws, 1))
    longer = replace(run, plan=plan, chains=copy.deepcopy(run.chains))
    arrays, run = sample(schema, longer, workers, checkpoint, _records(schema, record.idata, run))
    return FitRecord.of(schema, to_idata(schema, arrays, run.seed), run=run)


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
