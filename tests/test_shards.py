"""A chain that is spread over shards is the chain that is not."""

import gc
import itertools
import os
import pickle
import time
from contextlib import contextmanager
from unittest import mock

import cloudpickle
import numpy as np
import pytest
import xarray as xr
import zoo
from test_executors import dask_client

from pymc_cmf import Relation, Slopes, fit, load
from pymc_cmf.inference import cluster, driver
from pymc_cmf.io import stores
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler.moves import thin_rows
from pymc_cmf.sampler.shards.shard import Shard
from pymc_cmf.sampler.shards.sharded import ShardedSweep
from pymc_cmf.sampler.shards.shares import Division, Splitter, share_of

SHORT = {"draws": 6, "tune": 16, "chains": 2, "random_seed": 0, **zoo.QUIET}
rng = np.random.default_rng(0)
RATINGS = Relation("y", zoo.table("normal", (40, 30), rng), "a", "b")
# Only some rows of "a" have a cell here, so both kinds of row share its shards.
LIKED = Relation("z", zoo.table("ordinal", (40, 3), rng, missing=0.6), "a", "c", "ordinal")


def arguments(case):
    if case == "two kinds":
        return [RATINGS, LIKED], {}
    if case == "directed":
        counts = np.where(np.eye(20), np.nan, zoo.table("poisson", (20, 20), rng))
        effort = rng.uniform(1, 2, (20, 20))
        return [Relation("y", counts, "a", "a", "poisson", directed=True, exposure=effort)], {}
    relations, options = zoo.arguments(case)
    return relations[: 1 if case == "slopes" else None], options if case != "slopes" else {}


@contextmanager
def in_this_process(schema, client, shards, threads):
    def sent(message):
        return pickle.loads(cloudpickle.dumps(message))

    divisions = {name: Division(schema, name, shards) for name in schema.blocks}
    pieces = {
        name: Splitter.of(each, divisions).pieces(each.data.cells)
        for name, each in schema.relations.items()
    }
    shares = (share_of(schema, divisions, at, threads) for at in range(shards))

    def pull(requests):
        return [sent(own[at].serve(*each)) for at, each in requests.items()]

    def exchange(commands):
        """One shard after another, in either order: the worst case for a fetch of stale rows."""
        order = np.random.default_rng(next(turns)).permutation(shards)
        found = {at: sent(own[at].run(sent(commands[at]))) for at in order}
        return [found[at] for at in range(shards)]

    own = [Shard(*sent((s, {n: [next(p)] for n, p in pieces.items()})), pull) for s in shares]
    turns = itertools.count()
    yield ShardedSweep(schema, divisions, exchange)


def assert_same_draws(first, second):
    for group in ("posterior", "sample_stats"):
        one, other = (
            xr.Dataset(dict(each.idata[group].data_vars)).drop_vars(
                "sweep_seconds", errors="ignore"
            )
            for each in (first, second)
        )
        xr.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-5)


@pytest.fixture(scope="module")
def client():
    lingering = mock.patch.object(cluster, "_LINGER_SECONDS", 0)
    with dask_client(processes=False, workers=2) as client, lingering:
        yield client


UNSHARDABLE = {"networks": "undirected", "tensors": "tensor"}


@pytest.mark.parametrize(
    "case", ["two kinds", "directed", *(each for each in zoo.CASES if each not in UNSHARDABLE)]
)
@mock.patch.object(thin_rows, "THIN_SHARE", 2)  # the one move that shards leave out
def test_the_draws_do_not_depend_on_the_shards(case):
    relations, options = arguments(case)
    # Warming finds dispersions by finite differences, which magnify rounding. So start after it.
    warm = fit(relations, 2, **options, **SHORT)
    free = warm._record.schema.variables.free
    start = {name: warm.idata.posterior[name].values[0, -1] for name in free}
    whole = fit(relations, 2, **options, **SHORT, initvals=start)
    with mock.patch.multiple(driver, sharded_sweep=in_this_process, check_client=mock.DEFAULT):
        parted = fit(relations, 2, **options, **SHORT, initvals=start, shards=3, threads=2)
    assert_same_draws(whole, parted)


def test_each_shard_holds_its_share_of_the_cells():
    schema = Schema(specify([RATINGS], 2))
    divisions = {name: Division(schema, name, 4) for name in schema.blocks}
    pieces = Splitter.of(schema.relations["y"], divisions).pieces(RATINGS._data.cells)
    for counts in np.transpose([list(map(len, each)) for each in pieces]):
        assert sum(counts) == len(RATINGS.values) and max(counts) < 0.3 * sum(counts)


