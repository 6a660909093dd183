"""The negative binomial whose variance is a learned power of its mean."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import zoo
from scipy import stats

from pymc_cmf import Relation, cmf_model, families, fit, load
from pymc_cmf.data.relation import data_of
from pymc_cmf.model.defaults import decide
from pymc_cmf.model.specification import specify

POWER = families.NegativeBinomial(alpha=0.3, power=1.4, typical=5.0)


def counts(family):
    rng = np.random.default_rng(0)
    eta = rng.normal(1.5, 1.2, 30) + np.outer(rng.normal(size=70), rng.normal(0, 0.7, 30))
    return pd.DataFrame(family.draw(rng, eta))


def test_its_density_and_variance_are_scipys():
    eta, values = np.array([-3.0, 0.5, 6.0]), np.array([0.0, 4.0, 250.0])
    mean = np.exp(eta)
    variance = mean + 25 * (mean / 5) ** 1.4 / 0.3
    expected = stats.nbinom.logpmf(values, mean**2 / (variance - mean), mean / variance)
    np.testing.assert_allclose(POWER.logp(values, pt.constant(eta)).eval(), expected)
    np.testing.assert_allclose(POWER.variance(eta), variance)


@pytest.mark.parametrize(
    ("source", "family", "patchy"),
    [
        (POWER, "negative_binomial", True),
        (POWER, families.NegativeBinomial(power=2), False),
        (POWER, families.NegativeBinomial(0.5), False),
        (families.NegativeBinomial(10.0), "negative_binomial", False),
    ],
)
def test_only_patchy_counts_learn_it_whether_or_not_their_zeros_are_listed(source, family, patchy):
    table = counts(source)
    listed = table.stack().rename_axis(["a", "b"]).rename("y").reset_index().query("y > 0")
    assert decide(data_of(Relation("y", table, "a", "b", family))).patchy == patchy
    sparse = Relation.from_long("y", listed, "a", "b", family, absent="zero")
    assert decide(data_of(sparse)).patchy == patchy


def test_the_power_and_the_total_are_recovered(tmp_path):
    table = counts(POWER)
    relation = Relation("y", table, "a", "b", "negative_binomial")
    result = fit([relation], 1, draws=150, tune=200, chains=1, random_seed=0, **zoo.QUIET)
    power = result.idata.posterior["y_power"]
    assert abs(power.mean() - 1.4) < 3 * power.std() < 0.2
    cells = table.stack().index.tolist()
    means = result.predict_draws("y", cells).values[0].mean(axis=0)
    assert means.sum() == pytest.approx(table.to_numpy().sum(), rel=0.06)
    result.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict("y", cells[:9]), result.predict("y", cells[:9]))


def test_an_alpha_of_the_users_own_keeps_the_usual_variance():
    with pm.Model() as model:
        family = families.NegativeBinomial(alpha=pm.HalfNormal("own", 5))
        cmf_model([Relation("y", counts(POWER), "site", "species", family)], 1)
    assert "y_power" not in model.named_vars


def test_predictions_of_patchy_counts_bend_at_lower_means():
    table = counts(POWER)
    patchy, plain = (
        specify([Relation("y", table, "a", "b", each)], 1).relations["y"].bend.knots
        for each in ("negative_binomial", families.NegativeBinomial(power=2))
    )
    above = np.log(table.max() / table.mean())
    np.testing.assert_allclose(patchy, np.log(table.max()) - (0.4 * above).clip(0, 1), atol=1e-4)
    assert (patchy < plain).all()
