"""The jobs behind the claims table. Each fits pymc_cmf alone."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import ours, simulated
from benchmarks.jobs import Result
from benchmarks.mixing import effective_sizes
from benchmarks.tasks import SideTable, Task, load_task, read_long, read_wide, split, to_long
from pymc_cmf import Fit, Relation


def _random_parts(cells: pd.DataFrame, parts: int) -> np.ndarray:
    # Not by position: in a wide table that can hold out whole columns.
    return np.random.default_rng(0).permutation(len(cells)) % parts


def fold_in(data: str) -> Result:
    """Predict a third of every fifth user's ratings, by fold-in and by a refit."""
    cells = read_long(Path(data), "ml-100k/ratings")
    known, newcomers = split(cells, cells["row"].to_numpy() % 5 == 0)
    third = newcomers.sample(frac=1, random_state=0).groupby("row").cumcount().sort_index() % 3
    revealed, test = split(newcomers, third.to_numpy() == 0)
    task = Task(known, test, "user", "movie", rank=10, scale=(1, 5))
    # Declared, because a few movies are rated by newcomers only.
    movies = np.unique(cells["col"]).tolist()

    def trained_on(train: pd.DataFrame) -> Fit:
        return ours.fit_task(task, 1, [ours.target_relation(task, train, col_labels=movies)])

    new = ours.target_relation(task, revealed)
    folded = ours.evaluate(task, trained_on(known).fold_in("user", [new], random_seed=1))
    refitted = ours.evaluate(task, trained_on(pd.concat([known, revealed], ignore_index=True)))
    return {"fold_in": folded["score"], "refit": refitted["score"]}


def crowding(data: str) -> Result:
    """Predict cll drug responses alone, beside a large unrelated table, and with private=12."""
    cells = to_long(drugs := read_wide(Path(data), "cll/drugs"))
    held_out = _random_parts(cells, 5) == 0
    by_drug = cells["value"].mask(held_out).groupby(cells["col"])
    cells["value"] = (cells["value"] - by_drug.transform("mean")) / by_drug.transform("std")
    alone = Task(*split(cells, held_out), "patient", "drug", rank=12)
    table = simulated.binary_table(drugs.index, columns=2000, rank=12)
    beside = replace(alone, side_tables=(SideTable("unrelated", "patient", table, "bernoulli"),))

    def squared_error(task: Task, private: int = 0) -> float:
        result = ours.fit_task(task, 1, ours.relations(task, private=private))
        return ours.evaluate(task, result)["score"] ** 2

    return {
        "alone": squared_error(alone),
        "beside": squared_error(beside),
        "private": squared_error(beside, private=12),
    }


def scales(data: str) -> Result:
    """Score a cycle and a tree with and without scales, on folds that are not the reported ones."""
    pair = load_task("ratings", data, fold=2)
    edges = ours.labelled(pair, pd.concat([pair.train, pair.test]))
    rated = Relation.from_long(
        "rated", edges, "user", "movie", "bernoulli", columns=("user", "movie"), absent="zero"
    )
    trees = [load_task("new-objects", data, fold) for fold in range(5, 10)]
    result = {}
    for suffix, scaled in (("with", True), ("without", False)):
        settings = {"scales": scaled, "tune": 150, "draws": 150, "chains": 1}
        both = ours.fit_task(pair, 1, [*ours.relations(pair), rated], **settings)
        result[f"pair_{suffix}"] = ours.evaluate(pair, both)["score"]
        scores = [ours.evaluate(each, ours.fit_task(each, 1, **settings)) for each in trees]
        result[f"tree_{suffix}"] = float(np.mean([each["score"] for each in scores]))
    return result


def overdispersion(data: str) -> Result:
    """Return the mean held-out log density of the spider counts over five folds, by family."""
    cells = to_long(read_wide(Path(data), "spider/abundance"))
    parts = _random_parts(cells, 5)

    def log_densities(family: str, fold: int) -> np.ndarray:
        task = Task(*split(cells, parts == fold), "site", "species", rank=2, family=family)
        wanted, values = ours.labelled(task, task.test), task.test["value"].to_numpy()
        return np.asarray(ours.fit_task(task, 1).log_density(ours.TARGET, wanted, values))

    return {
        family: float(np.concatenate([log_densities(family, fold) for fold in range(5)]).mean())
        for family in ("poisson", "negative_binomial")
    }


def huge_counts(data: str, family: str) -> Result:
    """Report the health of a chain on Last.fm's play counts."""
    cells = read_long(Path(data), "lastfm/plays")
    task = Task(cells, cells, "user", "artist", rank=10, family=family)
    result = ours.fit_task(task, 1, tune=200, draws=200)
    stats = result.idata.sample_stats
    means = result.predict_draws(ours.TARGET, ours.labelled(task, cells.iloc[::20]))
    return {
        "finite": bool(np.isfinite(stats["joint_logp"]).all() and np.isfinite(means).all()),
        "acceptance": float(stats["row_acceptance"].mean()),
        "nonfinite_proposals": int(stats["nonfinite_proposals"].sum()),
        "stuck_rows": len(result.diagnose().stuck_rows),
    }


def excess_rank(data: str, rank: int) -> Result:
    """Score **ratings** at the given rank."""
    task = load_task("ratings", data)
    result = ours.fit_task(task, 1, rank=rank)
    milliseconds = 1e3 * float(ours.sweep_seconds(result).mean())
    return ours.evaluate(task, result) | {"milliseconds": milliseconds}


def sparse_features(bits_set: int) -> Result:
    """Fit with 100,000 simulated fingerprint bits as features."""
    task, bits = simulated.fingerprints(bits_set)
    features = {"compound": (bits, list(range(bits.shape[0])))}
    result = ours.fit_task(task, 1, features=features, tune=200, draws=200, chains=1)
    shrinkage = result.idata.posterior["compound_beta_sd"].to_numpy()[0]
    return ours.evaluate(task, result) | {
        "non_zeros": bits.nnz,
        "milliseconds": 1e3 * float(ours.sweep_seconds(result).mean()),
        "ess": float(effective_sizes(shrinkage.reshape(len(shrinkage), -1), "bulk").min()),
    }
