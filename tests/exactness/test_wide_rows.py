"""Coordinate updates of wide rows against the joint update of the same conditional."""

import numpy as np
import pandas as pd
import pytest
from test_implied_zeros import implied, relations_of, sparse

from pymc_cmf import Relation, families, fit, priors
from pymc_cmf.kernels.threads import Team
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler import wide_rows
from pymc_cmf.sampler.rows import CORRELATION, RowConditional
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init, transition
from pymc_cmf.sampler.wide_rows import WideConditional

DRAWS, LIMIT = 1500, 4.5


@pytest.fixture(autouse=True)
def every_row_is_wide(monkeypatch):
    monkeypatch.setattr(wide_rows, "LEAST_SIZE", 1)
    monkeypatch.setattr(wide_rows, "LEAST_DRAWN_SIZE", 1)


def both_conditionals(case):
    """For "b", which has features, slopes, two relations with zeros, and one without."""
    rng = np.random.default_rng(0)
    with implied():
        first, _, cites, *_ = relations_of(case)
        listed = Relation("z", pd.DataFrame(rng.normal(size=(7, 3))), "b", "d")
        features = {"b": pd.DataFrame({"size": rng.normal(size=7)})}
        sweep = Sweep(Schema(specify([first, cites, listed], 9, features=features)))
    chain = init(sweep.schema, rng)
    for _ in range(15):
        state = transition(sweep, chain, tune=True)[0].state
    block = next(each for each in sweep.blocks if each.block == "b")
    pair = block.conditional, RowConditional(block.conditional.layout, Team(1))
    assert isinstance(pair[0], WideConditional)
    for each in pair:
        block.load(each, state)
    return pair


@pytest.mark.parametrize("case", ["normal", "implicit"])
def test_they_climb_to_the_mode(case):
    wide, joint = both_conditionals(case)
    joint.climb()
    for _ in range(1000):
        if wide.climb().max() < 1e-18:
            break
    np.testing.assert_allclose(wide.rows.x, joint.rows.x, atol=1e-6)


@pytest.mark.parametrize("case", ["normal", "implicit"])
def test_a_draw_keeps_the_conditional_and_is_reversible(case):
    """So a pair of rows, before and after it, has the distribution of the pair swapped."""
    wide, joint = both_conditionals(case)
    joint.climb()
    mode, size, pairs = joint.rows.x.copy(), joint.layout.size, []
    for key in range(DRAWS):
        joint.move("leapfrog", key, None, None, 0.0)
        wide.rows.x[:] = joint.rows.x
        wide.move("leapfrog", DRAWS + key, None, None, CORRELATION)
        pairs.append([(each.rows.x - mode)[:, :size] for each in (joint, wide)])
    before, after = np.swapaxes(pairs, 0, 1)
    # Whitened, so that the narrow directions count as much as the wide ones.
    root = np.linalg.cholesky(np.linalg.inv(np.einsum("drk,drl->rkl", before, before)))
    before, after = (np.einsum("drk,rkl->drl", each, root) for each in (before, after))
    crossed, (i, j) = np.einsum("drk,drl->dkl", before, after), np.triu_indices(size, 1)
    squares = (after**2 - before**2).sum(axis=2)
    for change in (after.sum(axis=1), squares, crossed[:, i, j] - crossed[:, j, i]):
        assert np.abs(change.mean(axis=0) / change.std(axis=0)).max() < LIMIT / np.sqrt(DRAWS)


@pytest.mark.parametrize("case", ["normal", "implicit"])
def test_every_coordinate_overshoots(case):
    """Given its noise a scan is linear, and its determinant is the product of the correlations."""
    wide, _ = both_conditionals(case)
    start, size, ends = wide.rows.x.copy(), wide.layout.size, []
    for step in np.eye(size + 1, wide.layout.width, -1):
        wide.rows.x[:] = start + step
        wide.move("leapfrog", 0, None, None, CORRELATION)
        ends.append(wide.rows.x[:, :size].copy())
    linear = np.stack(ends[1:], axis=1) - ends[0][:, None]
    np.testing.assert_allclose(np.linalg.det(linear), CORRELATION**size)


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("case", ["normal", "implicit"])
def test_the_partners_in_an_undirected_relation_follow_their_rows(case, alone, monkeypatch):
    """After a scan, the sums over all partners are those of loading the new rows."""
    with implied():
        first, friend, *_ = relations_of(case)
        sweep = Sweep(Schema(specify([friend] if alone else [first, friend], 9)))
    chain = init(sweep.schema, np.random.default_rng(0))
    for _ in range(15):
        state = transition(sweep, chain, tune=True)[0].state
    block, calls, scan = sweep.blocks[0], [], wide_rows._scan_rows
    monkeypatch.setattr(wide_rows, "_scan_rows", lambda *given: calls.append(given) or scan(*given))
    block.update(state)
    ((turned, basis, *_),), rows = calls, block.conditional.rows
    followed = turned.design, turned.partner_offset.copy(), turned.zeros.gram, turned.zeros.cross
    block.load(block.conditional, state)
    turn, sums = basis.vectors, rows.zeros
    loaded = rows.design @ turn, rows.partner_offset, turn.T @ sums.gram @ turn, sums.cross @ turn
    for pair in zip(followed, loaded, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-9)


def test_threads_change_no_draw_and_the_lists_are_those_of_joint_updates(monkeypatch):
    rng = np.random.default_rng(0)
    same = np.arange(2000)[:, None] % 10 == np.arange(200) % 10
    table = pd.DataFrame(rng.random(same.shape) < np.where(same, 0.6, 0.01)).astype(int)
    clicks = [Relation("y", table, "user", "item", "implicit")]
    short = {"draws": 10, "tune": 20, "chains": 1, "check": False, "progressbar": False}
    fits = [fit(clicks, 12, threads=n, random_seed=0, **short) for n in (1, 2)]
    assert (
        fits[0].idata["posterior"]["user_factor"].equals(fits[1].idata["posterior"]["user_factor"])
    )
    monkeypatch.setattr(wide_rows, "LEAST_SIZE", 100)
    for result in (fits[0], fit(clicks, 12, random_seed=0, **short)):
        lists = result.top_n("y", range(200), n=3)
        assert same[lists["user"], lists["item"]].mean() > 0.97


@pytest.mark.parametrize("prior", [priors.Flat(), priors.Horseshoe()])
def test_rows_without_one_proper_prior_are_updated_jointly(prior):
    clicks = sparse("y", families.Implicit(), "a", "b", (8, 6), np.random.default_rng(0))
    blocks = Sweep(Schema(specify([clicks], 2, prior={"a": prior}))).blocks
    assert [isinstance(each.conditional, WideConditional) for each in blocks] == [False, True]
