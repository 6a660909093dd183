"""What is loaded is what was saved."""

import dataclasses
import datetime
import enum
import pickle
import subprocess
import sys
import tracemalloc
import uuid
import warnings
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pyarrow as pa
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import sparse
from storage_cases import (
    QUIET,
    answers,
    assert_same_draws,
    everything,
    laplace,
    plain,
    plain_table,
    predictions,
    with_newcomers,
)

from pymc_cmf import Fit, Relation, Slopes, cmf_model, families, fit, load, priors
from pymc_cmf.compat import PYMC_6, groups_of, make_container
from pymc_cmf.io import codec

SHORT = {"draws": 2, "tune": 0, "chains": 1, "random_seed": 0, **QUIET}


@pytest.fixture(scope="module")
def rich():
    return everything()


@pytest.fixture
def reloaded(tmp_path):
    def reload(result, **options):
        result.save(tmp_path / "fit.nc")
        return load(tmp_path / "fit.nc", **options)

    return reload


def assert_same(found, expected):
    """Field by field, so that a field that is added later cannot be left out of the file."""
    if isinstance(expected, np.ndarray | np.number):
        np.testing.assert_array_equal(found, expected, strict=True)
    elif isinstance(expected, pd.Index):
        assert found.dtype == expected.dtype
        assert list(map(repr, found)) == list(map(repr, expected))
    elif sparse.issparse(expected):
        assert_same(found.toarray(), expected.toarray())
    elif isinstance(expected, np.random.Generator):
        assert found.bit_generator.state == expected.bit_generator.state
    elif isinstance(expected, families.Custom):
        assert found.name == expected.name
    elif dataclasses.is_dataclass(expected):
        assert type(found) is type(expected)
        for field in dataclasses.fields(expected):
            if field.init:
                assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        assert type(found) is type(expected)
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, float) and np.isnan(expected):
        assert np.isnan(found)
    else:
        assert found == expected


def assert_same_idata(found, expected):
    assert type(found) is type(expected)
    assert found.attrs == expected.attrs
    found, expected = groups_of(found), groups_of(expected)
    assert list(found) == list(expected)
    for name, dataset in expected.items():
        xr.testing.assert_identical(found[name], dataset)
        for key, variable in dataset.variables.items():
            assert found[name][key].dtype == variable.dtype, key
        for dim, index in dataset.indexes.items():
            assert_same(found[name].indexes[dim], index)


def assert_same_fit(found, expected):
    assert_same_idata(found.idata, expected.idata)
    found, expected = found._record, expected._record
    assert_same(found.schema.specification, expected.schema.specification)
    assert_same(found.posterior.newcomers, expected.posterior.newcomers)
    assert_same((found.run, found.convergence), (expected.run, expected.convergence))


def assert_same_tables(found, expected):
    assert list(found) == list(expected)
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, check_exact=True)


def test_every_part_of_a_fit_comes_back(rich, reloaded):
    for result in (rich, with_newcomers(rich), rich.fold_in("tag", labels=[4], repeats=2)):
        assert_same_fit(reloaded(result, families=[laplace()]), result)


def test_a_loaded_fit_extends_exactly(rich, reloaded):
    longer = reloaded(rich, families=[laplace()]).extend(3, progressbar=False)
    assert_same_draws(longer, everything(draws=7))


def test_a_new_process_predicts_folds_in_and_ranks_identically(tmp_path):
    result = plain()
    result.save(tmp_path / "fit.nc")
    script = (
        "import pickle, sys; from pymc_cmf import load; from storage_cases import answers;"
        "sys.stdout.buffer.write(pickle.dumps(answers(load(sys.argv[1]))))"
    )
    command = [sys.executable, "-c", script, tmp_path / "fit.nc"]
    output = subprocess.run(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True)
    assert_same_tables(pickle.loads(output.stdout), answers(result))


def test_every_kind_of_relation_answers_identically(rich, reloaded):
    assert_same_tables(answers(reloaded(rich, families=[laplace()])), answers(rich))


