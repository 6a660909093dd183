"""Row updates against closed forms and quadrature, and proof that these checks can fail."""

import numpy as np
import pandas as pd
import pytest
import zoo
from scipy import stats

from pymc_cmf import Relation, families, fit, priors
from pymc_cmf.kernels import proposals
from pymc_cmf.kernels.cell_function import DENSITY
from pymc_cmf.kernels.noise import random_numbers
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler import rows
from pymc_cmf.sampler.block import PROPOSALS
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init
from pymc_cmf.sampler.tuning import Tuning

LIMIT = 4.5  # standard errors


@pytest.mark.parametrize("rank", [1, 4, 8, 13, 21, 33])
@pytest.mark.parametrize(
    ("missing", "sigma"), [(0, 0.7), (0, "column"), (0.2, "column"), (0.7, None)]
)
def test_normal_rows_are_the_closed_form(rank, missing, sigma):
    rng = np.random.default_rng(rank)
    data = zoo.table("normal", (11, 230), rng, missing)
    prior = priors.FixedNormal(rng.normal(size=rank), np.eye(rank) + 0.3)
    relation = Relation("y", data, "a", "b", families.Normal(sigma), weight=0.8, **zoo.PLAIN)
    schema = Schema(specify([relation], rank, prior=prior))
    values = init(schema, rng).values
    if sigma != 0.7:
        values["y_sigma"] = np.asarray(rng.uniform(0.5, 2, values["y_sigma"].shape))
    weight = np.where(np.isnan(data), 0, 0.8 / values.get("y_sigma", 0.7) ** 2)
    sweep, own_precision = Sweep(schema), np.linalg.inv(prior.cov)
    for block, other, w, y in zip(
        sweep.blocks, "ba", (weight, weight.T), (data, data.T), strict=True
    ):
        conditional, design = block.conditional, values[f"{other}_factor"]
        block.load(conditional, sweep.state(values, None, Tuning()))
        batches, old = conditional.layout.all_rows.rows, values[block.parts[0].name]
        noise = rng.normal(size=(len(batches), rank, 8))
        fixed = conditional.rows, conditional._work[0], conditional.acceptance
        kept = rng.uniform(-1, 0, len(old))
        proposals.update_rows(proposals.NORMAL, *fixed, kept, batches, noise, noise)
        for row in range(len(old)):
            precision = own_precision + design.T @ (w[row, :, None] * design)
            pull = own_precision @ prior.mean + design.T @ (w[row] * np.nan_to_num(y[row]))
            mean = np.linalg.solve(precision, pull)
            fresh = np.linalg.solve(np.linalg.cholesky(precision).T, noise[row // 8, :, row % 8])
            expected = mean + kept[row] * (old[row] - mean) + np.sqrt(1 - kept[row] ** 2) * fresh
            np.testing.assert_allclose(conditional.rows.x[row, :rank], expected, atol=1e-9)


def moment_errors(sample, nodes, weights):
    """How far the first and second moments of independent draws lie from quadrature's."""

    def moments(x):
        return np.column_stack([x, x**2, x[:, 0] * x[:, 1]])

    return np.abs(moments(sample).mean(axis=0) - weights @ moments(nodes)) / stats.sem(
        moments(sample)
    )


def plane(log_density):
    nodes = np.stack(np.meshgrid(*[np.linspace(-7, 7, 281)] * 2), axis=-1).reshape(-1, 2)
    weights = np.exp(log_density(nodes) - (nodes**2).sum(axis=1) / 2)
    return nodes, weights / weights.sum()


def row_errors(kind, proposal, sweeps=250):
    """Thousands of rows with the same few cells are independent chains on one skewed density."""
    partners = np.array([[1.6, 0.3], [-0.9, 1.4], [0.8, 1.1]])
    cells = (
        np.array([1.0, 0, 1])
        if kind == "bernoulli"
        else zoo.simulate(kind, partners @ [0.5, -0.9], np.random.default_rng(3))
    )
    family = families.Normal(0.6) if kind == "normal" else None
    relation = zoo.relation("y", kind, np.tile(cells, (4000, 1)), "a", "b", family, **zoo.PLAIN)
    schema = Schema(specify([relation], 2, prior=priors.FixedNormal()))
    model, chain = schema.relations["y"], init(schema, np.random.default_rng(0))
    chain.values |= {
        each.name: np.asarray(zoo.keywords(kind)[each.key]) for each in model.dispersions
    }
    chain.values |= {"b_factor": partners}
    sweep = Sweep(schema, ["a_factor"], proposal)
    for number in range(sweeps):
        chain.tuning.active = number < 30
        chain.values = sweep.run(sweep.state(chain.values, chain.rng, chain.tuning)).state.values

    def log_likelihood(nodes):
        eta, values = (nodes @ partners.T).ravel(), np.tile(cells, len(nodes))
        trials, flat = (
            np.full(len(eta), float(zoo.TRIALS)),
            model.flat_parameters(chain.values),
        )
        model.cell_function(DENSITY, eta, values, trials, flat, eta)
        return eta.reshape(-1, 3).sum(axis=1)

    return moment_errors(chain.values["a_factor"], *plane(log_likelihood))


@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize("kind", zoo.FAMILIES)
def test_rows_match_quadrature(kind, proposal):
    assert row_errors(kind, proposal).max() < LIMIT


@pytest.fixture
def rough_leapfrog(monkeypatch):
    """Tuned steps are nearly always accepted, which would hide a fault in their ratio."""
    monkeypatch.setattr(rows, "LONGEST_STEP", 1.2)
    monkeypatch.setattr(Tuning, "adapt", lambda *arguments: None)


@pytest.mark.usefixtures("rough_leapfrog")
@pytest.mark.parametrize("kind", ["poisson", "student_t"])
def test_a_leapfrog_that_is_often_rejected_is_still_exact(kind):
    assert row_errors(kind, "leapfrog").max() < LIMIT


@pytest.mark.usefixtures("rough_leapfrog")
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_a_broken_acceptance_ratio_is_caught(proposal, monkeypatch):
    def too_lenient(*arguments):
        normal, uniform = random_numbers(*arguments)
        uniform[:, 0] **= 3  # which is taking the cube root of the ratio
        return normal, uniform

    monkeypatch.setattr(rows, "random_numbers", too_lenient)
    assert row_errors("poisson", proposal).max() > LIMIT


def product_errors(u, v):
    """For y = 2 ~ Normal(u v, 1) under standard normal priors, where E[u v] = 0.833."""
    nodes, weights = plane(lambda nodes: -((2 - nodes.prod(axis=1)) ** 2) / 2)
    assert weights @ nodes.prod(axis=1) == pytest.approx(0.833, abs=1e-3)
    return moment_errors(np.column_stack([u, v]), nodes, weights)


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_both_factors_together_match_quadrature(proposal):
    copies = pd.DataFrame({"u": range(8000), "v": range(8000), "y": 2.0})
    relation = Relation.from_long("y", copies, "u", "v", families.Normal(1.0), **zoo.PLAIN)
    options = {"draws": 1, "tune": 30, "thin": 150, "chains": 1, "random_seed": 0, **zoo.QUIET}
    result = fit([relation], 1, prior=priors.FixedNormal(), proposal=proposal, **options)
    u, v = (result.factor_draws(entity).values.ravel() for entity in "uv")
    assert product_errors(u, v).max() < LIMIT
