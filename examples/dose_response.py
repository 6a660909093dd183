"""A tensor coupled with a matrix: dose-response curves of cancer cell lines, and their tissues.

The data are the drug screen of the Cancer Cell Line Encyclopedia (Barretina et al. 2012), which
the DepMap portal distributes. Write two long tables to FOLDER:

    response.csv.gz    cell_line, drug, dose, value
    cell_lines.csv.gz  cell_line, tissue
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

from pymc_cmf import Relation, evaluate, fit

ENDS = ("cell_line", "drug", "dose")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--rank", type=int, default=8)
    parser.add_argument("--draws", type=int, help="a chain; by default it runs until converged")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)

    table = pd.read_csv(options.folder / "response.csv.gz")
    lines = pd.read_csv(options.folder / "cell_lines.csv.gz", index_col="cell_line")
    response = Relation.from_tensor("response", table, ENDS, columns=(*ENDS, "value"))
    origin = Relation("origin", pd.get_dummies(lines["tissue"]), "cell_line", "tissue", "bernoulli")

    # The question is how a line would respond to a drug that it was never given.
    fold = evaluate.split(response, 0.2, groups=("cell_line", "drug"), random_seed=1)
    length = {} if options.draws is None else {"draws": options.draws, "tune": options.draws}
    result = fit([fold.train, origin], options.rank, random_seed=1, **length)
    print(f"Curves that were held out whole:\n{evaluate.score(result, fold.test).round(3)}\n")
    print(f"Variance explained:\n{result.variance_explained()['mean'].round(3)}")

    curves = result.predict("response", fold.test).assign(value=fold.test.values)
    figure, axes = pyplot.subplots(2, 3, figsize=(11, 6), sharey=True, layout="constrained")
    grouped = list(curves.sort_values("dose").groupby(["cell_line", "drug"]))
    for ax, (names, curve) in zip(axes.flat, grouped[:: len(grouped) // 6 or 1], strict=False):
        ax.fill_between(curve["dose"], curve["lower"], curve["upper"], alpha=0.2)
        ax.plot(curve["dose"], curve["mean"], curve["dose"], curve["value"], "k.")
        ax.set_xscale("log")
        ax.set_title("\n".join(map(str, names)), size="x-small", parse_math=False)
    figure.supxlabel("dose")
    figure.supylabel("response, with 90% intervals")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "dose_response.png", dpi=100)
    print(f"\nWrote six held-out curves, dose_response.png, to {options.output}")


if __name__ == "__main__":
    main()
