import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import sparse

from pymc_cmf.data.cells import check_cells
from pymc_cmf.data.relation import Relation, as_relation
from pymc_cmf.families.registry import resolve_family

pytestmark = pytest.mark.filterwarnings("error")

nan = np.nan
ARRAY = np.array([[1, nan, 0], [nan, 4, 5]])
WIDE = pd.DataFrame(ARRAY, index=["b", "a"], columns=["x", "y", "z"])
CUBE = xr.DataArray(ARRAY, coords={"user": ["b", "a"], "item": ["x", "y", "z"]})
STORED = sparse.coo_array(([5, 0, 4, 1], ([1, 0, 1, 0], [2, 2, 1, 0])))
LONG = pd.DataFrame({"user": ["b", "a", "b"], "item": [7, 7, 3], "r": [1, 0, 2], "n": [4, 5, 6]})


def wide(matrix=WIDE, **options):
    return Relation("r", matrix, "user", "item", **options)


def long(table=LONG, **options):
    return Relation.from_long("r", table, "user", "item", **options)


def listing(relation):
    return list(zip(*(c for _, c in relation.cells.items()), relation.values, strict=True))


@pytest.mark.parametrize(
    "matrix",
    [
        WIDE,
        WIDE.convert_dtypes(),
        WIDE.convert_dtypes(dtype_backend="pyarrow"),
        WIDE.astype(object),
        WIDE.astype(str),
        WIDE.astype("category"),
        WIDE.astype({"x": "Sparse[float]"}),
        WIDE.rename_axis("user").reset_index(),
        pl.DataFrame({"x": [1, None], "user": ["b", "a"], "y": [None, 4], "z": [0, 5]}),
        CUBE,
        CUBE.T,
    ],
)
def test_labelled_matrices(matrix):
    relation = wide(matrix)
    assert listing(relation) == [("b", "x", 1), ("b", "z", 0), ("a", "y", 4), ("a", "z", 5)]
    assert list(relation.cells.columns) == ["user", "item"]
    assert relation.shape == (2, 3)


@pytest.mark.parametrize(
    "matrix",
    [
        ARRAY,
        np.asfortranarray(ARRAY),
        [[1, None, 0], [None, 4, 5]],
        np.ma.masked_equal([[1, 9, 0], [9, 4, 5]], 9),
        np.ma.masked_equal([["1", "?", "0"], ["?", "4", "5"]], "?"),
        xr.DataArray(ARRAY),
        STORED,
        STORED.tocsc(),
        sparse.csr_matrix(STORED),
        pd.DataFrame(ARRAY).astype("Sparse[float]"),
    ],
)
def test_unlabelled_matrices(matrix):
    assert listing(wide(matrix, absent="missing")) == [(0, 0, 1), (0, 2, 0), (1, 1, 4), (1, 2, 5)]


def test_a_huge_sparse_matrix_is_not_densified():
    matrix = sparse.coo_array(([2.0], ([299_999], [199_999])))
    assert listing(wide(matrix, absent="missing")) == [(299_999, 199_999, 2)]
    with pytest.raises(ValueError, match=r"60,000,000,000 here.*500,000,000.*'implicit'"):
        wide(matrix, family="poisson", absent="zero")
    assert "60,000,000,000 cells, normal" in repr(wide(matrix, absent="zero"))


def test_absent_zeros_are_row_major_in_a_matrix_and_nan_stays_missing():
    matrix = sparse.csr_array(np.array([[0, 2], [nan, 0]]))
    assert listing(wide(matrix, absent="zero")) == [(0, 0, 0), (0, 1, 2), (1, 1, 0)]


@pytest.mark.parametrize(
    "table", [LONG, pl.DataFrame(LONG.to_dict("list")), LONG.set_index(["item", "user"])]
)
def test_long_tables_keep_their_order(table):
    relation = long(table)
    assert listing(relation) == [("b", 7, 1), ("a", 7, 0), ("b", 3, 2)]
    assert relation._data.cells.codes[0].dtype == np.int32


def test_named_columns_declared_labels_and_missing_values():
    table = pd.DataFrame({"u": ["b", "a"], "i": [1, 2], "y": [3, nan]})
    relation = long(table, columns=("u", "i", "y"), row_labels=["c", "a"])
    assert listing(relation) == [("b", 1, 3)]
    assert list(relation._data.cells.labels[0]) == ["c", "a", "b"]
    assert (relation.shape, relation._data.source_columns) == ((3, 2), ("u", "i"))


