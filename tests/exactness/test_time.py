"""Autoregressive rows and serial noise, against a Kalman smoother, the joint density and NUTS."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import linalg
from test_against_nuts import mean_and_error
from test_geweke import (  # noqa: F401
    FEWER,
    each_kind,
    errors_of,
    every_move_in_every_sweep,
    too_large,
)

from pymc_cmf import BlockHessianMH, Relation, Slopes, Smooth, cmf_model, families, priors
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.new_data.fold_in import FoldIn, Schedule
from pymc_cmf.new_data.newcomers import read_newcomers
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init
from pymc_cmf.sampler.tuning import Tuning

TIMES = np.array([0, 1, 2, 3, 4, 5, 6.5, 7.5, 11, 12, 13, 14])
SIGMA, MEMORY, SERIAL_MEMORY = 0.3, 3.0, 5.0
GIVEN = {
    "s_factor": np.array([[1.0, 0.2], [-0.5, 0.8], [0.7, -0.6]]),
    "t_mu": np.zeros(2),
    "t_cov": np.array([[0.5, 0.2], [0.2, 0.3]]),
    "t_memory": np.array([MEMORY]),
    "y_serial_sd": np.array([0.2, 0.5, 0.35]),
    "y_serial_memory": np.array(SERIAL_MEMORY),
}


def panel():
    """With an outage, a time without cells, and two blank times at the end."""
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3)).cumsum(axis=0) / 2, TIMES)
    table.iloc[2:6, 0] = table.iloc[7] = table.iloc[10:] = np.nan
    return table


def as_relation(table):
    return Relation("y", table, "t", "s", families.Normal(SIGMA), time="t", **zoo.PLAIN)


def kalman_smoother(table, start=None):
    """Means and variances (time, state) of the rows and the paths, given a (time, state) before."""
    rates = 1 / np.repeat([MEMORY, SERIAL_MEMORY], [2, 3])
    innovations = linalg.block_diag(GIVEN["t_cov"], np.diag(GIVEN["y_serial_sd"] ** 2))
    stationary, design = innovations / (1 - np.exp(-2 * rates)), np.c_[GIVEN["s_factor"], np.eye(3)]
    before, mean = start or (-np.inf, np.zeros(5))
    cov, steps = np.zeros((5, 5)), []
    for time, y in zip(table.index, table.to_numpy(), strict=True):
        decay, seen = np.diag(np.exp(-rates * (time - before))), ~np.isnan(y)
        ahead, wide = decay @ mean, decay @ (cov - stationary) @ decay + stationary
        x = design[seen]
        gain = wide @ x.T @ np.linalg.inv(x @ wide @ x.T + SIGMA**2 * np.eye(len(x)))
        mean, cov, before = ahead + gain @ (y[seen] - x @ ahead), wide - gain @ x @ wide, time
        steps.append((decay, ahead, wide, mean, cov))
    smoothed = [(mean, cov)]
    for (*_, mean, cov), (decay, ahead, wide, *_) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        back, (later, spread) = cov @ decay @ np.linalg.inv(wide), smoothed[0]
        smoothed.insert(0, (mean + back @ (later - ahead), cov + back @ (spread - wide) @ back.T))
    return np.array([m for m, _ in smoothed]), np.array([c.diagonal() for _, c in smoothed])


def assert_agrees(rows, paths, mean, variance):
    draws = np.concatenate([rows, np.swapaxes(paths, 1, 2)], axis=-1)
    scores = ((draws - mean) / np.sqrt(variance)).reshape(1, len(draws), -1)
    found, error = mean_and_error(np.concatenate([scores, scores**2 - 1], axis=-1))
    assert np.abs(found / error).max() < 4.5
    assert error.max() < 0.15


def test_rows_and_paths_agree_with_a_kalman_smoother():
    schema = Schema(specify([as_relation(panel())], 2))
    sweep, rng = Sweep(schema, ["t_factor", "y_serial"]), np.random.default_rng(0)
    state, draws = sweep.state(init(schema, rng, GIVEN).values, rng, Tuning(active=False)), []
    for _ in range(1600):
        draws.append(dict(sweep.run(state).state.values))
    rows, paths = (
        np.array([each[name] for each in draws[100:]]) for name in ("t_factor", "y_serial")
    )
    assert_agrees(rows, paths, *kalman_smoother(panel()))


@pytest.mark.parametrize("observed", [False, True])
def test_new_times_agree_with_a_kalman_smoother(observed):
    past, later, rng = panel().iloc[:4], panel().iloc[4:], np.random.default_rng(0)
    schema, later = Schema(specify([as_relation(past)], 2)), later * (1 if observed else np.nan)
    values = init(schema, rng, GIVEN).values | {"y_serial": rng.normal(size=(3, 4))}
    draws = {name: np.repeat(each[None], 600, axis=0) for name, each in values.items()}
    posterior = Posterior(schema, draws, 1, 600)
    new = read_newcomers(
        posterior, "t", [as_relation(later)] if observed else [], None, later.index
    )
    drawn = FoldIn(new, Schedule()).draw(posterior, rng, {}).draws
    start = 3.0, np.append(values["t_factor"][-1], values["y_serial"][:, -1])
    assert_agrees(drawn["t_factor"], drawn["y_serial"], *kalman_smoother(later, start))


def build(case):
    rng, times = np.random.default_rng(0), pd.Index([0, 1, 2, 3, 4, 5, 6, 8, 9.0])
    cells = pd.MultiIndex.from_product([times, range(3)], names=["t", "s"]).to_frame(index=False)
    cells = cells.assign(y=zoo.table("normal", 27, rng), x=rng.normal(size=27))
    options = {"time": "t", "weight": 1.0}
    if case == "normal":  # with a cycle, slopes, noise by series, and a blank time at the end
        given = Relation.from_long(
            "y", cells[:24], "t", "s", families.Normal("s"), slopes=Slopes("x"), **options
        )
        relations, others = [given], {"features": {"t": Smooth(times, period=3)}}
    elif case == "two outcomes":
        second = pd.DataFrame(zoo.table("binomial", (3, 9), rng), columns=times)
        relations = [
            Relation.from_long("y", cells, "t", "s", **options),
            zoo.relation("z", "binomial", second, "s", "t", **options),
        ]
        others = {"prior": {"t": priors.Diagonal(3.0, 1.0)}}
    else:
        cube = zoo.table("normal", (2, 6, 3), rng)
        side = zoo.relation("z", "bernoulli", zoo.table("bernoulli", (2, 3), rng), "a", "c")
        relations, others = [Relation.from_tensor("y", cube, ("a", "t", "s"), **options), side], {}
    with pm.Model():
        return cmf_model(relations, 2, **others)


CASES = ["normal", "two outcomes", "tensor"]


@pytest.mark.parametrize(
    "case", [CASES[0], *(pytest.param(each, marks=pytest.mark.slow) for each in CASES[1:])]
)
def test_each_move_keeps_the_joint_distribution(case):
    cmf = build(case)
    sweep, rng = Sweep(cmf._schema), np.random.default_rng(0)
    state = sweep.state(init(cmf._schema, rng).values, rng, Tuning())
    ours = sum(sweep.log_densities(sweep.run(state)).values())
    assert ours == pytest.approx(zoo.natural_logp(cmf.model)(state.values), rel=1e-9)
    found = errors_of(cmf, each_kind(), FEWER, 2)
    assert too_large(found) == {}
    assert not np.isnan([found["autoregression"]["t_memory size"]]).any()
    assert not np.isnan([found["serial_paths"]["y_serial_memory size"]]).any()
    assert not np.isnan([found["serial_shift"]["t_factor size"]]).any()
    if case == "normal":
        assert not np.isnan([found["time_rows"]["t_factor size"]]).any()


@pytest.mark.slow
def test_counts_over_time_agree_with_nuts():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(4.0, (12, 3)), TIMES)
    relation = Relation("y", counts.mask(panel().isna()), "t", "s", "poisson", time="t")
    with pm.Model() as model:
        cmf_model([relation], 1, prior={"s": priors.FixedNormal(1.0, 0.05)})
    # With these fixed, NUTS meets no funnel.
    fixed = {name: GIVEN[name] for name in ("y_serial_sd", "y_serial_memory", "t_memory")}
    fixed |= {"t_cov": np.array([[0.1]]), "y_row_intercept_sd": 0.2, "y_col_intercept_sd": 0.3}
    found = []
    for step, draws in ((lambda: BlockHessianMH(thin=1), 2000), (pm.NUTS, 700)):
        with pm.do(model, fixed):
            idata = pm.sample(
                draws, tune=300, chains=1, step=step(), random_seed=0, **zoo.SAMPLE_QUIETLY
            )
        paths = idata.posterior["y_serial"].values.reshape(1, draws, -1)
        found.append(np.concatenate([idata.posterior["y_eta"].values, paths], axis=-1))
    middle = np.median(found[1], axis=(0, 1))
    for statistic in (lambda draws: draws, lambda draws: np.abs(draws - middle)):
        (a, a_error), (b, b_error) = (mean_and_error(statistic(each)) for each in found)
        assert (np.abs(a - b) / np.hypot(a_error, b_error)).max() < 4.5


def test_a_long_gap_mixes_at_once_where_the_noise_is_tiny():
    """Two series leave open what the rows give the third. Alone, a row could hardly move."""
    rng, given = np.random.default_rng(0), GIVEN | {"y_serial_sd": np.full(3, 1e-3)}
    table = pd.DataFrame(rng.normal(size=(80, 2)).cumsum(axis=0) @ GIVEN["s_factor"].T / 2)
    table.iloc[20:60, 1:] = np.nan
    relation = Relation("y", table, "t", "s", families.Normal(0.01), time="t", **zoo.PLAIN)
    schema = Schema(specify([relation], 2))
    sweep, given["t_memory"] = Sweep(schema, ["t_factor", "y_serial"]), np.array([50.0])
    state = sweep.state(init(schema, rng, given).values, rng, Tuning(active=False))
    middle = [sweep.run(state).state.values["t_factor"][40] for _ in range(300)]
    gap = np.array(middle) @ GIVEN["s_factor"][1]
    assert abs(np.corrcoef(gap[1:], gap[:-1])[0, 1]) < 0.25


def test_series_that_return_after_a_long_gap_inform_all_of_it():
    """The rows remember so long that the gap lies near the line between its two ends."""
    rng, loadings = np.random.default_rng(0), GIVEN["s_factor"]
    given = GIVEN | {"y_serial_sd": np.full(3, 1e-3), "t_memory": np.array([1e4])}
    given["t_cov"] = 1e-3 * np.eye(2)
    table = pd.DataFrame(np.zeros((64, 3)))
    table.iloc[4:63], table.iloc[63] = np.nan, loadings.sum(axis=1)
    table.iloc[4:63, 0] = np.arange(1, 60) / 60 * loadings[0].sum()
    past, later = (
        Relation("y", each, "t", "s", families.Normal(0.01), time="t", **zoo.PLAIN)
        for each in (table[:4], table[4:])
    )
    schema = Schema(specify([past], 2))
    values = init(schema, rng, given).values | {"t_factor": np.zeros((4, 2))}
    draws = {name: np.repeat(each[None], 100, axis=0) for name, each in values.items()}
    posterior = Posterior(schema, draws, 1, 100)
    new = read_newcomers(posterior, "t", [later], None, table.index[4:])
    middle = FoldIn(new, Schedule()).draw(posterior, rng, {}).draws["t_factor"][:, 29]
    assert middle.mean(axis=0) == pytest.approx([0.5, 0.5], abs=0.05)
