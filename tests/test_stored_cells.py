"""A large Parquet or Dask table stays where it is, and gives the fit that it gives in pandas."""

import pickle
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from test_executors import dask_client
from test_shards import SHORT, assert_same_draws

from pymc_cmf import Relation, cmf_model, evaluate, families, fit, load
from pymc_cmf.data import stored_cells
from pymc_cmf.data.readers import partitions
from pymc_cmf.model import relation_model
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    rng.permutation(np.indices((40, 30)).reshape(2, -1).T)[:900], columns=["a", "b"]
)
TABLE = TABLE.assign(
    a="u" + TABLE["a"].astype(str),
    y=np.where(rng.random(900) < 0.05, np.nan, rng.poisson(2, 900)),
    hours=rng.uniform(1, 2, 900),
    n=20,
)
OPTIONS = {
    "normal": {"offset": "hours", "row_labels": ["unseen"]},
    "noise by column": {"family": families.Normal("column")},
    "counts": {"family": "poisson", "exposure": "hours"},
    "binomial": {"family": "binomial", "trials": "n"},
}


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(stored_cells, "STORED_FROM", 100)
    monkeypatch.setattr(partitions, "_PART_ROWS", 250)


@pytest.fixture
def small_sample(monkeypatch):
    for module in (stored_cells, relation_model):
        monkeypatch.setattr(module, "SAMPLE", 100)


@pytest.fixture(params=["parquet", "dask"])
def store(request, tmp_path):
    def write(table=TABLE):
        if request.param == "dask":
            return dd.from_pandas(table, 4)
        table.to_parquet(tmp_path / "table.parquet", row_group_size=100)
        return tmp_path / "table.parquet"

    return write


@pytest.fixture(scope="module")
def client():
    with dask_client(processes=False, workers=2) as client:
        yield client


def relation(table, **options):
    return Relation.from_long("y", table, "a", "b", **options)


def never_loaded():
    return mock.patch.object(stored_cells.StoredCells, "parts", side_effect=AssertionError)


@pytest.mark.parametrize("case", OPTIONS)
def test_the_relation_and_its_draws_are_those_of_pandas(store, case):
    stored, plain = (relation(each, **OPTIONS[case]) for each in (store(), TABLE))
    assert repr(stored) == repr(plain)
    found, wanted = (fit([each], 2, **SHORT) for each in (stored, plain))
    assert "whole" not in vars(stored._data.listed)
    assert_same_draws(found, wanted)
    pd.testing.assert_frame_equal(stored.cells, plain.cells)
    for name in ("values", "offset", "exposure", "trials"):
        np.testing.assert_array_equal(getattr(stored, name), getattr(plain, name))


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("case", OPTIONS)
def test_workers_read_the_cells_and_the_client_does_not(store, client, tmp_path, case):
    tags = Relation("z", zoo.table("normal", (30, 8), rng), "b", "c")
    relations = [relation(store(), **OPTIONS[case]), tags]
    warm = fit(relations, 2, **SHORT)
    start = {n: warm.idata.posterior[n].values[0, -1] for n in warm._record.schema.variables.free}
    with never_loaded():
        settings = {"executor": client, "shards": 2, "checkpoint": tmp_path / "run"}
        parted = fit(relations, 2, **SHORT, initvals=start, **settings)
        parted.diagnose(), repr(parted)
        amounts = {key: 1 for key in ("exposure", "trials", "offset") if key in OPTIONS[case]}
        parted.predict("y", TABLE[["a", "b"]][:3].assign(**amounts))
    assert "whole" not in vars(relations[0]._data.listed)
    assert_same_draws(parted, fit(relations, 2, **SHORT, initvals=start))


@pytest.mark.usefixtures("small_sample")
def test_a_sample_misses_no_level_and_no_large_count(store):
    numbered = relation(store(TABLE.assign(y=TABLE.index + 0 * TABLE["y"])))
    missed = TABLE.dropna().index.difference(numbered._data.listed.sample.values)[0]
    table = TABLE.assign(y=TABLE["y"].clip(upper=3).where(TABLE.index != missed, 400))
    specs = [specify([relation(store(table), family=f)], 2) for f in ("ordinal", "poisson")]
    levels, counts = (each.relations["y"] for each in specs)
    assert 400 not in counts.data.listed.sample.values
    assert list(levels.family.levels) == [0, 1, 2, 3, 400]
    assert counts.bend.highest == pytest.approx(np.log(400))


