"""A run with no length given lengthens itself, and a seed still decides the result."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from storage_cases import assert_same_draws, plain

from pymc_cmf import ConvergenceWarning, Relation, fit, fitting, load
from pymc_cmf.inference.chain import Plan
from pymc_cmf.io.stores import Checkpoint
from pymc_cmf.sampler.sweep import Sweep


@pytest.fixture
def hard(monkeypatch):
    """Ten draws never pass. The rounds end after 25, 55, 145 and 415 sweeps."""
    monkeypatch.setattr(fitting, "_FIRST_ROUND", Plan(10, 15, 1, "leapfrog"))
    return lambda **options: plain(draws=None, tune=None, **{"max_sweeps": 400} | options)


def test_each_round_triples_the_stride_up_to_the_cap(hard):
    first, second, third = (hard(max_sweeps=cap).idata["posterior"] for cap in (54, 55, 414))
    lengths = [(each.attrs["sweeps"], each.attrs["thin"]) for each in (first, second, third)]
    assert lengths == [(25, 1), (55, 3), (145, 9)]
    assert third.sizes == first.sizes
    for shorter, longer in ((first, second), (second, third)):
        np.testing.assert_array_equal(
            longer["user_factor"][:, :2], shorter["user_factor"][:, [6, 9]]
        )


def test_chains_that_agree_lose_no_sweeps_to_tuning_again(hard, monkeypatch):
    monkeypatch.setattr("pymc_cmf.inference.extending.chains_agree", lambda diagnosis: True)
    first, second = (hard(max_sweeps=cap).idata["posterior"] for cap in (45, 46))
    assert (first.attrs["sweeps"], second.attrs["sweeps"]) == (25, 25 + 7 * 3)
    np.testing.assert_array_equal(second["user_factor"][:, :3], first["user_factor"][:, [3, 6, 9]])


def test_workers_and_checkpoints_change_nothing(hard, tmp_path, monkeypatch):
    expected = hard()
    assert_same_draws(hard(cores=2), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_same_draws(hard(executor=pool), expected)
    assert_same_draws(hard(checkpoint=tmp_path), expected)
    monkeypatch.setattr(Sweep, "run", lambda *_: pytest.fail("It sampled."))
    assert_same_draws(hard(checkpoint=tmp_path, random_seed=None), expected)


def test_ctrl_c_in_a_later_round_keeps_draws_and_can_be_continued(hard, tmp_path, monkeypatch):
    keep, expected = Checkpoint.keep, hard(max_sweeps=55)

    def interrupt(store, chain, draw, record):
        keep(store, chain, draw, record)
        if store._plan.thin == 3 and draw == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Interrupted"):
        patch.setattr(Checkpoint, "keep", interrupt)
        hard(checkpoint=tmp_path / "run").save(tmp_path / "fit.nc")
    result = load(tmp_path / "fit.nc")
    draws = result.idata["posterior"].sizes["draw"]
    assert 2 <= draws <= 5
    assert_same_draws(result.extend(10 - draws, progressbar=False), expected)
    assert_same_draws(hard(checkpoint=tmp_path / "run"), hard())


def test_a_fit_that_needs_longer_gets_it_and_says_so(monkeypatch):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 20)) + rng.normal(0, 0.5, (30, 20))
    options = {"random_seed": 0, "progressbar": False, "cores": 1, "proposal": "random_walk"}
    monkeypatch.setattr(fitting, "_FIRST_ROUND", Plan(150, 0, 1, "random_walk"))
    with pytest.warns(ConvergenceWarning, match="max_sweeps=.* 150 sweeps a chain, of at most 200"):
        fit([Relation("y", table, "a", "b")], 2, max_sweeps=200, **options)
    with warnings.catch_warnings(action="error"):
        result = fit([Relation("y", table, "a", "b")], 2, **options)
    thin = result.idata["posterior"].attrs["thin"]
    assert thin > 1
    assert f"thin={thin}" in result.diagnose().message


def test_a_given_length_is_obeyed():
    assert plain(tune=None).idata["posterior"].attrs["sweeps"] == 506
    with pytest.raises(ValueError, match="max_sweeps is for"):
        plain(max_sweeps=5000)
    with pytest.raises(ValueError, match=r"max_sweeps must .* at least 700"):
        plain(draws=None, tune=None, max_sweeps=100)
