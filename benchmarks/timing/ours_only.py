"""Timed jobs that have no counterpart among the peers."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks import ours
from benchmarks.jobs import Result
from benchmarks.measuring import Stopwatch, memory_bytes
from benchmarks.tasks import load_task, read_wide
from pymc_cmf import BlockHessianMH, Relation, cmf_model


def warm_cache(data: str, task: str, rank: int) -> Result:
    """Fill the disk caches of compiled code for a later process."""
    ours.sample(replace(load_task(task, data), rank=rank), tune=10, draws=10, seed=1)
    return {}


def through_pm_sample(data: str) -> Result:
    """Time whole calls of ``pm.sample`` at two lengths, so that recording the trace counts."""
    task = load_task("ratings", data)

    def seconds(draws: int) -> float:
        with pm.Model():
            cmf_model(ours.relations(task), rank=task.rank)
            step = BlockHessianMH()
            with Stopwatch() as watch:
                pm.sample(
                    draws,
                    tune=20,
                    step=step,
                    chains=1,
                    cores=1,
                    random_seed=1,
                    progressbar=False,
                    compute_convergence_checks=False,
                )
        return watch.seconds

    seconds(10)  # Compiles.
    return {"sweep_seconds": (seconds(2020) - seconds(20)) / 2000}


def small_against_large(data: str, turns: int) -> Result:
    """A sweep on the spider counts, and its ratio to one on the ratings."""
    task, counts = load_task("ratings", data), read_wide(Path(data), "spider/abundance")
    spider = [Relation("count", counts, "site", "species", "negative_binomial")]
    settings = {"tune": 50, "draws": 300, "chains": 1, "check": False}
    found = np.empty((turns, 2))
    for turn in range(turns):
        fits = (
            ours.fit_task(task, turn, spider, rank=2, **settings),
            ours.fit_task(task, turn, **settings),
        )
        found[turn] = [ours.sweep_seconds(each).mean() for each in fits]
    return {"sweep_seconds": np.median(found[:, 0]), "ratio": np.median(found[:, 0] / found[:, 1])}


def fold_in_latency(data: str) -> Result:
    """Time folding in a user with 100 ratings and predicting every movie, from 500 draws."""
    task = load_task("ratings", data)
    task = replace(task, train=pd.concat([task.train, task.test], ignore_index=True))
    result = ours.fit_task(task, seed=1, tune=50, draws=500, chains=1)
    new_ratings = task.train[task.train["row"] == 1].head(100).assign(row=0)
    every_movie = pd.DataFrame({task.rows: 0, task.cols: task.train["col"].unique()})
    seconds = []
    for seed in range(8):
        with Stopwatch() as watch:
            new = ours.target_relation(task, new_ratings)
            result.fold_in(task.rows, [new], random_seed=seed).predict(ours.TARGET, every_movie)
        seconds.append(watch.seconds)
    return {"first_seconds": seconds[0], "seconds": float(np.median(seconds[1:]))}


def top_ten(data: str) -> Result:
    """Rank the movies for every user of ml-1m from 100 draws, and check some by brute force."""
    task = load_task("million-alone", data)
    result = ours.fit_task(task, seed=1, tune=10, draws=100, chains=1)
    users = np.unique(task.train["row"])
    Path("/proc/self/clear_refs").write_text("5")  # Resets this process's peak memory.
    before = memory_bytes("VmRSS")
    with Stopwatch() as watch:
        top = result.top_n(ours.TARGET, users.tolist(), n=10)
    extra_bytes = memory_bytes() - before

    for user in users[::1000]:
        unseen = np.setdiff1d(task.train["col"], task.train.loc[task.train["row"] == user, "col"])
        means = result.predict(ours.TARGET, pd.DataFrame({task.rows: user, task.cols: unseen}))
        best = unseen[np.argsort(-means["mean"].to_numpy())[:10]]
        np.testing.assert_array_equal(top.loc[top[task.rows] == user, task.cols], best)
    return {"seconds": watch.seconds, "extra_bytes": extra_bytes}
