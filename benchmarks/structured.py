"""Score the tasks that features carry: similarities, fingerprints, time, and embeddings."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks import ours
from benchmarks.document import markdown_table, write_block
from benchmarks.jobs import OUTPUT, Result, read_result, run_job
from benchmarks.measuring import Stopwatch
from benchmarks.tasks import load_task, read_long, read_wide
from pymc_cmf import Relation, Similarity, Smooth, families, fit

SLOTS = 108  # in a day of the metro


def _squared_error(train: Relation, test: pd.DataFrame, **options: Any) -> float:
    result = fit([train], **options)
    predicted = result.predict("value", test, unknown="prior")["mean"].to_numpy()
    return float(np.mean((predicted - test["value"].to_numpy()) ** 2))


def affinity(name: str, folds: int, data: Path, **options: Any) -> float:
    """The MSE on DeepDTA's test cells, trained on the first ``folds`` of its five other folds."""
    cells = read_long(data, f"{name}/affinities")
    features: dict[str, Any] = {"target": Similarity(read_wide(data, f"{name}/target_similarity"))}
    if name == "davis":
        family, rank = families.CensoredNormal(lower=5), 32
        features["drug"] = Similarity(read_wide(data, "davis/drug_similarity"))
    else:
        family, rank, bits = "normal", 64, read_long(data, "kiba/fingerprints")
        codes, drugs = pd.factorize(bits["drug"])
        features["drug"] = sparse.csr_array((np.ones(len(bits)), (codes, bits["bit"]))), drugs
    train = cells[(cells["test"] == 0) & (cells["fold"] <= folds)]
    relation = Relation.from_long("value", train, "drug", "target", family)
    return _squared_error(
        relation, cells[cells["test"] == 1], rank=rank, features=features, **options
    )


def metro(mask: str, data: Path, **options: Any) -> float:
    """The RMSE of a time x station matrix."""
    cells = read_long(data, "hangzhou/flow")
    cells["time"] = SLOTS * cells["day"] + cells["slot"]
    features = {"time": Smooth(pd.Index(cells["time"].unique()), period=[SLOTS, 7 * SLOTS])}
    train, test, noise = cells[cells[mask] == 0], cells[cells[mask] == 1], families.Normal("column")
    relation = Relation.from_long("value", train, "time", "station", noise, time="time")
    return _squared_error(relation, test, rank=30, features=features, **options) ** 0.5


def new_objects(data: Path, random_seed: int, **options: Any) -> float:
    """The relative MSE over five folds, with the side tables as features."""
    scores = []
    for fold in range(5):
        task = load_task("new-objects", data, fold)
        features = {"object": [side.table.add_prefix(side.name) for side in task.side_tables]}
        relations = [ours.target_relation(task, task.train)]
        result = ours.fit_task(task, random_seed, relations, features=features, **options)
        scores.append(ours.evaluate(task, result)["score"])
    return float(np.mean(scores))


TASKS: dict[str, Callable[..., float]] = {
    "davis": partial(affinity, "davis", 5),
    "davis-four-folds": partial(affinity, "davis", 4),
    "kiba": partial(affinity, "kiba", 5),
    "kiba-four-folds": partial(affinity, "kiba", 4),
    "metro-rm40": partial(metro, "rm40"),
    "metro-nm40": partial(metro, "nm40"),
    "new-objects-features": new_objects,
}


# The table that each task goes to, and its measure.
BLOCKS = {
    "davis": ("affinities", "MSE"),
    "kiba": ("affinities", "MSE"),
    "metro": ("metro", "RMSE"),
    "new": ("new_objects", "relative MSE"),
}


def score(name: str, data: str, seeds: int) -> Result:
    settings = {"tune": 150, "draws": 300, "chains": 1, "progressbar": False, "check": False}
    with Stopwatch() as watch:
        scores = [TASKS[name](Path(data), random_seed=1 + at, **settings) for at in range(seeds)]
    return {"score": np.mean(scores), "seeds": seeds, "cpu_seconds": watch.cpu_seconds / seeds}


def main() -> None:
    """Run the chosen tasks, and write the table from all saved results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the data folder")
    parser.add_argument("--only", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    options, folder = parser.parse_args(), OUTPUT / "structured"
    for name in options.only:
        arguments = {"name": name, "data": options.data, "seeds": options.seeds}
        run_job("structured.score", arguments, save_as=folder / f"{name}.json")
    rows: dict[str, list[list[str]]] = {}
    for name in TASKS:
        if own := read_result(folder / f"{name}.json"):
            block, metric = BLOCKS[name.split("-")[0]]
            figures = f"{own['score']:.4g}", str(own["seeds"]), f"{own['cpu_seconds']:.0f}"
            rows.setdefault(block, []).append([f"**{name}**, {metric}", *figures])
    for block, lines in rows.items():
        write_block(block, markdown_table(["Task", "Error", "Seeds", "CPU seconds a seed"], lines))


if __name__ == "__main__":
    main()