def test_arviz_opens_the_file(rich, tmp_path):
    rich.save(tmp_path / "fit.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        opened = az.from_netcdf(tmp_path / "fit.nc")
    for name, dataset in groups_of(rich.idata).items():
        for key, variable in dataset.data_vars.items():
            assert opened[name][key].dims == variable.dims
            np.testing.assert_array_equal(opened[name][key], variable)
    posterior = opened["posterior"]
    assert list(posterior["user"].values) == list(rich.labels("user"))
    assert posterior["is new"].dtype == bool
    assert list(posterior.indexes["day"].tz_localize("UTC")) == list(rich.labels("day"))
    assert posterior.attrs["random_seed"] == "1"


def test_what_arviz_opened_can_be_saved_over_its_own_file(reloaded, tmp_path):
    result = plain()
    result.save(tmp_path / "fit.nc")
    again = reloaded(Fit(result.cmf, az.from_netcdf(tmp_path / "fit.nc")))
    assert_same_tables(predictions(again), predictions(result))
    assert set(groups_of(again.idata)) == set(groups_of(result.idata))


def test_a_map_fit(reloaded):
    result = plain(method="map", features=None, prior={"item": priors.Flat()}, max_iterations=20)
    loaded = reloaded(result)
    assert_same_fit(loaded, result)
    assert_same_tables(predictions(loaded), predictions(result))


def test_the_result_of_pm_sample_in_a_named_model(reloaded):
    relation = Relation.from_long("rating", plain_table(), "user", "item")
    model = pm.Model("study", coords={"arm": ["a", "b"]})
    with model, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        shift = pm.Normal("shift", dims="arm")
        cmf = cmf_model([relation], 1, offsets={"rating": shift[np.arange(40) % 2]})
        idata = pm.sample(
            4,
            tune=4,
            chains=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
            discard_tuned_samples=False,
        )
    result = Fit(cmf, idata)
    loaded = reloaded(result)
    assert_same_fit(loaded, result)
    assert "study::shift" in loaded.idata["posterior"]
    assert loaded.idata["sample_stats"]["diverging"].dtype == bool
    assert loaded.monitored == result.monitored
    cell = "rating", [("ann", 10)]
    assert loaded.predict(*cell, offsets=0.5).equals(result.predict(*cell, offsets=0.5))
    with pytest.raises(ValueError, match="offsets"):
        loaded.predict(*cell)


@pytest.mark.filterwarnings("ignore:.*not defined in the InferenceData scheme")
def test_groups_and_attributes_that_a_user_added(reloaded, tmp_path):
    result = plain()
    notes = {"none": None, "flag": True, "nested": {1: (2.5, "x")}, "NAME": "é", "big": 2**70}
    notes |= {"day": datetime.date(2024, 1, 2), "at": pd.Timestamp("2024-01-02", tz="UTC")}
    extra = xr.Dataset(
        {
            "text": ("n", np.array(["a", "βγ"]), {"units": "m", "_FillValue": "a"}),
            "objects": ("n", np.array([None, 1.5], dtype=object)),
            "when": ("n", np.array(["2020-01-01", "NaT"], "M8[s]")),
            "wait": ("n", np.array([1, 2], "m8[ms]")),
            "half": ("n", np.array([1, np.inf], "f2")),
            "complex": ("n", [1j, 2]),
            "strided": (("m", "n"), np.arange(6, dtype="u2").reshape(2, 3).T),
            "scalar": 1.5,
            "word": "one",
            "empty": ("nothing", np.zeros(0)),
            "kind": ("n", pd.Categorical(["b", "a"], ordered=True)),
        },
        {"side": ("n", [3, 4]), "m": pd.Index(["x", "y", "z"], dtype="string")},
        notes,
    )
    stacked = result.idata["posterior"]["user_mu"].stack(sample=("chain", "draw")).to_dataset()
    added = {"extra": extra, "stacked": stacked, "pymc_cmf": xr.Dataset({"own": 1})}
    result.idata = make_container(groups_of(result.idata) | added)
    result.idata.attrs = {"study": "pilot"}
    assert_same_idata(reloaded(result).idata, result.idata)
    assert list(az.from_netcdf(tmp_path / "fit.nc")["extra"]["text"].values) == ["a", "βγ"]


@pytest.mark.skipif(not PYMC_6, reason="InferenceData has one level")
def test_nested_groups(reloaded):
    result = plain()
    result.idata["checks/first"] = xr.Dataset({"score": ("fold", [1.0, 2.0])})
    xr.testing.assert_identical(reloaded(result).idata, result.idata)


DATES = pd.date_range("2024-10-26", periods=3)
LABELS = {
    "int": [-(2**63), 0, 2**63 - 1],
    "text": ["", "ü 李 🙂", "nan"],
    "digits": ["1", "02", "3.0"],
    "hardly text": ["a\0b", "line\nbreak", "a/b"],
    "float": [0.1, 2.0, -1e-300],
    "bool": [False, True],
    "date": DATES + pd.Timedelta(1, "ns"),
    "zoned": DATES.tz_localize("America/New_York"),
    "utc": DATES.tz_localize("UTC"),
    "offset": DATES.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
    "mixed": [1, "b", 2.5],
}
with suppress(AttributeError):  # pandas 2 cannot read the zones of dateutil 4
    LABELS["dateutil"] = DATES.tz_localize("dateutil/Europe/London")


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_keep_their_types(labels, reloaded, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(len(labels), 2)), pd.Index(labels))
    result = fit([Relation("y", table, "row", "col")], 1, **SHORT)
    loaded = reloaded(result)
    assert_same_fit(loaded, result)
    assert_same(loaded.idata["posterior"].indexes["row"], result.labels("row"))
    assert_same_tables(predictions(loaded), predictions(result))
    with xr.open_dataset(tmp_path / "fit.nc", group="posterior", engine="h5netcdf") as opened:
        assert len(opened["row"].values) == len(labels)


