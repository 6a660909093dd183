"""The user's terms on the factors: which rows they read, and what they mean for new entities."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import zoo
from scipy import special

from pymc_cmf import Fit, Relation, cmf_model, load, priors
from pymc_cmf.pymc.own_terms import MANY_ROWS, NO_ROW, OwnTerms
from pymc_cmf.pymc.view import view_of

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(24, 1))
TABLE = pd.DataFrame(TRUTH * np.linspace(-2, 2, 10) + RNG.normal(0, 0.3, (24, 10)))
HIGHEST, LOWEST = TRUTH[:20].argmax(), TRUTH[:20].argmin()


def in_python():
    return {"compile_kwargs": {"mode": zoo.PYTHON}, "progressbar": False, "random_seed": 0}


def sample(chains=1, **options):
    options |= {"compute_convergence_checks": False, "block_hessian_mh": {"thin": 1}}
    return pm.sample(10, tune=20, chains=chains, cores=1, **options, **in_python())


def relation(rows=slice(20)):
    return Relation("y", TABLE[rows], "a", "b")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (lambda x, w: pm.Bernoulli("t", logit_p=(x @ w)[[2, 0]], observed=[0, 1]), [2, 0]),
        (
            lambda x, w: pm.Potential("t", -pt.concatenate([x[1:, 0], w]).sum() / 2),
            [1, 2, NO_ROW, NO_ROW],
        ),
        (
            lambda x, w: pm.Potential(
                "t",
                x[0, 0] - 3 * pt.exp(x * w).sum(axis=1).sum(),
            ),
            [0, 0, 0, 1, 1, 2, 2],
        ),
        (lambda x, w: pm.Potential("t", x[:, 0] - x[0, 1]), [0, MANY_ROWS, MANY_ROWS]),
        (lambda x, w: pm.Potential("t", pt.cumsum(x[:, 0])), [MANY_ROWS] * 3),
        (lambda x, w: pm.Potential("t", x[w.argmax(), 0]), [MANY_ROWS]),
        (lambda x, w: pm.Potential("t", x.T @ x[:, 0]), [MANY_ROWS] * 2),
    ],
)
def test_each_entry_of_a_term_knows_its_row(term, expected):
    with pm.Model() as model:
        cmf_model([relation(slice(3))], 2)
        added = term(model["a_factor"], pm.Normal("w", [1.0, 2.0]))
    terms = OwnTerms(model, view_of(model), frozenset(["a_factor"]), zoo.PYTHON)
    terms.point = model.initial_point()
    assert list(terms.owners(["a_factor"])) == expected
    logp = model.compile_logp(added, mode=zoo.PYTHON)(terms.point)
    assert terms.total(terms.point) == pytest.approx(logp)


@pytest.mark.parametrize("prior", [None, priors.Diagonal()])
def test_a_sign_constraint_turns_every_chain_and_spares_newcomers(prior):
    with pm.Model() as model:
        cmf = cmf_model([relation()], 1, prior=prior)
        x = model["a_factor"][:, 0]
        pm.Potential("sign", pt.switch(x[LOWEST] > x[HIGHEST], 0, -np.inf))
        idata = sample(chains=5)
    folded = Fit(cmf, idata).fold_in("a", relation(slice(20, 24)))
    for chain in folded.factor_draws("a").mean("draw").values:
        assert np.corrcoef(chain[:, 0], TRUTH[:, 0])[0, 1] < -0.95


def test_a_potential_on_all_rows_holds_and_refuses_new_ones(tmp_path):
    with pm.Model() as model:
        cmf = cmf_model([relation()], 1, prior=priors.FixedNormal())
        pm.Potential("positive", pt.switch(model["a_factor"] > 0, 0, -np.inf).sum())
        idata = sample(initvals={"a_factor": np.ones((20, 1))})
    assert (idata.posterior["a_factor"] > 0).all()
    Fit(cmf, idata).save(tmp_path / "fit.nc")
    result = load(tmp_path / "fit.nc")
    for fold_in in (result.fold_in, cmf.fold_in_model):
        with pytest.raises(ValueError, match="'positive' bears on every 'a'"):
            fold_in("a", labels=[99])
    assert 99 in result.fold_in("b", labels=[99]).labels("b")
    with pytest.raises(ValueError, match="the term 'positive'"):
        result.update([relation(slice(20, 24))])


def test_terms_that_allow_no_rows_are_named():
    with pm.Model() as model:
        cmf_model([relation()], 1)
        pm.Potential("far", pt.switch(model["a_factor"][0, 0] > 1e3, 0, -np.inf))
        with pytest.raises(ValueError, match=r"\['far'\] allow.*initvals"):
            sample()


def test_an_outcome_is_predicted_for_new_entities_and_cells_for_trained_ones():
    with pm.Model() as model:
        cmf = cmf_model([relation()], 1)
        logit = model["a_factor"] @ pm.Normal("w", 0, 3, shape=1)
        pm.Bernoulli("high", logit_p=logit, observed=TRUTH[:20, 0] > 0)
        idata = sample()
    with cmf.fold_in_model("a", relation(slice(20, 24))) as new:
        chance = pm.math.sigmoid(new["new_a_factor"] @ pm.Flat("w", shape=1))
        pm.Bernoulli("high", pm.Deterministic("chance", chance), dims="new_a")
        names = ["high", "chance", "new_a_factor"]
        drawn = pm.sample_posterior_predictive(
            idata, var_names=names, predictions=True, **in_python()
        )
    logits = drawn.predictions["new_a_factor"].values[..., 0] * idata.posterior["w"].values
    np.testing.assert_allclose(drawn.predictions["chance"], special.expit(logits))
    assert np.corrcoef(logits.mean(axis=(0, 1)), TRUTH[20:, 0])[0, 1] > 0.9
    cells = [(0, 9), (3, 1)]
    with cmf.fold_in_model(predict={"y": cells}):
        drawn = pm.sample_posterior_predictive(idata, var_names=["y", "y_new_eta"], **in_python())
    expected = Fit(cmf, idata).predict_draws("y", cells)
    np.testing.assert_allclose(drawn.posterior_predictive["y_new_eta"], expected)
