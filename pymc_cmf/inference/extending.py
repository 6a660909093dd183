"""Continue a finished run: for more draws, or until it has converged."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_cmf.compat import groups_of
from pymc_cmf.inference.diagnosis import Diagnosis, diagnose
from pymc_cmf.inference.driver import Workers, sample
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import whole_number
from pymc_cmf.posterior.idata import to_idata
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.posterior.runs import STAT, Plan, Run, record_layout
from pymc_cmf.sampler.transition import init

# A round multiplies the sweeps that the draws span by the estimated need, with a margin.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.4, 2.0
# Chains that drift lose this share of that span, and tune for this share of the next round.
_DROPPED, _TUNED = 0.25, 0.1
_MOST_RESTARTS, _RIVALS = 3, 5


def record_of_run(schema: Schema, arrays: dict[str, Any], run: Run) -> FitRecord:
    idata = to_idata(schema, arrays, run.seed)
    idata["posterior"].attrs.update(sweeps=run.plan.sweeps, thin=run.plan.thin)
    return FitRecord.of(schema, idata, run=run)


def default_max_sweeps(schema: Schema) -> int:
    """Cap the sweeps of a run that chooses its own length, lower for large data."""
    cells = sum(r.size if r.is_normal else r.count for r in schema.relations.values())
    return min(max(3 * 10**9 // cells, 2_500), 25_000)


def sample_until_converged(
    schema: Schema, run: Run, workers: Workers, checkpoint: Any, at_random: bool
) -> tuple[FitRecord, Diagnosis]:
    """Lengthen the run until `diagnose` passes, or it has used ``run.max_sweeps``.

    Each round is as long as the last diagnosis suggests, and thins the earlier draws to make room
    for its own in the same arrays. A chain that has settled in a poorer mode than another starts
    again at random. If the chains stay in modes that fit equally well, the run ends.
    Tensors have most modes, so their chains try several starts if those are ``at_random``.
    """
    tensor = any(len(each.entities) > 2 for each in schema.relations.values())
    arrays, run = sample(schema, run, workers, checkpoint, rivals=_RIVALS * (tensor and at_random))
    first, restarts, was_apart = run.plan, 0, False
    times = _times(first, np.empty(0, int))
    while True:
        record, old = record_of_run(schema, arrays, run), run.plan
        diagnosis, room = diagnose(record), (run.max_sweeps or 0) - old.sweeps
        apart = diagnosis._apart
        poorer = (
            apart.poorer if apart and restarts < _MOST_RESTARTS and room >= first.sweeps else ()
        )
        if diagnosis or run.interrupted or (apart and was_apart and not len(poorer)):
            return record, diagnosis
        if len(poorer):
            plan, at = replace(first, tune=old.sweeps + first.tune), np.empty(0, int)
            for number in poorer:
                rng: Any = run.chains[number].rng
                run.chains[number] = replace(init(schema, rng), sweeps=old.sweeps)
            restarts += 1
        elif (longer := _longer(old, times, diagnosis, room)) is None:
            return record, diagnosis
        else:
            plan, at = longer
        # Views, so nothing is copied. Each draw moves toward the start, over one already read.
        kept: Any = {name: [[own[i] for i in at] for own in each] for name, each in arrays.items()}
        folder = checkpoint and Path(checkpoint, f"sweeps-{plan.sweeps}")
        arrays, run = sample(schema, replace(run, plan=plan), workers, folder, kept, arrays)
        times, was_apart = _times(plan, times[at]), bool(apart) and not len(poorer)


def _times(plan: Plan, carried: np.ndarray) -> np.ndarray:
    """The sweep at which each draw is made."""
    return np.append(carried, plan.tune + plan.thin * np.arange(1, plan.draws - len(carried) + 1))


def _longer(
    old: Plan, times: np.ndarray, diagnosis: Diagnosis, room: int
) -> tuple[Plan, np.ndarray] | None:
    """The next round within ``room`` sweeps, and the old draws that it keeps, evenly spread."""
    span = old.sweeps - times[0] + 1
    if room < (_LEAST_GROWTH - 1) * span:
        return None
    growth = np.clip(_MARGIN * diagnosis._shortfall, _LEAST_GROWTH, _MOST_GROWTH)
    kept = span * (1 - _DROPPED * diagnosis._drifting)
    sweeps = min(growth * span - kept, room)
    tune = int(_TUNED * sweeps * diagnosis._drifting)
    # An odd stride keeps the anticorrelation of successive sweeps.
    thin = math.ceil((kept + sweeps - tune) / old.draws) // 2 * 2 + 1
    if (new := int(sweeps - tune) // thin) == 0:
        return None
    carried = old.draws - new
    nearest = np.searchsorted(times, np.linspace(old.sweeps - kept + 1, old.sweeps, carried))
    # No draw is kept twice, so where they are few the earlier ones fill in.
    at = np.minimum.accumulate((nearest - np.arange(carried))[::-1])[::-1].clip(0) + np.arange(
        carried
    )
    return replace(old, tune=old.sweeps + tune, thin=thin, carried=carried), at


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
