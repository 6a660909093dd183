import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pymc_cmf.features.encoder import FeatureEncoder, implicit_features, read_features

pytestmark = pytest.mark.filterwarnings("error")

nan = np.nan
TABLE = pd.DataFrame(
    {"f": [True, False] * 2, "age": [10, 30, 30, 10], "job": list("yxyy"), "g": [0, 0, 1, 1]}
)
BITS = np.array([[1.0, 0, 0], [0, 0, 0], [1, 0, 1], [0, 0, 1]])


def learn(table):
    features = read_features("user", table)
    encoder = FeatureEncoder.learn("user", features)
    return encoder, encoder.encode(features, features.labels).toarray()


def encode(encoder, table, labels=None):
    features = read_features("user", table)
    return encoder.encode(features, features.labels if labels is None else pd.Index(labels))


@pytest.mark.parametrize(
    "table", [TABLE, [TABLE], pl.DataFrame(TABLE.to_dict("list") | {"user": range(4)})]
)
def test_each_kind_of_column(table):
    encoder, design = learn(table)
    assert encoder.names == ("f", "g", "age", "job=x", "job=y")
    assert encoder.group_names == ("boolean", "age", "job")
    assert encoder.groups.tolist() == [0, 0, 1, 2, 2]
    h = 0.5**0.5
    expected = [[h, -h, -1, 0, 1], [-h, -h, 1, 1, 0], [h, h, 1, 0, 1], [-h, h, -1, 0, 1]]
    assert_allclose(design, expected)


def test_gaps_are_the_mean_and_get_an_indicator():
    encoder, design = learn(pd.DataFrame({"x": [1, nan, 5], "c": ["a", "b", None]}))
    assert encoder.names == ("x", "x (missing)", "c=a", "c=b", "c (missing)")
    assert_allclose(design, [[-1, 0, 1, 0, 0], [0, 1, 0, 1, 0], [1, 0, 0, 0, 1]])
    assert_allclose(encoder.encode(None, pd.Index([7])).toarray(), [[0, 1, 0, 0, 1]])


def test_new_rows_use_the_training_scale():
    new = pd.DataFrame({"job": ["x"], "g": [None], "age": ["50"], "f": [None]}, index=[8])
    design = encode(learn(TABLE)[0], new, [9, 8])
    assert isinstance(design, sparse.csr_array)
    assert_allclose(design.toarray(), [[0] * 5, [0, 0, 3, 1, 0]])


@pytest.mark.parametrize(
    "column",
    [
        ["2", " 4.0"],
        [-1e-200, 1e-200],
        [1e99, 3e99],
        pd.to_datetime(["2020-01-01", "2021-01-01"]),
        pd.to_datetime(["2020-01-01", "2021-01-01"]).date,
        pd.to_datetime(["2020-01-01", "2021-01-01"], utc=True),
        np.array(["1500-01-01", "2021-01-01"], dtype="datetime64[s]"),
        pd.to_timedelta([1, 2], "D"),
    ],
)
def test_columns_that_are_numeric(column):
    assert_allclose(learn(pd.DataFrame({"x": column}))[1], [[-1], [1]])


def test_categories_stay_categories_when_they_look_like_numbers():
    encoder, _ = learn(pd.DataFrame({"z": pd.Categorical([10, 2], [10, 5, 2]), "t": ["1", "a"]}))
    assert encoder.names == ("z=2", "z=10", "t=1", "t=a")
    assert_allclose(encode(encoder, pd.DataFrame({"z": [2.0], "t": [1]})).toarray(), [[1, 0, 1, 0]])


def test_constant_columns_encode_as_zeros():
    with pytest.warns(UserWarning, match="3 constant or empty column.*'x', 'c', 'e'"):
        encoder, design = learn(pd.DataFrame({"x": [0.1] * 3, "c": "a", "e": nan}))
    assert_array_equal(design, np.zeros((3, 3)))
    assert encode(encoder, pd.DataFrame({"x": [9], "c": "a", "e": "text"})).nnz == 0


def test_a_stray_word_among_numbers_is_refused():
    with pytest.raises(ValueError, match=r"mostly numbers.*'n/a'"):
        learn(pd.DataFrame({"x": [*map(str, range(10)), "n/a"]}))


@pytest.mark.parametrize(
    "table",
    [
        (sparse.csr_array(BITS), range(4)),
        [sparse.coo_matrix(BITS), [0, 1, 2, 3]],
        pd.DataFrame(BITS).astype(pd.SparseDtype(float, 0)),
        pd.DataFrame(BITS > 0).astype(pd.SparseDtype(bool)),
        pd.DataFrame(BITS).replace(0, nan).astype(pd.SparseDtype(float)),
    ],
)
def test_sparse_columns_are_one_uncentred_group(table):
    encoder, design = learn(table)
    assert (encoder.group_names, encoder.groups.tolist()) == (("sparse",), [0, 0, 0])
    assert_allclose(design, BITS)


