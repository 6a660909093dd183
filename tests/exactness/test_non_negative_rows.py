"""Non-negative rows against the joint distribution, quadrature, written-out zeros and NUTS."""

from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import test_geweke
import zoo
from scipy import special, stats
from test_against_nuts import mean_and_error
from test_geweke import every_move_in_every_sweep  # noqa: F401

from pymc_cmf import BlockHessianMH, Fit, Relation, Slopes, cmf_model, families, fit
from pymc_cmf.data import coverage
from pymc_cmf.priors import NonNegative

KNOWN = pd.DataFrame({"p": [0.6, 0.3, 0.1, 0.0], "q": [0.1, np.nan, 0.3, np.nan]})
ALLOWED = pd.DataFrame({"p": [1, 0, 1, 1, 0], "q": [1, 1, 0, 1, 1]})
EXPECTED = pd.DataFrame({"r": [1, 0, 0, 1]})
MASKED = {"a": NonNegative(allowed=ALLOWED), "b": NonNegative(KNOWN, expected=EXPECTED)}


def build(case):
    rng = np.random.default_rng(0)
    counts = zoo.table("poisson", (5, 4), rng)
    traits = pd.DataFrame({"x": rng.normal(size=5)})
    if case == "masks":
        relations = [Relation("y", counts, "a", "b", "poisson", exposure=traits["x"] ** 2 + 1)]
        options = {"prior": MASKED, "features": {"a": traits}}
    elif case == "known":
        relations = [Relation("y", counts, "a", "b", "negative_binomial")]
        signatures = KNOWN.fillna(0.3).assign(r=0.25)
        options = {"prior": MASKED | {"b": NonNegative(signatures)}}
    elif case == "batches":
        batch = Slopes(traits, of="a", by="b")
        relations = [Relation("y", counts, "a", "b", "negative_binomial", slopes=batch)]
        options = {"prior": NonNegative()}
    else:  # a Normal tensor, beside items whose discrimination is non-negative
        cube = np.abs(zoo.table("normal", (3, 3, 2), rng))
        answers = zoo.table("bernoulli", (4, 3), rng)
        relations = [
            Relation.from_tensor("y", cube, tuple("abc"), "normal"),
            Relation("z", answers, "d", "b", "bernoulli"),
        ]
        options = {"prior": dict.fromkeys("abc", NonNegative())}
    with pm.Model():
        return cmf_model(relations, 3, **options)


@pytest.mark.parametrize("case", ["masks", *map(test_geweke.slow, ("known", "batches", "tensor"))])
def test_sweeps_keep_the_joint_distribution(case):
    found = test_geweke.errors_of(build(case), lambda sweep: {"": sweep.run}, 300, 4)[""]
    assert {key: error for key, error in found.items() if not error <= test_geweke.LIMIT} == {}


@pytest.mark.parametrize("counts", [[3, 0, 1, 2], [600, 300, 100, 0]], ids=["few", "at the edge"])
def test_a_new_row_follows_quadrature(counts):
    """The second sample is all of one signature, so the other's amount is pressed against 0."""
    known = KNOWN.fillna(0.3)
    table = np.random.default_rng(0).poisson(50, (6, 4))
    prior = {"a": NonNegative(), "b": NonNegative(known)}
    options = {"chains": 1, "draws": 1, "tune": 20, "random_seed": 0, **zoo.QUIET}
    result = fit([Relation("y", table, "a", "b", "poisson")], 2, prior=prior, **options)
    new = Relation("y", pd.DataFrame([counts] * 3000).rename(lambda i: 6 + i), "a", "b", "poisson")
    folded = result.fold_in("a", [new], random_seed=0)
    drawn = np.log(folded.factor_draws("a", range(6, 3006), aligned=True).values[0, 0])

    # The density of the two log amounts, with the size summed out.
    hyper = {name: each.values[0, 0] for name, each in result.idata.posterior.data_vars.items()}
    unit = result.factors("a")["mean"].iloc[0, 0] / np.logaddexp(0, hyper["a_factor"][0, 0])
    unit /= np.exp(hyper["a_size"][0])
    logs, sizes = np.linspace(-22, 8, 1501), np.linspace(-8, 8, 321)
    soft = np.exp(logs[:, None] - sizes) / unit
    z, slope = soft + np.log(-np.expm1(-soft)), soft / -np.expm1(-soft)
    each = [stats.norm.pdf(z, hyper["a_mu"][k], hyper["a_sd"][k]) * slope for k in (0, 1)]
    density = (each[0] * stats.norm.pdf(sizes, 0, hyper["a_size_sd"])) @ each[1].T
    nodes = np.meshgrid(logs, logs, indexing="ij")
    means = (np.exp(nodes[0]) * p + np.exp(nodes[1]) * q for p, q in known.to_numpy())
    loglik = sum(special.xlogy(y, mean) - mean for y, mean in zip(counts, means, strict=True))
    density *= np.exp(loglik - loglik.max())
    for own, grid in zip(drawn.T, nodes, strict=True):
        centre = np.average(grid, weights=density)
        spread = np.average((grid - centre) ** 2, weights=density)
        for values, expected in ((own, centre), ((own - centre) ** 2, spread)):
            assert abs(values.mean() - expected) < 4.5 * stats.sem(values)


