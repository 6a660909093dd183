"""Relations that have time, as users meet them: defaults, forecasts, effects and refusals."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo

from pymc_cmf import Relation, Slopes, Smooth, cmf_model, evaluate, fit, load, plots, priors
from pymc_cmf.evaluate import _placebo

SHORT = {"draws": 80, "tune": 80, "chains": 1, "random_seed": 0, **zoo.QUIET}
DAYS = pd.date_range("2024-01-01", periods=90, name="day")


def wandering(rng, shape, rho=0.9):
    x = rng.normal(size=shape)
    for t in range(1, len(x)):
        x[t] = rho * x[t - 1] + np.sqrt(1 - rho**2) * x[t]
    return x


@pytest.fixture(scope="module")
def sales():
    rng = np.random.default_rng(0)
    shared = np.outer(np.cos(2 * np.pi * np.arange(90) / 7), rng.normal(2, 0.5, 10))
    values = 20 + shared + wandering(rng, (90, 10)) + rng.normal(0, 0.1, (90, 10))
    return pd.DataFrame(values, DAYS, pd.Index(list("abcdefghij"), name="shop"))


@pytest.fixture(scope="module")
def past(sales):
    return fit([Relation("y", sales[:70], "day", "shop")], 1, **SHORT)


@pytest.fixture(scope="module")
def study(sales):
    """Shops a and b gain 5, from different days on."""
    cells = sales.stack().rename("y").reset_index()
    chosen = cells["day"] >= cells["shop"].map({"a": DAYS[80], "b": DAYS[84]})
    untreated = Relation.from_long("y", cells[~chosen], "day", "shop")
    return fit([untreated], 1, **SHORT), cells[chosen].assign(y=lambda d: d["y"] + 5), untreated


def time_of(table, **options):
    relation = Relation("y", table, "day", "shop", **options)
    return fit([relation], 1, **SHORT | {"draws": 1, "tune": 0}).relations["y"].time


def test_dates_that_form_series_are_time_by_default(sales):
    assert time_of(sales) == time_of(sales.to_period()) == "day"
    assert time_of(sales.reset_index(drop=True), time="rows") == "day"
    scattered = sales.where(np.random.default_rng(0).random(sales.shape) < 0.12)
    for table in (sales.reset_index(drop=True), sales[:5], scattered):
        assert not time_of(table)
    assert not time_of(sales, time=False)


@pytest.mark.filterwarnings("error:.*very different scales")
@pytest.mark.parametrize("family", [None, "normal"])
def test_quiet_days_are_not_taken_for_another_unit(sales, family):
    table = sales.mul(np.where(np.arange(90) % 7 < 5, 1, 0.001), axis=0)
    result = fit([Relation("y", table[:70], "day", "shop", family)], 1, **SHORT)
    found = result.fold_in("day", labels=DAYS[70:]).predict("y", table[70:].stack().index)
    assert np.abs(found["mean"] - table[70:].to_numpy().ravel()).mean() < 2


def test_a_forecast_keeps_the_shape_that_a_cycle_has_drifted_to(tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=294)
    wave = np.cos(2 * np.pi * np.arange(294) / 7) * np.linspace(-1, 1, 294)
    truth = pd.DataFrame(np.outer(wave, rng.normal(1, 0.3, 5)), days)
    noisy = truth + rng.normal(0, 0.3, (294, 1)) + rng.normal(0, 0.1, truth.shape)
    given, test = [Relation("y", noisy[:280], "day", "shop")], truth[287:].stack()
    fit(given, 1, **SHORT).save(tmp_path / "fit")
    steady = fit(given, 1, features={"day": Smooth(days[:280], period=7)}, **SHORT)
    own, other = (
        np.std(each.predict("y", test.index, unknown="prior")["mean"].to_numpy() - test)
        for each in (load(tmp_path / "fit"), steady)
    )
    assert own < other < test.std()  # the last is the error of the average cycle, which is flat


def test_a_forecast_is_a_path_that_widens_and_keeps_the_cycle(sales, past):
    ahead, cells = past.fold_in("day", labels=DAYS[70:]), sales[70:].stack()
    draws = ahead.predict_draws("y", cells.index, kind="observation").values.reshape(-1, 20, 10)
    errors = draws - draws.mean(axis=0)
    assert np.corrcoef(errors[:, 10].ravel(), errors[:, 11].ravel())[0, 1] > 0.7
    assert errors[:, 0].std() < 0.7 * errors[:, -1].std()
    assert np.corrcoef(draws.mean(axis=(0, 2)), sales[70:].mean(axis=1))[0, 1] > 0.9
    unknown = past.predict("y", cells.index, unknown="prior")
    assert np.abs(unknown["mean"] - draws.mean(axis=0).ravel()).max() < 0.8


def test_new_observations_move_the_forecast_without_a_refit(sales, past, tmp_path):
    later, cells = sales[70:85], sales[85:86].stack()
    stale = past.fold_in("day", labels=DAYS[70:]).predict("y", cells.index)
    risen = later.assign(a=later["a"] + np.linspace(0, 3, 15))
    fresh = past.fold_in("day", Relation("y", risen, "day", "shop")).fold_in(
        "day", labels=DAYS[85:]
    )
    found = fresh.predict("y", cells.index)
    assert found["sd"].mean() < 0.7 * stale["sd"].mean()
    assert np.abs(found["mean"] - cells.to_numpy() - 3 * (np.arange(10) == 0)).max() < 1.5
    fresh.save(tmp_path / "fit")
    assert load(tmp_path / "fit").predict("y", cells.index).equals(fresh.predict("y", cells.index))
    assert np.allclose(
        fresh.impute("y", observed="predict").loc[DAYS[85]], fresh.predict("y", cells.index)["mean"]
    )
    assert fresh.update(draws=5, tune=5, progressbar=False, check=False).relations["y"].time


@pytest.mark.parametrize("blank_rows", [False, True])
def test_new_observations_replace_the_rest_of_an_older_forecast(sales, past, blank_rows):
    if blank_rows:
        price = pd.DataFrame({"price": np.random.default_rng(0).normal(size=90)}, DAYS)
        given = Relation(
            "y", sales[:70].reindex(DAYS), "day", "shop", slopes=Slopes(price, of="day")
        )
        ahead = fit([given], 1, **SHORT).thin(20)
    else:
        ahead = past.thin(20).fold_in("day", labels=DAYS[70:])
    risen = sales[70:80].assign(a=sales["a"][70:80] + np.linspace(0, 5, 10))
    fresh = ahead.fold_in("day", Relation("y", risen, "day", "shop"), replace=True)
    found = fresh.predict("y", [(DAYS[80], "a")])["mean"].item()
    assert found == pytest.approx(sales["a"].iloc[80] + 5, abs=1.5)


def test_a_new_series_is_followed_through_its_gap(sales, past):
    own = sales[["a"]][:70].set_axis(["new"], axis=1) + wandering(np.random.default_rng(1), (70, 1))
    gaps = np.arange(70) % 7 == 3
    grown = past.thin(30).fold_in("shop", Relation("y", own[~gaps], "day", "shop"))
    found = grown.predict("y", own[gaps].stack().index)
    assert np.sqrt(np.mean((found["mean"] - own[gaps].to_numpy()[:, 0]) ** 2)) < 0.8
    assert np.isfinite(
        grown.predict("y", [(DAYS[75], "new"), (DAYS[3], "x")], unknown="prior")["sd"]
    ).all()


def test_counts_with_a_smooth_are_forecast_and_take_new_cells(sales):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(np.exp(sales / 2 - 7)), DAYS)
    given = Relation("y", counts[:70], "day", "shop", "poisson")
    result = fit([given], 1, features={"day": Smooth(DAYS[:70], period=7)}, **SHORT).thin(40)
    grown = result.fold_in("day", Relation("y", counts[70:80], "day", "shop"), labels=DAYS[80:])
    found, truth = grown.predict("y", counts[70:].stack().index), counts[70:].to_numpy().ravel()
    assert ((found["lower"] <= truth) & (truth <= found["upper"])).mean() > 0.8
    assert np.corrcoef(found["mean"][:100], truth[:100])[0, 1] > 0.9


def test_a_point_estimate_fills_gaps_and_forecasts(sales):
    gaps = np.random.default_rng(0).random((70, 10)) < 0.1
    relation = Relation("y", sales[:70].mask(gaps), "day", "shop")
    result = fit([relation], 1, method="map", chains=1, random_seed=0, **zoo.QUIET)
    assert result.convergence.converged
    assert (result.impute("y") - sales[:70]).to_numpy()[gaps].std() < 0.55
    found = result.fold_in("day", labels=DAYS[70:71]).predict("y", sales[70:71].stack().index)
    assert np.abs(found["mean"] - sales.iloc[70].to_numpy()).mean() < 0.8


def test_it_is_read_ranked_and_validated_like_any_fit(sales, past):
    assert "time='day'" in str(past)
    assert np.isfinite(past.factors("shop")["mean"]).all(axis=None)
    assert np.isfinite(past.variance_explained().select_dtypes("number")).all(axis=None)
    best = past.top_n("y", DAYS[5], n=1, exclude_seen=False)
    assert best["mean"].item() == pytest.approx(
        past.predict("y", sales[5:6].stack().index)["mean"].max()
    )
    relation = Relation("y", sales, "day", "shop")
    fold = evaluate.split(relation, 0.1, by="day", random_seed=0)
    scores = evaluate.cross_validate([relation], 1, fold, **SHORT | {"draws": 30, "tune": 40})
    assert scores.loc["rmse"].iloc[0] < 0.6  # only their neighbours in time can tell that much


def test_an_effect_is_found_in_all_by_unit_and_since_each_start(study):
    result, treated, _ = study
    (whole,) = result.effect("y", treated, prob=0.99).itertuples()
    assert whole.lower < 5 < whole.upper < whole.lower + 4
    assert whole.observed == pytest.approx(treated["y"].mean())
    assert whole.expected == pytest.approx(result.predict("y", treated)["mean"].mean())
    assert result.effect("y", treated, by="shop")["cells"].tolist() == [10, 6]
    since = result.effect("y", Relation.from_long("y", treated, "day", "shop"), by="since")
    assert since["since"].tolist() == list(range(10))
    assert since["cells"].tolist() == [2] * 6 + [1] * 4
    assert since["sd"].iloc[0] < since["sd"].iloc[-1]
    assert "since" in plots.effect(result, "y", treated).get_xlabel()
    assert plots.effect(result, "y", treated[treated["shop"] == "a"]).get_xlabel() == "day"


def test_an_effect_finds_the_exposure_in_its_column_and_counts_years_that_are_absent(tmp_path):
    rng, years = np.random.default_rng(0), [*range(2000, 2013), 2014, 2015]
    cells = pd.MultiIndex.from_product([list("abcde"), years], names=["state", "year"])
    cells = cells.to_frame(index=False).assign(people=rng.uniform(50, 500, 75))
    cells["cases"] = rng.poisson(cells["people"])
    is_treated = cells["year"] >= cells["state"].map({"a": 2012, "b": 2014})
    options = {"columns": ("state", "year", "cases"), "exposure": "people", "time": "year"}
    relation = Relation.from_long("y", cells[~is_treated], "state", "year", "poisson", **options)
    fit([relation], 1, **SHORT).save(tmp_path / "fit.nc")
    result, treated = load(tmp_path / "fit.nc"), cells[is_treated]
    found = result.effect("y", treated, by="since")
    pd.testing.assert_frame_equal(found, result.effect("y", treated, by="since", exposure="people"))
    assert found[["since", "cells"]].to_numpy().tolist() == [[0, 2], [1, 1], [2, 1], [3, 1]]
    usual, doubled = (
        result.predict("y", each)["mean"]
        for each in (treated, treated.assign(exposure=2 * treated["people"]))
    )
    np.testing.assert_allclose(usual, treated["people"], rtol=0.2)
    np.testing.assert_allclose(doubled, 2 * usual)


def test_months_count_as_one_step_each():
    months = pd.date_range("2015-01-01", periods=60, freq="MS")
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 4)), months)
    cells = table.rename_axis(index="month", columns="shop").stack().rename("y").reset_index()
    is_treated = (cells["shop"] == 0) & (cells["month"] >= months[10])
    relation = Relation.from_long("y", cells[~is_treated], "month", "shop")
    result = fit([relation], 1, **SHORT | {"draws": 5, "tune": 5})
    assert result.effect("y", cells[is_treated], by="since")["since"].tolist() == list(range(50))


def test_dates_as_text_are_to_become_dates(sales, study):
    with pytest.raises(ValueError, match=r"is text.*to_datetime, giving their format="):
        fit(
            [Relation("y", sales.set_axis(DAYS.strftime("%d/%m/%Y")), "day", "shop", time="day")], 1
        )
    result, treated, _ = study
    with pytest.raises(ValueError, match=r"one type everywhere.*to_datetime"):
        result.effect("y", treated.astype({"day": str}))


def test_placebos_repeat_the_design_on_other_units_and_earlier_days(study):
    _, treated, untreated = study
    options = SHORT | {"draws": 30, "tune": 40, "n": 2}
    units = evaluate.placebo([untreated], 1, "y", treated, **options)
    assert units["cells"].tolist() == [16, 16]
    assert not {"a", "b"} & {shop for pair in units.index for shop in pair}
    days = evaluate.placebo([untreated], 1, "y", treated, by="day", **options)
    assert days.index.tolist() == [DAYS[72], DAYS[64]]  # the treatments last 8 days on average
    assert pd.concat([units, days])["mean"].abs().max() < 2.5


def test_a_stand_in_knows_no_more_than_the_treated_unit(study, monkeypatch):
    _, treated, untreated = study
    early = treated[(treated["shop"] == "a") & (treated["day"] < DAYS[83])]
    folds = []

    def record(name, prob, result, fold):
        folds.append(fold)
        return result.effect(name, fold.test)

    monkeypatch.setattr(_placebo, "_effect", record)
    options = SHORT | {"draws": 2, "tune": 2, "n": 1}
    (shop,) = evaluate.placebo([untreated], 1, "y", early, **options).index
    given = folds[0].train.cells
    assert given.loc[given["shop"] == shop, "day"].max() == DAYS[79]


def test_bad_studies_are_refused_by_label(study):
    result, treated, _ = study
    seen = pd.DataFrame({"day": DAYS[:1], "shop": "c", "y": 1.0})
    for cells, options, message in [
        (pd.concat([treated, seen]), {}, "saw 1 of the treated cells.*'c'"),
        (seen.assign(shop="z"), {}, "'z' has no untreated cell"),
        (treated[:0], {}, "no treated cell"),
        (treated[["day", "shop"]], {}, "outcomes in 'y'"),
        (treated[["day", "shop"]].assign(exposure=2.0), {}, "outcomes in 'y'"),
        (treated, {"by": "week"}, "'week' is not one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.effect("y", cells, **options)


def test_bad_times_are_refused_by_label(sales, past, tmp_path):
    def attempt(table, **options):
        fit([Relation("y", table, "day", "shop", time="day")], 1, **SHORT | options)

    numbered = sales.set_axis(np.arange(90) * 7.0)
    with pytest.raises(ValueError, match="2024-01-02"):
        attempt(sales.iloc[[0, 1, 1, 2]])
    with pytest.raises(ValueError, match="'day 0' has no place in an order"):
        attempt(sales.set_axis([f"day {n}" for n in range(90)]))
    with pytest.raises(ValueError, match=r"period 4 is no longer than one step.*period=28"):
        attempt(numbered, features={"day": Smooth(numbered.index, period=4)})
    with pytest.raises(ValueError, match="does not go with the NonNegative prior"):
        attempt(sales, prior=priors.NonNegative())
    with pytest.raises(ValueError, match="at the joint mode"):
        fit([Relation("y", sales, "day", "shop")], 1, method="joint_map")
    with pytest.raises(ValueError, match="'week' is not one of its ends"):
        Relation("y", sales, "day", "shop", time="week")
    with pytest.raises(ValueError, match="serial noise follow each training value"):
        past.save(tmp_path / "fit", data=False)
    with (
        pm.Model(coords={"day": DAYS[::-1]}),
        pytest.raises(ValueError, match="does not come after"),
    ):
        cmf_model([Relation("y", sales, "day", "shop", time="day")], 1)
