"""Small models that have the moves which only some tables need."""

import numpy as np
import pandas as pd
import pymc as pm
import zoo

from pymc_cmf import cmf_model, families, priors


def build(case, rank=2, **options):
    rng = np.random.default_rng(0)
    table = zoo.table("normal", (8, 5), rng, missing=0)
    # Row 0 has too many cells to be thin.
    table[1:][(np.arange(7)[:, None] + np.arange(5)) % 5 > np.arange(7)[:, None] % 3] = np.nan
    if case == "thin rows":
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
