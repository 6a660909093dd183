"""Checkpoints, extension, thinning, workers and memory: none of them changes the draws."""

import json
import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from storage_cases import QUIET, assert_same_draws, laplace, plain, plain_table, user_features

from pymc_cmf import Relation, Similarity, Slopes, fit, load, priors
from pymc_cmf.compat import groups_of
from pymc_cmf.inference import driver
from pymc_cmf.kernels.threads import Team
from pymc_cmf.sampler.sweep import Sweep


@pytest.fixture(scope="module")
def longer():
    return plain(draws=18)


@pytest.fixture
def folder(tmp_path):
    plain(checkpoint=tmp_path / "run")
    return tmp_path / "run"


@pytest.fixture
def no_sweeps(monkeypatch):
    return lambda: monkeypatch.setattr(Sweep, "run", lambda *_: pytest.fail("It sampled."))


def stop_when(monkeypatch, draws):
    """Have Ctrl-C find each chain at this many draws."""

    def loop(self, pool, show):
        for number, chain in enumerate(self._chains):
            plan = driver.replace(self._plan, draws=draws[number])
            keep = driver.partial(self._store.keep, number)
            driver.advance(self._idle[0], chain, plan, keep, lambda: False)
            self._store.save(number, chain)
        raise KeyboardInterrupt

    monkeypatch.setattr(driver._Driver, "_loop", loop)


def interrupted(draws, work):
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="Interrupted"):
        stop_when(patch, draws)
        return work()


def test_a_finished_checkpoint_is_read_and_not_sampled(folder, longer, no_sweeps):
    no_sweeps()
    assert_same_draws(plain(checkpoint=folder), longer, slice(6))
    assert_same_draws(plain(checkpoint=folder, random_seed=None), longer, slice(6))


def test_shuffled_rows_resume(tmp_path, longer):
    interrupted([2, 4], lambda: plain(checkpoint=tmp_path))
    table, features = plain_table().sample(frac=1, random_state=0), user_features().iloc[::-1]
    resumed = plain(table, features={"user": features}, checkpoint=tmp_path)
    assert_same_draws(resumed, longer, slice(6))


def test_shuffled_covariates_and_similarities_resume(tmp_path):
    rng = np.random.default_rng(0)
    table, sites = rng.normal(size=(37, 4)), pd.DataFrame(rng.normal(size=(37, 2)))
    kernel = pd.DataFrame(np.exp(-np.abs(np.subtract.outer(*[sites[0].to_numpy()] * 2))))

    def run(sites, kernel):
        relation = Relation("y", table, "a", "b", slopes=Slopes(sites, of="a"))
        options = {"draws": 2, "tune": 2, "chains": 1, "checkpoint": tmp_path, **QUIET}
        return fit([relation], 1, features={"a": Similarity(kernel)}, **options)

    first = run(sites, kernel)
    for order in (rng.permutation(37) for _ in range(5)):
        assert_same_draws(run(sites.iloc[order], kernel.iloc[order, order[::-1]]), first)
    with pytest.raises(ValueError, match="the covariates of 'y'"):
        run(sites**2, kernel)


def test_a_checkpoint_of_another_run_is_refused_untouched(folder):
    table, features = plain_table(), user_features()
    changes = {
        "the cells of 'rating'": {"table": table.assign(rating=table.rating + 1e-9)},
        "the labels of 'item'": {"table": table.assign(item=table.item + 1)},
        "the family of 'count'": {"family": "normal"},
        "the options of 'count'": {"weight": 0.5},
        "the prior of 'item'": {"prior": {"item": priors.NormalInverseWishart(kappa=7.0)}},
        "the features of 'user'": {"features": {"user": features.assign(age=features.age**2)}},
        r"random_seed \(it has 3\)": {"random_seed": 4},
        r"draws \(it has 6\)": {"draws": 7},
        r"tune \(it has 15\)": {"tune": 16},
        r"thin \(it has 1\)": {"thin": 3},
        r"chains \(it has 2\)": {"chains": 1},
        r"proposal \(it has 'leapfrog'\)": {"proposal": "newton"},
        "rank.*": {"rank": 3},
    }
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for named, change in changes.items():
        with pytest.raises(ValueError, match=rf"other data or settings: {named}\. Repeat"):
            plain(checkpoint=folder, **change)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_checkpoint_knows_a_custom_familys_density(tmp_path):
    first = plain(family=laplace(), checkpoint=tmp_path)
    assert_same_draws(plain(family=laplace(), checkpoint=tmp_path), first)
    with pytest.raises(ValueError, match="the family of 'count'"):
        plain(family=laplace(stretch=2.0), checkpoint=tmp_path)


