"""BLAS has one thread wherever a sweep runs, and the user's number again afterwards."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from pymc_cmf import Relation, fit
from pymc_cmf.kernels import threads
from pymc_cmf.sampler.sweep import Sweep

RATINGS = Relation("rating", np.random.default_rng(0).normal(size=(12, 8)), "user", "movie")
QUICK = {"draws": 10, "tune": 10, "check": False, "progressbar": False, "random_seed": 1}


@pytest.fixture(params=["installed", "of the process", "of each thread"])
def counts(request, monkeypatch):
    """Gives BLAS three threads, and returns a function that reads the calling thread's counts."""
    if request.param == "installed":
        blas = ThreadpoolController().select(user_api="blas")
        assert blas.lib_controllers, "threadpoolctl finds no BLAS"
        with blas.limit(limits=3):
            yield lambda: {each.num_threads for each in blas.lib_controllers}
        return
    state = threading.local() if request.param == "of each thread" else SimpleNamespace()
    library = SimpleNamespace(
        get_num_threads=lambda: getattr(state, "count", 3),
        set_num_threads=lambda count: setattr(state, "count", count),
    )
    libraries = [threads._Blas(library)]
    monkeypatch.setattr(threads, "_libraries", lambda: libraries)
    yield lambda: {library.get_num_threads()}


@pytest.mark.parametrize("on_executor", [False, True])
def test_a_fit_limits_its_sweeps_and_nothing_else(counts, on_executor, monkeypatch):
    seen, run = set(), Sweep.run

    def watched(*arguments):
        seen.update(counts())
        return run(*arguments)

    monkeypatch.setattr(Sweep, "run", watched)
    with ThreadPoolExecutor(2) as pool:
        fit([RATINGS], 2, chains=2, cores=2, executor=pool if on_executor else None, **QUICK)
        assert seen == {1}
        assert counts() == pool.submit(counts).result() == {3}


def test_the_first_thread_to_enter_may_leave_first(counts):
    first, second = threads.serial_blas(), threads.serial_blas()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as two:
        one.submit(first.__enter__).result()
        two.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert two.submit(counts).result() == {1}
        two.submit(second.__exit__, None, None, None).result()
        assert one.submit(counts).result() == two.submit(counts).result() == counts() == {3}


def test_every_member_of_a_team_is_limited(counts):
    both = threading.Barrier(2, timeout=60)

    def task(member, piece):
        both.wait()
        return counts()

    with threads.serial_blas():
        assert threads.Team(2).map(task, [0, 1]) == [{1}, {1}]
        assert counts() == {1}
    assert counts() == {3}