def test_sparse_columns_are_matched_by_name():
    table = pd.DataFrame(BITS * 3).astype(pd.SparseDtype(float, 0))
    encoder, _ = learn(table)
    assert_allclose(encode(encoder, table[[2, 0, 1]]).toarray(), BITS)
    with pytest.raises(ValueError, match="were one table in training"):
        encode(encoder, [table[[0]], table[[1, 2]]])


def test_nan_stored_in_a_sparse_block_is_refused():
    with pytest.raises(ValueError, match=r"cannot have gaps.*label 'b'"):
        learn((sparse.csr_array([[1], [nan]]), ["a", "b"]))


def test_tables_are_joined_by_label():
    bits = sparse.csr_array([[1], [0]])
    frame = pd.DataFrame({"x": [5, 3]}, index=["b", "a"])
    encoder, design = learn([frame, (bits, ["c", "b"]), (bits, ["a", "b"])])
    assert encoder.group_names == ("x", "sparse", "sparse_2")
    s = 1.5**0.5
    assert_allclose(design, [[-1, 0, 0, s, s, 0], [1, 0, 0, 0, 0, 0], [0, 1, s, 0, 0, s]])


@pytest.mark.parametrize(("width", "n_groups"), [(16, 16), (17, 1)])
def test_many_numeric_columns_share_a_group(width, n_groups):
    encoder, design = learn(pd.DataFrame(np.random.default_rng(0).normal(size=(5, width))))
    assert len(encoder.group_names) == n_groups
    assert_allclose(np.bincount(encoder.groups, (design**2).mean(axis=0)), 1)


def test_the_top_level_names_the_group():
    columns = pd.MultiIndex.from_arrays([list("abab"), TABLE.columns])
    encoder, _ = learn(TABLE.set_axis(columns, axis=1))
    assert encoder.names == ("a:f", "a:job=x", "a:job=y", "b:age", "b:g")
    assert (encoder.group_names, encoder.groups.tolist()) == (("a", "b"), [0, 0, 0, 1, 1])


def test_names_are_unique():
    encoder, _ = learn(pd.DataFrame({"boolean": ["a", "b"], "boolean=a": [0, 1]}))
    assert encoder.names == ("boolean=a", "boolean=b", "boolean=a (2)")
    assert encoder.group_names == ("boolean", "boolean (2)")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (BITS, "expected a DataFrame"),
        (sparse.csr_array(BITS), "expected a DataFrame"),
        ((sparse.csr_array(BITS), [1]), "one label per row"),
        ((sparse.coo_array(([1, 1], ([0, 0], [0, 0]))), [1]), "duplicate entries"),
        ([], "is empty"),
        (TABLE.iloc[:0], "no rows or no columns"),
        (TABLE[[]], "no rows or no columns"),
        (TABLE.set_axis([1, 1, 2, 3]), "duplicate labels: 1"),
        ([TABLE, TABLE[["age"]]], "duplicate columns: 'age'"),
        ([TABLE, pd.DataFrame({"x": [1]}, index=["1"])], "differ only by type"),
        (TABLE.assign(age=[1, 2, np.inf, 3]), "'age'.*label 2 is infinite"),
        (TABLE.assign(age=1e300), "Rescale"),
        (TABLE.assign(job=[["a"]] * 4), "single value"),
        (pl.DataFrame({"x": [1]}), "needs a column 'user'"),
    ],
)
def test_bad_training_tables(table, message):
    with pytest.raises(ValueError, match=f"'user'.*{message}"):
        learn(table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.assign(job="z"), "category 'z' of label 0 was not seen.*'x', 'y', or NaN"),
        (TABLE.rename(columns={"age": "Age"}), "missing: 'age'. Is it 'Age'"),
        (TABLE.assign(more=1), "not in training: 'more'"),
        (TABLE.assign(age="old"), "not numeric"),
        (TABLE.astype({"g": "Sparse[int]"}), "dense in training but is sparse"),
    ],
)
def test_bad_new_tables(table, message):
    with pytest.raises(ValueError, match=f"features of 'user'.*{message}"):
        encode(learn(TABLE)[0], table)


def test_a_date_column_needs_dates_again():
    encoder, _ = learn(pd.DataFrame({"d": pd.to_datetime(["2020", "2021"])}))
    with pytest.raises(ValueError, match="to_datetime"):
        encode(encoder, pd.DataFrame({"d": [2020]}))


def test_implicit_features():
    pattern = implicit_features(np.array([2, 0, 2, 2]), np.array([1, 1, 0, 1]), 3, 3)
    assert_allclose(pattern.toarray(), [[0, 1, 0], [0, 0, 0], [0.5**0.5, 0.5**0.5, 0]])
