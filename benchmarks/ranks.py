"""The rank that `fit` chooses, beside the best of a ladder. See docs/benchmarks/choices.md."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.document import markdown_table, write_block
from benchmarks.jobs import OUTPUT, Result, read_result, run_job
from benchmarks.measuring import Stopwatch
from benchmarks.tasks import load_task, read_long, read_wide, split, to_long
from pymc_cmf import Fit, Relation, Similarity, families, fit, fitting

RESULTS, LADDER, SEEDS = OUTPUT / "ranks", (2, 4, 8, 16, 32, 64), (1, 2, 3)
QUIET: dict[str, Any] = {"cores": 1, "progressbar": False, "check": False}
RUNG: dict[str, Any] = {"draws": 150, "tune": 100, "chains": 1, "random_seed": 1}


@dataclass(frozen=True)
class Table:
    """The first relation is named "y", and ``test`` holds cells of it."""

    relations: list[Relation]
    test: pd.DataFrame
    features: dict[str, Any] | None = None
    by_density: bool = False

    def fit(self, rank: int | None, **options: Any) -> Fit:
        return fit(self.relations, rank, features=self.features, **QUIET, **options)

    def error(self, result: Fit) -> float:
        cells, values = self.test[["row", "col"]], self.test["value"].to_numpy()
        if self.by_density:
            return -float(np.mean(result.log_density("y", cells, values)))
        means = result.predict("y", cells, unknown="prior")["mean"].to_numpy()
        return float(np.sqrt(np.mean((means - values) ** 2)))


def _relation(cells: pd.DataFrame, family: Any = None) -> Relation:
    return Relation.from_long("y", cells, "row", "col", family, columns=("row", "col", "value"))


def _fifth(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    cells = to_long(table)
    return split(cells, np.random.default_rng(0).random(len(cells)) < 0.2)


def ratings(data: Path) -> Table:
    task = load_task("ratings", data)
    return Table([_relation(task.train)], task.test)


def cll(data: Path) -> Table:
    drugs, mutations = (read_wide(data, f"cll/{name}") for name in ("drugs", "mutations"))
    train, test = _fifth((drugs - drugs.mean()) / drugs.std())
    side = Relation("mutations", mutations, "row", "gene", "bernoulli")
    return Table([_relation(train), side], test)


def davis(data: Path) -> Table:
    cells = read_long(data, "davis/affinities")
    cells = cells.rename(columns={"drug": "row", "target": "col"})
    train, test = split(cells, cells["test"].to_numpy() == 1)
    features = {
        end: Similarity(read_wide(data, f"davis/{name}_similarity"))
        for end, name in (("row", "drug"), ("col", "target"))
    }
    return Table([_relation(train, families.CensoredNormal(lower=5))], test, features)


def outages(data: Path) -> Table:
    table = read_wide(data, "birmingham/occupancy").reset_index(drop=True)
    gaps = np.random.default_rng(0).random(table.shape) < 0.4
    return Table([_relation(to_long(table.mask(gaps)))], to_long(table.where(gaps)))


def spider(data: Path) -> Table:
    train, test = _fifth(read_wide(data, "spider/abundance"))
    return Table([_relation(train, "negative_binomial")], test, by_density=True)


TABLES: dict[str, Callable[[Path], Table]] = {
    each.__name__: each for each in (ratings, cll, davis, outages, spider)
}


def measure(name: str, data: str) -> Result:
    """The ladder, the choice of each seed, and the times of the first seed's default fit."""
    table, watch, choose = TABLES[name](Path(data)), Stopwatch(), fitting.choose_rank

    def timed(*arguments: Any) -> Any:
        with watch:
            return choose(*arguments)

    chosen = [table.fit(None, draws=1, tune=0, random_seed=seed).rank for seed in SEEDS[1:]]
    with mock.patch.object(fitting, "choose_rank", timed), Stopwatch() as whole:
        chosen.insert(0, table.fit(None, random_seed=SEEDS[0]).rank)
    errors, in_use = {}, {}
    for rank in sorted({*LADDER, *chosen}):
        result = table.fit(rank, **RUNG)
        errors[rank], in_use[rank] = table.error(result), result.dimensions_in_use()
    return {
        "chosen": chosen,
        "error": float(np.mean([errors[rank] for rank in chosen]) / min(errors.values())),
        "time": whole.cpu_seconds / (whole.cpu_seconds - watch.cpu_seconds),
        "ladder": [[errors[rank], in_use[rank]] for rank in LADDER],
    }


def _report() -> str:
    found = {name: each for name in TABLES if (each := read_result(RESULTS / f"{name}.json"))}
    choices = [
        [name, ", ".join(map(str, each["chosen"])), f"{each['error']:.3f}", f"{each['time']:.2f}"]
        for name, each in found.items()
    ]
    ladders = [
        [name, *(f"{error:#.4g} ({used})" for error, used in each["ladder"])]
        for name, each in found.items()
    ]
    header = ["Table", "Ranks chosen", "Error ÷ the best rank's", "Time ÷ that with the rank given"]
    rungs = ["Error (dimensions in use)", *(f"Rank {rank}" for rank in LADDER)]
    return f"{markdown_table(header, choices)}\n\n{markdown_table(rungs, ladders)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--only", nargs="*", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    for name in options.only:
        given = {"name": name, "data": options.data}
        run_job("ranks.measure", given, save_as=RESULTS / f"{name}.json")
    write_block("ranks", _report())


if __name__ == "__main__":
    main()
