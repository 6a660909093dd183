"""Covariates in raw units, and correlations beside intercepts."""

import numpy as np
import pandas as pd
import pytest
import zoo

from pymc_cmf import Relation, Slopes, fit, load
from pymc_cmf.features.encoder import FeatureEncoder, read_features

SHORT = {"draws": 100, "tune": 100, "chains": 1, "random_seed": 1, **zoo.QUIET}
RNG = np.random.default_rng(0)
X = RNG.uniform(-2, 2, 60)
OPTIMA = RNG.uniform(-1, 1, 8)
CURVES = -0.6 * (X[:, None] - OPTIMA) ** 2
VALUES = pd.DataFrame(CURVES + 0.2 * RNG.normal(size=CURVES.shape))


def powers(x, zero=1990):
    return pd.DataFrame({"x": x + zero, "square": (x + zero) ** 2})


def of_sites(covariates, values=VALUES, **options):
    slopes = Slopes(covariates, of="site", by="species")
    return fit([Relation("y", values, "site", "species", slopes=slopes)], 1, **SHORT, **options)


def means(result, covariate):
    return result.slopes("y").query("covariate == @covariate")["mean"].to_numpy()


def assert_optima_and_a_new_site(result):
    optima = -means(result, "x") / (2 * means(result, "square"))
    np.testing.assert_allclose(optima, 1990 + OPTIMA, atol=0.1)
    folded = result.fold_in("site", covariates=powers(np.array([1.5])).set_axis([99]))
    np.testing.assert_allclose(
        folded.impute("y", rows=[99]).iloc[0], -0.6 * (1.5 - OPTIMA) ** 2, atol=0.2
    )


def encoded(frame):
    table = read_features("site", frame)
    return FeatureEncoder.learn("site", table).encode(table, table.labels).toarray()


def test_the_encoding_of_powers_does_not_depend_on_their_zero_or_on_the_order_of_rows():
    near, far = (powers(X, zero).assign(cube=(X + zero) ** 3) for zero in (7, 1990))
    np.testing.assert_allclose(encoded(near), encoded(far), atol=1e-4)
    np.testing.assert_allclose(np.cov(encoded(far).T, ddof=0), np.eye(3), atol=1e-6)
    np.testing.assert_array_equal(encoded(far[::-1])[::-1], encoded(far))


def test_a_raw_quadratic_is_reported_in_its_own_columns_and_saved(tmp_path):
    of_sites(powers(X), VALUES[:50]).save(tmp_path / "fit.nc")
    result = load(tmp_path / "fit.nc")
    np.testing.assert_allclose(means(result, "square"), -0.6, atol=0.06)
    assert_optima_and_a_new_site(result)


def test_a_common_square_beside_slopes_by_species():
    square, line = (powers(X)[[name]] for name in ("square", "x"))
    slopes = [Slopes(square, of="site"), Slopes(line, of="site", by="species")]
    result = fit([Relation("y", VALUES, "site", "species", slopes=slopes)], 1, **SHORT)
    np.testing.assert_allclose(means(result, "square"), [-0.6], atol=0.03)
    assert_optima_and_a_new_site(result)


def test_a_raw_interaction_in_the_cells_gets_its_common_slope():
    cells = pd.DataFrame(np.indices((20, 10)).reshape(2, -1).T, columns=["a", "b"])
    rng = np.random.default_rng(1)
    x, treated = rng.normal(size=200), rng.random(200) < 0.5
    cells = cells.assign(x=x + 1000, treated=treated, both=(x + 1000) * treated)
    cells["y"] = 0.3 * x + 0.7 * x * treated + 0.1 * rng.normal(size=200)
    relation = Relation.from_long("y", cells, "a", "b", slopes=Slopes(["x", "both", "treated"]))
    found = fit([relation], 1, **SHORT).slopes("y").set_index("covariate")["mean"]
    np.testing.assert_allclose(found[["x", "both", "treated"]], [0.3, 0.7, -700], rtol=0.15)


def test_exactly_collinear_columns_share_their_effect():
    frame = powers(X).assign(twin=lambda each: 2 * each["square"], side=np.where(X < 0, "l", "r"))
    result = of_sites(frame.assign(left=3.0 * (X < 0)))
    joint = means(result, "square") + 2 * means(result, "twin")
    np.testing.assert_allclose(joint, -0.6, atol=0.06)


def test_raw_powers_as_features_and_a_gap_in_one_of_them():
    result = fit(
        [Relation("y", VALUES, "site", "species")], 2, features={"site": powers(X)}, **SHORT
    )
    np.testing.assert_allclose(means(result, "square"), -0.6, atol=0.06)
    effect = result.feature_effects("site").loc["square", ("mean", "y_intercept")]
    assert effect == pytest.approx(-0.6 * powers(X)["square"].std(ddof=0), rel=0.1)
    new = pd.DataFrame({"x": [1991.0], "square": np.nan}, [99])
    assert abs(result.fold_in("site", features=new).impute("y", rows=[99])).max(axis=None) < 4


def test_raw_powers_as_traits():
    size = np.linspace(-1.5, 1.5, 30)
    noise = 0.2 * np.random.default_rng(2).normal(size=(60, 30))
    values = pd.DataFrame(np.outer(X, 0.5 * size**2) + noise)
    result = of_sites(pd.DataFrame({"depth": X}), values, features={"species": powers(size)})
    found = result.trait_effects("y").set_index("trait")["mean"]
    assert found["square"] == pytest.approx(0.5, rel=0.15)


def test_whole_numbers_as_text_are_levels_if_they_recur():
    frame = pd.DataFrame({"year": np.arange(60) % 12 + 1990, "x": X.round(2)}).astype(str)
    assert of_sites(frame).slopes("y")["covariate"].nunique() == 12 + 1


def test_a_row_intercept_is_no_correlation():
    rng = np.random.default_rng(3)
    values = rng.normal(size=(200, 12)) + rng.normal(size=(200, 1)) * np.repeat([1, -1, 0], 4)
    result = fit([Relation("y", values, "site", "species")], 2, **SHORT | {"draws": 400})
    pairs = result.correlations("y", "species")
    alone = pairs.query("species_from >= 8 and species_to >= 8")
    assert abs(alone["mean"].mean()) < 0.25 and (alone["lower"] < 0).all()
    assert pairs.query("species_from < 4 and species_to < 4")["mean"].min() > 0.8


@pytest.mark.parametrize("alike", [6, 12])
def test_species_correlate_only_if_both_follow_a_gradient(alike):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(1.5 + 0.5 * rng.normal(size=(250, 1)) * (np.arange(12) < alike)))
    result = fit([Relation("y", counts, "site", "species", "poisson")], 2, **SHORT | {"draws": 400})
    pairs = result.correlations("y", "species")
    both = (pairs[["species_from", "species_to"]] < alike).all(axis=1)
    assert (pairs["lower"][both] > 0.6).all()
    assert (pairs["mean"][~both].abs() < 0.35).all()
    assert (pairs["lower"] * pairs["upper"] > 0)[~both].sum() <= 0.1 * (~both).sum()
