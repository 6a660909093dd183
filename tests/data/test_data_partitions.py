"""Parquet and Dask give the relation that the same table gives in pandas."""

from itertools import pairwise
from tempfile import TemporaryDirectory
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from pymc_cmf import Relation, Slopes
from pymc_cmf.data import stored_cells
from pymc_cmf.data.readers import partitions
from pymc_cmf.data.relation import data_of

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(np.indices((9, 4)).reshape(2, -1).T, columns=["user", "day"]).assign(
    user=lambda table: "u" + table["user"].astype(str),
    day=lambda table: pd.Timestamp("2024-01-01") + pd.to_timedelta(table["day"], "D"),
    shop=rng.integers(3, size=36),
    y=rng.poisson(3, 36).astype("float32"),
    hours=rng.uniform(1, 2, 36),
    price=rng.normal(size=36),
    remark="unused",
)


@pytest.fixture(params=["file", "folder", "dask"])
def stored(request, tmp_path):
    if request.param == "dask":
        frame = dd.from_pandas(pd.concat([TABLE, TABLE.assign(shop=-1)], ignore_index=True), 5)
        return frame[frame["shop"] >= 0]  # its last parts are empty
    for first in range(0, 36, 36 if request.param == "file" else 12):
        part = TABLE if request.param == "file" else TABLE[first : first + 12]
        part.to_parquet(tmp_path / f"{first:02}.parquet")
    return str(tmp_path / "00.parquet") if request.param == "file" else tmp_path


def test_the_relation_is_that_of_the_whole_table(stored):
    options = {"family": "poisson", "exposure": "hours", "slopes": Slopes(["price"])}
    for make, ends in (
        (Relation.from_long, ("user", "day")),
        (Relation.from_tensor, [("user", "day", "shop")]),
    ):
        found, wanted = (make("y", table, *ends, **options) for table in (stored, TABLE))
        pd.testing.assert_frame_equal(found.cells, wanted.cells)
        np.testing.assert_array_equal(found.values, wanted.values)
        own, others = data_of(found).cells, data_of(wanted).cells
        np.testing.assert_array_equal(own.amounts["exposure"], others.amounts["exposure"])
        assert own.covariates["price"].equals(others.covariates["price"])


def test_a_wrong_column_is_named(stored):
    with pytest.raises(ValueError, match=r"no column 'usr'.*Did you mean 'user'"):
        Relation.from_long("y", stored, "usr", "day")


