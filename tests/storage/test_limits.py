"""Limits on memory and disk are seen in time, and named."""

import errno
import os

import numpy as np
import pymc as pm
import pytest
from storage_cases import USERS, assert_same_draws, plain

from pymc_cmf import BlockHessianMH, Relation, cmf_model
from pymc_cmf.posterior import capacity
from pymc_cmf.predict import lists
from pymc_cmf.pymc import block_hessian

SYSTEMS = {
    "ulimit": {
        "proc/self/limits": "Max address space         9192     unlimited   bytes",
        "proc/self/status": "VmPeak:\t 9 kB\nVmSize:\t 8 kB",
    },
    "cgroup v2": {
        "proc/self/limits": "Max address space         unlimited   unlimited   bytes",
        "proc/self/cgroup": "0::/slurm/job/step\n",
        "cgroup/slurm/job/step/memory.max": "max\n",
        "cgroup/slurm/job/memory.max": "1300\n",
        "cgroup/slurm/job/memory.stat": "anon_thp 7\nanon 300\nfile 900\n",
    },
    "cgroup v1": {
        "proc/self/cgroup": "5:cpu:/\n4:memory:/slurm/job\n0::/\n",
        "cgroup/memory/slurm/job/memory.limit_in_bytes": "1300\n",
        "cgroup/memory/slurm/job/memory.stat": "total_rss_huge 7\ntotal_rss 300\n",
    },
}


@pytest.mark.parametrize("files", SYSTEMS.values(), ids=SYSTEMS)
def test_the_memory_that_a_job_has_left(files, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(capacity, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path / "cgroup")
    assert capacity.available_memory() == 1000
    with pytest.raises(ValueError, match="memory has"):
        plain()


def test_a_ranking_that_cannot_fit(monkeypatch):
    result = plain()
    monkeypatch.setattr(lists, "available_memory", lambda: 2000)
    monkeypatch.setattr(lists, "_SURELY_FITS", 0)
    assert len(result.top_n("rating", USERS, 2, exclude_seen=False)) == 16
    with pytest.raises(ValueError, match=r"40 lines.*Lower n"):
        result.top_n("rating", USERS, 10**9)


def test_a_full_disk_says_that_the_run_resumes(tmp_path, monkeypatch):
    expected, fsync, calls = plain(), os.fsync, []

    def fill_up(descriptor):
        calls.append(fsync(descriptor))
        if len(calls) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(OSError, match=r"No space.*repeat the call.*resumes.*run'"):
            plain(checkpoint=tmp_path / "run")
        with pytest.raises(OSError, match=r"No space.*mine\.nc"):
            expected.save(tmp_path / "mine.nc")
    assert_same_draws(plain(checkpoint=tmp_path / "run"), expected)


def test_the_steps_guard_counts_what_pm_sample_holds(monkeypatch):
    with pm.Model():
        cmf_model([Relation("y", np.random.default_rng(0).normal(size=(500, 3)), "a", "b")], 1)
        quiet = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}
        options = {"tune": 5, "draws": 5, "step": BlockHessianMH(), **quiet}
        monkeypatch.setattr(block_hessian, "available_memory", lambda: 15 * 8 * 1000)
        pm.sample(chains=1, **options)
        with pytest.raises(ValueError, match=r"20 draws .*var_names= or a ZarrTrace"):
            pm.sample(chains=2, **options)
        pm.sample(chains=2, var_names=["y_sigma"], **options)


def test_another_nuts_sampler_is_given_the_whole_model(monkeypatch):
    monkeypatch.setattr(pm.sampling.mcmc, "_sample_external_nuts", lambda **_: "external")
    with pm.Model():
        cmf_model([Relation("y", np.eye(4), "a", "b")], 1)
        assert pm.sample(nuts_sampler="nutpie") == "external"


@pytest.mark.parametrize("name", ["r:", ":r"])
def test_a_name_that_pymc_cannot_hold(name):
    with pm.Model(), pytest.raises(ValueError, match="Rename the relation"):
        cmf_model([Relation(name, np.eye(4), "a", "b")], 1)
