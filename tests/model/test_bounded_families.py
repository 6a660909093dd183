"""Families for positive, zero-heavy and bounded values, alone and as "auto" chooses them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import integrate, special, stats

import pymc_cmf
from pymc_cmf import Relation, families, fit
from pymc_cmf.data.missing_codes import missing_codes
from pymc_cmf.model.family_table import density_of

SHORT = {"draws": 60, "tune": 60, "chains": 1, "random_seed": 0, "progressbar": False}
SHORT |= {"check": False}
# Each family, the limits that hold mass, and the range of its density.
FAMILIES = {
    "lognormal": (families.LogNormal(0.7), [], (0, np.inf)),
    "censored_lognormal": (families.CensoredLogNormal(1.5, 0.7), [0.0], (0, np.inf)),
    "logit_normal": (families.LogitNormal(2.0, 7.0, 0.7, 0.2), [2.0, 7.0], (2, 7)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_has_the_moments_of_the_draws(name):
    family, limits, inside = FAMILIES[name]
    eta = np.array([0.6])

    def density(value):
        return np.exp(density_of(family, np.array([value]), {})(eta))[0]

    total, first, second = (
        integrate.quad(lambda x, k=k: x**k * density(x), *inside)[0]
        + sum(x**k * density(x) for x in limits)
        for k in range(3)
    )
    assert total == pytest.approx(1, abs=1e-6)
    assert family.mean(eta)[0] == pytest.approx(first, rel=2e-3)
    assert family.variance(eta)[0] == pytest.approx(second - first**2, rel=2e-2)
    many = np.full(20_000, 0.6)
    graph = pm.draw(family.distribution(many), random_seed=0, mode=zoo.PYTHON)
    for drawn in (family.draw(np.random.default_rng(0), many), graph):
        assert abs(drawn.mean() - first) < 4 * stats.sem(drawn)
        assert not family.outside_support(drawn, None).any()


@pytest.mark.parametrize("name", FAMILIES)
def test_each_is_fitted_alone_and_saved(name, tmp_path):
    rng, own = np.random.default_rng(0), FAMILIES[name][0]
    values = own.draw(rng, 0.6 + rng.normal(size=(60, 1)) * rng.normal(size=12))
    family = type(own)(*(getattr(own, key) for key in own.constants))
    if name == "logit_normal":
        family = families.LogitNormal(2.0, 7.0, margin=0.2)
    result = fit([Relation("y", values, "a", "b", family)], 1, **SHORT)
    assert result.idata.posterior["y_sigma"].mean() == pytest.approx(0.7, abs=0.08)
    result.save(tmp_path / "fit.nc")
    found = pymc_cmf.load(tmp_path / "fit.nc").predict("y", [(0, 0)])
    pd.testing.assert_frame_equal(found, result.predict("y", [(0, 0)]))


def amounts(rows=250):
    rng = np.random.default_rng(3)
    trait = rng.normal(size=rows)
    noisy = iter(trait + rng.normal(0, 0.6, (9, rows)))
    return pd.DataFrame(
        {
            "level": next(noisy),
            "height": 170 + 8 * next(noisy),
            "wage": np.exp(7 + next(noisy)),
            "rain": np.where(next(noisy) > 0.4, np.exp(2 + 0.7 * next(noisy)), 0),
            "share": special.expit(next(noisy) - 1),
            "mark": 100 * special.expit(1.5 + next(noisy)),
            "age": np.clip(50 + 18 * next(noisy), 20, 75).round(),
            "grade": np.digitize(next(noisy), [0.2, 1.2, 2.0]),
        }
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*count as grades")
def test_auto_stays_within_each_range():
    full = amounts()
    table = full.mask(np.random.default_rng(0).random(full.shape) < 0.25)
    relation = Relation("y", table, "a", "b", "auto")
    long = table.rename_axis(index="a", columns="b").stack().dropna().rename("y").reset_index()
    assert dict(Relation.from_long("y", long, "a", "b", "auto").family) == dict(relation.family)
    assert [each.name for _, each in relation.family.items()] == [
        *["normal"] * 2,
        "lognormal",
        "censored_lognormal",
        *["logit_normal"] * 2,
        "censored_normal",
        "ordinal",
    ]
    result = fit([relation], 2, **SHORT)
    drawn = pd.concat([each.where(table.isna()) for each in result.impute("y", draws=20)])
    ranges = {"wage": (1e-9, np.inf), "rain": (0, np.inf), "share": (0, 1), "mark": (0, 100)}
    for name, limits in (ranges | {"age": (20, 75), "grade": (0, 3)}).items():
        gaps = full[name][table[name].isna()]
        found = result.predict("y", [(row, name) for row in gaps.index])
        for values in (drawn[name].dropna(), found["mean"], found["lower"], found["upper"]):
            assert values.between(*limits).all()
        assert gaps.reset_index(drop=True).between(found["lower"], found["upper"]).mean() > 0.78
    assert (drawn["age"].dropna() % 1 == 0).all()
    assert (drawn["rain"].dropna() == 0).mean() == pytest.approx(
        (full["rain"] == 0).mean(), abs=0.1
    )


def test_negative_amounts_stay_negative():
    rng = np.random.default_rng(0)
    full = pd.DataFrame(-np.exp(rng.normal(size=(80, 1)) / 2 + rng.normal(size=(80, 4)) / 2))
    relation = Relation("y", full.mask(rng.random(full.shape) < 0.2), "a", "b", "auto")
    assert (fit([relation], 1, **SHORT).predict("y", full.stack().index)["upper"] < 0).all()
    assert Relation("y", full - 50, "a", "b", "auto").family[0] == families.Normal()


@pytest.mark.parametrize("sigma", [0.01, 1.0, 10.0, 50.0])
def test_the_moments_of_a_logit_normal_hold_at_any_noise(sigma):
    family, eta = families.LogitNormal(0.0, 100.0), np.array([-30, -4.5, 0, 1, 4.6, 12])
    noise = np.linspace(-8, 8, 100_001)
    values = np.clip(102 * special.expit(eta[:, None] + sigma * noise) - 1, 0, 100)
    mean, square = (np.average(values**k, 1, stats.norm.pdf(noise)) for k in (1, 2))
    np.testing.assert_allclose(family.mean(eta, sigma=sigma), mean, atol=1e-4)
    np.testing.assert_allclose(family.variance(eta, sigma=sigma), square - mean**2, atol=1e-2)


def test_low_scores_among_percentages_are_percentages():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(100 * special.expit(rng.normal([2, 2, 2, 1, -2], 0.8, (30, 5))))
    family = Relation("y", table.assign(elo=rng.normal(1400, 50, 30)), "a", "b", "auto").family
    assert family[4] == families.LogitNormal(0, 100)
    assert family["elo"] == families.Normal()


def test_counts_beyond_a_hurdle_and_tiny_amounts_are_predicted():
    rng = np.random.default_rng(0)
    trait = rng.normal(size=300)
    noisy = trait + rng.normal(0, 0.6, (7, 300))
    visits = rng.poisson(np.exp(3 + 0.5 * noisy[3])) * (noisy[4] > 0)
    visits[visits.argmax()] = 2
    full = pd.DataFrame(noisy[:3].T, columns=list("xyz")).assign(visits=visits)
    full = full.assign(molar=np.exp(noisy[5] - 9), calls=rng.poisson(np.exp(2 * noisy[6])))
    table = full.mask(rng.random(full.shape) < 0.25)
    relation = Relation("y", table, "a", "b", "auto")
    assert relation.family["calls"].name == "negative_binomial"
    result = fit([relation], 2, **SHORT)
    errors, plain = ((each - full)[table.isna()] for each in (result.impute("y"), table.mean()))
    assert (errors["visits"] ** 2).mean() < (plain["visits"] ** 2).mean()
    assert errors["molar"].abs().mean() < 0.7 * plain["molar"].abs().mean()
    assert pd.concat(result.impute("y", draws=5))["molar"].min() > 0


def test_two_modes_get_no_log_link():
    rng = np.random.default_rng(0)
    hormone = np.exp(rng.normal(np.tile([3, 6], 200), 0.4))
    family = Relation("y", pd.DataFrame({"h": hormone}), "a", "b", "auto").family["h"]
    assert family.name == "censored_normal"
    assert family.lower > 0


@pytest.mark.parametrize(
    ("others", "added", "codes"),
    [
        (np.arange(18, 80), [999], [999]),
        (np.tile([1, 2, 3, 4, 5], 9), [-99, -99, 98, 99], [-99, 98, 99]),
        (np.arange(1000, 90_000, 900), [-9] * 4, [-9]),
        (np.arange(40, 98), [99, 99, 99], []),
        (np.arange(0, 3000, 7), [999] * 5, []),
        (np.tile([0, 1], 9), [-1] * 9, []),
    ],
)
def test_codes_are_told_from_values(others, added, codes):
    assert missing_codes(np.append(others, added).astype(float)) == codes


@pytest.mark.parametrize("family", [None, "auto"])
def test_codes_are_named_with_their_column(family):
    table = amounts()[["level", "height"]]
    table.loc[:5, "height"] = 999
    with pytest.warns(UserWarning, match="column 'height' holds 999"):
        Relation("y", table, "a", "b", family)


@pytest.mark.parametrize("dtype", ["float64", "boolean"])
def test_dummies_keep_one_1_in_each_row(dtype):
    rng, table = np.random.default_rng(0), amounts(90)[["level"]]
    dummies = pd.get_dummies(pd.cut(table["level"], [-9, -0.5, 0.5, 9], labels=list("xyz")))
    dummies = dummies.astype(dtype).mask(rng.random((90, 3)) < 0.15)
    dummies[:10] = np.nan
    table = table.join(dummies).assign(other=rng.integers(2, size=90))
    result = fit([Relation("y", table, "a", "b", "auto")], 2, **SHORT)
    for each in (result.impute("y"), *result.impute("y", draws=5)):
        np.testing.assert_allclose(each[list("xyz")].astype(float).sum(axis=1), 1)
        assert (each[list("xyz")] == dummies)[dummies.notna()].fillna(True).all(axis=None)
