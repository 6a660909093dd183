"""Run the experiment of Singh and Gordon (2010), and draw its Figures 2 and 3.

The data are simulated unless you pass --objects-fmri or --matrices. docs/paper.md has results.
"""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from paper import accuracy, data, figures, mixing
from paper.split import split

STEPS = ("accuracy", "mixing", "figures")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--shape",
        type=int,
        nargs=3,
        default=(20_000, 60, 500),
        metavar=("WORDS", "STIMULI", "VOXELS"),
        help="of the simulation",
    )
    source.add_argument(
        "--objects-fmri",
        type=Path,
        metavar="FOLDER",
        help="holds betas.csv.gz, word2vec.csv.gz and alexnet.csv.gz, with a row for each object",
    )
    source.add_argument(
        "--matrices",
        type=Path,
        nargs=2,
        metavar=("WORDS", "VOXELS"),
        help="CSV files with labels: word by stimulus (0 or 1), and stimulus by voxel",
    )
    parser.add_argument("--rank", type=int, default=25)
    parser.add_argument("--sweeps", type=int, default=200, help="of each chain; half of them tune")
    parser.add_argument("--map-iterations", type=int, default=60, help="at most")
    parser.add_argument(
        "--learn-noise", action="store_true", help="of the voxels, in the accuracy step"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    parser.add_argument(
        "--steps",
        nargs="+",
        choices=STEPS,
        default=STEPS,
        help="'figures' alone redraws saved results; the others replace theirs",
    )
    options = parser.parse_args(arguments)
    if options.sweeps < 2:
        parser.error("--sweeps must be 2 or more.")
    return options


def load(options: argparse.Namespace, rng: np.random.Generator) -> data.Study:
    if options.objects_fmri:
        return data.read_objects_fmri(options.objects_fmri)
    if options.matrices:
        return data.read_matrices(*options.matrices)
    words, stimuli, voxels = options.shape
    return data.simulate(words, stimuli, voxels, options.rank, rng)


def save_as_they_come(tables: Iterable[pd.DataFrame], title: str, path: Path) -> None:
    for number, table in enumerate(tables):
        mode = "a" if number else "w"
        table.assign(data=title).to_csv(path, mode=mode, header=not number, index=False)


def report(folder: Path) -> None:
    errors, traces = (
        pd.read_csv(folder / f"{step}.csv", keep_default_na=False) for step in STEPS[:2]
    )
    summary = accuracy.summarize(errors)
    print(summary.round(4).to_string(), mixing.summarize(traces).round(4).to_string(), sep="\n\n")
    figures.draw_accuracy(summary, errors["data"].iloc[0]).savefig(folder / "accuracy.png")
    figures.draw_mixing(traces, traces["data"].iloc[0]).savefig(folder / "mixing.png")
    print(f"The figures are in {folder}.")


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    rng, folder = np.random.default_rng(options.seed), options.output
    study = load(options, rng)
    cells = split(study, rng)
    folder.mkdir(parents=True, exist_ok=True)
    rank, sweeps, seed = options.rank, options.sweeps, options.seed
    if "accuracy" in options.steps:
        errors = accuracy.compare(
            cells, rank, sweeps, options.map_iterations, seed, options.learn_noise
        )
        save_as_they_come(errors, study.title, folder / "accuracy.csv")
    if "mixing" in options.steps:
        traces = mixing.trace_proposals(cells, rank, sweeps, seed)
        save_as_they_come(traces, study.title, folder / "mixing.csv")
    if "figures" in options.steps:
        report(folder)


if __name__ == "__main__":
    main()
