"""Simulated studies with known factors, and quick fits of them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from pymc_cmf import Relation, fit


def quick(relations, rank, **options):
    usual = {"draws": 60, "tune": 100, "random_seed": 0, "cores": 1}
    return fit(relations, rank, check=False, progressbar=False, **usual | options)


def with_draws(result, draws):
    """The same fit with other values of some variables."""
    record = result._record
    posterior = replace(record.posterior, draws=record.posterior.draws | draws)
    return type(result)._of(replace(record, posterior=posterior))


def orthogonal(rng, count, width):
    """Columns of mean 0 and variance 1, exactly uncorrelated."""
    columns = rng.normal(size=(count, width))
    return np.linalg.qr(columns - columns.mean(axis=0))[0] * np.sqrt(count)


# Dimension 0 is shared, 1 is only in "a", and 2 is only in "b".
STRENGTHS = {"a": np.array([1.5, 1.0, 0.0]), "b": np.array([1.2, 0.0, 0.7])}
NOISE = 0.5


@cache
def views():
    rng = np.random.default_rng(1)
    scores, tables = orthogonal(rng, 120, 3), {}
    for name, count in (("a", 40), ("b", 30)):
        signal = scores * STRENGTHS[name] @ orthogonal(rng, count, 3).T
        table = signal + NOISE * rng.normal(size=signal.shape)
        tables[name] = pd.DataFrame(table).mask(rng.random(signal.shape) < 0.1)
    return scores, tables


@cache
def views_fit(rank=6, private=0, **options):
    relations = [
        Relation(name, table, "sample", f"{name}_item", private=private)
        for name, table in views()[1].items()
    ]
    return quick(relations, rank, **options)


@cache
def family_fit(family, **options):
    """A 24 x 18 table with shuffled text labels, and the amounts that predictions need."""
    rng = np.random.default_rng(2)
    eta = rng.normal(size=(24, 2)) @ rng.normal(size=(2, 18)) * 0.7
    users = pd.Index([f"u{i:02}" for i in rng.permutation(24)])
    items = pd.Index([f"i{i:02}" for i in rng.permutation(18)])
    amount = pd.Series(rng.integers(2, 9, 18), items)
    chance = 1 / (1 + np.exp(-eta))
    values, amounts = {
        "normal": (50 + 10 * eta + rng.normal(size=eta.shape), {}),
        "bernoulli": (rng.random(eta.shape) < chance, {}),
        "binomial": (rng.binomial(amount.to_numpy(), chance), {"trials": amount}),
        "poisson": (rng.poisson(amount.to_numpy() * np.exp(eta)), {"exposure": amount}),
        "ordinal": (np.digitize(eta + rng.logistic(size=eta.shape), [-1, 0, 1]), {}),
    }[family]
    table = pd.DataFrame(values, users, items, dtype=float).mask(rng.random(eta.shape) < 0.4)
    relation = Relation("y", table, "user", "item", family, private=1, **amounts)
    return quick([relation], 2, draws=20, tune=30, scales=True, **options), table, amounts


@cache
def network_fit(directed):
    rng = np.random.default_rng(3)
    links = np.triu(rng.random((15, 15)) < 0.25, 1)
    links = links | (np.tril(rng.random((15, 15)) < 0.25, -1) if directed else links.T)
    relation = Relation(
        "link", links * 1.0, "user", "user", "bernoulli", absent="zero", directed=directed
    )
    return quick([relation], 2, draws=15, tune=15), links