def test_edge_list_puts_the_zeros_last():
    relation = long(columns=("user", "item"), absent="zero", col_labels=[9])
    ones = [("b", 7, 1), ("a", 7, 1), ("b", 3, 1)]
    assert listing(relation) == [*ones, ("b", 9, 0), ("a", 9, 0), ("a", 3, 0)]


def test_a_relation_is_immutable_and_picklable():
    array = ARRAY.copy()
    relation = wide(array, absent="zero", exposure=2)
    array[:] = 9
    cells = relation.cells
    cells.iloc[0, 0] = 1
    for one in (relation, pickle.loads(pickle.dumps(relation))):
        assert listing(one) == [(0, 0, 1), (0, 2, 0), (1, 1, 4), (1, 2, 5)]
        assert not (one.values.flags.writeable or one._data.listed.codes[0].flags.writeable)
        with pytest.raises(AttributeError):
            one.weight = 2


def test_repr():
    assert repr(wide(family="poisson", weight=0.5)) == (
        "<Relation 'r': 2 user x 3 item, 4 cells, poisson, weight=0.5>"
    )


def test_with_cells_keeps_the_options():
    relation = long(family="poisson", absent="zero", private=2, exposure=3)
    part = as_relation(
        relation._data.with_cells(relation._data.cells.take(np.array([3, 0])), weight=2)
    )
    assert listing(part) == [("a", 3, 0), ("b", 7, 1)]
    assert (part.absent, part.private, part.weight, part.shape) == ("missing", 2, 2, (2, 2))
    assert (part.family.name, part._data.source_columns) == ("poisson", ("user", "item"))
    assert part.exposure.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.inf, r"inf at cell \('a', 7\) is infinite"),
        ("-inf", "is infinite"),
        (1e300, r"1e\+300 at cell \('a', 7\).*Rescale"),
        ("good", r"'good' at cell \('a', 7\) is not numeric"),
        ("1_0", "not numeric"),
        ("1,000", "ambiguous"),
        (1j, "complex"),
        (pd.Timestamp("2020"), "not numeric"),
        ([1], "single value"),
    ],
)
def test_bad_values(value, message):
    table = LONG.assign(r=[1, value, 2])
    with pytest.raises(ValueError, match=f"relation 'r'.*{message}"):
        long(table)
    with pytest.raises(ValueError, match=f"relation 'r'.*{message}"):
        wide(pd.DataFrame({3: [1, 1], 7: [1, value]}, index=["b", "a"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "bernoulli"}, r"outside the support .* 2.0 at cell \('b', 3\)"),
        ({"family": "gamma"}, r"outside the support .* 0.0 at cell \('a', 7\)"),
        ({"absent": "zeros"}, "'missing' or 'zero'"),
        *[({"weight": weight}, "weight must be") for weight in (0, -1, nan, np.inf, "1", True)],
        *[({"private": private}, "private must be") for private in (-1, 1.5, True)],
        ({"intercepts": "no"}, "intercepts must be True or False"),
        ({"directed": True}, "only for a relation of a type with itself"),
        ({"columns": ("usr", "item", "r")}, "no column 'usr'. Did you mean 'user'"),
        ({"columns": ("user", "item")}, "needs absent='zero'"),
        ({"columns": ("user", "user", "r")}, "different columns"),
        ({"columns": "r"}, "two or three"),
        ({"row_labels": ["c", "c"]}, "row_labels: duplicate labels: 'c'"),
        ({"col_labels": ["7"]}, "7 and '7' differ only by type"),
        ({"table": LONG.iloc[:0]}, "is empty"),
        ({"table": LONG.assign(r=nan)}, "is empty"),
        ({"table": LONG.assign(item=7)}, r"1 duplicate cell.*\('b', 7\)"),
        ({"table": LONG.assign(item=[1, nan, 2])}, "column 'item'.*missing"),
        ({"table": LONG.assign(r=pd.Timestamp("2020"))}, "dates"),
        ({"table": LONG.assign(r=pd.Categorical(list("lhl"), ordered=True))}, r"\.cat\.codes"),
        ({"table": LONG.rename(columns={"n": "r"})}, "several columns are named 'r'"),
        ({"table": LONG.to_dict()}, "needs a pandas or polars DataFrame"),
        ({"family": "binomial"}, "Pass trials="),
        ({"family": "poisson", "trials": 3}, "takes no trials"),
        ({"family": "normal", "exposure": 3}, "takes no exposure"),
        ({"family": "binomial", "trials": 1}, r"2.0 with 1 trials at cell \('b', 3\)"),
        ({"trials": 2.5}, "whole number"),
        ({"exposure": [1, 0, 1]}, r"positive, but is 0.0 at cell \('a', 7\)"),
        ({"exposure": [1, 2]}, "2 values for a table of 3 rows"),
        ({"trials": "N"}, "Did you mean 'n'"),
        ({"trials": "n", "absent": "zero"}, r"trials is not known for cell \('a', 3\)"),
        ({"trials": pd.Series({"a": 3})}, r"unknown 'user' label\(s\): 'b'"),
        ({"trials": LONG["n"][::-1]}, "cannot tell whether"),
    ],
)
def test_bad_long_input(options, message):
    with pytest.raises(ValueError, match=f"relation 'r'.*{message}"):
        long(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"matrix": STORED}, "sparse input must say"),
        ({"matrix": WIDE.astype("Sparse[float]")}, "sparse input must say"),
        ({"matrix": WIDE.astype(pd.SparseDtype(float, 1)), "absent": "zero"}, "fill value 1"),
        ({"matrix": sparse.coo_array(([1, 1], ([0, 0], [1, 1]))), "absent": "zero"}, "duplicate"),
        ({"matrix": np.ones(3)}, "two-dimensional.*from_long"),
        ({"matrix": LONG}, "one cell per row. Use Relation.from_long"),
        ({"matrix": "ratings.csv"}, "two-dimensional"),
        ({"matrix": pd.DataFrame()}, "is empty"),
        ({"matrix": WIDE.set_axis(["a", "a"])}, "rows: duplicate labels: 'a'"),
        ({"matrix": pl.DataFrame({"who": [1], "x": [2]})}, "needs a column 'user'"),
        ({"trials": np.ones(2)}, "cannot align"),
        ({"trials": WIDE[["x", "y"]] + 1}, r"not known for cell \('b', 'z'\)"),
    ],
)
def test_bad_wide_input(options, message):
    with pytest.raises(ValueError, match=f"relation 'r'.*{message}"):
        wide(**options)


