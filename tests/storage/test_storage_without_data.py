"""A file that is saved with data=False answers as the fit does, and holds none of its data."""

import pickle
from functools import cache

import cloudpickle
import h5py
import numpy as np
import pandas as pd
import pytest
from feature_cases import CASES, FIRST, QUIET, SECOND, SHOWN, TRAINED, grid, long, of
from storage_cases import laplace

from pymc_cmf import Relation, Slopes, Smooth, fit, load
from pymc_cmf.io import files

REFUSED = "saved with data=False"
SHORT = {"draws": 5, "tune": 10, "chains": 2, **QUIET}


@pytest.fixture
def served(tmp_path):
    def serve(result, **options):
        result.save(tmp_path / "served.nc", data=False)
        return load(tmp_path / "served.nc", **options)

    return serve


def assert_same(found, expected):
    for name in expected:
        pd.testing.assert_frame_equal(pd.DataFrame(found[name]), pd.DataFrame(expected[name]))


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"slopes", "smooth", "formula", "panel"}))
def test_it_predicts_ranks_and_folds_in_as_the_fit_does(name, served):
    case = CASES[name]()
    whole = case.fold_in(case.fit("mcmc"), FIRST)
    bare = served(whole)
    assert name == "mixed" or repr(bare) == repr(whole)
    assert name == "mixed" or repr(bare.relations) == repr(whole.relations)
    whole, bare = case.fold_in(whole, SECOND), case.fold_in(bare, SECOND)
    rows = [*SHOWN, FIRST, SECOND]
    assert_same(case.answers(bare, rows), case.answers(whole, rows))
    if name != "mixed":  # which has a category
        relation = next(iter(case.asked))
        for row, exclude_seen in [(0, False), (SECOND, True)]:
            options = {"exclude_seen": exclude_seen, **case.amounts.get(relation, {})}
            labels = [(row, 1)] if name == "tensor" else row
            lists = (each.top_n(relation, labels, **options) for each in (bare, whole))
            pd.testing.assert_frame_equal(*lists)


@cache
def people():
    """A fit with every kind of personal data, and that data."""
    cells, eta, rng = grid(col=7)
    columns = ["income", "age", "home", "weight"]
    own = pd.DataFrame(rng.normal(size=(16, 4)) * 1e3 + 5e4, columns=columns)
    own["town"] = pd.Categorical(rng.randint(20, size=16), range(20))
    own["visits"] = rng.uniform(1, 2, 16)
    cells = cells.assign(y=rng.normal(eta), price=rng.normal(size=len(cells)))
    seen = cells[rng.rand(len(cells)) < 0.6]

    def relations(rows):
        slopes = [Slopes(own.loc[rows, ["income", "town"]], of="row"), Slopes(["price"])]
        counts = of(seen, rows).assign(y=lambda each: (each["y"] > 0).astype(int))
        return [
            long("y", of(seen, rows), laplace(), slopes=slopes, implicit_features=True),
            long("n", counts, "poisson", absent="zero", exposure=own["visits"].rename_axis("row")),
        ]

    def features(rows):
        return [own.loc[rows, ["age", "weight"]], Smooth(own.loc[rows, ["home"]])]

    def fold_in(result, row, **options):
        return result.fold_in("row", relations([row]), features=features([row]), **options)

    result = fit(relations(TRAINED), 2, features={"row": features(TRAINED)}, **SHORT)
    result.idata["posterior"]["copied"] = ("anyone", own["age"].to_numpy())
    result.idata["posterior"].attrs["note"] = own["income"][0]
    return fold_in(result, FIRST), fold_in, cells, seen, own


def arrays_in(value):
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(each)
    elif hasattr(value, "shape"):
        yield np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def leaks(path):
    """The kinds of data that a file has any number of, or a rescaled copy of."""
    *_, seen, own = people()
    secrets = dict(own.drop(columns="town").items()) | {"y": seen["y"], "price": seen["price"]}
    secrets["home"] = own["home"].drop(own["home"][TRAINED].idxmin())  # the origin of its lattices
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        stored = [np.ravel(file[n][()]) for n in names if isinstance(file[n], h5py.Dataset)]
        text = file["pymc_cmf/manifest"][()].tobytes().decode()
    numbers = np.concatenate([each for each in stored if each.dtype.kind == "f"])
    found = {
        name
        for name, values in secrets.items()
        if np.isin(values, numbers).any() or any(repr(each) in text for each in values)
    }
    with files.saved_file(path) as (_, manifest, _, _):
        arrays = [each for each in arrays_in(manifest["fit"]) if each.dtype.kind in "if"]
    for name, values in own[: len(TRAINED)].astype(float).items():
        for array in (each for each in arrays if each.shape[:1] == values.shape):
            columns = (each for each in array.reshape(len(values), -1).T if each.std())
            if any(abs(np.corrcoef(each, values)[0, 1]) > 0.95 for each in columns):
                found.add(name)
    if any(each.shape == (len(of(seen, TRAINED)),) for each in arrays) or "_probe" in text:
        found.add("which cells")
    return found


