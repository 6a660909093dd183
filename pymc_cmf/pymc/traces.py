"""Refuse a trace that was not sampled from a given model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.model.schema import Schema
from pymc_cmf.posterior.cell_labels import CellLabels, label_names
from pymc_cmf.posterior.idata import OTHER_TRACE
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.tuning import Tuning


def require_same_data(schema: Schema, observed: Any, prefix: str) -> None:
    """``observed`` is a trace's observed data. The order of the cells has no effect on draws."""
    for name, relation in schema.relations.items():
        if prefix + name not in observed:
            continue
        stored, own = observed[prefix + name].values, relation.data.cells.values
        labels = CellLabels.of(schema, relation.data)
        # An undirected pair may be listed either way round.
        names = [] if relation.undirected else label_names(observed, relation.named("cell"), labels)
        stored = _in_order(stored, [observed[each].values for each in names])
        own = _in_order(own, [labels.at(end) for end in range(len(names))])
        if stored.shape != own.shape or not np.allclose(stored, own, rtol=1e-6, atol=0):
            raise ValueError(
                f"relation {name!r}: idata was sampled from other values than this model's. Pass "
                "what cmf_model returned for those values."
            )


def _in_order(values: np.ndarray, ends: list[np.ndarray]) -> np.ndarray:
    """By the cells' labels if there are any, or else by value."""
    return values[np.lexsort([values, *(pd.factorize(end, sort=True)[0] for end in ends)])]


def require_same_likelihood(schema: Schema, draw: Mapping[str, np.ndarray], prefix: str) -> None:
    """A draw's recorded log-likelihoods tell its data even if the trace has lost its labels."""
    values = {name: np.array(draw[prefix + name], float) for name in schema.variables.free}
    sweep = Sweep(schema, free=())
    for name, own in sweep.evaluate(sweep.state(values, None, Tuning())).loglik.items():
        relation = schema.relations[name]
        stored = draw.get(key := prefix + relation.named("loglik"))
        fitted_with_bend = relation.bend is not None and not relation.bend.follows_cells
        if stored is None or relation.has_offset or fitted_with_bend:
            continue
        if not np.isclose(stored, own, rtol=1e-4, atol=1e-4):
            raise ValueError(
                f"relation {name!r}: a draw's log-likelihood is {own:.6g} in this model, but the "
                f"trace's {key} is {float(stored):.6g}, so it is of other data. {OTHER_TRACE}"
            )
