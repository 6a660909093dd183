"""Draws that stay in their file."""

import mmap
import pickle
import shutil
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest

from pymc_cmf import Relation, fit, load
from pymc_cmf.io import mapping

CELLS = [(0, 3), (250, 1)]


@pytest.fixture(scope="module")
def result():
    table = np.random.default_rng(0).normal(size=(400, 6))
    options = {"draws": 100, "tune": 5, "cores": 1, "progressbar": False, "check": False}
    return fit([Relation("y", table, "user", "item")], 8, random_seed=0, **options)


@pytest.fixture
def path(result, tmp_path, monkeypatch):
    monkeypatch.setattr(mapping, "_LARGE_FILE", 10**6)
    monkeypatch.setattr(mapping, "_PIECE", 10**5)
    result.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def is_mapped(result):
    owner = result._record.posterior.draws["user_factor"]
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(getattr(owner, "obj", owner), mmap.mmap)


@pytest.mark.parametrize("lazy", [None, True, False])
def test_the_answers_are_the_same(result, path, lazy):
    loaded = load(path, lazy=lazy)
    assert is_mapped(loaded) == (lazy is not False)
    for ask in (
        lambda each: each.predict("y", CELLS),
        lambda each: each.top_n("y", 2, entity="item", exclude_seen=False),
        lambda each: each.thin(5).predict("y", CELLS),
        lambda each: pickle.loads(pickle.dumps(each)).predict("y", CELLS),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(result))


def test_loading_and_predicting_copy_no_draws(path):
    load(path).predict("y", CELLS)
    tracemalloc.start()
    load(path).predict("y", CELLS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 4


def test_saving_over_the_file_leaves_the_loaded_fit_whole(result, path):
    loaded = load(path)
    loaded.save(path)
    loaded.thin(2).save(path)
    assert not is_mapped(load(path))
    pd.testing.assert_frame_equal(loaded.predict("y", CELLS), result.predict("y", CELLS))


@pytest.mark.parametrize("large", [True, False])
def test_writing_into_the_file_leaves_the_loaded_fit_whole(result, path, large, monkeypatch):
    monkeypatch.setattr(mapping, "_LARGE_FILE", 10**6 if large else 10**9)
    loaded = load(path)
    result.thin(2).save(other := path.with_name("other.nc"))
    shutil.copyfile(other, path)
    pd.testing.assert_frame_equal(loaded.predict("y", CELLS), result.predict("y", CELLS))
    loaded.idata.to_netcdf(str(path))
    with h5py.File(path) as file:
        expected = result.idata["posterior"]["user_factor"]
        np.testing.assert_array_equal(file["posterior/user_factor"], expected)
    with pytest.raises(ValueError, match="read-only"):
        loaded.idata["posterior"]["user_factor"].values[:] = 0
    pd.testing.assert_frame_equal(loaded.predict("y", CELLS), result.predict("y", CELLS))


def test_a_file_that_is_mapped_itself_cannot_be_written_over(path):
    loaded, before = load(path, lazy=True), path.read_bytes()
    with pytest.raises(OSError, match="already open"):
        loaded.idata.to_netcdf(str(path))
    assert path.read_bytes() == before
    loaded.save(path)


def test_damage_to_mapped_draws_is_found(path):
    with h5py.File(path, "r+") as file:
        file["posterior/user_factor"][1, 90, 7, 0] += 1
    with pytest.raises(ValueError, match="checksum"):
        load(path)
    with pytest.raises(ValueError, match="lazy must be"):
        load(path, lazy="yes")
