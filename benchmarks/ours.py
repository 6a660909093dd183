"""Fit pymc_cmf to a task. As a program, score one fold with any settings of ``fit``."""

import argparse
import ast
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measuring import Run, Stopwatch
from benchmarks.tasks import TASKS, Task, load_task
from pymc_cmf import ConvergenceWarning, Fit, Relation, fit
from pymc_cmf.families import Normal

TARGET = "value"


def labelled(task: Task, cells: pd.DataFrame) -> pd.DataFrame:
    """Keep the two label columns, named after their entity types."""
    return cells[["row", "col"]].set_axis([task.rows, task.cols], axis="columns")


def target_relation(task: Task, cells: pd.DataFrame, **options: Any) -> Relation:
    """Build the relation that the task predicts from the given cells."""
    return Relation.from_long(
        TARGET,
        labelled(task, cells).assign(**{TARGET: cells["value"]}),
        rows=task.rows,
        cols=task.cols,
        family=Normal(sigma="column") if task.noise_per_column else task.family,
        implicit_features=task.implicit,
        **options,
    )


def relations(task: Task, **target_options: Any) -> list[Relation]:
    """Build the training relation, then one relation per side table."""
    side = [
        Relation(side.name, side.table, side.entity, f"{side.name}_column", family=side.family)
        for side in task.side_tables
    ]
    return [target_relation(task, task.train, **target_options), *side]


def fit_task(task: Task, seed: int, data: list[Relation] | None = None, **settings: Any) -> Fit:
    """Call ``fit`` on one core, with its defaults wherever ``settings`` is silent."""
    fixed = {"rank": task.rank, "features": task.features or None, "cores": 1, "progressbar": False}
    return fit(data or relations(task), random_seed=seed, **(fixed | settings))


def evaluate(task: Task, result: Fit) -> dict[str, float]:
    """Score every test cell, and count how often its 90% interval holds the value."""
    predicted = result.predict(TARGET, labelled(task, task.test), prob=0.9, unknown="prior")
    figures = task.figures(predicted["mean"].to_numpy())
    if task.family != "bernoulli":
        actual = task.test["value"].to_numpy()
        inside = (predicted["lower"] <= actual) & (actual <= predicted["upper"])
        figures["coverage"] = float(inside.mean())
    return figures


def score(
    task: str, data: str, fold: int | None, seed: int, family: str | None = None, **settings: Any
) -> dict[str, Any]:
    """The accuracy job: fit one fold and score it. ``settings`` go to ``fit``."""
    problem = load_task(task, data, fold)
    problem = replace(problem, family=family or problem.family)
    with warnings.catch_warnings(record=True) as caught, Stopwatch() as watch:
        warnings.simplefilter("always", ConvergenceWarning)
        result = fit_task(problem, seed, **settings)
    messages = [str(warning.message) for warning in caught]
    return evaluate(problem, result) | {"fit_seconds": watch.seconds, "warnings": messages}


def sweep_seconds(result: Fit) -> np.ndarray:
    """Return the time of each kept sweep."""
    return result.idata.sample_stats["sweep_seconds"].to_numpy().ravel()


def sample(task: Task, *, tune: int, draws: int, seed: int, threads: int = 1) -> Run:
    """Run one chain, as the peers' adapters do."""
    data = relations(task)
    with Stopwatch() as watch:
        result = fit_task(task, seed, data, tune=tune, draws=draws, chains=1, threads=threads)

    def expected_values(cells: np.ndarray) -> np.ndarray:
        wanted = labelled(task, task.test.iloc[cells])
        return result.predict_draws(TARGET, wanted, unknown="prior").to_numpy()[0]

    seconds = sweep_seconds(result)
    return Run(watch, float(seconds.mean()), seconds, expected_values)


def _setting(text: str) -> tuple[str, Any]:
    name, value = text.split("=", 1)
    return name, ast.literal_eval(value)


def main() -> None:
    """Print one score. Nothing is saved."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=list(TASKS))
    parser.add_argument("settings", nargs="*", type=_setting, help="for fit, such as draws=200")
    parser.add_argument("--data", required=True, help="the data folder")
    parser.add_argument("--fold", type=int, help="by default the reported one")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--family", help="replaces the task's family")
    options = vars(parser.parse_intermixed_args())
    settings = dict(options.pop("settings"))
    print(score(**options, **settings))


if __name__ == "__main__":
    main()
