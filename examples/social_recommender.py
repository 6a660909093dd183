"""A social recommender: film ratings together with a directed network of who trusts whom.

The data are FilmTrust, collected by Guo, Zhang and Yorke-Smith. To obtain them, take ratings.txt
and trust.txt from the LibRec project (github.com/guoguibing/librec). Write them to FOLDER with
the header row,col,value and one line for each pair:

    ratings.csv.gz  user, film, stars
    trust.csv.gz    truster, trusted, 1
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pymc_cmf import Relation, evaluate, fit


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--rank", type=int, default=8)
    parser.add_argument("--draws", type=int, default=500, help="a chain, and as many to tune")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    sampling = {"draws": options.draws, "tune": options.draws, "random_seed": 1}

    stars = pd.read_csv(options.folder / "ratings.csv.gz")
    edges = pd.read_csv(options.folder / "trust.csv.gz")
    # Every unlisted pair of the network's members is a zero. There are far more of those than
    # ratings, so the ratings get dimensions of their own, which the network cannot take over.
    trust = Relation.from_long(
        "trusts",
        edges,
        "user",
        "user",
        "bernoulli",
        columns=("row", "col"),
        absent="zero",
        directed=True,
    )
    ratings = Relation.from_long(
        "rating", stars, "user", "film", columns=("row", "col", "value"), private=4
    )

    # Side data need not help, so fit with it and without. evaluate.compare_side_data does the
    # same with a paired error, but keeps no fit.
    fold = evaluate.split(ratings, 0.2, random_seed=1)
    alone = fit([fold.train], options.rank, **sampling)
    result = fit([fold.train, trust], options.rank, **sampling)
    for name, model in (("Ratings alone", alone), ("With trust", result)):
        print(f"\n{name}, held out:\n{evaluate.score(model, fold.test, unknown='prior').round(3)}")

    # Some members have rated nothing. All that is known of their taste is whom they trust.
    silent = edges.loc[~edges["row"].isin(stars["row"]), "row"].value_counts().index[:2]
    print("\nFilms for members who have rated nothing, by the 10% quantile of expected stars:")
    print(result.top_n("rating", silent, n=3, quantile=0.1).round(2).to_string(index=False))
    print("\nWhom they might trust next:")
    print(result.top_n("trusts", silent, n=3).round(3).to_string(index=False))

    options.output.mkdir(parents=True, exist_ok=True)
    everyone = result.top_n("rating", result.labels("user"))
    everyone.to_csv(options.output / "recommendations.csv", index=False)
    print(f"\nWrote each user's top 10, recommendations.csv, to {options.output}")


if __name__ == "__main__":
    main()