def test_names_must_be_text():
    with pytest.raises(ValueError, match="name must be non-empty text, got a DataFrame"):
        Relation(WIDE, "r", "user", "item")
    with pytest.raises(ValueError, match="rows must name an entity type"):
        Relation("r", WIDE, ["b", "a"], "item")


@pytest.mark.parametrize(
    ("trials", "expected"),
    [
        (9, [9, 9, 9, 9]),
        (ARRAY + 1, [2, 1, 5, 6]),
        ((WIDE + 1).iloc[::-1, ::-1], [2, 1, 5, 6]),
        (CUBE.T + 1, [2, 1, 5, 6]),
        (pd.Series({"a": 8, "b": 6, "c": 1}), [6, 6, 8, 8]),
        (pd.Series({"z": 9, "y": 8, "x": 7}), [7, 9, 8, 9]),
        (CUBE.sum("item"), [1, 1, 9, 9]),
    ],
)
def test_trials_of_a_matrix(trials, expected):
    assert wide(family="binomial", trials=trials).trials.tolist() == expected


@pytest.mark.parametrize(
    ("exposure", "expected"),
    [
        ("n", [4, 5, 6]),
        (LONG["n"], [4, 5, 6]),
        (LONG["n"] * LONG["item"], [28, 35, 18]),
        (pl.Series([4, 5, 6]), [4, 5, 6]),
        (LONG.groupby("item")["n"].sum(), [9, 9, 6]),
        (LONG.pivot(index="user", columns="item", values="n"), [4, 5, 6]),
    ],
)
def test_exposure_of_a_long_table(exposure, expected):
    assert long(family="poisson", exposure=exposure).exposure.tolist() == expected


def test_a_series_that_fits_both_sides():
    series = pd.Series([1, 2])
    with pytest.warns(UserWarning, match="could go by 'user' or by 'item'"):
        assert wide(np.ones((2, 2)), exposure=series).exposure.tolist() == [1, 1, 2, 2]
    by_item = series.rename_axis("item")
    assert wide(np.ones((2, 2)), exposure=by_item).exposure.tolist() == [1, 2, 1, 2]
    assert wide(np.ones((1, 2)), exposure=series).exposure.tolist() == [1, 2]
    with pytest.raises(ValueError, match="cannot tell whether"):
        long(LONG.assign(user=[2, 0, 1]), exposure=pd.Series([1, 2, 3]))


def test_checks_that_wait_for_the_trained_family():
    assert long(LONG.assign(r=1), family="bernoulli").values.tolist() == [1, 1, 1]
    cells = long(trials="n")._data.cells
    check_cells("r", cells, resolve_family("binomial"))
    with pytest.raises(ValueError, match="takes no trials"):
        check_cells("r", cells, resolve_family(None))
