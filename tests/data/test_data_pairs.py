"""Relations of a type with itself, and the zeros of folded-in entities."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pymc_cmf.data.relation import Relation

pytestmark = pytest.mark.filterwarnings("error")

nan = np.nan


def network(rows, directed=False, **options):
    table = pd.DataFrame(rows, columns=["p_from", "p_to", "r"])
    return Relation.from_long("r", table, "p", "p", directed=directed, **options)


def listing(cells):
    ends = cells.labels[0][cells.codes[0]], cells.labels[1][cells.codes[1]]
    return " ".join(f"{a}{b}={value:g}" for a, b, value in zip(*ends, cells.values, strict=True))


def test_both_ends_share_their_labels():
    relation = network([("b", "a", 1), ("a", "b", 2), ("a", "c", 3)], directed=True)
    assert listing(relation._data.cells) == "ba=1 ab=2 ac=3"
    assert list(relation.cells.columns) == ["p_from", "p_to"]
    assert (
        list(relation._data.cells.labels[0]) == list(relation._data.cells.labels[1]) == list("bac")
    )


def test_an_undirected_pair_counts_once():
    rows = [("b", "a", 1), ("a", "b", 1), ("a", "c", nan), ("c", "a", 3)]
    assert listing(network(rows)._data.cells) == "ba=1 ca=3"
    assert listing(network(rows, absent="zero")._data.cells) == "ba=1 ca=3 bc=0"


def test_absent_zeros_leave_out_the_diagonal_and_missing_pairs():
    rows = [("a", "b", 1), ("c", "a", nan)]
    assert listing(network(rows, absent="zero")._data.cells) == "ab=1 cb=0"
    assert listing(network(rows, True, absent="zero")._data.cells) == "ab=1 ac=0 cb=0 ba=0 bc=0"


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_one_triangle_suffices(form):
    matrix = form(np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0]]))
    relation = Relation("r", matrix, "p", "p", absent="zero", directed=False)
    assert listing(relation._data.cells) == "02=0 10=1 12=0"


def test_columns_are_matched_to_rows_by_label():
    table = pd.DataFrame([[5, 0], [0, 5]], index=["a", "b"], columns=["b", "a"])
    assert listing(Relation("r", table, "p", "p", directed=False)._data.cells) == "ab=5"


def test_a_lost_diagonal_warns():
    with pytest.warns(UserWarning, match=r"1 cell.* diagonal .*\('a', 'a'\)"):
        assert listing(network([("a", "a", 0), ("a", "b", 1)])._data.cells) == "ab=1"
    with pytest.warns(UserWarning, match="2 cell.* diagonal"):
        Relation("r", np.ones((2, 2)), "p", "p", directed=True)


def test_undirected_trials_may_stand_on_either_side():
    trials = pd.DataFrame({"a": {"b": 4, "c": 5}, "b": {"c": 6}})
    relation = network([("a", "b", 1)], absent="zero", col_labels=["c"], trials=trials)
    assert (listing(relation._data.cells), relation.trials.tolist()) == (
        "ab=1 ac=0 cb=0",
        [4, 5, 6],
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"directed": None}, "pass directed=True"),
        ({"rows": [("a", "b", 1), ("b", "a", 0)], "absent": "zero"}, "value 1.0 .* has 0.0"),
        ({"rows": [(1, "2", 1), (2, "1", 1)]}, "differ only by type"),
        ({"trials": [2, 3]}, "trials 2.0 .* has 3.0"),
        ({"trials": pd.Series({"a": 1, "b": 2})}, "no row end"),
        ({"trials": pd.DataFrame({"a": {"b": 2}, "b": {"a": 3}})}, "its mirror has"),
    ],
)
def test_bad_networks(options, message):
    with pytest.raises(ValueError, match=f"relation 'r'.*{message}"):
        network(**{"rows": [("a", "b", 1), ("b", "a", 1)]} | options)
