"""Whatever carries labels is matched by them, or refused. It is never read by position."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo

from pymc_cmf import Fit, Relation, cmf_model, evaluate, fit

TINY = {"draws": 5, "tune": 5, "chains": 1, "random_seed": 0, **zoo.QUIET}
USERS, MOVIES = list("abcdef"), [10, 11, 12]
READS = pd.Series(10 * np.arange(1, 7), USERS)
HITS = pd.DataFrame(np.random.default_rng(0).integers(10, size=(6, 3)), USERS, MOVIES)
RELATION = Relation("hits", HITS, "user", "movie", "binomial", trials=READS)
CELLS = RELATION.cells.assign(reads=RELATION.trials, hits=RELATION.values)
BY_PAIR = CELLS.set_index(["user", "movie"])


@pytest.fixture(scope="module")
def result():
    return fit([RELATION], 1, **TINY)


@pytest.mark.parametrize(
    "trials",
    [READS, READS[::-1], BY_PAIR["reads"], BY_PAIR["reads"].swaplevel()[::-1], "reads"],
    ids=["by user", "reversed", "by pair", "pairs swapped", "a column"],
)
def test_trials_follow_their_labels(result, trials):
    cells = CELLS[CELLS["movie"] == 11][::-1]
    expected = result.predict("hits", cells, trials=cells["reads"].to_numpy())
    assert result.predict("hits", cells, trials=trials).equals(expected)


def test_values_follow_their_labels_and_a_relation_brings_its_own(result):
    expected = result.log_density("hits", CELLS, CELLS["hits"], trials=CELLS["reads"])
    shuffled = BY_PAIR["hits"].sample(frac=1, random_state=0)
    np.testing.assert_array_equal(
        result.log_density("hits", BY_PAIR.index, shuffled, trials=READS), expected
    )
    np.testing.assert_array_equal(result.log_density("hits", RELATION), expected)


def test_a_series_that_could_be_read_in_two_ways_is_refused(result):
    with pytest.raises(ValueError, match="another order"):
        result.predict("hits", CELLS[::-1], trials=CELLS["reads"])
    cells, by_movie = [("a", 12), ("a", 11), ("a", 10)], pd.Series([1, 2, 3], MOVIES)
    with pytest.raises(ValueError, match="rename_axis"):
        result.predict("hits", cells, trials=by_movie)
    named = result.predict("hits", cells, trials=by_movie.rename_axis("movie"))
    assert named.equals(result.predict("hits", cells, trials=[3, 2, 1]))
    with pytest.raises(ValueError, match=r"nothing for cell \('a', 12\)"):
        result.predict("hits", cells, trials=READS[1:])
    with pytest.raises(ValueError, match="another order"):
        evaluate.split(RELATION, (CELLS["user"] == "a")[::-1])


def test_a_models_offsets_follow_their_labels():
    offsets, densities = BY_PAIR["hits"] / 10, []
    for given in (offsets.to_numpy(), offsets[::-1]):
        with pm.Model() as model:
            cmf_model([RELATION], 1, offsets={"hits": given})
        densities.append(model.compile_logp(mode=zoo.PYTHON)(model.initial_point()))
    assert densities[0] == densities[1]


def test_a_frame_whose_axes_are_named_the_other_way_round_is_refused():
    with pytest.raises(ValueError, match="Transpose"):
        Relation("hits", HITS.rename_axis(index="user", columns="movie").T, "user", "movie")


def test_ids_left_in_a_column_get_a_warning():
    with pytest.warns(UserWarning, match="'user_id' counts as the labels"):
        Relation("hits", HITS.T.rename_axis("user_id").reset_index(), "user", "movie")


@pytest.mark.parametrize("first", [0, 100])
def test_the_relations_labels_find_the_ids_of_features(first):
    """From 0 the row numbers match the labels too, and would give each user another's age."""
    rng, users = np.random.default_rng(0), first + np.arange(12)
    relation = Relation("y", pd.DataFrame(rng.normal(size=(12, 3)), users), "user", "movie")
    table = pd.DataFrame({"respondent": rng.permutation(users), "age": rng.normal(40, 9, 12)})
    with pytest.warns(UserWarning, match="'respondent' fits the labels of 'user'"):
        found = fit([relation], 1, features={"user": table}, **TINY)
    expected = fit([relation], 1, features={"user": table.set_index("respondent")}, **TINY)
    np.testing.assert_array_equal(found.factor_draws("user"), expected.factor_draws("user"))


def test_features_that_describe_none_of_the_newcomers_are_refused():
    age = pd.DataFrame({"age": np.arange(6.0)}, USERS)
    trained = fit([Relation("hits", HITS, "user", "movie")], 1, features={"user": age}, **TINY)
    newcomer = Relation("hits", HITS[:1].set_axis(["new"]), "user", "movie")
    with pytest.raises(ValueError, match="features has no label in common"):
        trained.fold_in("user", [newcomer], features=pd.DataFrame({"age": [3.0]}))


def test_the_trace_of_other_values_is_refused(result):
    with pm.Model():
        other = cmf_model([Relation("hits", HITS + 1, "user", "movie", "binomial", trials=20)], 1)
    with pytest.raises(ValueError, match="other values"):
        Fit(other, result.idata)


def test_a_name_that_is_taken_leaves_the_model_as_it_was():
    with pm.Model() as model:
        pm.Normal("hits_base")
        with pytest.raises(ValueError, match="already has a variable 'hits_base'"):
            cmf_model([RELATION], 1)
    assert list(model.named_vars) == ["hits_base"]