@pytest.mark.parametrize(
    "names", [(".", "_", " "), ("y", ".", "a\0b"), ("größe 1", "draw", "李"), ("attrs", "y", "Y")]
)
def test_any_text_is_a_name(names, reloaded, tmp_path):
    relation = Relation(names[0], np.random.default_rng(0).normal(size=(3, 2)), *names[1:])
    result = fit([relation], 1, checkpoint=tmp_path / "run", **SHORT)
    assert_same_draws(fit([relation], 1, checkpoint=tmp_path / "run", **SHORT), result)
    assert_same_fit(reloaded(result), result)
    assert len(az.from_netcdf(tmp_path / "fit.nc")["observed_data"].data_vars) == 1


@pytest.mark.parametrize(
    "family",
    [
        families.Normal(np.float32(0.1)),
        families.StudentT(2.0, 5),
        families.CensoredNormal(-1.0, 4.0, 0.5),
        families.Gamma(2.0),
        families.NegativeBinomial(3.0),
        families.Ordinal([0, 1, 2.5]),
    ],
    ids=repr,
)
def test_options_of_families(family):
    assert codec.decode(codec.encode(family, None), None) == family


@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2024-01", periods=3, freq="M"),
        pd.Index([uuid.UUID(int=7), pd.Period("2020")]),
    ],
)
def test_periods_and_uuids(labels):
    assert_same(codec.decode(codec.encode(labels, None), None), labels)


NUMBERS = np.arange(12) % 3 + 1
PRICES = [Decimal(int(each)) / 8 for each in NUMBERS]
COLUMNS = {
    "bands": pd.cut(NUMBERS, [0, 1.5, 2.5, 4]),
    "intervals": pd.arrays.IntervalArray.from_arrays(NUMBERS, NUMBERS + 1),
    "decimals": PRICES,
    "arrow decimals": pd.array(PRICES, pd.ArrowDtype(pa.decimal128(6, 3))),
    "arrow text": pd.array(list("abc" * 4), pd.ArrowDtype(pa.string())),
    "times of day": [datetime.time(each) for each in NUMBERS],
    "enumeration": list(enum.Enum("Soil", "clay sand peat")) * 4,
    "bytes": [b"a", b"b", b"c"] * 4,
    "sparse": pd.arrays.SparseArray(NUMBERS - 1.0, fill_value=0.0),
    "periods": pd.PeriodIndex([f"202{each}" for each in NUMBERS], freq="Y"),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_covariate_of_any_type_is_saved(kind, reloaded):
    covariates = pd.DataFrame({"x": COLUMNS[kind]})
    cells = pd.DataFrame({"a": range(12), "b": np.arange(12) % 2, "y": np.sin(range(12))})
    cells["z"] = covariates["x"].array[::-1]
    slopes = [Slopes(covariates, of="a"), Slopes(["z"])][: 1 if kind == "sparse" else 2]
    result = fit([Relation.from_long("y", cells, "a", "b", slopes=slopes)], 1, **SHORT)
    loaded = reloaded(result)
    pd.testing.assert_frame_equal(loaded.predict("y", cells), result.predict("y", cells))
    updated = loaded.update(draws=1, tune=1, progressbar=False)
    assert list(updated.slopes("y")["covariate"]) == list(result.slopes("y")["covariate"])


def test_bands_in_a_mixed_table_are_saved(reloaded):
    table = pd.DataFrame({"age": COLUMNS["bands"], "height": np.sin(range(12))})
    result = fit([Relation("y", table, "a", "b", "auto")], 1, **SHORT)
    pd.testing.assert_frame_equal(reloaded(result).impute("y"), result.impute("y"))


def test_absent_zeros_take_little_room(reloaded, tmp_path):
    matrix = sparse.random_array((700, 700), density=0.002, rng=0)
    result = fit([Relation("y", matrix, "row", "col", absent="zero")], 1, **SHORT)
    assert_same(reloaded(result).relations["y"].values, result.relations["y"].values)
    assert (tmp_path / "fit.nc").stat().st_size < result.relations["y"].values.nbytes / 10


def test_saving_makes_no_copy_of_the_draws(tmp_path):
    relation = Relation("y", np.random.default_rng(0).normal(size=(2000, 2)), "row", "col")
    result = fit([relation], 10, **SHORT).fold_in("row", labels=range(-2000, 0), repeats=75)
    size = result.idata["posterior"]["row_factor"].nbytes
    tracemalloc.start()
    try:
        result.save(tmp_path / "fit.nc")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < size / 4
    assert_same_fit(load(tmp_path / "fit.nc"), result)
