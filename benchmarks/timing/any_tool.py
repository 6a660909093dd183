"""Timed jobs that treat every tool alike."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from benchmarks import simulated
from benchmarks.jobs import Result
from benchmarks.measuring import Stopwatch
from benchmarks.tasks import load_task, read_wide

ESS_CELLS = 1000


def _adapter(tool: str) -> ModuleType:
    return import_module("benchmarks.ours" if tool == "ours" else f"benchmarks.peers.with_{tool}")


def chain(tool: str, data: str, task: str, rank: int, tune: int, draws: int) -> Result:
    """Run a long chain. Return its times, its error over time and its draws of some test cells."""
    problem = replace(load_task(task, data), rank=rank)
    run = _adapter(tool).sample(problem, tune=tune, draws=draws, seed=1)
    values = run.draws(np.arange(len(problem.test)))
    counts = np.unique(np.geomspace(1, draws, 30).round().astype(int))
    watched = np.random.default_rng(0).choice(len(problem.test), ESS_CELLS, replace=False)
    # NUTS tunes for a larger share of its run, so it pays for its kept draws only.
    charged = run.seconds_per_draw.sum() / run.watch.seconds if tool == "nuts" else 1.0
    return {
        "sweeps": f"{tune} + {draws}",
        "sweep_seconds": run.sweep_seconds,
        "cpu_seconds": charged * run.watch.cpu_seconds,
        "peak_bytes": run.peak_bytes,
        "score": problem.score(values.mean(axis=0)),
        "elapsed": [run.watch.seconds - run.seconds_per_draw[n:].sum() for n in counts],
        "errors": [problem.score(values[:n].mean(axis=0)) for n in counts],
        "draws": values[:, watched].round(6),
    }


def sweeps(tool: str, data: str, task: str, count: int, **options: Any) -> Result:
    """Return the mean time of ``count`` sweeps."""
    if task == "paper":
        problem = simulated.paper_size(Path(data), with_voxels=tool == "ours")
    else:
        problem = load_task(task, data)
    # SMURFF's burn-in is what gets timed, since it writes draws to disk. One draw crashes it.
    draws = 2 if tool == "smurff" else count
    run = _adapter(tool).sample(problem, tune=count, draws=draws, seed=1, **options)
    return {"sweep_seconds": run.sweep_seconds, "peak_bytes": run.peak_bytes}


def cll(tool: str, data: str, seed: int) -> Result:
    """Time a default fit on one core, and score a random fifth of the drug responses."""
    drugs, mutations = (read_wide(Path(data), f"cll/{name}") for name in ("drugs", "mutations"))
    drugs, held = (
        (drugs - drugs.mean()) / drugs.std(),
        np.random.default_rng(0).random(drugs.shape) < 0.2,
    )
    known, rank = drugs.mask(held), 15
    if tool == "ours":
        from pymc_cmf import Relation, fit

        relations = [
            Relation("drugs", known, "patient", "drug"),
            Relation("mutations", mutations, "patient", "gene", "bernoulli"),
        ]
        with Stopwatch() as watch:
            result = fit(relations, rank, cores=1, random_seed=seed, progressbar=False)
        seconds, found = watch.cpu_seconds, result.impute("drugs").loc[drugs.index, drugs.columns]
    else:
        fitted = _adapter(tool).factorize([mutations.to_numpy(), known.to_numpy()], rank, "fast")
        seconds, found = fitted["seconds"], fitted["predicted"]
    actual = drugs.where(held)
    error = np.nanmean((actual - found) ** 2) / np.nanmean((actual - known.mean()) ** 2)
    return {"seconds": seconds, "score": float(error)}


def start_up(tool: str) -> Result:
    """Time importing the tool and a small fit. PyMC's own import is timed apart."""
    problem = simulated.small()
    with Stopwatch() as pymc_import:
        if tool == "ours":
            import_module("pymc")
    with Stopwatch() as watch:
        _adapter(tool).sample(problem, tune=200, draws=200, seed=1)
    return {"seconds": watch.seconds, "pymc_import_seconds": pymc_import.seconds}
