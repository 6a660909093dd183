"""A whole fit: its model, its draws, who was folded in, and how its run or optimiser ended."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from pymc_cmf.compat import groups_of
from pymc_cmf.posterior.draws import Cohort, SeenCells
from pymc_cmf.results.record import FitRecord
from pymc_cmf.results.storage.arrays import Entry, PoolReader, PoolWriter
from pymc_cmf.results.storage.families import Families, GivenFamilies
from pymc_cmf.results.storage.files import saved_file, write_manifest
from pymc_cmf.results.storage.groups import read_groups, write_groups
from pymc_cmf.results.storage.models import read_model, write_model
from pymc_cmf.results.storage.values import read_labels, read_value, write_value, write_values
from pymc_cmf.results.storage.writing import new_file
from pymc_cmf.runs.chain import Plan
from pymc_cmf.runs.driver import Run
from pymc_cmf.runs.optimize import Convergence
from pymc_cmf.runs.stores import read_chain, write_chain
from pymc_cmf.schema.schema import Schema


def save(fit: FitRecord, path: str | os.PathLike[str]) -> None:
    """See `Fit.save`."""
    _require_own_draws(fit)
    pool, posterior = PoolWriter(), fit.posterior
    manifest = {
        "model": write_model(posterior.schema, pool),
        "prefix": fit.prefix,
        "folded_in": [_write_cohort(cohort, pool) for cohort in posterior.newcomers],
        "run": fit.run and _write_run(fit.run, pool),
        "map": fit.convergence and _write_convergence(fit.convergence, pool),
    }
    with new_file(path) as file:
        write_manifest(file, manifest | {"idata": write_groups(file, fit.idata, pool)}, pool)


def load(path: str | os.PathLike[str], families: Families) -> FitRecord:
    given = GivenFamilies(families)
    with saved_file(path) as (file, manifest, pool):
        specification = read_model(manifest["model"], pool, given)
        idata = read_groups(file, manifest["idata"], pool)
        cohorts = [_read_cohort(each, pool) for each in manifest["folded_in"]]
        run = manifest["run"] and _read_run(manifest["run"], pool)
        convergence = manifest["map"] and _read_convergence(manifest["map"], pool)
    fit = FitRecord.of(Schema(specification), idata, manifest["prefix"], run, convergence)
    return replace(fit, posterior=replace(fit.posterior, newcomers=tuple(cohorts)))


def _require_own_draws(fit: FitRecord) -> None:
    """The file holds the draws once, in idata, so they must be those that the fit predicts by."""
    posterior, dataset = fit.posterior, groups_of(fit.idata).get("posterior")
    variables = {} if dataset is None else dataset.variables
    sample = {"chain": posterior.chains, "draw": posterior.count // posterior.chains}
    for name, own in posterior.draws.items():
        dims = posterior.schema.variables.free[name].dims
        found = variables.get(fit.prefix + name)
        same = (
            found is not None
            and found.sizes == sample | dict(zip(dims, own.shape[1:], strict=True))
            and all(
                np.array_equal(
                    found.isel(chain=end, draw=end).transpose(*dims), own[end], equal_nan=True
                )
                for end in (0, -1)
            )
        )
        if not same:
            raise ValueError(
                f"save: the draws of {name!r} in idata were changed after the fit was made. To "
                "save a selection of draws, make it a fit of its own: Fit(fit.cmf, selection)."
            )


def _write_cohort(cohort: Cohort, pool: PoolWriter) -> Entry:
    seen = [
        {
            "relation": cells.relation,
            **{key: pool.put(getattr(cells, key)) for key in ("rows", "cols", "values")},
        }
        for cells in cohort.cells
    ]
    return {
        "entity": cohort.entity,
        "labels": write_values(cohort.labels, pool),
        "source": cohort.source,
        "draws": {name: pool.put(array) for name, array in cohort.draws.items()},
        "seen": seen,
    }


def _read_cohort(entry: Entry, pool: PoolReader) -> Cohort:
    seen = tuple(
        SeenCells(each["relation"], *(pool.get(each[key]) for key in ("rows", "cols", "values")))
        for each in entry["seen"]
    )
    draws = {name: pool.get(each) for name, each in entry["draws"].items()}
    return Cohort(entry["entity"], read_labels(entry["labels"], pool), draws, entry["source"], seen)


def _write_run(run: Run, pool: PoolWriter) -> Entry:
    return {
        "draws": run.plan.draws,
        "tune": run.plan.tune,
        "thin": run.plan.thin,
        "proposal": run.plan.proposal,
        "random_seed": run.seed,
        "chains": [write_chain(chain, pool.put) for chain in run.chains],
        "surplus": [{name: pool.put(each) for name, each in own.items()} for own in run.surplus],
    }


def _read_run(entry: Entry, pool: PoolReader) -> Run:
    return Run(
        Plan(entry["draws"], entry["tune"], entry["thin"], entry["proposal"]),
        entry["random_seed"],
        [read_chain(chain, pool.get) for chain in entry["chains"]],
        [{name: pool.get(each) for name, each in own.items()} for own in entry["surplus"]],
    )


def _write_convergence(convergence: Convergence, pool: PoolWriter) -> Entry:
    return {
        "converged": convergence.converged,
        "objective": pool.put(convergence.objective),
        "gradient": write_value(convergence.gradient, pool),
    }


def _read_convergence(entry: Entry, pool: PoolReader) -> Convergence:
    gradient = read_value(entry["gradient"], pool)
    return Convergence(entry["converged"], pool.get(entry["objective"]), gradient)
