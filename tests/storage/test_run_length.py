"""A run with no length given lengthens itself, and a seed still decides the result."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from storage_cases import QUIET, assert_same_draws, plain

from pymc_cmf import ConvergenceWarning, Relation, fit, fitting, load
from pymc_cmf.inference import driver, extending
from pymc_cmf.inference.diagnosis import Modes, verdict_only
from pymc_cmf.io.stores import Checkpoint
from pymc_cmf.posterior.runs import Plan
from pymc_cmf.sampler.sweep import Sweep


@pytest.fixture
def hard(monkeypatch):
    """Ten draws never pass, so each round is the longest that there can be."""
    monkeypatch.setattr(fitting, "_FIRST_ROUND", Plan(10, 15, 1, "leapfrog"))
    return lambda **options: plain(draws=None, tune=None, **{"max_sweeps": 140} | options)


def test_later_rounds_thin_the_earlier_draws_up_to_the_cap(hard):
    first, second, last = (hard(max_sweeps=cap).idata["posterior"] for cap in (25, 55, 400))
    sweeps = [each.attrs["sweeps"] for each in (first, second, last)]
    assert sweeps[0] == 25 < sweeps[1] <= 55 and 300 < sweeps[2] <= 400
    assert last.sizes == first.sizes
    old, new = (each["user_factor"].values[0, :, 0, 0] for each in (first, second))
    assert len(set(new)) == 10 and old[-1] in new and old[0] not in new


def test_a_run_that_only_just_fails_goes_on_only_a_little(monkeypatch):
    verdicts = iter([replace(verdict_only(False, ""), _shortfall=1.1, _drifting=False)])
    monkeypatch.setattr(extending, "diagnose", lambda _: next(verdicts, verdict_only(True, "")))
    posterior = plain(draws=None, tune=None).idata["posterior"]
    assert 850 < posterior.attrs["sweeps"] <= 900
    assert len(np.unique(posterior["rating_sigma"][0])) == 500


@pytest.mark.parametrize(("loglik", "rounds"), [([0.0, -50.0], 5), ([0.0, -0.5], 2)])
def test_chains_that_stay_apart_do_not_use_up_the_cap(hard, monkeypatch, loglik, rounds):
    """A poorer chain starts again three times first."""
    apart, seen = replace(verdict_only(False, ""), _apart=Modes(np.array(loglik), 1.0)), []
    monkeypatch.setattr(extending, "diagnose", lambda record: seen.append(record.run.plan) or apart)
    hard(max_sweeps=25_000)
    assert len(seen) == rounds
    assert [plan.carried for plan in seen[:-1]] == [0] * (rounds - 1)


@pytest.fixture
def tensor(monkeypatch):
    monkeypatch.setattr(fitting, "_FIRST_ROUND", Plan(20, 45, 1, "leapfrog"))
    rng = np.random.default_rng(0)
    values = np.einsum("ak,bk,ck->abc", *(rng.normal(size=(n, 2)) for n in (9, 8, 7)))
    relation = Relation.from_tensor("y", values + rng.normal(0, 0.1, values.shape), tuple("abc"))
    return partial(fit, [relation], 2, random_seed=0, max_sweeps=65, **QUIET)


@pytest.mark.parametrize("best", [0, 4])
def test_a_chain_of_a_tensor_goes_on_from_the_start_that_fits_best(tensor, monkeypatch, best):
    drive, ends = driver._Driver.drive, []

    def rigged(self, label):
        if len(self._chains) == 1:
            assert self._chains[0] is ends[best] and ends[best].sweeps == 40
            return drive(self, label)
        drive(self, label)
        ends.extend(self._chains)
        self._store.arrays()["y_loglik"][best] += 1e6

    monkeypatch.setattr(driver._Driver, "drive", rigged)
    tensor(chains=1)
    assert len({chain.values["a_factor"].tobytes() for chain in ends}) == 6


def test_a_checkpoint_of_a_tensor_does_not_try_its_starts_again(tensor, tmp_path, monkeypatch):
    expected = tensor()
    with ThreadPoolExecutor(2) as pool:
        assert_same_draws(tensor(checkpoint=tmp_path, executor=pool), expected)
    monkeypatch.setattr(Sweep, "run", lambda *_: pytest.fail("It sampled."))
    assert_same_draws(tensor(checkpoint=tmp_path), expected)


def test_workers_and_checkpoints_change_nothing(hard, tmp_path, monkeypatch):
    expected = hard()
    assert_same_draws(hard(cores=2), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_same_draws(hard(executor=pool), expected)
    assert_same_draws(hard(checkpoint=tmp_path), expected)
    monkeypatch.setattr(Sweep, "run", lambda *_: pytest.fail("It sampled."))
    assert_same_draws(hard(checkpoint=tmp_path, random_seed=None), expected)


def test_ctrl_c_in_a_later_round_keeps_draws_and_can_be_continued(hard, tmp_path, monkeypatch):
    keep, expected = Checkpoint.keep, hard(max_sweeps=40)  # two rounds

    carried = []

    def interrupt(store, chain, draw, record):
        keep(store, chain, draw, record)
        if 0 < store._plan.carried == draw:  # the first new draw of the second round
            carried.append(draw)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Interrupted"):
        patch.setattr(Checkpoint, "keep", interrupt)
        hard(checkpoint=tmp_path / "run").save(tmp_path / "fit.nc")
    result = load(tmp_path / "fit.nc")
    draws = result.idata["posterior"].sizes["draw"]
    assert carried[0] <= draws <= carried[0] + 1 < 10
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


def test_a_large_model_starts_with_a_shorter_round(monkeypatch):
    monkeypatch.setattr(driver, "_SMALL_SWEEP", 0)
    monkeypatch.setattr(extending, "diagnose", lambda _: verdict_only(True, ""))
    posterior = plain(draws=None, tune=None).idata["posterior"]
    assert (posterior.attrs["sweeps"], posterior.sizes["draw"]) == (350, 250)
