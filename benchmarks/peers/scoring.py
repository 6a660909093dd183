"""The peers' accuracy job."""

from importlib import import_module
from typing import Any

import numpy as np

from benchmarks.tasks import load_task

TUNE, DRAWS = 50, 250


def score(tool: str, task: str, data: str, fold: int, seed: int) -> dict[str, Any]:
    """Fit one peer to one fold and score it."""
    problem = load_task(task, data, fold)
    peer = import_module(f"benchmarks.peers.with_{tool}")
    if tool == "cmfrec":
        settings = peer.search(problem, seed)
        return problem.figures(peer.predict(problem, seed, **settings)) | settings
    run = peer.sample(problem, tune=TUNE, draws=DRAWS, seed=seed)
    predicted = run.draws(np.arange(len(problem.test))).mean(axis=0)
    return problem.figures(predicted) | {"fit_seconds": run.watch.seconds}
