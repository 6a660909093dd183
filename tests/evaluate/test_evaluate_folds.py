"""Splits divide the cells as they say, and nothing held out reaches training."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pymc_cmf import Relation, evaluate, load
from pymc_cmf.evaluate._trials import Model, fit_on_fold

BRIEF = {"draws": 3, "tune": 3, "chains": 1}


def table(seed=0, shape=(12, 9), missing=0.2):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < missing, np.nan, rng.normal(size=shape))


def rating(values=None, **options):
    return Relation("rating", table() if values is None else values, "user", "movie", **options)


def pairs(relation):
    return set(relation.cells.itertuples(index=False, name=None))


def fitted(relations, fold, features=None):
    return fit_on_fold(Model("", relations, 2, features or {}), fold, 1, BRIEF)


def assert_same_training(first, second):
    assert first.idata["posterior"].equals(second.idata["posterior"])


@pytest.mark.parametrize("by", [None, "user", "movie"])
def test_kfold_tests_every_cell_once(by):
    whole = rating()
    folds = evaluate.kfold(whole, 3, by=by, random_seed=0)
    assert sorted(cell for fold in folds for cell in pairs(fold.test)) == sorted(pairs(whole))
    for fold in folds:
        assert pairs(fold.train) == pairs(whole) - pairs(fold.test)
        assert fold.revealed == []
        if by is not None:
            assert not fold.train.cells[by].isin(fold.labels).any()


@pytest.mark.parametrize("by", ["user", "movie"])
def test_reveal_gives_each_entity_its_share(by):
    whole = rating()
    fold = evaluate.split(whole, [1, 4, 5], by=by, reveal=2 / 3, random_seed=0)
    (revealed,) = fold.revealed
    counts = whole.cells[by].value_counts()[[1, 4, 5]]
    assert revealed.cells[by].value_counts().to_dict() == (counts * 2 // 3).to_dict()
    parts = [pairs(each) for each in (fold.train, revealed, fold.test)]
    assert set.union(*parts) == pairs(whole) and sum(map(len, parts)) == len(whole.values)


def test_the_order_of_the_input_does_not_change_a_split():
    long = rating().cells.assign(rating=rating().values)
    tables = long, long.sample(frac=1, random_state=0)
    both = [Relation.from_long("rating", each, "user", "movie") for each in tables]
    for how in ({}, {"by": "movie", "reveal": 0.5}):
        first, second = (evaluate.split(each, random_seed=3, **how) for each in both)
        assert pairs(first.test) == pairs(second.test)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"test": 1.5}, "between 0 and 1"),
        ({"by": "film"}, "by must be one of"),
        ({"reveal": 0.5}, "held-out entities"),
        ({"by": "user", "reveal": 1}, "below 1"),
        ({"test": [1, 2]}, "boolean mask"),
        ({"test": [1, 99], "by": "user"}, "unknown 'user' label.*99"),
        ({"test": range(12), "by": "user"}, "no cell to train on"),
        ({"test": [], "by": "user"}, "no cell to test"),
    ],
)
def test_bad_splits_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        evaluate.split(rating(), **arguments)


@pytest.mark.parametrize("how", [{}, {"by": "user"}, {"by": "movie", "reveal": 0.5}])
def test_no_leak_through_standardisation(how):
    first = evaluate.split(rating(), random_seed=0, **how)
    changed = table()
    changed[tuple(first.test.cells.to_numpy().T)] += 1000
    second = evaluate.split(rating(changed), random_seed=0, **how)
    fits = fitted([rating()], first), fitted([rating(changed)], second)
    assert_same_training(*fits)
    assert (
        fits[0]
        .predict("rating", first.test.cells)
        .equals(fits[1].predict("rating", first.test.cells))
    )


def test_no_leak_through_implicit_features():
    hidden = np.random.default_rng(1).random((12, 9)) < 0.3
    fits = []
    for other in (table(), table(seed=5, missing=0.6)):  # other values, in other places
        whole = rating(np.where(hidden, other, table()), implicit_features=True)
        mask = hidden[tuple(whole.cells.to_numpy().T)]
        fits.append(fitted([whole], evaluate.split(whole, mask)))
    assert_same_training(*fits)


@pytest.mark.parametrize("form", ["frame", "sparse", "list"])
def test_new_entities_side_data_reaches_fold_in_but_not_training(form):
    fold, fits = evaluate.split(rating(), [2, 3], by="movie"), []
    for tag_shift, feature_shift in ((0, 0), (50, 0), (0, 8)):
        tags, numbers = table(1, (9, 4), 0), table(2, (9, 2), 0)
        tags[2:4] += tag_shift
        numbers[2:4] += feature_shift
        features = {
            "frame": pd.DataFrame(numbers),
            "sparse": (sparse.csr_array(numbers), range(9)),
            "list": [pd.DataFrame(numbers), pd.Series([True, False, True], [0, 1, 5], name="x")],
        }[form]
        relations = [rating(), Relation("tags", tags, "movie", "tag")]
        fits.append(fitted(relations, fold, {"movie": features}))
    for changed in fits[1:]:
        assert_same_training(fits[0], changed)
        assert not np.allclose(*(each.factor_draws("movie", [2, 3]) for each in (fits[0], changed)))


@pytest.mark.parametrize("directed", [None, False, True])
@pytest.mark.parametrize("how", [{}, {"by": "user", "reveal": 0.5}])
def test_no_leak_through_absent_zeros_or_mirrors(directed, how):
    def links(matrix):
        ends = "user", "item" if directed is None else "user"
        options = {"absent": "zero", "directed": directed}
        return Relation("link", sparse.coo_array(matrix), *ends, "bernoulli", **options)

    matrix = np.triu(np.random.default_rng(0).random((10, 10)) < 0.4, 1)
    matrix |= matrix.T
    first = evaluate.split(links(matrix), random_seed=0, **how)
    assert set(first.test.values) == {0, 1}
    assert len(first.train.values) <= len(links(matrix).values) - len(first.test.values)
    rows, cols = first.test.cells.to_numpy().T
    flipped = matrix.copy()
    flipped[rows, cols] ^= True
    if directed is False:
        flipped[cols, rows] ^= True
    second = evaluate.split(links(flipped), random_seed=0, **how)
    fits = fitted([links(matrix)], first), fitted([links(flipped)], second)
    assert_same_training(*fits)
    assert fits[0].factor_draws("user").equals(fits[1].factor_draws("user"))
    aucs = [evaluate.score(fits[0], fold.test).loc["auc", "score"] for fold in (first, second)]
    assert sum(aucs) == pytest.approx(1)


def test_a_rare_ordinal_level_scores_and_does_not_leak():
    fits = []
    for position in (0, 1):
        stars = np.random.default_rng(0).integers(1, 3, (12, 9)).astype(float)
        stars[0, position] = 3
        whole = rating(stars, family="ordinal")
        fold = evaluate.split(whole, np.arange(108) < 5)
        fits.append(fitted([whole], fold))
        assert np.isfinite(evaluate.score(fits[-1], fold.test)).all(axis=None)
    assert_same_training(*fits)


def test_an_entity_type_may_be_called_cell():
    whole = Relation("reads", table(), "cell", "gene")
    assert evaluate.split(whole).entity is None
    assert evaluate.split(whole, by="cell").entity == "cell"


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_category_that_only_held_out_entities_have_is_a_gap(dtype):
    fold = evaluate.split(rating(), [10, 11], by="user")
    fits = [
        fitted(
            [rating()], fold, {"user": pd.DataFrame({"job": [*"ab" * 5, "a", last]}, dtype=dtype)}
        )
        for last in ("rare", None)
    ]
    assert fits[0].predict("rating", fold.test).equals(fits[1].predict("rating", fold.test))


def test_the_zeros_of_a_split_stay_candidates_so_that_top_n_gives_nothing_away(tmp_path):
    liked = np.nan_to_num(table()) > 0.5
    whole = rating(liked, family="bernoulli", absent="zero")
    fold = evaluate.split(whole, random_seed=0)
    fitted([whole], fold).save(tmp_path / "fit.nc")
    top = load(tmp_path / "fit.nc").top_n("rating", range(12), n=9)
    ones = set(map(tuple, np.argwhere(liked))) - pairs(fold.test)
    assert set(zip(top["user"], top["movie"], strict=True)) == pairs(whole) - ones
