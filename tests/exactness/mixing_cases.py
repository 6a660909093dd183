"""Small models that have the moves which only some tables need."""

import numpy as np
import pandas as pd
import pymc as pm
import zoo

from pymc_cmf import Relation, Similarity, Slopes, Smooth, cmf_model, families, priors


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
            "features": {"a": [Smooth(pd.Series(x), period=1.5), similar], "b": wide},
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


PRIORS = (
    priors.NormalInverseWishart(),
    priors.Horseshoe(0.5),
    priors.Diagonal(3.0, 1.0),
    priors.FixedNormal(0.0, [0.5, 1.0]),
    priors.Spherical(3.0, 1.0),
    priors.NormalInverseWishart([0.3, -0.2], 2.0, 7.5, [[2.0, 0.5], [0.5, 1.0]]),
)
SHAPES = ("regression", "views")


def with_priors(shape, turn):
    """Over all turns, each prior stands at each end. The data are far from the unit scale."""
    rng, ends = np.random.default_rng(0), "ab" if shape == "regression" else "abc"
    prior = {end: PRIORS[(turn + at) % len(PRIORS)] for at, end in enumerate(ends)}
    table = 20 + 5 * rng.normal(size=(8, 5))
    table[-2:] = np.nan  # rows without cells
    if shape == "regression":
        cells = pd.DataFrame(zoo.pairs((6, 5)), columns=["a", "b"]).assign(y=table[:6].ravel())
        cells["x"] = np.sin(cells.a) + np.cos(cells.b) + rng.normal(0, 0.3, 30)
        wet = Slopes(pd.DataFrame({"wet": rng.normal(size=8)}), of="a", by="b")
        family = "student_t" if turn % 2 else "normal"
        relations = [Relation.from_long("y", cells, "a", "b", family, slopes=[wet, Slopes("x")])]
    else:
        table[1:, 2:], side = np.nan, rng.poisson(2.0, (3, 5))  # thin rows
        table[3:6] = table[3:6, ::-1]
        relations = [Relation("y", table, "a", "b"), Relation("z", side, "c", "b", "poisson")]
    features = {"a": pd.DataFrame(rng.normal(size=(8, 8 if turn % 2 else 2))).rename(columns=str)}
    with pm.Model():
        given = None if prior["a"].sparse else features
        return cmf_model(relations, 2, prior=prior, features=given, scales=shape == "views")