def test_a_file_of_another_kind_is_refused(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv")
    with pytest.raises(ValueError, match="Parquet"):
        Relation.from_long("y", tmp_path / "table.csv", "user", "day")


LABELS = {
    "integers": lambda n: pd.Index(np.arange(n) * 3),
    "text": lambda n: pd.Index([f"u/{at} é" for at in range(n)]),
    "padded digits": lambda n: pd.Index(["7", "007", *(f"{at:03}" for at in range(10, 8 + n))]),
    "dates": lambda n: pd.date_range("2024-01-01", periods=n, tz="Europe/Oslo"),
    "periods": lambda n: pd.period_range("2024-01", periods=n, freq="M"),
}


@st.composite
def tables_in_parts(draw):
    """A table, and its parts in the types that each would get if it were saved alone."""
    kinds = {name: draw(st.sampled_from(list(LABELS))) for name in ("a", "b")}
    a, b = (LABELS[kinds[name]](n) for name, n in (("a", 4), ("b", 3)))
    values = draw(st.lists(st.sampled_from([0, 1, 1, 4, 2.5, np.nan]), min_size=11, max_size=11))
    table = pd.MultiIndex.from_product([a, b], names=["a", "b"]).to_frame(index=False)
    table = table.assign(y=[1.0, *values], shop=np.repeat(["x", "y", "z"], 4))
    cuts, parts = sorted(draw(st.lists(st.integers(0, 12), max_size=3))), []
    for start, stop in pairwise([0, *cuts, 12]):
        part = table[start:stop].reset_index(drop=True)
        if (part["y"] % 1 == 0).all():
            part["y"] = part["y"].astype(bool if (part["y"] < 2).all() else "int8")
        if draw(st.booleans()):  # a sheet's empty row, which makes integers floats
            part = part.astype({"y": float}).reindex(range(len(part) + 1))
        text = [name for name in kinds if kinds[name] in ("text", "padded digits")]
        part = part.astype(
            dict.fromkeys(draw(st.sets(st.sampled_from([*text, "shop"]))), "category")
        )
        parts.append(part)
    return table, parts, kinds


def listing(relation):
    cells = data_of(relation).cells
    found = relation.cells.assign(
        y=cells.values, **{k: list(v) for k, v in cells.covariates.items()}
    )
    return found.sort_values(["a", "b"], ignore_index=True)


@settings(max_examples=40, derandomize=True, phases=[Phase.generate], deadline=None, database=None)
@given(
    tables_in_parts(),
    st.sampled_from(["files", "hive", "dask"]),
    st.sampled_from([[], ["a"], ["b", "a"]]),
    st.sampled_from(["stored", "gathered"]),
)
def test_any_table_in_parts_gives_the_cells_of_the_whole(case, form, index, route):
    table, parts, kinds = case
    options = {"slopes": Slopes(["shop"])} if route == "gathered" else {}
    keys = ["shop", *["b"] * (kinds["b"] not in ("dates", "periods") and len(index) < 2)]
    if form == "hive":
        parts = [table]
    parts = [part.set_index(index) if index else part for part in parts]
    with TemporaryDirectory() as source, mock.patch.object(stored_cells, "STORED_FROM", 0):
        if form == "dask":
            tasks = [dask.delayed(part) for part in parts]
            source = dd.from_delayed(tasks, meta=parts[0][:0], verify_meta=False)
        elif form == "hive":
            parts[0].to_parquet(source, partition_cols=keys)
        else:
            for number, part in enumerate(parts):
                part.to_parquet(f"{source}/{number}.parquet", row_group_size=2)
        with dask.config.set(scheduler="synchronous"):
            found, wanted = (
                Relation.from_long("y", t, "a", "b", **options) for t in (source, table)
            )
            assert found.shape == wanted.shape
            pd.testing.assert_frame_equal(listing(found), listing(wanted))


def test_an_index_that_is_saved_as_a_range_gives_labels(tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "_PART_ROWS", 10)
    table = TABLE.drop(columns="user").set_axis(pd.RangeIndex(100, 172, 2, name="user"))
    table.to_parquet(tmp_path / "table.parquet", row_group_size=5)
    assert Relation.from_long("y", tmp_path, "user", "day").cells["user"].tolist() == [*table.index]


def test_the_file_that_is_wrong_is_named(tmp_path):
    TABLE[:20].to_parquet(tmp_path / "a.parquet")
    TABLE[20:].rename(columns={"y": "Y"}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(ValueError, match=r"b\.parquet.*no column 'y'"):
        Relation.from_long("y", tmp_path, "user", "day")
    (tmp_path / "b.parquet").write_text("notes")
    with pytest.raises(ValueError, match=r"b\.parquet' is no Parquet file"):
        Relation.from_long("y", tmp_path, "user", "day")


@pytest.mark.parametrize("stored_from", [0, 1000])
def test_a_file_with_labels_of_another_type_is_named(tmp_path, monkeypatch, stored_from):
    monkeypatch.setattr(stored_cells, "STORED_FROM", stored_from)
    table = TABLE.assign(user=TABLE.index // 4)
    table[:18].to_parquet(tmp_path / "a.parquet")
    table[18:].astype({"user": str}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(ValueError, match=r"b\.parquet.*4 and '4' differ only by type"):
        Relation.from_long("y", tmp_path, "user", "day")


def test_numbers_that_dask_makes_categories_stay_categories():
    frame = dd.from_pandas(TABLE.sort_values("shop", ignore_index=True), 4).astype(
        {"shop": "category"}
    )
    shops = data_of(Relation.from_long("y", frame, "user", "day", slopes=Slopes(["shop"]))).cells
    assert shops.covariates["shop"].categories.tolist() == [0, 1, 2]
    assert shops.covariates["shop"].tolist() == sorted(TABLE["shop"])


@pytest.mark.parametrize("stored_from", [0, 1000])
def test_a_dask_graph_is_not_run_again_for_each_part(monkeypatch, stored_from):
    monkeypatch.setattr(stored_cells, "STORED_FROM", stored_from)
    reads = []

    def part(number):
        reads.append(number)
        return TABLE[6 * number :][:6]

    frame = dd.from_map(part, range(6), meta=TABLE[:0]).groupby(["user", "day"])[["y"]]
    with dask.config.set(scheduler="synchronous"):
        found = Relation.from_long("y", frame.sum(split_out=6), "user", "day").values
    assert sorted(found) == sorted(TABLE["y"])
    assert len(reads) <= 3 * 6


@pytest.mark.parametrize("file", ["a.parquet", "added.parquet"])
def test_rows_that_are_added_to_a_large_table_are_refused(tmp_path, monkeypatch, file):
    monkeypatch.setattr(stored_cells, "STORED_FROM", 0)
    TABLE[:20].to_parquet(tmp_path / "a.parquet", row_group_size=10)
    relation = Relation.from_long("y", tmp_path, "user", "day")
    TABLE.to_parquet(tmp_path / file, row_group_size=10)
    with pytest.raises(ValueError, match=f"has changed.*{file}"):
        relation.values  # noqa: B018
