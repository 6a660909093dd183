"""Tables as users have them must give the same result as clean ones."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pymc_cmf.data.relation import Relation
from pymc_cmf.features.encoder import FeatureEncoder, read_features

pytestmark = pytest.mark.filterwarnings("ignore:.*the empty label")

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)

LABELS = {
    "int": st.integers(-(2**53), 2**53),
    "text": st.text("aAé 猫7<", min_size=1, max_size=3),
    "date": st.dates(dt.date(1900, 1, 1), dt.date(2100, 1, 1)),
}
DTYPES = {
    "int": ["int64", "Int64", "int64[pyarrow]", "float64", "Float64", "category", object],
    "text": ["string", "string[pyarrow]", "category", object],
    "date": ["datetime64[s]", "datetime64[ns]", "date32[pyarrow]", "category", object],
    "number": ["float64", "Float64", "double[pyarrow]", object, "as text"],
    "flag": ["boolean", "bool[pyarrow]", "float64", "Int8", object],
}
numbers = st.floats(-1e100, 1e100, allow_subnormal=False)


def messy(data, values, kind):
    dtype = data.draw(st.sampled_from(DTYPES[kind]))
    if dtype == "as text":
        return pd.Series([None if x is None else f" {x!r}" for x in values], dtype=object)
    return pd.Series(values, dtype=object).astype(dtype)


def draw_cells(data):
    kinds = [data.draw(st.sampled_from(list(LABELS))) for _ in range(2)]
    ends = [
        data.draw(st.lists(LABELS[kind], min_size=1, max_size=4, unique=True)) for kind in kinds
    ]
    pairs = st.tuples(*map(st.sampled_from, ends))
    return kinds, ends, data.draw(st.dictionaries(pairs, numbers, min_size=1))


def assert_holds(relation, expected):
    def plain(pair):
        return tuple(pd.Timestamp(x) if isinstance(x, dt.date) else x for x in pair)

    found = list(relation.cells.itertuples(index=False, name=None))
    assert len(found) == len(expected)
    assert dict(zip(found, relation.values, strict=True)) == {
        plain(pair): value for pair, value in expected.items()
    }
    assert {type(x) for pair in found for x in pair} <= {int, str, pd.Timestamp}


@quick
@given(st.data())
def test_long_tables(data):
    kinds, _, cells = draw_cells(data)
    pairs = data.draw(st.permutations(list(cells)))
    columns = {
        "u": [u for u, _ in pairs],
        "i": [i for _, i in pairs],
        "r": [*map(cells.get, pairs)],
    }
    table = pd.DataFrame(
        {
            name: messy(data, columns[name], kind)
            for name, kind in zip("uir", [*kinds, "number"], strict=True)
        }
    )
    assert_holds(Relation.from_long("r", table, "u", "i"), cells)
    assert_holds(Relation.from_long("r", pl.DataFrame(columns), "u", "i"), cells)


@quick
@given(st.data())
def test_wide_tables_with_empty_rows_and_columns(data):
    kinds, (rows, cols), cells = draw_cells(data)
    table = pd.concat(
        [messy(data, [cells.get((row, col)) for row in rows], "number") for col in cols], axis=1
    )
    table.index, table.columns = messy(data, rows, kinds[0]), messy(data, cols, kinds[1])
    relation = Relation("r", table, "u", "i")
    assert_holds(relation, cells)
    assert relation.shape == (len(rows), len(cols))


@quick
@given(st.sets(st.tuples(st.integers(0, 4), st.integers(0, 4))), st.booleans())
def test_an_edge_list_covers_each_pair_once(edges, directed):
    edges = sorted((a, b) for a, b in edges if a != b)
    table = pd.DataFrame(edges, columns=["a", "b"])
    options = {"columns": ("a", "b"), "absent": "zero", "row_labels": range(5)}
    relation = Relation.from_long("r", table, "p", "p", directed=directed, **options)
    key = tuple if directed else frozenset
    expected = {key((a, b)): 0 for a in range(5) for b in range(5) if a != b}
    expected |= {key(edge): 1 for edge in edges}
    assert len(relation.values) == len(expected)
    assert dict(zip(map(key, relation.cells.to_numpy()), relation.values, strict=True)) == expected


@quick
@given(st.data())
def test_features_are_bit_identical_in_any_dtype_and_row_order(data):
    kinds = {
        "number": ([1.5, 2.5], numbers),
        "flag": ([True, False], st.booleans()),
        "text": (["a", "b"], LABELS["text"]),
    }
    n = data.draw(st.integers(0, 10))
    columns = {
        kind: varied + data.draw(st.lists(st.none() | values, min_size=n, max_size=n))
        for kind, (varied, values) in kinds.items()
    }
    table = pd.DataFrame({kind: messy(data, values, kind) for kind, values in columns.items()})
    shuffled = table.iloc[data.draw(st.permutations(range(n + 2)))]
    clean = read_features("u", pd.DataFrame(columns))
    encoder = FeatureEncoder.learn("u", clean)
    design = encoder.encode(clean, clean.labels).toarray()
    assert np.allclose(np.bincount(encoder.groups, (design**2).mean(axis=0)), 1)
    for form in (shuffled, pl.DataFrame(columns | {"u": range(n + 2)})):
        features = read_features("u", form)
        assert FeatureEncoder.learn("u", features) == encoder
        assert_array_equal(encoder.encode(features, clean.labels).toarray(), design)
