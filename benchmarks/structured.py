"""Score the tasks that features carry: similarities, fingerprints, time, and embeddings."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks import ours
from benchmarks.document import markdown_table
from benchmarks.measuring import Stopwatch
from benchmarks.tasks import load_task, read_long, read_wide
from pymc_cmf import Relation, Similarity, Smooth, families, fit

SLOTS = 108  # in a day of the metro


def _squared_error(
    train: pd.DataFrame, test: pd.DataFrame, ends: tuple[str, str], family: Any, **options: Any
) -> float:
    result = fit([Relation.from_long("value", train, *ends, family)], **options)
    predicted = result.predict("value", test[list(ends)], unknown="prior")["mean"].to_numpy()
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
    test, ends = cells[cells["test"] == 1], ("drug", "target")
    return _squared_error(train, test, ends, family, rank=rank, features=features, **options)


def metro(mask: str, data: Path, **options: Any) -> float:
    """The RMSE of a time x station matrix."""
    cells = read_long(data, "hangzhou/flow")
    cells["time"] = SLOTS * cells["day"] + cells["slot"]
    features = {"time": Smooth(pd.Index(cells["time"].unique()), period=[SLOTS, 7 * SLOTS])}
    train, test, noise = cells[cells[mask] == 0], cells[cells[mask] == 1], families.Normal("column")
    options |= {"rank": 30, "features": features}
    return _squared_error(train, test, ("time", "station"), noise, **options) ** 0.5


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


def main() -> None:
    """Print a row for each task."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--only", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tune", type=int, default=150)
    parser.add_argument("--draws", type=int, default=300)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*Similarity.*repaired")
    settings = {"tune": options.tune, "draws": options.draws, "chains": 1, "cores": 1}
    settings |= {"progressbar": False, "check": False}
    rows = []
    for name in options.only:
        with Stopwatch() as watch:
            seeds = range(1, options.seeds + 1)
            scores = [TASKS[name](options.data, random_seed=seed, **settings) for seed in seeds]
        each = ", ".join(f"{score:.4g}" for score in scores)
        rows.append([name, f"{np.mean(scores):.4g}", each, f"{watch.cpu_seconds / len(seeds):.0f}"])
        print(*rows[-1], flush=True)
    print(markdown_table(["Task", "Mean", "By seed", "CPU seconds"], rows))


if __name__ == "__main__":
    main()
