"""Real signals, sent to a forked child that is sampling."""

import itertools
import json
import mmap
import multiprocessing
import os
import signal
import time
import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from storage_cases import assert_same_draws, plain

from pymc_cmf import load
from pymc_cmf.inference import driver
from pymc_cmf.sampler.sweep import Sweep

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and POSIX signals"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]
TUNE, DRAWS = 40, 60
run = partial(plain, tune=TUNE, draws=DRAWS)


@pytest.fixture(scope="module")
def undisturbed():
    return run()


@contextmanager
def child_after(sweeps, work):
    """A child doing ``work``, once it has begun that many sweeps. It crawls from then on."""
    begun = np.frombuffer(mmap.mmap(-1, 8), np.int64)

    def main():
        sweep, count = Sweep.run, itertools.count(1)

        def counted(self, state):
            begun[0] = next(count)
            if begun[0] > sweeps + 4:
                time.sleep(0.5)
            return sweep(self, state)

        Sweep.run = counted
        os.fsync = lambda _: None  # slow, and it matters only to a power cut
        # So short that much of the time goes into saving, where a kill is most dangerous.
        driver._SEGMENT_SECONDS, driver._SEGMENT_PER_SAVE = 0.002, 0
        signal.signal(signal.SIGINT, signal.default_int_handler)
        work()

    child = multiprocessing.get_context("fork").Process(target=main)
    child.start()
    try:
        while begun[0] < sweeps:
            assert child.is_alive()
            time.sleep(0.0005)
        yield child
    finally:
        child.kill()
        child.join()


def saved_sweeps(folder):
    counts = []
    for path in folder.glob("chain-*.npz"):
        with np.load(path) as arrays:
            counts.append(json.loads(arrays["state"].tobytes())[0]["chain"]["sweeps"])
    return sum(counts)


def test_a_run_killed_again_and_again_gives_the_same_draws(undisturbed, tmp_path):
    rng, progress = np.random.default_rng(0), [0]
    resume = partial(run, checkpoint=tmp_path)
    while progress[-1] < 2 * (TUNE + DRAWS) - 40:
        cores = 1 + len(progress) % 2
        with child_after(rng.integers(1, 30), partial(resume, cores=cores)) as child:
            time.sleep(rng.uniform(0, 0.003))
        assert child.exitcode == -signal.SIGKILL
        progress.append(saved_sweeps(tmp_path))
        assert len(progress) < 100, "the runs do not resume"
    assert progress == sorted(progress)
    assert any(0 < sweeps < TUNE for sweeps in progress)
    assert any(sweeps > 2 * TUNE for sweeps in progress)
    assert_same_draws(resume(), undisturbed)


def interrupt(sweeps, work):
    with child_after(sweeps, work) as child:
        os.kill(child.pid, signal.SIGINT)
        child.join(120)
        assert child.exitcode == 0


@pytest.mark.parametrize(("cores", "on_disk"), [(2, False), (1, True)])
def test_ctrl_c_returns_the_draws_so_far(undisturbed, tmp_path, cores, on_disk):
    options = {"cores": cores, "checkpoint": tmp_path / "run" if on_disk else None}

    def work():
        with pytest.warns(UserWarning, match=rf"returning the first \d+ of {DRAWS} draws"):
            run(**options).save(tmp_path / "fit.nc")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler

    interrupt(2 * TUNE + DRAWS + 10, work)
    result = load(tmp_path / "fit.nc")
    draws = result.idata["posterior"].sizes["draw"]
    assert 0 < draws < DRAWS
    assert_same_draws(result, undisturbed, slice(draws))
    assert_same_draws(result.extend(DRAWS - draws, progressbar=False), undisturbed)
    if on_disk:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Interrupted")
            assert_same_draws(run(**options), undisturbed)


def test_ctrl_c_while_tuning_has_nothing_to_return(undisturbed, tmp_path):
    def work():
        with pytest.raises(KeyboardInterrupt, match="tuning"):
            run(checkpoint=tmp_path)

    interrupt(10, work)
    assert saved_sweeps(tmp_path) >= 10
    assert_same_draws(run(checkpoint=tmp_path), undisturbed)


def test_a_checkpoint_that_is_in_use_is_refused(tmp_path):
    resume = partial(run, checkpoint=tmp_path)
    with child_after(1, resume), pytest.raises(ValueError, match="another run is using"):
        resume()


def test_sigterm_saves_the_chains_and_then_exits(undisturbed, tmp_path):
    def work():
        driver._SEGMENT_SECONDS = 1000
        run(checkpoint=tmp_path)

    with child_after(10, work) as child:
        child.terminate()
        child.join(120)
        assert child.exitcode == 128 + signal.SIGTERM
    assert saved_sweeps(tmp_path) >= 10
    assert_same_draws(run(checkpoint=tmp_path), undisturbed)
