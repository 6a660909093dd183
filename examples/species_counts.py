"""Community ecology: counts of species at sites, with the sites' environment and species' traits.

The data are the hunting spiders of van der Aart and Smeenk-Enserink (1975). To obtain them,
install CRAN's mvabund: spider$abund, spider$x and spider$trait are the three tables. Write them
to FOLDER with the labels in the first column:

    abundance.csv.gz    sites x species, counts
    environment.csv.gz  sites x variables
    traits.csv.gz       species x traits, numbers or categories
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

from pymc_cmf import Relation, evaluate, fit, plots


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--rank", type=int, default=3)
    parser.add_argument("--draws", type=int, default=1000, help="a chain, and as many to tune")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    sampling = {"draws": options.draws, "tune": options.draws, "random_seed": 1}

    abundance, environment, traits = (
        pd.read_csv(options.folder / f"{name}.csv.gz", index_col=0)
        for name in ("abundance", "environment", "traits")
    )
    features = {"site": environment, "species": traits}
    candidates = {
        family: Relation("abundance", abundance, "site", "species", family)
        for family in ("poisson", "negative_binomial")
    }

    # Choose the family on held-out cells. The same folds serve both.
    folds = evaluate.kfold(candidates["poisson"], 3, random_seed=1)
    scores = pd.DataFrame(
        {
            family: evaluate.cross_validate(
                [counts], options.rank, folds, features=features, **sampling
            ).loc["log_density"]
            for family, counts in candidates.items()
        }
    ).T
    family = scores["score"].idxmax()
    print(f"Held-out log density of a count:\n{scores.round(3)}\nChosen: {family}\n")

    result = fit([candidates[family]], options.rank, features=features, **sampling)
    for entity in features:
        effects = result.feature_effects(entity).xs("dim_1", axis=1, level=1)
        print(f"\nEffects of {entity} features on dim_1:\n{effects.round(2)}")

    # A site that nobody has surveyed is known by its environment alone.
    average = environment.mean().to_frame("unsurveyed").T
    extended = result.fold_in("site", features=average, random_seed=1)
    expected = extended.predict("abundance", [("unsurveyed", name) for name in abundance])
    shown = expected.set_index("species")[["mean", "lower", "upper"]]
    print(f"\nCounts at a new site of average environment, with 90% intervals:\n{shown.round(1)}")

    options.output.mkdir(parents=True, exist_ok=True)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 5), layout="constrained")
    plots.embedding(result, "site", color=environment.iloc[:, 0], prob=0.5, ax=left)
    plots.embedding(result, "species", prob=0.5, ax=right)
    figure.savefig(options.output / "species_counts.png", dpi=100)
    print(f"\nWrote the ordination, species_counts.png, to {options.output}")


if __name__ == "__main__":
    main()