@pytest.mark.usefixtures("small_sample")
def test_a_saved_fit_needs_the_table_no_longer_and_continues_alike(tmp_path):
    TABLE.to_parquet(path := tmp_path / "table.parquet")
    result = fit([relation(path)], 2, **SHORT)
    result.save(tmp_path / "fit.nc")
    longer, pickled = result.extend(3, progressbar=False), pickle.dumps(result)
    path.unlink()
    assert_same_draws(load(tmp_path / "fit.nc").extend(3, progressbar=False), longer)
    pd.testing.assert_frame_equal(pickle.loads(pickled).top_n("y", "u1"), result.top_n("y", "u1"))


@pytest.mark.usefixtures("small_sample")
def test_all_else_loads_the_cells_as_it_needs_them(store):
    stored = relation(store())
    result, new = fit([stored], 2, **SHORT), TABLE[:5].dropna().assign(a="new")
    seen = TABLE.dropna().query("a == 'u1'")["b"]
    assert not result.top_n("y", "u1", n=3)["b"].isin(seen).any()
    assert "new" in result.update([relation(new)], draws=5, tune=5, **zoo.QUIET).impute("y").index
    assert len(evaluate.kfold(stored, 2, random_seed=0)) == 2
    with pm.Model() as model:
        cmf_model([stored], 2)
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].eval(), TABLE["y"].dropna())
    cells = Schema(specify([stored], 2)).relations["y"].cells
    np.testing.assert_array_equal(cells.unsorted(cells.values), TABLE["y"].dropna())


def test_a_bad_value_in_any_part_is_named_at_once(store):
    table = TABLE.assign(y=TABLE["y"].where(TABLE.index != 800, -1))
    with pytest.raises(ValueError, match=rf"outside the support.*'{TABLE['a'][800]}'"):
        relation(store(table), family="poisson")


@pytest.mark.parametrize("shards", [None, 2])
def test_a_cell_that_two_parts_list_is_refused(store, client, shards):
    twice = pd.concat([TABLE, TABLE.dropna()[:1]], ignore_index=True)
    with pytest.raises(ValueError, match=rf"1 duplicate cell.*'{twice['a'][900]}'"):
        fit([relation(store(twice))], 2, **SHORT, executor=shards and client, shards=shards)


@pytest.mark.parametrize("shards", [None, 2])
@pytest.mark.parametrize("change", ["value", "deleted"])
def test_a_table_that_has_changed_is_refused(tmp_path, client, shards, change):
    TABLE.to_parquet(path := tmp_path / "table.parquet", compression=None, use_dictionary=False)
    stored = relation(path)
    TABLE.assign(y=TABLE["y"] + 1).to_parquet(path, compression=None, use_dictionary=False)
    if change == "deleted":
        path.unlink()
    with pytest.raises(
        ValueError, match="cannot be read" if change == "deleted" else "has changed"
    ):
        fit([stored], 2, **SHORT, executor=shards and client, shards=shards)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([f"\ud800{n}" for n in range(40)], dtype=object),
        pd.Index([*range(20), *"abcdefghijklmnopqrst"], dtype=object),
        pd.date_range("2024-01-01", periods=40, tz="Europe/Oslo"),
        pd.period_range("2024-01", periods=40, freq="M"),
        pd.Index(np.arange(40) + 0.5),
    ],
)
def test_a_sample_depends_on_the_labels_and_not_on_the_order(labels):
    table = pd.DataFrame(rng.normal(size=(40, 50)), labels)
    both = (Relation("y", each, "a", "b")._data.cells for each in (table, table[::-1]))
    one, other = (np.sort(stored_cells.sample_of(each, 0.25).values) for each in both)
    np.testing.assert_array_equal(one, other)
    assert len(one) == pytest.approx(500, abs=4.5 * np.sqrt(500 * 0.75))