def test_the_file_holds_no_data(tmp_path):
    result, *_, own = people()
    result.save(tmp_path / "whole.nc")
    assert leaks(tmp_path / "whole.nc") == {*own, "y", "price", "which cells"}
    result.save(tmp_path / "served.nc", data=False)
    assert leaks(tmp_path / "served.nc") == set()
    with files.saved_file(tmp_path / "served.nc") as (_, manifest, _, _):
        (cohort,) = manifest["fit"]["newcomers"]
    assert not any(each.any() for each in arrays_in(cohort["covariates"]["y_covariate"]))
    assert not (cohort["cells"] or cohort["features"] or cohort["covariate_tables"])


def test_intercepts_take_over_the_covariates(served):
    whole, fold_in, cells, *_ = people()
    bare = served(whole, families=[laplace()])
    assert repr(bare) == repr(whole)
    pd.testing.assert_frame_equal(bare.nearest("col", 0), whole.nearest("col", 0))
    with pytest.raises(ValueError, match="log density has other values"):
        served(whole, families=[laplace(stretch=2.0)])
    bare, whole = (fold_in(fold_in(each, SECOND), 3, replace=True) for each in (bare, whole))
    for again in (bare, served(bare, families=[laplace()]), pickle.loads(cloudpickle.dumps(bare))):
        pd.testing.assert_frame_equal(again.predict("y", cells), whole.predict("y", cells))


def test_a_new_column_meets_the_trained_rows(served):
    whole, _, cells, *_ = people()
    new = of(cells, TRAINED).query("col == 0").assign(col=99)
    relation = long("y", new, slopes=Slopes(["price"]))
    fits = served(whole, families=[laplace()]), whole
    tables = (each.fold_in("col", [relation], random_seed=0).predict("y", new) for each in fits)
    pd.testing.assert_frame_equal(*tables, rtol=1e-3, atol=1e-3)


def test_what_needs_the_data_is_refused(served):
    whole, *_, seen, own = people()
    bare = served(whole, families=[laplace()])
    again = long("y", of(seen, [0]), slopes=Slopes(["price"]))
    for needs, ask in {
        "the cells": lambda: bare.relations["y"].values,
        "exclude_seen=False": lambda: bare.top_n("n", 0, exposure=1),
        "row 14": lambda: bare.top_n("n", FIRST, exposure=1),
        "observed='predict'": lambda: bare.impute("n", exposure=1),
        "covariates=": lambda: bare.fold_in("row", [again], replace=True),
        "features=": lambda: bare.fold_in("row", [again], covariates=own[:1], replace=True),
    }.items():
        with pytest.raises(ValueError, match=f"{needs}.*{REFUSED}|{REFUSED}.*{needs}"):
            ask()
    for ask in (
        lambda: bare.update(),
        lambda: bare.extend(1),
        lambda: bare.diagnose(),
        lambda: bare.variance_explained(),
        lambda: bare.feature_effects("row"),
        lambda: bare.cmf,
    ):
        with pytest.raises(ValueError, match=REFUSED):
            ask()


def test_slopes_by_entity_serve_newcomers_only(served):
    case = CASES["slopes"]()
    whole = case.fit("mcmc")
    bare = served(whole)
    assert_same(*(case.answers(case.fold_in(each, FIRST), [FIRST]) for each in (bare, whole)))
    with pytest.raises(ValueError, match=f"covariates of row 0.*{REFUSED}"):
        case.answers(bare, [0])


def test_similarities_serve_trained_entities_only(served):
    case = CASES["smooth"]()
    bare = served(whole := case.fit("mcmc"))
    assert_same(case.answers(bare, SHOWN), case.answers(whole, SHOWN))
    with pytest.raises(ValueError, match=f"similarities between the trained 'row'.*{REFUSED}"):
        case.fold_in(bare, FIRST)


def test_a_point_estimate_and_its_embeddings(served):
    whole = fit([Relation("y", np.tri(9), "row", "col", "implicit")], 2, method="map", **QUIET)
    rows, cols = served(whole).embeddings("y")
    np.testing.assert_allclose(rows @ cols.T, whole.impute("y", observed="predict"), atol=1e-5)
