"""Executors give the local result, and a lost worker never means a hang."""

import multiprocessing
import os
import pickle
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from pymc_cmf import Relation, evaluate, families, fit
from pymc_cmf.inference import driver, executors
from pymc_cmf.io import stores

QUICK = {"draws": 6, "tune": 6, "check": False, "progressbar": False, "random_seed": 1}
VALUES = np.random.default_rng(0).normal(size=(12, 8))
RATINGS = Relation("rating", VALUES, "user", "movie")
FOLDS = evaluate.kfold(RATINGS, 2, by="user", reveal=0.5, random_seed=0)
LOST = "A worker died or its task was cancelled"


@contextmanager
def dask_client(processes, workers=1):
    distributed = pytest.importorskip("distributed")
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def process_pool():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with process_pool() as pool:
        yield pool


@pytest.fixture(scope="module")
def cluster():
    with dask_client(processes=False) as client:
        yield client


@pytest.fixture(scope="module")
def mortal_cluster():
    """Its tasks are plain functions, so that no replacement worker has to import PyMC."""
    with dask_client(processes=True) as client:
        yield executors.as_executor(client)


class Fatal:
    """Ends the worker process that unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.parametrize("kind", ["threads", "processes", "cluster"])
def test_the_result_is_the_local_one(kind, request):
    executor = request.getfixturevalue(kind)
    here, there = (fit([RATINGS], 2, chains=2, executor=each, **QUICK) for each in (None, executor))
    assert here.idata["posterior"].equals(there.idata["posterior"])
    tables = [
        evaluate.compare_ranks([RATINGS], [1, 2], FOLDS, chains=1, executor=each, **QUICK)
        for each in (None, executor)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_a_family_of_lambdas_reaches_a_worker(processes):
    family = families.Custom(
        "unit", logp=lambda value, eta: -0.5 * (value - eta) ** 2, mean=lambda eta: eta
    )
    relations = [Relation("rating", VALUES, "user", "movie", family)]
    tables = [
        evaluate.cross_validate(relations, 2, FOLDS[0], chains=1, executor=each, **QUICK)
        for each in (None, processes)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert np.isfinite(tables[0].loc["rmse"]).all() and tables[0].loc["coverage"].isna().all()


def test_a_task_s_own_error_is_passed_on(cluster):
    with pytest.raises(ValueError, match="draws must be a whole number"):
        evaluate.cross_validate([RATINGS], 2, FOLDS, executor=cluster, **QUICK | {"draws": 0})


def test_a_dead_process_gives_the_clear_error(processes):
    with pytest.raises(RuntimeError, match=LOST):
        list(executors.run_each(processes, str, [Fatal()]))
    with pytest.raises(RuntimeError, match=LOST):
        fit([RATINGS], 2, executor=processes, **QUICK)


def test_dask_retries_a_task_whose_worker_died(mortal_cluster, tmp_path):
    def die_once(marker):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return pickle.dumps("retried")

    assert executors.result_of(mortal_cluster.submit(die_once, tmp_path / "died")) == "retried"


def test_dask_gives_up_on_a_task_that_kills_every_worker(mortal_cluster):
    with pytest.raises(RuntimeError, match=f"{LOST}.*KilledWorker"):
        executors.result_of(mortal_cluster.submit(os._exit, 1))


def test_a_cluster_without_workers_does_not_hang(monkeypatch):
    monkeypatch.setattr(executors, "NO_WORKER_SECONDS", 0.3)
    with dask_client(processes=False) as client:
        client.cluster.scale(0)
        client.cluster.sync(client.cluster._correct_state)
        with pytest.raises(RuntimeError, match="has had no worker"):
            fit([RATINGS], 2, executor=client, **QUICK)
        with pytest.raises(RuntimeError, match="has had no worker"):
            evaluate.cross_validate([RATINGS], 2, FOLDS, executor=client, **QUICK)


def pause(client, worker):
    """As Dask does when the worker's memory is nearly full."""
    worker.memory_manager.memory_limit = 10**6
    while executors.worker_states(client)[worker.address] != "paused":
        time.sleep(0.02)


def test_a_paused_worker_does_not_hang(monkeypatch):
    monkeypatch.setattr(executors, "NO_WORKER_SECONDS", 0.3)
    monkeypatch.setattr(executors, "_PAUSED_SECONDS", 0)
    with dask_client(processes=False) as client:
        pause(client, client.cluster.workers[0])
        with pytest.raises(RuntimeError, match=LOST), pytest.warns(UserWarning, match="paused"):
            fit([RATINGS], 2, executor=client, **QUICK)
        with pytest.raises(ValueError, match="Dask has paused 1 of"):
            fit([RATINGS], 2, executor=client, shards=1, **QUICK)


def test_a_checkpoint_is_saved_by_the_clock(threads, tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr(driver, "_SEGMENT_SECONDS", 0)
    monkeypatch.setattr(stores.Checkpoint, "save", lambda _, __, chain: saved.append(chain.sweeps))
    fit([RATINGS], 2, chains=1, executor=threads, checkpoint=tmp_path, **QUICK)
    assert saved == list(range(1, 13))


def test_something_else_is_not_an_executor():
    for wrong in (4, ThreadPoolExecutor):
        with pytest.raises(ValueError, match="executor must be"):
            fit([RATINGS], 2, executor=wrong, **QUICK)


def test_a_chain_that_is_cancelled_before_it_starts_raises():
    class Cancelling(Executor):
        def submit(self, *_):
            future = Future()
            future.cancel()
            return future

    with pytest.raises(RuntimeError, match="cancelled"):
        fit([Relation("y", np.eye(4), "a", "b")], 1, executor=Cancelling(), progressbar=False)
