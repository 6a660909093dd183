"""However the same data arrive, the model holds the same cells."""

import warnings
from functools import partial

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from serving_cases import quick

from pymc_cmf import Relation, load
from pymc_cmf.families import CensoredNormal

SHORT = {"draws": 2, "tune": 2, "chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}
OFFSETS = pd.Series(np.linspace(0, 1, 12), pd.RangeIndex(12, name="user"))


def held(result):
    own = result.relations["y"]
    table = own.cells.assign(y=own.values, offset=own.offset)
    if own.directed is False:
        table.iloc[:, :2] = np.sort(table.iloc[:, :2], axis=1)
    return table.sort_values(list(own.label_columns), ignore_index=True)


def long(table, *family, **options):
    return Relation.from_long("y", table, "user", "item", *family, **options)


def with_offsets(table):
    return long(table, absent="zero", offset=OFFSETS[table["user"].unique()])


def network(table, **options):
    columns = "user", "item", "y"
    return Relation.from_long("y", table, "user", "user", columns=columns, absent="zero", **options)


def tensor(table, **options):
    return Relation.from_tensor("y", table, ("user", "item", "day"), offset=0.3, **options)


# How the first table is declared, and how the later ones are.
KINDS = {
    "ratings": (long, long),
    "edges": (with_offsets, with_offsets),
    "edges, not declared again": (lambda t: long(t, absent="zero"), long),
    "clicks": (lambda t: long(t, "implicit"),) * 2,
    "friends": (lambda t: network(t, directed=False),) * 2,
    "followers": (lambda t: network(t, directed=True),) * 2,
    "tensor": (lambda t: tensor(t, absent="zero"), tensor),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_data_in_batches_give_the_cells_of_one_table(kind, seed):
    rng, (declare, later) = np.random.default_rng(seed), KINDS[kind]
    is_network = kind in ("friends", "followers")
    present = rng.random((12, 12, 3 if kind == "tensor" else 1)) < 0.4
    table = pd.DataFrame(np.argwhere(present), columns=["user", "item", "day"])
    table = table[table["user"] < table["item"]] if kind == "friends" else table
    table = table[table["user"] != table["item"]].assign(y=lambda t: rng.integers(1, 4, len(t)))
    if kind == "clicks":
        table = table.sample(frac=2, replace=True, random_state=seed, ignore_index=True)
    users, items = rng.permutation(12)[:3], rng.permutation(12)[:3]
    of_users = table["user"].isin(users)
    of_items = table["item"].isin(users if is_network else items)
    is_first = ~of_users & ~of_items & (rng.random(len(table)) < 0.9)
    first = quick([declare(table[is_first])], **SHORT)
    expected = held(quick([declare(table)], **SHORT))
    pd.testing.assert_frame_equal(held(first.update(later(table[~is_first]), **SHORT)), expected)

    served, left = first, ~is_first
    for entity, partner in [("user", "item"), ("item", "user")][: 1 if is_network else 2]:
        ends = {end: "user" if is_network else end for end in ("user", "item")}
        known = {end: table[end].isin(served.labels(each)) for end, each in ends.items()}
        chosen = left & known[partner] & ~known[entity]
        chosen |= left & known[entity] & ~known[partner] & is_network
        served, left = served.fold_in(entity, later(table[chosen])), left & ~chosen
    rest = [later(table[left])] if left.any() else []
    pd.testing.assert_frame_equal(held(served.update(rest, **SHORT)), expected)


def panel(table, dense=False):
    values = table.to_numpy() if dense else sparse.csr_matrix(table.to_numpy())
    data = anndata.AnnData(values, table.iloc[:, :0], table.T.iloc[:, :0])
    return Relation.from_anndata("y", data, "cell", "gene")


@pytest.mark.parametrize("dense_first", [False, True])
@pytest.mark.parametrize("dense_later", [False, True])
def test_what_no_panel_measured_is_missing(dense_first, dense_later, tmp_path):
    counts = np.random.default_rng(0).poisson(1.0, (9, 7)).astype(float)
    table = pd.DataFrame(counts, [f"c{i}" for i in range(9)], [f"g{j}" for j in range(7)])
    table.iloc[:6, 5:] = table.iloc[6:, :2] = np.nan
    first = quick([panel(table.iloc[:6, :5], dense_first)], **SHORT)
    expected = held(quick([Relation("y", table, "cell", "gene", absent="missing")], **SHORT))
    new, shared, own = (
        panel(table.iloc[6:, genes], dense_later)
        for genes in (slice(2, 7), slice(2, 5), slice(5, 7))
    )
    first.fold_in("cell", shared).save(tmp_path / "fit.nc")
    for each in (first.update(new, **SHORT), load(tmp_path / "fit.nc").update(own, **SHORT)):
        pd.testing.assert_frame_equal(held(each), expected)
    # A later measurement fills the gaps, and its zeros replace older values.
    again = table.iloc[5:, :2].fillna(0) * [0, 1]
    found = each.update(panel(again, dense_later), **SHORT).impute("y")
    np.testing.assert_array_equal(found.iloc[5:, :2], again)


def edges():
    table = pd.DataFrame(np.argwhere(np.eye(6) + np.eye(6, k=1)), columns=["user", "item"])
    return table.assign(day=table.index % 2, y=1.0)


@pytest.mark.parametrize("kind", ["edges", "clicks", "tensor"])
def test_a_stated_zero_corrects_a_cell_and_an_absent_one_does_not(kind):
    declare = KINDS[kind][0]
    first, correction = quick([declare(edges())], **SHORT), edges()[:1].assign(y=0.0)
    expected = held(first)
    expected.loc[0, "y"] = 0
    served = first.fold_in("user", declare(correction), replace=True)
    for each in (served.update(**SHORT), first.update(declare(correction), **SHORT)):
        pd.testing.assert_frame_equal(held(each), expected)
        if kind != "clicks":
            np.testing.assert_array_equal(*(f.impute("y", offsets=0) for f in (served, each)))
        if kind == "edges":
            assert all(
                {*f.top_n("y", 0, offsets=0)["item"]} == {0, 2, 3, 4, 5} for f in (served, each)
            )


def test_a_whole_history_is_not_counted_twice():
    first = quick([long(edges(), "implicit")], **SHORT)
    served = first.fold_in("user", long(edges()[:2].assign(y=[1, 3])), replace=True)
    assert held(served.update(long(edges()[:1]), **SHORT))["y"].tolist()[:3] == [2, 3, 1]


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_offsets_that_come_with_a_fold_in_reach_the_update(absent):
    first = quick([long(edges(), absent=absent, offset=OFFSETS)], **SHORT)
    table, options = edges()[:2].assign(user=9), {"absent": absent, "col_labels": range(6)}
    inside = first.fold_in("user", long(table, offset=OFFSETS, **options))
    beside = first.fold_in("user", long(table, **options), offsets={"y": OFFSETS})
    pd.testing.assert_frame_equal(*(held(each.update(**SHORT)) for each in (inside, beside)))


def test_absent_missing_is_believed():
    first, new = quick([long(edges(), absent="zero")], **SHORT), edges()[:1].assign(user=9)
    declared = long(new, absent="missing")
    for each in (first.update(declared, **SHORT), first.fold_in("user", declared).update(**SHORT)):
        assert len(held(each)) == 37
    with pytest.warns(UserWarning, match="holds no zero"):
        first.fold_in("user", Relation("y", pd.DataFrame({0: [1]}, [9]), "user", "item"))


def answers(seed, count):
    values = np.random.default_rng(seed).integers(1, 6, (count, 8)).astype(float)
    return pd.DataFrame(values, columns=list("abcdefgh"))


def wide(table, *family, **options):
    return Relation("y", table, "person", "question", *family, **options)


@pytest.mark.parametrize("count", [1, 8, 20, 25])
def test_rows_that_share_only_their_numbers_are_new(count):
    first, new = quick([wide(answers(0, 20))], **SHORT), answers(1, count)
    with pytest.warns(UserWarning, match="labels from 20 on"):
        found = first.update(wide(new), **SHORT).impute("y")
    np.testing.assert_array_equal(found, pd.concat([answers(0, 20), new]))
    found = first.update(wide(new), repeated="replace", **SHORT).impute("y")
    np.testing.assert_array_equal(found, new.combine_first(answers(0, 20)))


def test_numbered_rows_that_agree_are_the_same():
    first, longer = quick([wide(answers(0, 20))], **SHORT), answers(0, 25)
    longer.iloc[3, 2] = 9
    np.testing.assert_array_equal(first.update(wide(longer), **SHORT).impute("y"), longer)
    more = answers(1, 5).rename(columns=str.upper)
    assert first.update(wide(more), **SHORT).impute("y").shape == (20, 16)


def test_numbered_rows_with_other_tables_are_refused():
    ages = pd.DataFrame({"age": np.arange(20.0)})
    first = quick([wide(answers(0, 20))], features={"person": ages}, **SHORT)
    with pytest.raises(ValueError, match="labels of their own"):
        first.update(wide(answers(1, 5)), features={"person": ages[:5]})


@pytest.mark.parametrize(
    ("family", "units"),
    [(None, 1), (None, 10.0 ** np.arange(8)), ("lognormal", 1), ("auto", 1)],
)
def test_values_in_another_unit_are_named(family, units):
    table = units * np.random.default_rng(0).normal(10, 1, (43, 8))
    table = pd.DataFrame(table, columns=list("abcdefgh")).rename(index=lambda i: f"n{42 - i}")
    first = quick([wide(table[:40], family)], **SHORT)
    message = r"3 new value.*\('n0', 'c'\).*unit"
    for factor, named in ((10, pytest.warns), (1000, partial(pytest.raises, ValueError))):
        new = wide(table[40:].sort_index().assign(c=factor * table["c"]))
        for call in (partial(first.fold_in, "person"), partial(first.update, **SHORT)):
            with named(match=message):
                call(new)


@pytest.mark.parametrize("family", [None, "auto"])
def test_months_for_years_and_thousands_for_units_are_named(family):
    table = np.random.default_rng(0).normal([50, 4e4, 1.7], [12, 5000, 0.1], (60, 3))
    table = pd.DataFrame(table, columns=["age", "pay", "height"])
    first = quick([wide(table[:50], family)], **SHORT)
    for name, factors in {"age": [12, 1, 1], "pay": [1, 1e-3, 1]}.items():
        with pytest.warns(UserWarning, match=f"10 new value.*'{name}'.*unit"):
            first.fold_in("person", wide(table[50:] * factors))
    with warnings.catch_warnings(action="error"):
        first.fold_in("person", wide(table[50:]))


def test_trained_levels_may_come_back_as_text():
    table = pd.DataFrame({"x": np.linspace(-1, 1, 12), "kids": ["0", "1", "2", "3+"] * 3})
    first = quick([wide(table.astype({"kids": "category"}), "auto")], **SHORT)
    for family in ("auto", first.relations["y"].family):
        folded = first.fold_in("person", wide(table.set_axis(range(20, 32)), family))
        assert list(folded.impute("y")["kids"][12:]) == list(table["kids"])


def test_what_cannot_be_honoured_is_refused():
    limited = quick([wide(answers(0, 20), CensoredNormal({"a": 1.0}))], **SHORT)
    new = answers(1, 2).rename(index="n{}".format).assign(b=4.0)
    with pytest.raises(ValueError, match="takes the family's lower from the fit"):
        limited.fold_in("person", wide(new, CensoredNormal({"a": 1.0, "b": 4.0})))
    visits = long(edges(), "poisson", absent="zero", exposure=2.0)
    with pytest.raises(ValueError, match="cannot add up"):
        quick([visits], **SHORT).update(visits, repeated="add")


def folded_cells(result):
    """The cells of the latest fold-in as text, such as 'an=1'."""
    posterior, own = result._record.posterior, result.relations["y"]
    seen = posterior.seen("y")[-1]
    ends = [posterior.labels[e][at] for e, at in zip(own.entities, seen.ends, strict=True)]
    return " ".join(sorted(f"{a}{b}={y:g}" for a, b, y in zip(*ends, seen.values, strict=True)))


def test_folded_in_zeros_range_over_all_trained_partners():
    old = pd.DataFrame(np.eye(3), list("abc"), list("wxz"))
    new = pd.DataFrame({"x": [1], "z": [np.nan]}, ["n"])

    for turn, entity, expected in [(False, "u", "nw=0 nx=1"), (True, "i", "wn=0 xn=1")]:
        first, second = (each.T if turn else each for each in (old, new))
        first = quick([Relation("y", first, "u", "i", absent="zero")], **SHORT)
        second = second.rename_axis(index="u", columns="i").melt(ignore_index=False, value_name="y")
        with pytest.raises(ValueError, match="has blanks"):
            first.fold_in(entity, Relation.from_long("y", second.reset_index(), "u", "i"))
        declared = Relation.from_long("y", second.reset_index(), "u", "i", absent="zero")
        served = first.fold_in(entity, declared)
        assert folded_cells(served) == expected
        assert len(held(served.update(**SHORT))) == 11


@pytest.mark.parametrize(
    ("directed", "expected"),
    [(False, "am=0 an=1 bm=0 bn=0"), (True, "am=0 an=1 bm=0 bn=0 ma=0 mb=0 na=0 nb=0")],
)
def test_folded_in_zeros_of_a_network_join_new_to_known(directed, expected):
    def links(*rows, **options):
        table = pd.DataFrame(rows, columns=["user", "item", "y"])
        return network(table, directed=directed, standardize=False, **options)

    first = quick([links(("a", "b", 1))], **SHORT)
    served = first.fold_in("user", links(("a", "n", 1), ("m", "n", 0), row_labels=["m"]))
    assert folded_cells(served) == expected


def test_unknown_features_widen_a_newcomers_prior():
    rng = np.random.default_rng(0)
    traits = pd.DataFrame(rng.normal(size=(200, 2)), columns=["p", "q"])
    table = pd.DataFrame(rng.normal(traits @ rng.normal(size=(2, 12)), 0.3))
    first = quick([wide(table[:100])], features={"person": traits[:100]}, draws=100, tune=100)
    blank = traits[100:] * np.nan
    served = first.fold_in("person", wide(table.iloc[100:, :3]), features=blank)
    said = served.predict("y", [(i, j) for i in range(100, 200) for j in range(3, 12)])
    truth = table.iloc[100:, 3:].to_numpy().ravel()
    assert 0.85 < ((said["lower"] < truth) & (truth < said["upper"])).mean() < 0.95


def test_trained_levels_may_have_been_read_as_numbers():
    kids = pd.Categorical(["0", "1", "2", "3+"] * 5)
    table, families = answers(0, 20)[["a"]].assign(kids=kids), {"a": "normal", "kids": "auto"}
    first = quick([wide(table, families)], **SHORT)
    new = wide(pd.DataFrame({"a": [1.0], "kids": [2]}, [20]))
    assert first.fold_in("person", new).impute("y").loc[20, "kids"] == "2"
