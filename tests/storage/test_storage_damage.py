"""Any damage gives a ValueError or the right fit, in bounded memory."""

import json
import shutil
import tracemalloc
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from storage_cases import assert_same_draws, plain, predictions, with_newcomers

from pymc_cmf import load

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
ODD = [None, -1, 0, 3, 10**9, 2**70, 0.5, "", "os", [], {}, [10**6, 10**6], {"Popen": {}}]


@pytest.fixture(scope="module", params=["version 1", "today"])
def saved(request, tmp_path_factory):
    """A file, its fit, and a path for damaged copies."""
    path = tmp_path_factory.mktemp("damage") / "fit.nc"
    if request.param == "today":
        with_newcomers(plain()).save(path)
    else:
        path.write_bytes((Path(__file__).parent / "version_1" / "sampled.nc").read_bytes())
    return shutil.copy(path, path.with_name("whole.nc")), load(path), path


def load_or_none(path):
    tracemalloc.start()
    try:
        with suppress(ValueError):
            return load(path)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 20e6


def change_manifest(path, change):
    """With a checksum to match, as a faulty writer would leave it."""
    with h5py.File(path, "r+") as file:
        group = file["pymc_cmf"]
        manifest = json.loads(group["manifest"][()].tobytes())
        change(manifest)
        content = json.dumps(manifest).encode()
        del group["manifest"]
        group["manifest"] = np.frombuffer(content, np.uint8)
        group.attrs["manifest_crc32"] = zlib.crc32(content)


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@seeded
@given(seed=st.integers(0, 2**32), length=st.sampled_from([1, 8, 500]), cut=st.booleans())
def test_damaged_bytes(saved, seed, length, cut):
    whole, right, path = saved
    content, rng = whole.read_bytes(), np.random.default_rng(seed)
    at = rng.integers(len(content))
    path.write_bytes(content[:at] + rng.bytes(length * (not cut)) + content[at + length :])
    if (found := load_or_none(path)) is not None:
        assert_same_draws(found, right)
        assert predictions(found)["rating"].equals(predictions(right)["rating"])


@seeded
@given(seed=st.integers(0, 2**32))
def test_a_damaged_manifest(saved, seed):
    """Some changes describe another sound fit. That one must work."""
    whole, _, path = saved
    rng = np.random.default_rng(seed)

    def change(manifest):
        section = rng.choice([key for key in manifest if isinstance(manifest[key], dict)])
        found = list(places(manifest[section]))
        (node, key), (other, other_key) = (found[at] for at in rng.integers(len(found), size=2))
        if (way := rng.integers(4)) == 0:
            del node[key]
        else:
            odd = other[other_key] if way == 1 else ODD[rng.integers(len(ODD))]
            node[key] = json.loads(json.dumps(odd))

    shutil.copy(whole, path)
    change_manifest(path, change)
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):
        if (found := load_or_none(path)) is not None:
            assert np.isfinite(predictions(found)["rating"]["mean"]).all()


def test_tuning_arrays_of_the_wrong_shape(tmp_path):
    result = plain()
    arrays = result._record.run.chains[0].tuning.arrays
    arrays["user/step"] = arrays["user/step"][:3]
    result.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"damaged.*'user/step' has shape \(3,\), not \(8,\)"):
        load(tmp_path / "fit.nc")


@pytest.mark.parametrize("change", ["lacks them", "other shapes", "other order"])
def test_tuning_of_another_release_starts_afresh(change, tmp_path):
    result, bare = plain(), plain()
    for own, other in zip(result._record.run.chains, bare._record.run.chains, strict=True):
        del other.tuning.arrays["user/curvature"]
        if change == "lacks them":
            own.tuning.arrays.clear()
            other.tuning.arrays.clear()
        elif change == "other shapes":
            own.tuning.arrays["user/curvature"] = np.ones(2)
        else:
            own.tuning.arrays["user/curvature"][:] = 1e9
            own.tuning.arrays["user/cell_order"] = np.array(1)
    result.save(tmp_path / "fit.nc")
    longer = load(tmp_path / "fit.nc").extend(3, progressbar=False)
    assert_same_draws(longer, bare.extend(3, progressbar=False))
