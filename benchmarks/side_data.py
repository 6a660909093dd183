"""Ask whether genres, and genres with their rows shuffled, help to rate new movies."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.document import markdown_table, write_block
from benchmarks.tasks import load_task
from pymc_cmf import Relation, evaluate


def main() -> None:
    """Run the comparison on the cold-movies task, and write its table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--draws", type=int, default=200, help="draws, and tuning sweeps")
    parser.add_argument("--seed", type=int, default=1, help="for the shuffle and the chains")
    options = parser.parse_args()
    task = load_task("cold-movies", options.data)
    cells = pd.concat([task.train, task.test])
    ratings = Relation.from_long("rating", cells, "user", "movie", columns=("row", "col", "value"))
    movies = cells["col"].unique()
    folds = {r: evaluate.split(ratings, movies[movies % 5 == r], by="movie") for r in range(5)}
    choices = {"The task's fifth": [folds[1]], "Each fifth in turn": list(folds.values())}
    genres = task.side_tables[0].table
    shuffled = genres.set_axis(np.random.default_rng(options.seed).permutation(genres.index))
    tables = {"Genres": genres, "Shuffled": shuffled}
    rows = []
    for held_out, name in product(choices, tables):
        comparison = evaluate.compare_side_data(
            [ratings, Relation("genres", tables[name], "movie", "genre", family="bernoulli")],
            task.rank,
            choices[held_out],
            draws=options.draws,
            tune=options.draws,
            chains=1,
            random_seed=options.seed,
            progressbar=False,
        )
        for (metric, _), row in comparison.iterrows():
            scores = [f"{row[key]:.4f}" for key in ("with_side", "without_side", "baseline")]
            gain = f"{row['gain']:+.4f} ± {row['gain_se']:.4f}"
            rows.append([held_out, name, f"`{metric}`", *scores, gain, row["verdict"]])
    header = ["Held out", "Table", "Metric", "With", "Without", "Baseline", "Gain ± se", "Verdict"]
    method = (
        f"The task's fifth is {len(task.test):,} ratings of {len(folds[1].labels)} movies. Rank "
        f"{task.rank}, one chain of {options.draws} tuning sweeps and {options.draws} draws, seed "
        f"{options.seed}."
    )
    write_block("side_data", f"{markdown_table(header, rows)}\n\n{method}")


if __name__ == "__main__":
    main()
