"""Predict listed cells."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.cells import Cells, check_cells
from pymc_cmf.data.labels import locate
from pymc_cmf.data.queries import Query
from pymc_cmf.data.relation import Relation
from pymc_cmf.data.values import as_numbers
from pymc_cmf.posterior import prediction
from pymc_cmf.posterior.draws import PRIOR, Posterior
from pymc_cmf.posterior.fold_in import prior_cohort
from pymc_cmf.posterior.queries import Request, make_request, per_cell
from pymc_cmf.results.record import FitRecord, check_prob, labelled


def read_request(
    record: FitRecord, name: str, cells: Any, unknown: str, **amounts: Any
) -> tuple[Posterior, Query, Request]:
    if unknown not in ("raise", "prior"):
        raise ValueError(f"unknown must be 'raise' or 'prior', not {unknown!r}.")
    posterior = record.posterior
    likelihood = posterior.schema.likelihood(name)
    query = likelihood.relation._query(cells)
    for entity, labels in zip(
        likelihood.entities, (query.row_labels, query.col_labels), strict=True
    ):
        if unknown == "prior" and (unseen := locate(posterior.labels[entity], labels) < 0).any():
            posterior = posterior.with_cohort(prior_cohort(posterior, entity, labels[unseen]))
    cure = "Fold them in with fold_in(), or pass unknown='prior' to predict from the population."
    return posterior, query, make_request(posterior, likelihood, query, cure, **amounts)


def predict(
    record: FitRecord, name: str, cells: Any, prob: float, unknown: str, amounts: dict[str, Any]
) -> pd.DataFrame:
    check_prob(prob)
    posterior, query, request = read_request(record, name, cells, unknown, **amounts)
    likelihood = request.likelihood
    labels = zip(
        likelihood.relation.label_columns, (query.row_labels, query.col_labels), strict=True
    )
    table = prediction.summarize(posterior, request, prob)
    rows, cols = map(posterior.sources, likelihood.entities, (request.rows, request.cols))
    table["source"] = np.where((rows == "trained") | (cols == PRIOR), cols, rows)
    return labelled(dict(labels), table).set_axis(query.index)


def predict_draws(
    record: FitRecord,
    name: str,
    cells: Any,
    kind: str,
    unknown: str,
    random_seed: Any,
    amounts: dict[str, Any],
) -> xr.DataArray:
    if kind not in ("mean", "observation"):
        raise ValueError(f"kind must be 'mean' or 'observation', not {kind!r}.")
    posterior, query, request = read_request(record, name, cells, unknown, **amounts)
    asked = name, request.rows, request.cols
    rng = seeded_generator(random_seed, *asked) if kind == "observation" else None
    shape = posterior.chains, posterior.count // posterior.chains, len(request)
    draws = prediction.cell_draws(posterior, request, rng).reshape(shape)
    labels = zip(
        request.likelihood.relation.label_columns,
        (query.row_labels, query.col_labels),
        strict=True,
    )
    dims = "chain", "draw", "cell"
    coords = {
        f"{key}_id" if key in dims else key: ("cell", each.to_numpy()) for key, each in labels
    }
    return xr.DataArray(draws, coords | record.sample_coords, dims, name)


def log_density(
    record: FitRecord, name: str, cells: Any, values: Any, unknown: str, amounts: dict[str, Any]
) -> np.ndarray:
    return prediction.log_density(*read_held_out(record, name, cells, values, unknown, **amounts))


def read_held_out(
    record: FitRecord, name: str, cells: Any, values: Any, unknown: str, **amounts: Any
) -> tuple[Posterior, Request, np.ndarray]:
    posterior, query, request = read_request(record, name, cells, unknown, **amounts)
    context, at = f"relation {name!r}, values", np.arange(len(request))
    if values is None and not isinstance(cells, Relation):
        raise ValueError(f"{context}: pass them beside the cells, or the cells as a Relation.")
    values = cells.values if values is None else query.aligned(context, values)
    numbers = per_cell(context, as_numbers(values, context), len(request))
    held = Cells(query.row_labels, query.col_labels, at, at, numbers, request.trials)
    check_cells(name, held, request.likelihood.family)
    return posterior, request, held.values


def seeded_generator(random_seed: Any, *context: Any) -> np.random.Generator:
    """Without a seed, one that is fixed by the context."""
    if random_seed is None:
        plain = [each.tolist() if np.ndim(each) else each for each in context]
        random_seed = zlib.crc32(repr(plain).encode())
    return np.random.default_rng(random_seed)
