"""Parquet and Dask give the relation that the same table gives in pandas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from pymc_cmf import Relation, Slopes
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
