"""Splits by time and by group."""

import numpy as np
import pandas as pd
import pytest

from pymc_cmf import Relation, evaluate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

rng = np.random.default_rng(0)
SITES = [f"s{number:02}" for number in range(12)]
REGION = pd.Series(np.repeat(list("abcd"), [5, 3, 2, 2]), SITES)
TABLE = pd.MultiIndex.from_product([SITES, range(10)], names=["site", "species"]).to_frame(False)
TABLE = TABLE.sample(frac=1, random_state=0, ignore_index=True).assign(
    n=rng.normal(size=120),
    date=pd.Timestamp("2024-01-10") + pd.to_timedelta(np.arange(120) % 20, "D"),
    region=lambda table: table["site"].map(REGION),
)
COUNTS = Relation.from_long("n", TABLE, "site", "species")


def rows_of(relation):
    return relation.cells.merge(TABLE)


@pytest.mark.parametrize("test", [0.25, "2024-01-25", pd.Timestamp("2024-01-24 12:00")])
@pytest.mark.parametrize(
    "time",
    [
        TABLE["date"],
        TABLE["date"].to_numpy(),
        TABLE["date"].dt.strftime("%d/%m/%Y"),
        TABLE["date"].dt.to_period("D"),
        TABLE["date"].dt.tz_localize("Asia/Tokyo"),
        TABLE.set_index(["species", "site"])["date"].sort_values(),
        TABLE.pivot(index="site", columns="species", values="date"),
    ],
)
def test_a_split_by_time_tests_the_latest_cells(time, test):
    fold = evaluate.split(COUNTS, test, time=time)
    assert fold.test.values.tolist() == TABLE["n"][TABLE["date"] >= "2024-01-25"].tolist()
    assert len(fold.train.values) == 90


def test_times_may_be_the_labels_of_one_end():
    assert set(evaluate.split(COUNTS, 7, time="species").test.cells["species"]) == {7, 8, 9}
    fold = evaluate.split(COUNTS, 0.2, by="species", time="species")
    assert (list(fold.labels), fold.train.shape) == ([8, 9], (12, 8))


def test_folds_in_time_never_train_on_the_future():
    folds = evaluate.kfold(COUNTS, 3, time=TABLE["date"])
    assert [(len(f.train.values), len(f.test.values)) for f in folds] == [
        (30, 30),
        (60, 30),
        (90, 30),
    ]
    assert all(rows_of(f.train)["date"].max() < rows_of(f.test)["date"].min() for f in folds)


def test_later_entities_are_neither_trained_on_nor_revealed():
    opened = pd.Series(range(2012, 2000, -1), SITES)
    first, _ = evaluate.kfold(COUNTS, 2, by="site", time=opened, reveal=0.5, random_seed=0)
    assert set(first.train.cells["site"]) == set(SITES[8:])
    assert set(first.test.cells["site"]) == set(first.revealed[0].cells["site"]) == set(SITES[4:8])


def test_a_crowded_time_leaves_no_period_empty():
    folds = evaluate.kfold(COUNTS, 3, time=np.minimum(np.arange(120), 3))
    assert [len(fold.test.values) for fold in folds] == [1, 1, 117]


@pytest.mark.parametrize("by", [None, "site"])
@pytest.mark.parametrize("groups", [REGION, REGION[::-1], TABLE["region"], list(TABLE["region"])])
def test_groups_are_held_out_whole_and_once(groups, by):
    folds = evaluate.kfold(COUNTS, 3, by=by, groups=groups, random_seed=0)
    tested = [set(rows_of(fold.test)["region"]) for fold in folds]
    assert tested == [{"a"}, {"b"}, {"c", "d"}]
    assert [set(rows_of(f.train)["region"]) for f in folds] == [set("abcd") - x for x in tested]
    named = evaluate.split(COUNTS, ["b", "d"], by=by, groups=groups)
    assert set(named.test.cells["site"]) == set(REGION.index[REGION.isin(["b", "d"])])
    drawn = evaluate.split(COUNTS, 0.5, by=by, groups=groups, random_seed=0)
    assert rows_of(drawn.test)["region"].nunique() == rows_of(drawn.train)["region"].nunique() == 2


def test_errors_are_clustered_by_group():
    folds = evaluate.kfold(COUNTS, 2, groups=REGION, random_seed=0)
    table = evaluate.cross_validate(
        [COUNTS], 1, folds, method="map", check=False, progressbar=False
    )
    cells = pd.concat(
        rows_of(fold.test).assign(square=(fold.test.values - fold.train.values.mean()) ** 2)
        for fold in folds
    )
    mse = cells["square"].mean()
    shares = (cells["square"] - mse).groupby(cells["region"]).sum() / len(cells)
    expected = np.sqrt((shares**2).sum() * 4 / 3) / (2 * np.sqrt(mse))
    assert table.loc["rmse", "baseline_se"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "date"}, r"time: .*table\['date'\]"),
        ({"time": TABLE["date"], "groups": REGION}, "not both"),
        ({"time": TABLE["date"], "by": "site"}, "'s00'.* several values"),
        ({"time": TABLE["date"], "test": 2024}, "a fraction or the first time"),
        ({"time": TABLE["date"], "test": "2030-01-01"}, "no cell to test"),
        ({"time": TABLE["date"].mask(TABLE.index == 3)}, "there is none for cell"),
        ({"time": TABLE["region"]}, "is not a date"),
        ({"time": np.ones(120)}, "needs 2 distinct"),
        ({"groups": REGION[1:], "by": "site"}, "none for the 'site' 's00'"),
        ({"groups": REGION, "test": ["z"]}, "unknown .*'z'"),
        ({"groups": [1, 2]}, "got 2 values"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=f"relation 'n'.*{message}"):
        evaluate.split(COUNTS, **options)


def test_a_tensor_is_split_in_time_and_its_new_days_are_clusters():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(6, 1, 1)) + rng.normal(size=(5, 1)) + rng.normal(0, 0.1, (6, 5, 10))
    flow = Relation.from_tensor("flow", values, ("station", "slot", "day"))
    fold = evaluate.split(flow, 7, time="day")
    table = evaluate.cross_validate(
        [flow], 1, fold, entity_means=True, method="map", check=False, progressbar=False
    )
    past = values[..., :7].mean(axis=2, keepdims=True)
    additive = past.mean(axis=0) + past.mean(axis=1, keepdims=True) - past.mean()
    error = np.sqrt(np.mean((values[..., 7:] - additive) ** 2))
    assert table.loc["rmse", "entity_means"] == pytest.approx(error, rel=0.01)
    squares = ((values[..., 7:] - values[..., :7].mean()) ** 2).mean(axis=(0, 1))
    expected = squares.std(ddof=1) / np.sqrt(3) / (2 * np.sqrt(squares.mean()))
    assert table.loc["rmse", "baseline_se"] == pytest.approx(expected)
