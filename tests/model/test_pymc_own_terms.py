"""The user's terms on the factors: which rows they read, and what they mean for new entities."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import zoo
from scipy import special

from pymc_cmf import BlockHessianMH, Fit, Relation, cmf_model, load, priors
from pymc_cmf.pymc.own_terms import MANY_ROWS, NO_ROW, OwnTerms, own_priors
from pymc_cmf.pymc.tilted import Accepted, Flip, TiltedBlock, TiltedSweep
from pymc_cmf.pymc.view import terms_on, view_of
from pymc_cmf.sampler.transition import init
from pymc_cmf.sampler.tuning import WARM_SWEEPS, Tuning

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
        (lambda x, w: pm.Potential("t", x[1, 0] - (x[2] > 0).sum()), [1, 2, 2]),
        (lambda x, w: pm.Categorical("t", logit_p=x * w, observed=[0, 1, 1]), [0, 1, 2]),
        (lambda x, w: pm.NormalMixture("t", [0.5, 0.5], x, 1, observed=[0, 1, 1]), [0, 1, 2]),
        (lambda x, w: pm.Potential("t", pt.einsum("ij,j->i", x, w)), [0, 1, 2]),
        (lambda x, w: pm.LogNormal("t", x @ w), [0, 1, 2]),
    ],
)
def test_each_entry_of_a_term_knows_its_row(term, expected):
    with pm.Model() as model:
        cmf_model([relation(slice(3))], 2)
        added = term(model["a_factor"], pm.Normal("w", [1.0, 2.0]))
    terms = OwnTerms(model, view_of(model), frozenset(["a_factor"]), zoo.PYTHON)
    terms.point = model.initial_point()
    assert list(terms.owners(["a_factor"])) == expected
    logp = model.compile_logp(added, jacobian=False, mode=zoo.PYTHON)(terms.point)
    assert terms.total(terms.point) == pytest.approx(logp)


def test_a_variable_moves_with_its_bounds():
    with pm.Model() as model:
        cmf_model([relation()], 1)
        top = pm.HalfNormal("top")
        child = pm.Normal("child", pm.Uniform("below", 0, top))
        pm.Uniform("near", model["a_factor"] - 1, model["a_factor"] + 1)
    assert child in terms_on(model, [top])
    assert list(view_of(model).obstacles) == ["a_factor"]


@pytest.mark.parametrize("time", [False, "b"])
def test_a_flip_answers_for_the_hyperparameters_that_it_turns(time):
    with pm.Model():
        dated = Relation("y", TABLE, "a", "b", time=time)
        schema = cmf_model([dated], 2, prior={"a": priors.Diagonal()})._schema
    assert set(Flip(schema).changes) == {"a_factor", "b_factor", "b_mu", "b_cov"}


def test_a_step_follows_new_indices_of_an_outcome():
    with pm.Model() as model:
        cmf_model([relation()], 1)
        pm.Normal("t", model["a_factor"][pm.Data("at", [0]), 0], 0.1, observed=[0.0])
        step = BlockHessianMH(thin=1, compile_kwargs={"mode": zoo.PYTHON})
        for row in (HIGHEST, LOWEST):
            pm.set_data({"at": [row]})
            step.set_rng(0)
            point = model.initial_point()
            for _ in range(WARM_SWEEPS + 1):
                point = step.step(point)[0]
            assert list(step._sweep.blocks[0]._owners) == [row]


def test_only_its_own_updates_and_accepted_moves_change_rows_with_a_term():
    for case in ("side tables", "slopes", "views"):
        relations, options = zoo.arguments(case)
        with pm.Model() as model:
            schema = cmf_model(relations, 2, **options)._schema
            pm.Potential("t", sum(model[part.name].sum() for part in schema.blocks["b"]))
        view = view_of(model)
        terms = OwnTerms(model, view, view.tilted, zoo.PYTHON)
        sweep = TiltedSweep(schema, view.updatable, "leapfrog", 1, terms)
        values = init(schema, rng := np.random.default_rng(0)).values
        state = sweep.evaluate(sweep.state(values, rng, Tuning())).state
        assert "b_factor" in terms.parts
        for move in sweep.schedule.moves:
            if not isinstance(move, Accepted | TiltedBlock):
                move.update(state)
                assert all(state.values[each] is values[each] for each in terms.parts), move.name


@pytest.mark.parametrize(
    ("term", "refused"),
    [(lambda x: pt.switch(x[0] > x[-1], 0, -np.inf), False), (lambda x: -x[1:].var(), True)],
)
def test_only_a_potential_on_most_rows_is_a_prior_of_new_ones(term, refused):
    with pm.Model() as model:
        cmf_model([relation()], 1)
        pm.Potential("t", term(model["a_factor"][:, 0]))
    assert own_priors(model) == ({"a": "t"} if refused else {})


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_clicks_have_scores_but_no_replicates():
    with pm.Model():
        cmf = cmf_model([Relation("y", TABLE > 1, "a", "b", "implicit")], 1)
        idata = sample()
        with pytest.raises(ValueError, match="no new observations"):
            pm.sample_posterior_predictive(idata, **in_python())
    with cmf.fold_in_model(predict={"y": [(0, 1)]}):
        drawn = pm.sample_posterior_predictive(idata, var_names=["y_new_eta"], **in_python())
    expected = Fit(cmf, idata).predict_draws("y", [(0, 1)])
    np.testing.assert_allclose(drawn.posterior_predictive["y_new_eta"], expected)


@pytest.mark.parametrize(("prior", "sign"), [(None, -1), (priors.Diagonal(), 1)])
def test_a_sign_constraint_turns_every_chain_and_spares_newcomers(prior, sign):
    with pm.Model() as model:
        cmf = cmf_model([relation()], 1, prior=prior)
        x = model["a_factor"][:, 0]
        pm.Potential("sign", pt.switch(sign * x[HIGHEST] > sign * x[LOWEST], 0, -np.inf))
        idata = sample(chains=5)
    folded = Fit(cmf, idata).fold_in("a", relation(slice(20, 24)))
    for chain in folded.factor_draws("a").mean("draw").values:
        assert sign * np.corrcoef(chain[:, 0], TRUTH[:, 0])[0, 1] > 0.95
    assert sign * np.corrcoef(folded.factors("a")["mean"].values[:, 0], TRUTH[:, 0])[0, 1] > 0.95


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
