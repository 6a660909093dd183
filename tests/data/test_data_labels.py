import datetime as dt
import pickle
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_index_equal

from pymc_cmf import Relation
from pymc_cmf.data.labels import UnknownLabelError, as_labels, join_labels, locate, unknown_labels

pytestmark = pytest.mark.filterwarnings("error")

INTS = pd.Index([3, 1, 3], dtype="int64")
TEXT = pd.Index(["é", "b", "é"], dtype=object)
DAYS = pd.DatetimeIndex(["2020-01-02", "2020-01-01", "2020-01-02"]).as_unit("ns")
ZONED = DAYS.tz_localize("Europe/Paris")
MONTHS = pd.PeriodIndex(["2020-02", "2020-01", "2020-02"], freq="M")
UUIDS = pd.Index([UUID(int=2**127), UUID(int=5), UUID(int=2**127)], dtype=object)
INT_DTYPES = ["int8", "uint64", "Int32", "float32", "Float64", "int64[pyarrow]", "category", object]


def labels(*values):
    return as_labels(values, "test")


def join(*tables):
    return join_labels("user", {f"table {i}": labels(*one) for i, one in enumerate(tables)})


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        *[(pd.Series(INTS).astype(dtype), INTS) for dtype in INT_DTYPES],
        *[(TEXT.astype(dtype), TEXT) for dtype in ["string", "string[pyarrow]", "category"]],
        ([3.0, np.int8(1), Decimal(3)], INTS),
        (pl.Series([3, 1, 3]), INTS),
        (np.array([3, 1, 3], dtype=">i4"), INTS),
        (np.array(["é", "b", "é"]), TEXT),
        (pl.Series(["é", "b", "é"], dtype=pl.Categorical), TEXT),
        (DAYS.as_unit("s"), DAYS),
        (DAYS.date, DAYS),
        (pd.Series(DAYS.date, dtype="date32[pyarrow]"), DAYS),
        (pl.Series(list(DAYS.date)), DAYS),
        ([dt.date(2020, 1, 2), np.datetime64("2020-01-01"), pd.Timestamp("2020-01-02")], DAYS),
        (ZONED.as_unit("s"), ZONED),
        (pd.Categorical(ZONED), ZONED),
        (pl.from_pandas(pd.Series(ZONED)), ZONED),
        (pd.array([True, False], dtype="boolean"), pd.Index([True, False])),
        *[(form(MONTHS), MONTHS) for form in (pd.Series, list, pd.Categorical)],
        *[(form(UUIDS), UUIDS) for form in (pd.Series, list, pd.Categorical)],
        ([1, 2.5], pd.Index([1.0, 2.5])),
        ([1.0, "a"], pd.Index([1, "a"], dtype=object)),
        ([2**63 - 1], pd.Index([2**63 - 1])),
        ([], pd.Index([], dtype=object)),
    ],
)
def test_labels_become_plain(given, expected):
    result = as_labels(given, "test")
    assert_index_equal(result, expected, exact=True)
    assert list(map(type, result)) == list(map(type, expected))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["a", None], "1 label.* missing, the first at position 1"),
        ([1.0, np.nan], "missing"),
        (pd.array([1, None]), "missing"),
        (pl.Series([1, None]), "missing"),
        (pd.to_datetime(["2020", None]), "missing"),
        (np.array([2.0**54]), "too large .* integers or as text"),
        (np.array([2.0**25], dtype="float32"), "too large"),
        ([np.inf], "too large"),
        (np.array([2**63], dtype="uint64"), "exceeds 64 bits"),
        ([(1, 2)], "tuples .* join them"),
        (pd.MultiIndex.from_tuples([(1, 2)]), "MultiIndex"),
        ([[1], [2]], "single value"),
        ([1, True], "mix booleans"),
        ([b"a"], "not usable.*astype"),
        ([pd.Period("2020", "M"), pd.Period("2020", "D")], "several frequencies"),
        ([UUID(int=1), "a"], "not usable"),
        (pd.to_timedelta([1], "D"), "not usable"),
        ([dt.date(1500, 1, 1)], "years 1678"),
        ("abc", "Put it in a list"),
        (np.ones((2, 2)), "one-dimensional"),
    ],
)
def test_bad_labels(given, message):
    with pytest.raises(ValueError, match=f"column 'u': .*{message}"):
        as_labels(given, "column 'u'")


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ([[3, 1], [2, 3]], [1, 2, 3]),
        ([[1], [2], [2, 1]], [1, 2]),
        ([["b", 10], [10, 2], ["a", "b"]], [2, 10, "a", "b"]),
        ([[1, 2], [2, 0.5]], [0.5, 1.0, 2.0]),
        ([["b", "a"], []], ["a", "b"]),
        ([["a", "A"], ["a", "b"]], ["A", "a", "b"]),
        ([MONTHS[:1], MONTHS], list(MONTHS[1:])),
        ([UUIDS[:1], UUIDS], list(UUIDS[1:])),
        ([ZONED, ZONED.tz_convert("Asia/Tokyo")], list(ZONED[1:])),
    ],
)
def test_join_is_the_sorted_union_in_any_order(tables, expected):
    assert list(join(*tables)) == expected
    assert_index_equal(join(*tables[::-1]), join(*tables), exact=True)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([[1], [2]], "table 1 has no label in common with table 0"),
        ([[1], [1], [2], [2]], "table 2 has no label in common with table 0 or table 1"),
        ([[7, 8], ["7", "8"]], "no label in common.*'7' and 7 differ only by type"),
        ([[True], [1]], "no label in common.*differ only by type"),
        ([DAYS, ["2020-01-01"]], "differ only by type"),
        ([MONTHS, MONTHS.astype(str)], "differ only by type"),
        ([MONTHS, MONTHS.asfreq("D")], "no label in common"),
        ([UUIDS, UUIDS.astype(str)], "differ only by type"),
        ([["007", "008"], [7, 8]], "7 and '007' differ .* leading zeros.*dtype=str"),
        ([DAYS, ZONED], "no label in common"),
        ([["a"], ["A "]], "no label in common.*case or spaces"),
        ([[7, "a"], ["7", "a"]], "7 and '7' differ only by type"),
    ],
)
def test_join_refuses(tables, message):
    with pytest.raises(ValueError, match=f"entity type 'user'.*{message}"):
        join(*tables)