def test_shards_fetch_only_the_rows_that_their_cells_meet_and_the_client_sends_only_their_own():
    # Two blocks of 20 x 15, and two cells between them.
    values = np.kron([[1, np.nan], [np.nan, 1]], np.ones((20, 15))) * rng.normal(size=(40, 30))
    values[3, 25] = values[23, 5] = 1.0
    start = {"a_factor": rng.normal(size=(40, 2))}
    with (
        mock.patch.multiple(driver, sharded_sweep=in_this_process, check_client=mock.DEFAULT),
        mock.patch.object(Shard, "serve", autospec=True, side_effect=Shard.serve) as serve,
        mock.patch.object(Shard, "set_rows", autospec=True, side_effect=Shard.set_rows) as dealt,
    ):
        fit([Relation("y", values, "a", "b")], 2, **SHORT, initvals=start, shards=2)
    assert {tuple(call.args[2]) for call in serve.call_args_list} == {(3,), (23,), (5,), (25,)}
    assert {len(call.args[3]) for call in dealt.call_args_list} == {20, 15}


def test_a_cluster_fits_saves_and_extends_as_one_process_does(client, tmp_path):
    liked = Relation("z", zoo.table("bernoulli", (40, 3), rng), "a", "c", "bernoulli")
    fit([RATINGS, liked], 2, **SHORT, executor=client, shards=2).save(tmp_path / "fit.nc")
    longer = load(tmp_path / "fit.nc").extend(3, executor=client, shards=2, progressbar=False)
    assert_same_draws(longer, fit([RATINGS, liked], 2, **SHORT | {"draws": 9}))


def test_the_workers_drop_their_cells_when_the_fit_ends(client):
    gc.disable()
    try:
        fit([RATINGS], 2, **SHORT, executor=client, shards=2)
        for _ in range(300):  # the scheduler hears of it a little later
            if not (held := any(client.has_what().values())):
                break
            time.sleep(0.1)
        assert not held
    finally:
        gc.enable()


def test_an_adaptive_cluster_keeps_the_shards_until_the_fit_ends(client):
    def closable():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.workers_to_close(n=2))

    def wait_until(count):
        for _ in range(300):
            if len(closable()) == count:
                return
            time.sleep(0.1)
        pytest.fail(f"{len(closable())} workers could be closed, and not {count}")

    with cluster.sharded_sweep(Schema(specify([RATINGS], 2)), client, 2, 1):
        wait_until(0)
    wait_until(2)


@pytest.mark.slow
def test_a_long_run_has_the_same_posterior(client):
    long = SHORT | {"draws": 600, "tune": 100, "chains": 1}
    # On pure noise, as in RATINGS, the width itself varies by 4% from one such run to the next.
    rng = np.random.default_rng(1)
    rated = Relation("y", rng.normal(rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30))), "a", "b")
    fits = (
        fit([rated, LIKED], 2, **long, executor=client, shards=2),
        fit([rated, LIKED], 2, **long | {"random_seed": 1}),
    )
    one, other = (each.predict("y", zoo.pairs((40, 30))) for each in fits)
    width = (one["mean_upper"] - one["mean_lower"]).mean()
    assert (one["mean"] - other["mean"]).std() < 0.05 * width
    assert (other["mean_upper"] - other["mean_lower"]).mean() == pytest.approx(width, rel=0.05)


@pytest.mark.slow
def test_a_killed_worker_gives_an_error_and_the_checkpoint_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "_SEGMENT_SECONDS", 0.02)
    monkeypatch.setattr(driver, "_SEGMENT_PER_SAVE", 0)
    run, save = SHORT | {"draws": 40, "chains": 1}, stores.Checkpoint.save
    with dask_client(processes=True, workers=2) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def save_and_kill(store, number, chain):
            save(store, number, chain)
            if chain.sweeps > 25:
                monkeypatch.setattr(stores.Checkpoint, "save", save)
                os.kill(victim, 9)

        monkeypatch.setattr(stores.Checkpoint, "save", save_and_kill)
        with pytest.raises(RuntimeError, match="A worker died"):
            fit([RATINGS], 2, **run, executor=client, shards=2, checkpoint=tmp_path)
        client.wait_for_workers(2, timeout=120)
        with mock.patch.object(
            ShardedSweep, "run", autospec=True, side_effect=ShardedSweep.run
        ) as ran:
            resumed = fit([RATINGS], 2, **run, executor=client, shards=2, checkpoint=tmp_path)
    assert ran.call_count <= 56 - 26
    assert_same_draws(resumed, fit([RATINGS], 2, **run))


def test_what_cannot_be_sharded_is_refused_by_name(client):
    cells = RATINGS.cells.assign(y=RATINGS.values, x=rng.normal(size=len(RATINGS.values)))
    refused = {words: zoo.arguments(case)[0] for case, words in UNSHARDABLE.items()}
    refused["implicit"] = [Relation("y", np.tri(5), "a", "b", "implicit")]
    refused["slopes"] = [Relation.from_long("y", cells, "a", "b", slopes=Slopes("x"))]
    for words, relations in refused.items():
        with pytest.raises(ValueError, match=f"{words}.*cannot be sharded"):
            fit(relations, 2, executor=client, shards=2, **SHORT)
    for options, words in [
        ({"executor": None}, "needs a Dask client"),
        ({"shards": 3}, "the cluster has 2"),
        ({"proposal": "newton"}, "'newton' cannot be sharded"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit([RATINGS], 2, **SHORT, **{"executor": client, "shards": 2} | options)
