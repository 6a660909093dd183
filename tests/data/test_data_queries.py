import numpy as np
import pandas as pd
import polars as pl
import pytest

from pymc_cmf.data.amounts import updated, values_at
from pymc_cmf.data.queries import read_cells
from pymc_cmf.data.relation import Relation, data_of, read_query
from pymc_cmf.families.known import Known

PAIRS = [("b", 2), ("a", 1), ("b", 2)]
FRAME = pd.DataFrame(PAIRS, columns=["user", "item"])


def read(cells):
    return read_cells("r", ("user", "item"), ("u", "i"), cells)


@pytest.mark.parametrize(
    "cells",
    [
        PAIRS,
        [["b", 2.0], ["a", 1], ["b", np.int8(2)]],
        np.array(PAIRS, dtype=object),
        FRAME[["item", "user"]],
        FRAME.set_axis(["u", "i"], axis=1).assign(user="a name", item="a title"),
        pd.MultiIndex.from_tuples(PAIRS),
        pd.MultiIndex.from_frame(FRAME[["item", "user"]]),
        pl.DataFrame(FRAME.to_dict("list")),
    ],
)
def test_forms(cells):
    query = read(cells)
    assert list(zip(*query.labels, strict=True)) == PAIRS
    assert (query.labels[0].dtype, query.labels[1].dtype) == (object, np.int64)
    assert (list(query.index), query.cells.amounts) == ([0, 1, 2], {})


def test_a_frame_brings_its_index_and_extras():
    query = read(FRAME.assign(trials=["1", "2", "3"], offset=0.5, other=1).set_axis([9, 9, 4]))
    assert list(query.index) == [9, 9, 4]
    extras = {name: values.tolist() for name, values in query.cells.amounts.items()}
    assert extras == {"trials": [1, 2, 3], "offset": [0.5] * 3}


@pytest.mark.parametrize("cells", [[], np.empty((0, 2)), FRAME.iloc[:0], pd.DataFrame()])
def test_no_cells(cells):
    query = read(cells)
    assert len(query.labels[0]) == len(query.labels[1]) == len(query.index) == 0


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("ab", "cd"), "'ab' is not a pair"),
        ([(1, 2, 3)], "not a pair"),
        (None, "cannot read cells"),
        ([("a", None)], "'item'.*missing"),
        (FRAME.rename(columns={"item": "items"}), "no column 'item'. Did you mean 'items'"),
        (FRAME.assign(offset=np.inf), "infinite"),
    ],
)
def test_bad_cells(cells, message):
    with pytest.raises(ValueError, match=f"relation 'r'.*{message}"):
        read(cells)


def test_a_later_amount_wins_where_both_have_one():
    users, codes = pd.Index(["a", "b", "c", "d"]), [np.arange(4)]
    first = Known.by_label(0, users[:2], np.array([1.0, 2.0]))
    later = updated(first, Known.by_label(0, users[2:0:-1], np.array([30.0, 20.0])))
    unchanged = updated(later, Known.by_label(0, users[:0], np.empty(0)))
    np.testing.assert_array_equal(values_at(unchanged, [users], codes), [1, 20, 30, np.nan])


def test_an_undirected_pair_finds_its_amount_either_way_round():
    ties = pd.DataFrame({"p_from": ["a", "a"], "p_to": ["b", "c"], "tie": [1, 2]})
    data = data_of(Relation.from_long("tie", ties, "p", "p", directed=False))
    hours = pd.Series([3.0, 4.0], pd.MultiIndex.from_tuples([("a", "b"), ("c", "a")]))
    assert read_query(data, [("b", "a"), ("a", "c")]).aligned("hours", hours).tolist() == [3, 4]