def test_join_warns_of_case_and_spaces_at_the_callers_line():
    with pytest.warns(UserWarning, match="'Ann ' in table 1 and 'ann' in table 0") as caught:
        assert list(join(["ann", "bo"], ["Ann ", "bo"])) == ["Ann ", "ann", "bo"]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("{:03}", "100 pair.* leading zeros, such as '0' in table 1 and '000' in table 0.*zfill"),
        ("{}.0", "200 pair.* a final '.0'"),
    ],
)
def test_join_warns_of_ids_that_went_through_numbers(form, message):
    with pytest.warns(UserWarning, match=message):
        join(["x", *map(form.format, range(200))], ["x", *map(str, range(200))])


def test_join_warns_of_typographic_punctuation():
    with pytest.warns(UserWarning, match="how a character was typed"):
        join(["Cole's", "bo"], ["Cole\u2019s", "bo"])


def test_join_warns_of_tables_that_barely_overlap():
    with pytest.warns(UserWarning, match="only 1 of the 200 labels in table 1 .* has 200, 201"):
        assert len(join(range(200), range(199, 399))) == 399


@pytest.mark.parametrize(
    "tables",
    [
        [range(1000), range(5)],
        [range(1000), range(970, 1100)],
        [range(100), range(95, 200), range(200)],
        [["7", "07", "a"], ["7", "b"]],
    ],
)
def test_tables_may_cover_different_entities_in_silence(tables):
    assert set(join(*tables)) == set().union(*tables)


@pytest.mark.parametrize(
    ("known", "asked", "expected"),
    [
        ([5, 1], [1, 9, 5, 1], [1, -1, 0, 1]),
        ([0, 1], [True], [-1]),
        ([True, False], [1], [-1]),
        ([1, "a"], [True], [-1]),
        ([1, 2], ["1", 2], [-1, 1]),
        ([1, 2], [2, 2.5], [1, -1]),
        (DAYS[:2], [DAYS[0].value], [-1]),
        (ZONED[:2], ZONED.tz_convert("UTC"), [0, 1, 0]),
        ([1], [], []),
    ],
)
def test_locate(known, asked, expected):
    found = locate(labels(*known), labels(*asked))
    assert (found.tolist(), found.dtype) == (expected, np.int64)


def test_unknown_label_error_reads_cleanly():
    error = unknown_labels("relation 'r'", "user", labels(1, 2), labels(8, 9, 8), "Fold them in.")
    assert isinstance(error, ValueError) and isinstance(error, KeyError)
    assert str(error) == (
        "relation 'r': 2 unknown 'user' label(s): 8, 9. Known labels look like 1, 2. Fold them in."
    )
    assert type(pickle.loads(pickle.dumps(error))) is UnknownLabelError


@pytest.mark.parametrize(
    ("known", "asked", "hint"),
    [(7, "7", "type"), ("7", 7, "type"), ("ann", " ANN", "case or spaces"), ("007", "7", "format")],
)
def test_unknown_label_hint(known, asked, hint):
    error = unknown_labels("r", "user", labels(known), labels(asked), "")
    assert f"{asked!r} and {known!r} differ only by {hint}" in str(error)


@pytest.mark.parametrize("dtype", [object, "string[python]"])
@pytest.mark.parametrize("users", [["a", "a\0b", "a\0c"], ["\udce9a", "\udce9b", "\udce9c"]])
def test_texts_that_are_no_c_strings_stay_apart(users, dtype):
    table = pd.DataFrame({"user": pd.Series(users, dtype=dtype), "film": [1, 2, 3], "y": 1.0})
    assert list(Relation.from_long("y", table, "user", "film").cells["user"]) == users