def test_a_checkpoint_of_another_release(folder):
    content = json.loads((folder / "run.json").read_text())
    content["run"]["the version of pymc_cmf"] = "0.0.1"
    (folder / "run.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"version of pymc_cmf \(it has '0.0.1'\)"):
        plain(checkpoint=folder)


def flip(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "half of run.json": lambda run: os.truncate(run / "run.json", 50),
    "other run.json": lambda run: (run / "run.json").write_text('{"run": 3}'),
    "half a state": lambda run: os.truncate(run / "chain-1.npz", 900),
    "empty state": lambda run: os.truncate(run / "chain-0.npz", 0),
    "a bit of a state": lambda run: flip(run / "chain-0.npz", 200),
    "another chain's state": lambda run: (run / "chain-0.npz").replace(run / "chain-1.npz"),
    "half the draws": lambda run: os.truncate(run / "draws-0.npy", 200),
    "empty draws": lambda run: os.truncate(run / "draws-0.npy", 0),
    "no draws": lambda run: (run / "draws-1.npy").unlink(),
    "a bit of a draw": lambda run: flip(run / "draws-0.npy", -3),
    "other draws": lambda run: np.save(run / "draws-0.npy", np.zeros(3)),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_checkpoint(folder, damage):
    damage(folder)
    with pytest.raises(ValueError, match=r"is damaged \(.*\)\. Delete it"):
        plain(checkpoint=folder)


def test_other_files_are_never_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(ValueError, match="not a checkpoint folder"):
            plain(checkpoint=path)
    assert os.listdir(tmp_path) == ["notes.txt"]


@pytest.mark.parametrize(
    "options", [{}, {"thin": 3}, {"tune": 0}, {"proposal": "newton"}, {"proposal": "random_walk"}]
)
def test_extending_equals_a_longer_run(options, tmp_path):
    result, expected = plain(checkpoint=tmp_path, **options), plain(draws=11, **options)
    for _ in range(2):  # the first time must leave the old fit as it was
        extended = result.extend(2, progressbar=False).extend(3, progressbar=False)
        assert_same_draws(extended, expected)


@pytest.mark.parametrize("on_disk", [False, True])
def test_extending_chains_that_stopped_at_different_draws(longer, tmp_path, on_disk):
    folder = tmp_path / "run" if on_disk else None
    result = interrupted([9, 2], lambda: plain(draws=12, checkpoint=folder))
    assert_same_draws(result, longer, slice(2))
    factor = result.idata["posterior"]["user_factor"].values
    assert np.shares_memory(factor, result._record.posterior.draws["user_factor"])
    result = result.extend(3, progressbar=False)  # fewer than the first chain is ahead by
    assert_same_draws(result, longer, slice(5))
    interrupted([10, 14], lambda: result.extend(12, progressbar=False)).save(tmp_path / "fit.nc")
    assert_same_draws(load(tmp_path / "fit.nc").extend(8, progressbar=False), longer)


def test_extending_a_changed_idata_is_refused():
    result = plain()
    result.idata = result.idata.isel(draw=slice(1))
    with pytest.raises(ValueError, match="as it was sampled"):
        result.extend(2, progressbar=False)


def test_thinning_keeps_every_third_sweep(longer):
    thinned = groups_of(plain(thin=3).idata)["posterior"]
    every_third = groups_of(longer.idata)["posterior"].isel(draw=slice(2, None, 3))
    assert thinned.equals(every_third.assign_coords(draw=np.arange(6)))


def test_an_executor_with_a_checkpoint(longer, tmp_path):
    with ThreadPoolExecutor(1) as executor:
        result = plain(checkpoint=tmp_path, executor=executor)
        assert_same_draws(plain(checkpoint=tmp_path), result)
        assert_same_draws(result.extend(12, executor=executor, progressbar=False), longer)


def test_cores_and_threads_do_not_change_the_draws(monkeypatch):
    rng, shared, original = np.random.default_rng(0), [], Team.map
    ratings = np.where(rng.random((400, 400)) < 0.5, rng.normal(size=(400, 400)), np.nan)
    relations = [
        Relation("rating", ratings, "user", "item"),
        Relation("liked", rng.random((400, 250)) < 0.3, "user", "tag", "bernoulli"),
    ]

    def watched(team, task, pieces):
        shared.append(team.size > 1 and len(pieces) > 1)
        return original(team, task, pieces)

    monkeypatch.setattr(Team, "map", watched)
    monkeypatch.setattr(driver, "usable_cores", lambda: 4)
    monkeypatch.setattr(driver, "_SEGMENT_SECONDS", 0.02)  # chains then swap their buffers
    options = {"draws": 20, "tune": 15, "chains": 2, "random_seed": 0, **QUIET}
    expected = fit(relations, 3, cores=1, threads=1, **options)
    for cores, threads in ((2, 1), (1, 2), (2, 2)):
        shared.clear()
        assert_same_draws(fit(relations, 3, cores=cores, threads=threads, **options), expected)
        assert any(shared) == (threads > 1)


def test_an_oversized_trace_is_refused_before_any_sweep(longer, tmp_path, no_sweeps):
    no_sweeps()
    with pytest.raises(ValueError, match=r"GB.*memory.*thin=.*checkpoint="):
        plain(draws=10**13)
    with pytest.raises(ValueError, match=r"GB.*the disk.*thin="):
        plain(draws=10**13, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match=r"fewer draws.*checkpoint="):
        longer.extend(10**13)


def test_a_refused_trace_does_not_claim_the_folder(longer, tmp_path):
    with pytest.raises(ValueError, match="the disk"):
        plain(draws=10**13, checkpoint=tmp_path)
    assert_same_draws(plain(checkpoint=tmp_path), longer, slice(6))


def test_neither_tuning_draws_nor_checkpointed_ones_are_held(tmp_path):
    relation = Relation("y", np.random.default_rng(0).normal(size=(1000, 2)), "row", "col")

    def peak(**options):
        tracemalloc.start()
        try:
            fit([relation], 8, chains=1, random_seed=0, **options, **QUIET)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    fit([relation], 8, chains=1, tune=20, draws=1, **QUIET)  # compiles
    least, hundred_draws = peak(tune=20, draws=1), 100 * 1000 * 8 * 8
    assert peak(tune=20, draws=101) > least + hundred_draws / 2
    assert peak(tune=120, draws=1) < least + hundred_draws / 4
    assert peak(tune=20, draws=101, checkpoint=tmp_path) < least + hundred_draws / 4


def test_a_tilde_means_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    relation = Relation("y", np.eye(4), "a", "b")
    brief = {"draws": 2, "tune": 2, "progressbar": False, "check": False}
    fit([relation], 1, checkpoint="~/run", **brief).save("~/fit.nc")
    assert {each.name for each in tmp_path.iterdir()} == {"run", "fit.nc"}
    assert list(load("~/fit.nc").relations) == ["y"]


def test_an_extension_resumes_from_its_checkpoint(tmp_path, longer, no_sweeps):
    first = interrupted([2, 5], plain)
    interrupted([9, 3], lambda: first.extend(16, checkpoint=tmp_path, progressbar=False))
    assert_same_draws(first.extend(16, checkpoint=tmp_path, progressbar=False), longer)
    other = interrupted([2, 4], plain)
    no_sweeps()
    assert_same_draws(first.extend(16, checkpoint=tmp_path, progressbar=False), longer)
    with pytest.raises(ValueError, match="the fit that is extended"):
        other.extend(16, checkpoint=tmp_path)


def test_an_extension_resumes_from_a_fit_that_was_saved(tmp_path):
    for draws in range(1, 9):  # the last sweep makes other moves in each
        result, folder = plain(draws=draws), tmp_path / str(draws)
        result.save(tmp_path / "fit.nc")
        both = (result, load(tmp_path / "fit.nc"))
        assert_same_draws(*(each.extend(2, checkpoint=folder, progressbar=False) for each in both))


def test_initvals_are_where_the_chains_start(longer, monkeypatch):
    last = longer.idata["posterior"]["user_factor"].isel(draw=-1)
    starts, run = [], Sweep.run
    monkeypatch.setattr(
        Sweep, "run", lambda self, state: starts.append(dict(state.values)) or run(self, state)
    )
    given = [{"user_factor": last[0, ::-1].T, "rating_sigma": 0.25}, None]
    plain(initvals=given, tune=0, draws=1, cores=1)
    np.testing.assert_array_equal(starts[0]["user_factor"], last[0])
    assert starts[0]["rating_sigma"] == 0.25 != starts[1]["rating_sigma"]
    starts.clear()
    plain(initvals={"user_factor": last[1].to_pandas()}, method="map", max_iterations=1)
    np.testing.assert_array_equal(starts[0]["user_factor"], last[1])


@pytest.mark.parametrize(
    ("initvals", "message"),
    [
        ({"user_factors": 0}, "Did you mean 'user_factor'"),
        ({"user_factor": np.ones((3, 7))}, "numbers of shape"),
        ({"user_factor": np.nan}, "finite"),
        ({"rating_sigma": 0}, "positive"),
        ({"user_cov": -np.eye(2)}, "positive definite"),
        ({"rating_row_intercept": pd.Series({"nobody": 1.0})}, "no row for"),
        ([{}], "each of the 2 chains"),
        (3, "must be a dict"),
    ],
)
def test_bad_initvals(initvals, message):
    with pytest.raises(ValueError, match=message):
        plain(initvals=initvals)


@pytest.mark.parametrize(("size", "cores", "used"), [(20, None, 1), (20, 2, 2), (600, None, 2)])
def test_small_chains_take_turns_unless_cores_are_asked_for(size, cores, used, monkeypatch):
    monkeypatch.setattr(driver, "usable_cores", lambda: 4)
    table = np.random.default_rng(0).normal(size=(size, size))
    with mock.patch.object(driver, "ThreadPoolExecutor", wraps=driver.ThreadPoolExecutor) as pool:
        fit([Relation("y", table, "a", "b")], 3, draws=1, tune=0, cores=cores, **QUIET)
    pool.assert_called_once_with(used)
