"""Continue a finished run: for more draws, or until it has converged."""

from __future__ import annotations

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

from pymc_cmf.compat import groups_of
from pymc_cmf.inference.chain import STAT, record_layout
from pymc_cmf.inference.diagnosis import Diagnosis, chains_agree, diagnose
from pymc_cmf.inference.driver import Run, Workers, sample
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import whole_number
from pymc_cmf.posterior.idata import to_idata
from pymc_cmf.posterior.record import FitRecord


def record_of_run(schema: Schema, arrays: dict[str, Any], run: Run) -> FitRecord:
    idata = to_idata(schema, arrays, run.seed)
    idata["posterior"].attrs.update(sweeps=run.plan.sweeps, thin=run.plan.thin)
    return FitRecord.of(schema, idata, run=run)


def default_max_sweeps(schema: Schema) -> int:
    """Fewer for large data, whose sweeps are slow."""
    cells = sum(r.size if r.is_normal else r.count for r in schema.relations.values())
    return min(max(3 * 10**9 // cells, 2_500), 25_000)


def sample_until_converged(
    schema: Schema, run: Run, workers: Workers, checkpoint: Any
) -> tuple[FitRecord, Diagnosis]:
    """Lengthen the run until `diagnose` passes, or a longer one would pass ``run.max_sweeps``.

    Each round triples the stride, which stays odd for over-relaxation. It keeps every third draw,
    and fills up the same arrays. If the chains disagree, it first drops the earliest two fifths of
    the draws, and tunes again.
    """
    arrays, run = sample(schema, run, workers, checkpoint)
    while True:
        record, old = record_of_run(schema, arrays, run), run.plan
        diagnosis, thin = diagnose(record), 3 * old.thin
        carried = old.draws // (3 if (agree := chains_agree(diagnosis)) else 5)
        tune = old.sweeps + (0 if agree else carried * thin)
        plan = replace(old, tune=tune, thin=thin, carried=carried)
        if diagnosis or run.interrupted or plan.sweeps > (run.max_sweeps or 0):
            return record, diagnosis
        kept = {name: array[:, 2 - 3 * carried :: 3] for name, array in arrays.items()}
        folder = checkpoint and Path(checkpoint, f"thin-{thin}")
        arrays, run = sample(schema, replace(run, plan=plan), workers, folder, kept, arrays)


def extend(record: FitRecord, draws: int, workers: Workers, checkpoint: Any) -> FitRecord:
    """The old draws followed by new ones."""
    schema, run = record.schema, record.run
    if run is None or record.posterior.newcomers:
        raise ValueError(
            "Only the chains of fit(method='mcmc') can be extended. Extend before folding in or "
            "thinning."
        )
    plan = replace(run.plan, draws=run.plan.draws + whole_number("draws", draws, 1))
    longer = replace(run, plan=plan, chains=copy.deepcopy(run.chains), max_sweeps=None)
    arrays, run = sample(schema, longer, workers, checkpoint, _records(schema, record.idata, run))
    return replace(record_of_run(schema, arrays, run), selection=record.selection)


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