def sparse_counts(implied):
    """With a gap, a listed zero, exposures and a weight."""
    cells = pd.DataFrame(
        [
            (0, 0, 4),
            (0, 2, 1),
            (1, 1, 2),
            (2, 0, 7),
            (2, 3, np.nan),
            (3, 3, 3),
            (4, 1, 0),
            (4, 2, 5),
        ],
        columns=["a", "b", "y"],
    )
    exposure = pd.Series([1.0, 2.0, 0.5, 1.0, 3.0]).rename_axis("a")
    with mock.patch.object(coverage, "IMPLIED_FROM", 10 if implied else 10**6), pm.Model():
        own = {"absent": "zero", "exposure": exposure, "weight": 0.8}
        relation = Relation.from_long("y", cells, "a", "b", "poisson", **own)
        cmf = cmf_model([relation], 3, prior=MASKED)
    assert (cmf._schema.relations["y"].zeros is not None) == implied
    return cmf


def test_implied_zeros_have_the_density_of_written_ones():
    implied, written = sparse_counts(True), sparse_counts(False)
    relations = written._schema.relations
    assert len(implied._schema.relations["y"].cells) < len(relations["y"].cells)
    names = list(written._schema.variables.free)
    drawn = pm.draw([written.model[name] for name in names], random_seed=0, mode=zoo.PYTHON)
    values = dict(zip(names, drawn, strict=True))
    expected = zoo.natural_logp(written.model)(values)
    assert zoo.natural_logp(implied.model)(values) == pytest.approx(expected)


@pytest.mark.slow
def test_the_sweep_on_implied_zeros_agrees_with_nuts_on_written_ones():
    found = []
    steps = (lambda: BlockHessianMH(thin=1)), (lambda: pm.NUTS(target_accept=0.9))
    for implied, step, draws in zip((True, False), steps, (4000, 1000), strict=True):
        cmf = sparse_counts(implied)
        with cmf.model:
            idata = pm.sample(
                draws, tune=400, chains=1, step=step(), random_seed=0, **zoo.SAMPLE_QUIETLY
            )
        means = Fit(cmf, idata).predict_draws("y", zoo.pairs((5, 4)), exposure=1.0).values
        hyper = [idata.posterior[name].values for name in ("a_mu", "a_sd", "b_mu", "b_sd")]
        found.append(np.concatenate([np.sqrt(means), *hyper], axis=-1))
    middle = np.median(found[1], axis=(0, 1))
    for statistic in (lambda draws: draws, lambda draws: np.abs(draws - middle)):
        (a, a_error), (b, b_error) = (mean_and_error(statistic(each)) for each in found)
        assert (np.abs(a - b) / np.hypot(a_error, b_error)).max() < 4.5


def test_the_mode_is_one_of_the_pymc_density():
    table = np.abs(zoo.table("normal", (5, 4), np.random.default_rng(0)))
    relation = Relation("y", table, "a", "b", families.Normal(0.3))
    result = fit([relation], 3, prior=MASKED, method="joint_map", random_seed=0, **zoo.QUIET)
    mode = {name: each.values[0, 0] for name, each in result.idata.posterior.data_vars.items()}
    logp, rng = zoo.natural_logp(result.cmf.model), np.random.default_rng(0)
    for name in ("a_factor", "a_size", "b_factor", "b_size", "a_mu", "b_sd"):
        step = 1e-4 * rng.normal(size=mode[name].shape)
        slope = logp(mode | {name: mode[name] + step}) - logp(mode | {name: mode[name] - step})
        assert abs(slope) / 2e-4 < 0.02, name
