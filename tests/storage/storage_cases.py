"""Small simulated models for the tests of saving and of long runs."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cmf import Relation, families, fit, priors
from pymc_cmf.compat import groups_of

QUIET = {"check": False, "progressbar": False}
USERS = ["", "ann", "bo b", "zoë", "李", "u5", "u6", "u7"]
ITEMS = [10, 20, 30, 40, 50]
DAYS = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")
TAGS = [1, 2, "three"]


@cache  # each new family is compiled
def laplace(median=1.0, name="laplace", stretch=1.0):
    return families.Custom(
        name,
        dist=lambda eta, b: pm.Laplace.dist(mu=eta, b=stretch * b),
        mean=lambda eta, b: eta,
        random=lambda rng, eta, b: rng.laplace(eta, stretch * b),
        parameters={"b": families.Parameter(median, 1.0)},
    )


def user_features(labels=USERS):
    count = len(labels)
    table = {
        "age": np.where(np.arange(count) == 2, np.nan, 20.0 + 3 * np.arange(count)),
        "city": np.resize(["Oslo", "Århus"], count),
        "joined": pd.date_range("2020-01-01", periods=count, freq="17D"),
    }
    return pd.DataFrame(table, index=labels)


def everything(**options):
    """A fit with nearly every option that a file must hold."""
    rng = np.random.default_rng(0)

    def table(values, rows, cols):
        return pd.DataFrame(values, pd.Index(rows), pd.Index(cols))

    stars = table(rng.normal(3, 1, (8, 5)), USERS, ITEMS).stack().iloc[::2]
    stars = stars.rename_axis(["who", 7]).reset_index(name="stars")
    visits = pd.DataFrame({"user": USERS[:3], "day": DAYS, "visits": [2, 1, 4]})
    friends = pd.DataFrame({"a": USERS[:7], "b": USERS[1:]})
    relations = [
        Relation.from_long(
            "rating",
            stars,
            "user",
            "item",
            families.Normal(sigma="column"),
            columns=("who", 7, "stars"),
            implicit_features=True,
            private=1,
        ),
        Relation.from_long(
            "visits",
            visits,
            "user",
            "day",
            "poisson",
            absent="zero",
            row_labels=USERS,
            exposure=pd.Series([1.0, 2.0, 0.5], DAYS.rename("day")),
            weight=0.5,
        ),
        Relation(
            "votes",
            table(rng.integers(0, 4, (5, 3)), ITEMS, TAGS),
            "item",
            "tag",
            "binomial",
            trials=table(rng.integers(4, 9, (5, 3)), ITEMS, TAGS),
            intercepts=False,
        ),
        Relation(
            "grade",
            table(rng.integers(1, 4, (5, 2)), ITEMS, [False, True]),
            "item",
            "is new",
            "ordinal",
            intercepts=False,
        ),
        Relation.from_long(
            "friend",
            friends,
            "user",
            "user",
            "bernoulli",
            columns=("a", "b"),
            absent="zero",
            directed=False,
            intercepts=False,
        ),
        Relation(
            "größe",
            table(rng.normal(size=(5, 2)), ITEMS, [0.5, 1.0]),
            "item",
            "dose",
            laplace(),
            exposure=2.0,
            standardize=False,
            intercepts=False,
        ),
    ]
    prior = {
        "item": priors.NormalInverseWishart(mean=[0.1, -0.1], kappa=2, nu=9, scale=[1.0, 2.0]),
        "day": priors.FixedNormal(0.0, 0.5),
        "tag": priors.Diagonal(3.0, 0.5),
        "is new": priors.Spherical(2.5, 0.25),
        "dose": priors.FixedNormal(),
    }
    settings = {"draws": 4, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1} | options
    return fit(relations, 2, features={"user": user_features()}, prior=prior, **settings, **QUIET)


def with_newcomers(result):
    """A new user, and then a new item that she has rated."""
    rated = Relation("rating", pd.DataFrame({10: [4.0], 30: [2.0]}, ["nú"]), "user", "item")
    result = result.fold_in("user", [rated], features=user_features(["nú"]))
    rated = Relation("rating", pd.DataFrame({60: [5.0, 1.0]}, ["nú", "ann"]), "user", "item")
    return result.fold_in("item", [rated])


def predictions(result):
    """Every pair of known labels in every relation."""
    found = {}
    for name, relation in result.relations.items():
        rows, cols = result.labels(relation.rows), result.labels(relation.cols)
        cells = [(i, j) for i in rows for j in cols if relation.directed is None or i != j]
        amounts = {key: 3 for key in ("trials", "exposure") if getattr(relation, key) is not None}
        found[name] = result.predict(name, cells, **amounts)
    return found


def answers(result):
    """Predictions and a ranking, after folding in."""
    result = with_newcomers(result)
    return predictions(result) | {"top": result.top_n("rating", ["ann", "nú"], 3)}


def plain_table():
    rng = np.random.default_rng(1)
    cells = [(user, item) for user in USERS for item in ITEMS]
    table = pd.DataFrame(cells, columns=["user", "item"])
    return table.assign(rating=rng.normal(size=40), count=rng.poisson(2, 40))


def plain(table=None, *, family="poisson", weight=1.0, rank=2, **options):
    """A Normal and a Poisson relation, with features."""
    table = plain_table() if table is None else table
    relations = [
        Relation.from_long("rating", table, "user", "item"),
        Relation.from_long("count", table, "user", "item", family, weight=weight),
    ]
    settings = {"draws": 6, "tune": 15, "chains": 2, "cores": 1, "random_seed": 3}
    settings |= {"features": {"user": user_features()}} | options
    return fit(relations, rank, **settings, **QUIET)


def assert_same_draws(found, expected, draws=slice(None)):
    """Exactly, statistics included, apart from the time taken."""
    found, expected = groups_of(found.idata), groups_of(expected.idata)
    for group in ("posterior", "sample_stats"):
        wanted = expected[group].isel(draw=draws).drop_vars("sweep_seconds", errors="ignore")
        xr.testing.assert_equal(found[group].drop_vars("sweep_seconds", errors="ignore"), wanted)
