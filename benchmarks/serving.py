"""Measure updates, one user's lists, embeddings and thinned fits. Times are CPU seconds."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.document import figure, markdown_table, write_block
from benchmarks.measuring import Stopwatch
from benchmarks.tasks import Task, load_task, read_long, split_by_position
from pymc_cmf import Fit, Relation, fit
from pymc_cmf.predict import lists

QUIET: dict[str, Any] = {"cores": 1, "progressbar": False}


def declare(cells: pd.DataFrame, family: str | None = None) -> Relation:
    """The cells of a task as a relation."""
    return Relation.from_long("y", cells, "user", "item", family, columns=("row", "col", "value"))


def error(result: Fit, task: Task) -> float:
    """The task's score."""
    draws = result.predict_draws("y", task.test, unknown="prior")
    return task.score(draws.mean(("chain", "draw")).to_numpy())


def updates(task: Task, seeds: int) -> tuple[str, Fit]:
    """A hundredth of the ratings comes later: five users', five films', and others at random."""
    rows, cells = [], task.train
    for seed in range(1, seeds + 1):
        rng = np.random.default_rng(seed)
        late = cells["row"].isin(rng.choice(cells["row"].unique(), 5, replace=False))
        late |= cells["col"].isin(rng.choice(cells["col"].unique(), 5, replace=False))
        late[
            rng.choice(cells.index[~late], max(len(cells) // 100 - late.sum(), 0), replace=False)
        ] = True
        old = fit([declare(cells[~late])], task.rank, random_seed=seed, **QUIET)
        with Stopwatch() as updating:
            updated = old.update([declare(cells[late])], random_seed=seed, **QUIET)
        with Stopwatch() as refitting:
            refitted = fit([declare(cells)], task.rank, random_seed=seed, **QUIET)
        errors = [f"{error(each, task):.4f}" for each in (old, updated, refitted)]
        seconds = updating.cpu_seconds, refitting.cpu_seconds
        rows.append(
            [
                str(seed),
                f"{late.sum():,}",
                *errors,
                *map(figure, seconds),
                f"{seconds[0] / seconds[1]:.2f}",
            ]
        )
    header = [
        "Seed",
        "Late ratings",
        "RMSE before",
        "`update`",
        "Refit",
        "`update`, s",
        "Refit, s",
        "Ratio",
    ]
    return markdown_table(header, rows), refitted


def milliseconds(call: Callable[[Any], Any], labels: pd.Index) -> list[float]:
    """Of one call for each label."""
    found = []
    for label in labels.tolist():
        with Stopwatch() as watch:
            call(label)
        found.append(1000 * watch.cpu_seconds)
    return found


def kept_by_embeddings(result: Fit, users: pd.Index) -> str:
    """The share of `top_n`'s ten that the inner products rank among their own ten."""
    top, seen = result.top_n("y", users), result.relations["y"].cells
    left, right = result.embeddings("y", rows=users)
    scores, seen = left.to_numpy() @ right.to_numpy().T, seen[seen["user"].isin(users)]

    def places(cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return users.get_indexer(cells["user"]), right.index.get_indexer(cells["item"])

    scores[places(seen)] = -np.inf
    best = scores >= np.partition(scores, -10)[:, -10, None]
    return f"{best[places(top)].mean():.1%} with {left.shape[1]}"


def serving(name: str, result: Fit, score: float = np.nan) -> list[str]:
    """One row of the table. The ways to rank take turns."""
    users = result.labels("user")
    users = users[:: max(len(users) // 900, 1)]
    first = milliseconds(lambda user: result.top_n("y", user), users[:1])[0]
    quick, rounded, plain = [], [], []
    for turn in range(5):
        quick += milliseconds(lambda user: result.top_n("y", user), users[turn::50])
        with patch.object(lists, "_TABLE_ROWS", 0):
            rounded += milliseconds(lambda user: result.top_n("y", user), users[turn::50])
        with patch.object(lists, "_FEW_LISTS", 0):
            plain += milliseconds(lambda user: result.top_n("y", user), users[turn : turn + 1])
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "fit.nc"))
        size = path.stat().st_size / 1e6
    times = [first, *map(np.median, (quick, rounded, plain))]
    shown = list(map(figure, (size, *times)))
    if len(result.labels("user")) > lists._TABLE_ROWS:  # the default is the rounded draws already
        shown[3] = ""
    rmse = "" if np.isnan(score) else f"{score:.4f}"
    return [name, rmse, *shown, kept_by_embeddings(result, users)]


def main() -> None:
    """Write both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--seeds", type=int, default=3, help="for the updates")
    options = parser.parse_args()
    task = load_task("ratings", options.data)
    table, result = updates(task, options.seeds)
    write_block("updates", table)
    fits = {"**ratings**, 500 draws": result, "The same after `thin(50)`": result.thin(50)}
    rows = [serving(name, each, error(each, task)) for name, each in fits.items()]
    saved = read_long(options.data, "citeulike/saved").set_axis(["row", "col", "value"], axis=1)
    saved = split_by_position(saved, 0)[0]
    run = {"draws": 30, "tune": 30, "chains": 1, "check": False, "random_seed": 1}
    rows.append(
        serving("**articles**, 30 draws", fit([declare(saved, "implicit")], 64, **run, **QUIET))
    )
    header = ["Fit", "RMSE", "File, MB", "First `top_n`, ms", "Later, ms", "Rounded draws, ms"]
    header += ["All draws, ms", "Top ten kept by `embeddings`, and columns"]
    write_block("serving", markdown_table(header, rows))


if __name__ == "__main__":
    main()
