"""Blocks that share no observed cell get no invented link."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from test_geweke import each_kind, errors_of, too_large

from pymc_cmf import Relation, cmf_model, fit, priors
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler.moves.islands import islands_of
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init


def blocks(rows=60, columns=24):
    """Two blocks on the diagonal, whose factors have mean zero in each."""
    rng = np.random.default_rng(0)
    u, v = (rng.normal(size=(2, count // 2, 2)) for count in (rows, columns))
    u, v = ((each - each.mean(axis=1, keepdims=True)).reshape(-1, 2) for each in (u, v))
    table = u @ v.T + rng.normal(0, 0.2, (rows, columns))
    inside = (np.arange(rows)[:, None] < rows // 2) == (np.arange(columns) < columns // 2)
    return Relation("y", np.where(inside, table, np.nan), "a", "b"), table, ~inside


@pytest.mark.parametrize("scales", [False, True])
def test_reflections_keep_the_cells_and_are_visited_as_the_joint_density_says(scales):
    prior = {"a": priors.FixedNormal([0.1, 0.0], [[1.0, 0.3], [0.3, 2.0]])}
    schema = Schema(specify([blocks(8, 6)[0]], 2, prior=prior, scales=scales))
    (move,), sweep, chain = (
        islands_of(schema),
        Sweep(schema),
        init(schema, np.random.default_rng(1)),
    )
    state, visits, logliks = sweep.state(chain.values, chain.rng, chain.tuning), [], []
    for _ in range(1000):
        move.update(state)
        densities = sweep.log_densities(sweep.evaluate(state))
        visits.append(round(sum(densities.values()), 6))
        logliks.append(densities["y"])
    assert np.ptp(logliks) < 1e-8
    levels, counts = np.unique(visits, return_counts=True)
    expected = np.exp(levels - levels.max()) / np.exp(levels - levels.max()).sum()
    assert len(levels) == 4
    np.testing.assert_allclose(counts / 1000, expected, atol=4 * np.sqrt(0.25 / 1000))


def test_the_cells_between_blocks_are_left_open():
    relation, table, between = blocks()
    options = {"draws": 300, "tune": 50, "chains": 1, "progressbar": False, "check": False}
    found = fit([relation], 2, random_seed=0, **options).predict("y", np.argwhere(between).tolist())
    assert found["mean"].std() < 0.3 * table[between].std()
    assert ((found["lower"] < table[between]) & (table[between] < found["upper"])).mean() > 0.8
    with pytest.raises(ValueError, match="block of 42 entities that shares no observed cell"):
        fit([relation], 2, method="map")


@pytest.mark.slow
def test_reflections_keep_the_joint_distribution():
    features = {"a": pd.DataFrame({"x": np.linspace(-1, 1, 8)})}
    with pm.Model():
        cmf = cmf_model([blocks(8, 6)[0]], 2, features=features)
    found = errors_of(cmf, each_kind("islands"), 600, 1)
    assert too_large(found) == {} and not np.isnan(found["islands"]["a_factor size"])
