"""Add new entities to a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cmf.model.specification import whole_number
from pymc_cmf.new_data.fold_in import FoldIn, Schedule
from pymc_cmf.new_data.newcomers import Newcomers, offset_cells
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.posterior.thinning import with_draws
from pymc_cmf.predict.predicting import seeded_generator
from pymc_cmf.predict.requests import per_draw_and_cell
from pymc_cmf.sampler.sweep import check_proposal


def fold_in(
    record: FitRecord,
    newcomers: Newcomers,
    offsets: Mapping[str, Any],
    random_seed: Any,
    proposal: str,
    **lengths: int,
) -> FitRecord:
    check_proposal(proposal)
    schedule = Schedule(proposal, *(whole_number(key, each, 1) for key, each in lengths.items()))
    posterior, read = record.posterior, {}
    for name, cells in offset_cells(newcomers, offsets).items():
        context = f"relation {name!r}, offsets"
        ordered = cells.aligned(context, offsets[name])
        read[name] = per_draw_and_cell(context, ordered, posterior, len(cells.index))
    rng = seeded_generator(random_seed, len(posterior.newcomers), newcomers.labels)
    cohort = FoldIn(newcomers, schedule).draw(posterior, rng, read)
    if (repeats := lengths["repeats"]) > 1:
        record = with_draws(record, np.arange(posterior.count // posterior.chains).repeat(repeats))
    return replace(record, posterior=record.posterior.with_cohort(cohort))
