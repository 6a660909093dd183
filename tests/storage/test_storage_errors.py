"""A bad file or family gets a clear error, and a failed save does no harm."""

import os
import shutil
import signal

import h5py
import numpy as np
import pytest
import xarray as xr
from storage_cases import assert_same_draws, laplace, plain

from pymc_cmf import families, load
from pymc_cmf.compat import groups_of, make_container
from pymc_cmf.io import files, writing


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    plain().save(path)
    return path


@pytest.fixture
def path(original, tmp_path):
    return tmp_path / shutil.copy(original, tmp_path)


@pytest.fixture(scope="module")
def custom(tmp_path_factory):
    path = tmp_path_factory.mktemp("custom") / "fit.nc"
    plain(family=laplace()).save(path)
    return path


@pytest.mark.parametrize("share", [0, 0.0002, 0.1, 0.5, 0.99999])
def test_a_truncated_file(path, share):
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(ValueError, match=r"fit\.nc.*(truncated|cut short)"):
        load(path)


@pytest.mark.parametrize("name", ["posterior/user_factor", "pymc_cmf/float64", "pymc_cmf/manifest"])
def test_a_changed_number(path, name):
    with h5py.File(path, "r+") as file:
        file[name][0] += 1
    with pytest.raises(ValueError, match=r"damaged .*checksum"):
        load(path)


def test_foreign_files(path, tmp_path):
    load(path).idata.to_netcdf(tmp_path / "arviz.nc")
    with pytest.raises(ValueError, match=r"not a saved fit.*Fit\(cmf"):
        load(tmp_path / "arviz.nc")
    path.write_text("user,item,rating\n")
    with pytest.raises(ValueError, match="not a saved fit"):
        load(path)
    plain(checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="is a checkpoint"):
        load(tmp_path / "run")
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent.nc")


def test_a_newer_file(path):
    with h5py.File(path, "r+") as file:
        file["pymc_cmf"].attrs["format_version"] = files.FORMAT_VERSION + 1
    with pytest.raises(ValueError, match=r"newer pymc_cmf.*Upgrade"):
        load(path)


def test_an_older_file_is_migrated(path, monkeypatch):
    def migrate(fit):
        fit["model"]["relations"]["rating"]["table"]["weight"] = 0.25
        return fit

    monkeypatch.setitem(files.MIGRATIONS, files.FORMAT_VERSION, migrate)
    monkeypatch.setattr(files, "FORMAT_VERSION", files.FORMAT_VERSION + 1)
    assert load(path).relations["rating"].weight == 0.25


def test_a_failed_save_leaves_the_old_file_and_no_other(path, monkeypatch):
    def fail(*_):
        raise MemoryError

    before = path.read_bytes()
    monkeypatch.setattr(files, "checksum", fail)  # when all but the manifest is written
    with pytest.raises(MemoryError):
        plain(random_seed=4).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("share", [0.1, 0.99])
def test_a_file_that_outgrows_its_room(path, share):
    resource = pytest.importorskip("resource")
    result, before = load(path), path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(before)), limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            result.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_ctrl_c_inside_hdf5_cancels_the_save(path, monkeypatch):
    write, before = writing._UnfailingFile.write, path.read_bytes()

    def interrupted(file, content):
        signal.raise_signal(signal.SIGINT)
        return write(file, content)

    monkeypatch.setattr(writing._UnfailingFile, "write", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            load(path).save(path)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_saving_over_the_loaded_file_keeps_its_link_and_mode(path):
    link = path.with_name("latest.nc")
    link.symlink_to(path)
    path.chmod(0o600)
    loaded = load(link)
    loaded.extend(2, progressbar=False).save(str(link))
    assert_same_draws(loaded, load(path), slice(6))
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600


def test_paths_that_cannot_be_saved_to(path):
    with pytest.raises(FileNotFoundError, match="no such folder"):
        load(path).save(path.parent / "absent" / "fit.nc")
    with pytest.raises(IsADirectoryError):
        load(path).save(path.parent)


def test_objects_that_would_need_pickle(path):
    result = load(path)
    result.idata.attrs["tool"] = range(3)
    with pytest.warns(UserWarning, match="'tool'.*saved as text"):
        result.save(path)
    assert load(path).idata.attrs["tool"] == "range(0, 3)"
    odd = xr.Dataset({"things": ("n", np.array([object()]))})
    result.idata = make_container(groups_of(result.idata) | {"constant_data": odd})
    with pytest.raises(ValueError, match=r"'things'.*'constant_data'.*drop it"):
        result.save(path)


@pytest.mark.parametrize("draws", [slice(3), slice(None, None, -1)])
def test_an_idata_that_is_no_longer_the_fits(path, draws):
    result = load(path)
    result.idata = result.idata.isel(draw=draws)
    with pytest.raises(ValueError, match=r"changed after.*Fit\(fit.cmf"):
        result.save(path)


def test_ways_to_give_a_family(custom):
    family, other = laplace(), laplace(name="other")
    for given in ({"count": family}, {"laplace": family}, [other, family, family], family):
        assert load(custom, families=given).relations["count"].family is family


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, r"'count'.*'laplace'.*families=\{'count': family\}"),
        ([laplace(name="other")], "a file holds no code"),
        ([laplace(), laplace(median=2.0)], "2 of that name"),
        ({"count": laplace(name="other")}, "name = 'other', not 'laplace'"),
        ({"count": families.Poisson()}, "name = 'poisson', not 'laplace'"),
        ([laplace(median=2.0)], "'count'.*parameters"),
        ([laplace(stretch=2.0)], "'count'.*log density"),
        ("laplace", "must be a list of Family"),
    ],
)
def test_a_missing_or_different_family(custom, given, message):
    with pytest.raises(ValueError, match=message):
        load(custom, families=given)


def test_a_subclass_of_a_built_in_family_is_code(path):
    class Doubled(families.Poisson):
        def mean(self, eta, **parameters):
            return 2 * np.exp(eta)

    plain(family=Doubled()).save(path)
    with pytest.raises(ValueError, match="your own family"):
        load(path)
    assert type(load(path, families=[Doubled()]).relations["count"].family) is Doubled
