"""An update fits the model that a refit would, and `fold_in(replace=True)` redraws in place."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from serving_cases import newcomer, quick, ratings, ratings_fit, relation

from pymc_cmf import Fit, Relation, Similarity, Slopes, Smooth, UnknownLabelError, cmf_model, load
from pymc_cmf.compat import make_container
from pymc_cmf.data.amounts import known_at
from pymc_cmf.families import CensoredNormal, NegativeBinomial
from pymc_cmf.new_data.growing import carried_values

SHORT = {"draws": 3, "tune": 3, "cores": 1, "progressbar": False, "random_seed": 0}
USERS, ITEMS = (sorted(set(ratings()[end])) for end in ("user", "item"))
PRICES = pd.DataFrame({"price": np.sin(np.arange(40)), "kind": list("abcd") * 10}, ITEMS)
AGES = pd.DataFrame({"age": np.cos(np.arange(50))}, USERS)


def old_and_new(table):
    """The new cells hold all those of one user and of one item, whose labels sort early."""
    is_new = (table["user"] == "u03") | (table["item"] == "i02") | (table.index % 20 == 0)
    return table[~is_new], table[is_new]


def cells_of(result, name="y"):
    own = result.relations[name]
    amounts = {key: getattr(own, key) for key in ("trials", "exposure", "offset")}
    table = own.cells.assign(
        value=own.values, **{k: a for k, a in amounts.items() if a is not None}
    )
    return table.sort_values(list(own.label_columns), ignore_index=True)


def assert_same_model(updated, refitted):
    pd.testing.assert_frame_equal(cells_of(updated), cells_of(refitted))
    first, second = (each._record.schema for each in (updated, refitted))
    for entity, labels in second.labels.items():
        pd.testing.assert_index_equal(first.labels[entity], labels)
    shapes = [
        {name: v.start.shape for name, v in s.variables.free.items()} for s in (first, second)
    ]
    assert shapes[0] == shapes[1]
    values = carried_values(updated._record.posterior, second, 0)
    posterior = updated._record.posterior.selected(slice(1), 1)
    twin = type(posterior)(second, {name: each[None] for name, each in values.items()}, 1, 1)
    np.testing.assert_allclose(
        *(p.eta_of_cells(p.schema.relations["y"]) for p in (posterior, twin))
    )


def with_context(table):
    return table.assign(
        day=np.sin(table.index), shop=np.where(table["item"] == "i02", "app", "web")
    )


def counts():
    return ratings("poisson")


def ones():
    return counts()[counts()["y"] > 0]


EXPOSURE = pd.Series(np.linspace(1, 2, 40), pd.Index(ITEMS, name="item"))
CASES = {
    "plain": (ratings, lambda t: relation(t, private=1, implicit_features=True)),
    "exposure": (counts, lambda t: relation(t, "poisson", exposure=1.0 + t.index.to_numpy())),
    "zeros": (
        ones,
        lambda t: relation(t, "poisson", absent="zero", exposure=EXPOSURE[t["item"].unique()]),
    ),
    "dispersions": (counts, lambda t: relation(t, NegativeBinomial(alpha="column"))),
    "implicit": (ones, lambda t: relation(t, "implicit")),
    "slopes": (
        lambda: with_context(ratings()),
        lambda t: relation(
            t,
            slopes=[
                Slopes(["day", "shop"], by="user"),
                Slopes(PRICES.loc[t["item"].unique()], of="item", by="user"),
            ],
        ),
    ),
    "tensor": (
        lambda: with_context(ones()),
        lambda t: Relation.from_tensor("y", t, ("user", "item", "shop"), absent="zero"),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_an_update_has_the_model_of_a_refit(case, tmp_path):
    table, declare = CASES[case][0](), CASES[case][1]
    old, new = old_and_new(table)
    if case == "slopes":
        old = old.assign(shop=np.where(old.index % 2, "web", "store"))
        table = pd.concat([old, new])
    first = quick([declare(old)], **SHORT)
    before = pickle.dumps(first._record.posterior.draws), cells_of(first)
    updated = first.update([declare(new)], **SHORT)
    assert_same_model(updated, quick([declare(table)], **SHORT))
    assert pickle.dumps(first._record.posterior.draws) == before[0]
    pd.testing.assert_frame_equal(cells_of(first), before[1])
    updated.save(tmp_path / "fit.nc")
    assert_same_model(
        load(tmp_path / "fit.nc").update(**SHORT).extend(1, progressbar=False), updated
    )


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_an_update_has_the_posterior_of_a_refit(family):
    old, new = old_and_new(ratings(family))
    updated = quick([relation(old, family)], tune=100).update(
        relation(new), **SHORT | {"draws": 300, "tune": None}
    )
    refitted = quick([relation(ratings(family), family)], draws=300, tune=100)
    found, expected = (
        each.predict_draws("y", new).stack(s=("chain", "draw")) for each in (updated, refitted)
    )
    assert (
        np.sqrt(np.mean(((found.mean("s") - expected.mean("s")) / expected.std("s")) ** 2)) < 0.15
    )
    assert np.median(found.std("s") / expected.std("s")) == pytest.approx(1, abs=0.08)


def test_it_starts_from_the_last_draws_by_label():
    old, new = old_and_new(ratings())
    first = quick([relation(old, implicit_features=True)], **SHORT)
    schema = first.update(relation(new), **SHORT)._record.schema
    values, last = (
        carried_values(first._record.posterior, schema, 5),
        first.idata["posterior"].isel(chain=1, draw=2),
    )
    rows = pd.DataFrame(values["user_factor"], schema.labels["user"])
    np.testing.assert_array_equal(rows.drop(index="u03"), last["user_factor"])
    weights = pd.DataFrame(values["user_beta"], schema.features["user"].names)
    np.testing.assert_array_equal(weights.loc[last["user_feature"].values], last["user_beta"])
    assert values["y_sigma"] == last["y_sigma"]


def test_a_cell_given_again():
    cell = ones()[:1].assign(y=7.0)
    first, at = quick([relation(ones(), "implicit")], **SHORT), tuple(cell.iloc[0, :2])
    for repeated, expected in (("replace", 7), ("add", 7 + ones()["y"].iloc[0])):
        cells = cells_of(first.update(relation(cell), repeated=repeated, **SHORT))
        assert len(cells) == len(ones())
        assert cells.set_index(["user", "item"]).loc[at, "value"] == expected


def test_a_mirror_cell_is_the_same_cell():
    def links(*rows):
        table = pd.DataFrame(rows, columns=["user_from", "user_to", "y"])
        return Relation.from_long("y", table, "user", "user", directed=False)

    first = quick([links(("a", "b", 1.0), ("b", "c", 2.0))], **SHORT)
    table = first.update(links(("b", "a", 5.0), ("d", "a", 3.0)), **SHORT).impute("y")
    assert table.loc["a", ["b", "d"]].tolist() == [5, 3]


def test_new_cells_bring_their_detection_limits():
    def censored(table):
        limits = table.set_index(["user", "item"])["limit"]
        return relation(table.assign(y=np.fmax(table["y"], table["limit"])), CensoredNormal(limits))

    old, new = old_and_new(ratings().assign(limit=lambda t: 2.0 + t.index % 2))
    new = pd.concat([new, old[:1].assign(limit=np.nan)])
    updated = quick([censored(old)], **SHORT).update(censored(new), **SHORT)
    whole = pd.concat([old[1:], new])
    pair = updated, quick([censored(whole)], **SHORT)
    found, expected = (
        known_at("", each.family, each.labels, dict(enumerate(each.cells.ends)))
        for each in (r._record.schema.relations["y"] for r in pair)
    )
    np.testing.assert_array_equal(found["lower"], expected["lower"])
    top = updated.top_n("y", "u03", 3)
    np.testing.assert_array_equal(top["mean"], updated.predict("y", top)["mean"])


def test_default_lengths_do_not_shrink_further():
    options = {"progressbar": False, "cores": 1}
    once = ratings_fit(draws=250, tune=200).update(relation(newcomer()), **options)
    twice = once.update(relation(newcomer("bo")), **options)
    for each in (once, twice):
        assert (each.idata["posterior"].sizes["chain"], each.idata["posterior"].sizes["draw"]) == (
            2,
            50,
        )
    assert once.thin(2).update(chains=5, **SHORT).idata["posterior"].sizes["chain"] == 5


def test_a_map_fit_stays_one():
    first = ratings_fit(method="map", max_iterations=20)
    updated = first.update(relation(newcomer()), max_iterations=300, tolerance=1e-2)
    assert updated.convergence.converged
    assert "ada" in updated.labels("user")
    assert first.update(method="mcmc", **SHORT).convergence is None


@pytest.mark.parametrize("kind", ["table", "smooth", "similarity"])
def test_features_of_old_folded_in_and_new_entities(kind, tmp_path):
    ages = pd.concat(
        [AGES, pd.DataFrame({"age": AGES["age"].iloc[[5, 6]].to_numpy()}, ["ada", "bo"])]
    )
    kernel = pd.DataFrame(
        np.exp(-((ages.to_numpy() - ages.to_numpy().T) ** 2)), ages.index, ages.index
    )

    def described(labels):
        if kind == "similarity":
            return Similarity(kernel.loc[labels, USERS])
        return ages.loc[labels] if kind == "table" else Smooth(ages.loc[labels])

    first = quick([relation(ratings())], features={"user": described(USERS)}, **SHORT)
    first.fold_in("user", relation(newcomer()), features=described(["ada"])).save(tmp_path / "f.nc")
    served = load(tmp_path / "f.nc")
    updated = served.update(relation(newcomer("bo")), features={"user": described(["bo"])}, **SHORT)
    assert len(cells_of(updated)) == len(ratings()) + 6
    assert set(updated.predict("y", newcomer())["source"]) == {"trained"}
    old, new = (each._record.schema.features["user"].matrix.toarray() for each in (first, updated))
    np.testing.assert_allclose(new, old[[5, 6, *range(50)]], atol=1e-5)
    with pytest.warns(UserWarning, match="1 new one"):
        first.update(relation(newcomer()), **SHORT)


def test_covariates_of_folded_in_and_new_entities():
    first = quick([relation(ratings(), slopes=Slopes(AGES, of="user", by="item"))], **SHORT)
    ada, bo = (pd.DataFrame({"age": [age]}, [name]) for name, age in (("ada", 0.5), ("bo", 2.0)))
    served = first.fold_in("user", relation(newcomer()), covariates=ada)
    updated = served.update(relation(newcomer("bo")), covariates={"user": bo}, **SHORT)
    (table,) = updated.relations["y"].slopes[0].covariates
    assert table.loc[["ada", "bo", "u00"], "age"].tolist() == [0.5, 2, 1]
    with pytest.raises(UnknownLabelError, match="covariates"):
        served.update(relation(newcomer("bo")), **SHORT)
    with pytest.raises(ValueError, match="differ from those"):
        served.fold_in("user", relation(newcomer()), covariates=ada + 1, replace=True)


def test_bad_updates():
    result = ratings_fit()
    for options, message in [
        ({"relations": Relation("other", [[1.0]], "user", "item")}, "no relation 'other'"),
        ({"relations": Relation("y", [[1.0]], "item", "user")}, "same way"),
        ({"relations": relation(newcomer(), offset=1.0)}, "without offset"),
        ({"features": {"user": AGES}}, "without features"),
        ({"covariates": {"user": AGES}}, "no entity type with slopes"),
        ({"repeated": "sum"}, "'replace' or 'add'"),
        ({"draws": 5, "max_sweeps": 900}, "max_sweeps is for"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.update(**options)
    with pytest.raises(ValueError, match="outside the support"):
        ratings_fit("poisson").update(relation(newcomer().assign(y=-1)))
    with pm.Model():
        cmf = cmf_model([relation(ratings())], 2)
    draws = result.idata["posterior"].copy()
    draws["mine"] = draws["y_sigma"]
    with pytest.raises(ValueError, match="the variable 'mine'"):
        Fit(cmf, make_container({"posterior": draws})).update()


@pytest.mark.parametrize("case", ["features", "slopes", "implicit"])
def test_a_redrawn_user_is_a_newcomer_in_the_old_place(case, tmp_path):
    declared = {
        "slopes": {"slopes": Slopes(AGES, of="user", by="item")},
        "implicit": {"family": "implicit"},
    }.get(case, {})
    features = {"user": AGES} if case == "features" else None
    first = quick([relation(ones(), **declared)], features=features, draws=5, tune=5)
    first.top_n("y", "u07"), first.top_n("y", "i07", entity="item"), first.nearest("user", "u01")
    about = (
        {}
        if case == "implicit"
        else {case.replace("slopes", "covariates"): AGES.loc[["u07"]].set_axis(["twin"])}
    )
    twin = first.fold_in("user", relation(newcomer("twin")), random_seed=1, **about)
    stale = first.fold_in("user", relation(newcomer("u07").assign(y=1.0)), replace=True)
    stale.fold_in("user", relation(newcomer("u07")), replace=True, random_seed=1).save(
        tmp_path / "f.nc"
    )
    served = load(tmp_path / "f.nc")
    assert served.labels("user").equals(first.labels("user"))

    def row(result, user):
        return result.predict("y", [(user, item) for item in ITEMS])

    np.testing.assert_allclose(row(served, "u07")["mean"], row(twin, "twin")["mean"])
    assert set(row(served, "u07")["source"]) == {"folded in"}
    pd.testing.assert_frame_equal(row(served, "u08"), row(first, "u08"))
    for entity, label in (("user", "u07"), ("item", "i07")):
        top = stale.top_n("y", label, 5, entity=entity, exclude_seen=False)
        whole = stale.top_n("y", label, 99, entity=entity, exclude_seen=False)
        pd.testing.assert_frame_equal(top, whole[:5])
    fresh = pickle.loads(pickle.dumps(stale))
    pd.testing.assert_frame_equal(stale.nearest("user", "u07"), fresh.nearest("user", "u07"))
    assert not stale.nearest("user", "u07").equals(first.nearest("user", "u07"))
    seen = {*ones()["item"][ones()["user"] == "u07"], *newcomer()["item"]}
    assert set(served.top_n("y", "u07", 99)["item"]) == set(ITEMS) - seen
    with pytest.raises(ValueError, match="replace=True"):
        first.fold_in("user", relation(newcomer("u07")))


def test_redrawing_beside_newcomers_and_a_table_of_everyone():
    first = quick([relation(ratings())], features={"user": AGES}, **SHORT)
    both = relation(pd.concat([newcomer("u07"), newcomer("ada")]))
    served = first.fold_in(
        "user", both, features=pd.concat([AGES, AGES[:1].set_axis(["ada"])]), replace=True
    )
    cells = [(user, "i09") for user in served.labels("user")]
    sources = served.predict("y", cells).set_index("user")["source"]
    assert sources.index[sources == "folded in"].tolist() == ["u07", "ada"]


@pytest.mark.parametrize("family", ["normal", "implicit"])
def test_redrawing_in_a_network(family):
    def links(pairs):
        table = pd.DataFrame(pairs, columns=["user_from", "user_to"])
        return Relation.from_long(
            "y", table, "user", "user", family, columns=list(table), absent="zero", directed=False
        )

    first = quick([links([(i, (i + k) % 9) for i in range(9) for k in (1, 2)])], **SHORT)
    served = first.fold_in("user", links([(0, 4), (5, 0)]), labels=[0], replace=True)
    assert served.predict("y", [(0, 3), (4, 3)])["source"].tolist() == ["folded in", "trained"]
    assert set(served.top_n("y", 0)["user_to"]) == {3, 6}
    assert set(served.update(**SHORT).top_n("y", 0)["user_to"]) == {3, 6}


@pytest.mark.parametrize("family", ["normal", "implicit"])
def test_unknown_partners_are_passed_over_on_request(family):
    first = quick([relation(ones(), family)], **SHORT)
    clicks = pd.concat([newcomer(), newcomer()[:1].assign(item="gone")])
    with pytest.raises(UnknownLabelError, match="skip_unknown=True"):
        first.fold_in("user", relation(clicks))
    served = first.fold_in("user", relation(clicks), skip_unknown=True)
    expected = first.fold_in("user", relation(newcomer())).top_n("y", "ada")
    pd.testing.assert_frame_equal(served.top_n("y", "ada"), expected)
    assert (
        len(first.fold_in("user", relation(clicks[3:]), skip_unknown=True).top_n("y", "ada")) == 10
    )
