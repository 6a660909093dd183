"""Small models that have the moves which only some tables need."""

import numpy as np
import pandas as pd
import pymc as pm
import zoo

from pymc_cmf import Similarity, Smooth, cmf_model, families, priors


def build(case, rank=2, **options):
    rng = np.random.default_rng(0)
    table = zoo.table("normal", (8, 5), rng, missing=0)
    # Row 0 has too many cells to be thin.
    table[1:][(np.arange(7)[:, None] + np.arange(5)) % 5 > np.arange(7)[:, None] % 3] = np.nan
    if case == "bases":
        x, wide = rng.normal(size=8), pd.DataFrame(rng.random((5, 11)) < 0.4).rename(columns=str)
        similar = Similarity(pd.DataFrame(np.exp(-np.abs(x[:, None] - x))))
        relations = [
            zoo.relation("y", "normal", table, "a", "b", **options),
            zoo.relation(
                "z", "bernoulli", zoo.table("bernoulli", (8, 3), rng), "a", "c", **options
            ),
        ]
        wide.iloc[0], wide.iloc[1] = True, False
        others = {
            "features": {"a": [Smooth(pd.Series(x)), similar], "b": wide},
            "prior": {"b": priors.Diagonal(3.0, 1.0)},
        }
    elif case == "thin rows":
        noise, side = families.Normal("column"), zoo.table("bernoulli", (2, 2), rng, missing=0)
        relations = [
            zoo.relation("y", "normal", pd.DataFrame(table), "a", "b", noise, private=1, **options),
            zoo.relation("z", "bernoulli", pd.DataFrame(side), "a", "c", **options),
            zoo.relation("w", "normal", pd.DataFrame(side), "c", "b", **options),
        ]
        features = {
            entity: pd.DataFrame({"size": rng.normal(size=count)})
            for entity, count in zip("ab", table.shape, strict=True)
        }
        others = {"features": features, "scales": True}
    else:
        relations = [zoo.relation("y", "normal", table.T, "b", "a", **options)]
        others = {"prior": {"a": priors.Diagonal(3.0, 1.0)}}
    with pm.Model():
        return cmf_model(relations, rank, **others)
