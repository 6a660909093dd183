"""What `pymc_cmf.pymc.internals` takes from PyMC. A failure here means that PyMC has moved it."""

import subprocess
import sys
from functools import wraps

import numpy as np
import pymc as pm
import pytest
import zoo
from pymc.backends import arviz as converter

from pymc_cmf import Relation, cmf_model
from pymc_cmf.pymc import internals
from pymc_cmf.pymc.ops import PythonCall


def in_python():
    return {"compile_kwargs": {"mode": zoo.PYTHON}}


class Spy(pm.Metropolis):
    def step(self, point):
        self.seen = internals.unfilled_draws()
        if internals.in_parallel_chain():
            return {"x": np.full(3, 7.0)}, super().step(point)[1]
        return super().step(point)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_step_sees_the_traces_and_the_workers():
    with pm.Model():
        pm.Normal("x", shape=3)
        options = {
            "tune": 2,
            "chains": 2,
            "step": (spy := Spy(**in_python())),
            **zoo.SAMPLE_QUIETLY,
        }
        assert (pm.sample(3, cores=1, **options).posterior["x"] != 7).all()
        assert spy.seen == (1, 24)
        assert (pm.sample(3, cores=2, mp_ctx="fork", **options).posterior["x"] == 7).all()


def test_another_nuts_sampler_is_given_the_users_variables_too(monkeypatch):
    monkeypatch.setattr(pm.sampling.mcmc, "_sample_external_nuts", lambda **_: "external")
    with pm.Model():
        cmf_model([Relation("y", np.eye(4), "a", "b")], 1, offsets={"y": pm.Normal("shift")})
        assert pm.sample(nuts_sampler="nutpie") == "external"


def test_a_predictive_model_sees_its_trace_at_the_first_draw():
    seen = []
    with pm.Model():
        x = pm.Normal("x", shape=1)
        pm.Normal("y", observed=2.0)
        idata = pm.sample(
            2, tune=0, chains=1, step=pm.Metropolis(**in_python()), **zoo.SAMPLE_QUIETLY
        )
        spy = PythonCall(lambda vector: seen.append(internals.predictive_inputs()) or vector, 1)
        pm.Deterministic("z", spy(x))
        pm.sample_posterior_predictive(idata, var_names=["z"], progressbar=False, **in_python())
    (trace, observed, draw), later = seen
    assert (trace.sizes["draw"], observed["y"].item(), list(draw)) == (2, 2.0, ["x"])
    assert later == (None, None, None)


def test_other_wrappers_of_the_dataset_maker_are_kept(monkeypatch):
    calls = []

    def wrap(name):
        inner = converter.dict_to_dataset
        outer = wraps(inner)(lambda *a, **k: calls.append(name) or inner(*a, **k))
        monkeypatch.setattr(converter, "dict_to_dataset", outer)

    wrap("before")
    with pm.Model():
        cmf_model([Relation("y", np.eye(3), "a", "b")], 1)
        wrap("after")
        for _ in range(2):
            calls.clear()
            drawn = pm.sample_prior_predictive(1, **in_python()).prior_predictive
            assert set(calls) == {"before", "after"}
            assert {"a", "b"} <= set(drawn["y"].coords)
            assert "y_a" not in drawn["y"].coords


@pytest.mark.slow
def test_importing_the_package_replaces_nothing():
    code = "from pymc.backends import arviz; old = arviz.dict_to_dataset; import pymc_cmf; "
    subprocess.run([sys.executable, "-c", code + "assert arviz.dict_to_dataset is old"], check=True)
