"""A small table of ratings, and quick fits of it."""

from functools import cache

import numpy as np
import pandas as pd

from pymc_cmf import Relation, fit


def quick(relations, rank=2, **options):
    usual = {"draws": 30, "tune": 30, "random_seed": 0, "cores": 1, "progressbar": False}
    return fit(relations, rank, check=False, **usual | options)


@cache
def ratings(family="normal"):
    """Half of 50 users x 40 items, in a random order."""
    rng = np.random.default_rng(0)
    eta = 0.7 * rng.normal(size=(50, 2)) @ rng.normal(size=(2, 40)) + 0.3 * rng.normal(size=40)
    values = {
        "normal": 3 + eta + 0.4 * rng.normal(size=eta.shape),
        "bernoulli": rng.logistic(size=eta.shape) < 2 * eta,
        "poisson": rng.poisson(np.exp(eta)),
    }[family]
    labels = [f"u{i:02}" for i in range(50)], [f"i{j:02}" for j in range(40)]
    table = pd.MultiIndex.from_product(labels, names=["user", "item"]).to_frame(index=False)
    table["y"] = values.ravel().astype(float)
    return table.sample(frac=0.5, random_state=0).reset_index(drop=True)


def relation(table, *family, **options):
    return Relation.from_long("y", table, "user", "item", *family, **options)


@cache
def ratings_fit(family="normal", **options):
    return quick([relation(ratings(family), family)], **options)


def newcomer(user="ada"):
    return pd.DataFrame({"user": user, "item": ["i00", "i01", "i02"], "y": [5.0, 1.0, 4.0]})
