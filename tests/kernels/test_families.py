"""One suite over every family: densities, derivatives, moments and draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import zoo
from scipy import special, stats

from pymc_cmf import families
from pymc_cmf.kernels.cell_function import CURVATURE, DENSITY, SLOPE, SLOPE_AND_LOGP, CellFunction
from pymc_cmf.model.family_table import cell_function_of, density_of, log_density_by_draw

ETA = np.array([-40.0, -12.0, -3.0, -0.7, 0.0, 0.4, 2.5, 12.0, 40.0])
every_family = pytest.mark.parametrize("kind", zoo.FAMILIES)


def ordinal_logp(y, eta):
    cuts = np.array([-np.inf, -1.2, -0.2, 1.4, np.inf])
    level = np.searchsorted([1, 2, 3, 5], y)
    low, high = cuts[level] - eta, cuts[level + 1] - eta
    # Subtract on the side of the smaller tail, where nothing cancels.
    left, right = stats.logistic.cdf, stats.logistic.sf
    return np.log(np.where(eta > 0, left(high) - left(low), right(low) - right(high)))


def binomial_logp(y, eta, trials):
    flipped = np.where(eta > 0, trials - y, y)
    return stats.binom.logpmf(flipped, trials, special.expit(-np.abs(eta)))


def negative_binomial_logp(y, eta):
    # SciPy takes a probability that rounds to 1 when the mean is tiny.
    at_zero = stats.nbinom.logpmf(y, 3, 0.5) + (y + 3) * np.log(2)
    odds = eta - np.log(3)
    return at_zero + y * special.log_expit(odds) + 3 * special.log_expit(-odds)


def censored_logp(y, eta):
    normal = stats.norm(eta, 0.6)
    return np.select([y == -0.5, y == 1.5], [normal.logcdf(y), normal.logsf(y)], normal.logpdf(y))


def beta_logp(y, eta):
    zero, one, log = np.log(0.05) - eta, np.log(0.1) + eta, special.log_expit
    inside = np.where(y % 1 == 0, 0.5, y)
    beta = stats.beta.logpdf(inside, 12 * special.expit(eta), 12 * special.expit(-eta))
    return np.select(
        [y == 0, y == 1], [log(zero), log(-zero) + log(one)], log(-zero) + log(-one) + beta
    )


def inflated(count_logp):
    def logp(y, eta):
        lost = np.where(y == 0, np.log(0.3), -np.inf)
        return np.logaddexp(lost, count_logp(y, eta)) - np.log(1.3)

    return logp


SCIPY = {
    "beta": beta_logp,
    "zero_inflated_poisson": inflated(lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
    "zero_inflated_negative_binomial": inflated(negative_binomial_logp),
    "normal": lambda y, eta: stats.norm.logpdf(y, eta, 0.6),
    "bernoulli": lambda y, eta: binomial_logp(y, eta, 1),
    "poisson": lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)),
    "binomial": lambda y, eta: binomial_logp(y, eta, zoo.TRIALS),
    "negative_binomial": negative_binomial_logp,
    "gamma": lambda y, eta: stats.gamma.logpdf(y, 4, scale=np.exp(eta) / 4),
    "ordinal": ordinal_logp,
    "student_t": lambda y, eta: stats.t.logpdf(y, 4, eta, 0.5),
    "censored": censored_logp,
    "custom": lambda y, eta: stats.beta.logpdf(
        y, 20 * special.expit(eta), 20 * special.expit(-eta)
    ),
}


def grid(kind):
    rng = np.random.default_rng(0)
    values = np.unique(zoo.simulate(kind, np.linspace(-2, 2, 15), rng))
    values = np.union1d(values, [0.0, 1.0]) if kind == "beta" else values
    # PyMC's Beta forms 1 - sigmoid(eta), so that family is only as stable as its author made it.
    eta = ETA[np.abs(ETA) < 20] if kind == "custom" else ETA
    return tuple(array.ravel() for array in np.meshgrid(values, eta))


def compiled(kind, what, y, eta):
    family, parameters = zoo.FAMILIES[kind]
    if kind == "normal":
        family, parameters = families.Normal(0.6), {}
    flat, out = np.hstack([np.zeros(0), *parameters.values()]), np.empty(len(y))
    total = cell_function_of(family)(what, eta, y, np.full(len(y), float(zoo.TRIALS)), flat, out)
    return out, total


def tensors(kind):
    return {key: pt.as_tensor(np.float64(value)) for key, value in zoo.keywords(kind).items()}


@every_family
def test_density_matches_scipy(kind):
    y, eta = grid(kind)
    expected = SCIPY[kind](y, eta)
    graph = zoo.FAMILIES[kind][0].logp(pt.as_tensor(y), pt.as_tensor(eta), **tensors(kind))
    np.testing.assert_allclose(graph.eval(mode=zoo.PYTHON), expected, rtol=1e-9, atol=1e-11)
    density, total = compiled(kind, DENSITY, y, eta)
    np.testing.assert_allclose(density, expected, rtol=1e-9, atol=1e-11)
    assert total == pytest.approx(expected.sum())


def test_negative_binomial_reference_is_scipys():
    y, eta = np.arange(6), np.linspace(-2, 3, 6)
    expected = stats.nbinom.logpmf(y, 3, 3 / (3 + np.exp(eta)))
    np.testing.assert_allclose(negative_binomial_logp(y, eta), expected)


@every_family
def test_derivatives_match_finite_differences(kind):
    (y, eta), h = grid(kind), 1e-4
    slope = compiled(kind, SLOPE, y, eta)[0]
    expected = (SCIPY[kind](y, eta + h) - SCIPY[kind](y, eta - h)) / (2 * h)
    np.testing.assert_allclose(slope, expected, rtol=1e-6, atol=1e-6)
    bend = (compiled(kind, SLOPE, y, eta - h)[0] - compiled(kind, SLOPE, y, eta + h)[0]) / (2 * h)
    curvature = compiled(kind, CURVATURE, y, eta)[0]
    rounded_away = (bend == 0) & (curvature == slope**2)
    assert (curvature >= 0).all()
    np.testing.assert_allclose(
        curvature[~rounded_away], bend.clip(0)[~rounded_away], rtol=1e-5, atol=1e-6
    )


@every_family
def test_the_partial_density_drops_only_constants(kind):
    y = np.unique(grid(kind)[0])
    low, high = np.full(len(y), -0.5), np.full(len(y), 1.0)
    change = compiled(kind, SLOPE_AND_LOGP, y, high)[1] - compiled(kind, SLOPE_AND_LOGP, y, low)[1]
    assert change == pytest.approx((SCIPY[kind](y, high) - SCIPY[kind](y, low)).sum())


@every_family
def test_draws_moments_and_the_pymc_distribution_agree(kind):
    family, count = zoo.FAMILIES[kind][0], 20_000
    eta = np.full(count, 0.7)
    drawn = zoo.simulate(kind, eta, np.random.default_rng(1))
    by_pymc = pm.draw(
        family.distribution(pt.as_tensor(eta), **tensors(kind)), random_seed=1, mode=zoo.PYTHON
    )
    assert not family.outside_support(drawn, np.full(count, zoo.TRIALS)).any()
    assert stats.ks_2samp(drawn, by_pymc).pvalue > 1e-4
    mean, variance = (
        each(eta[:1], **zoo.keywords(kind)) for each in (family.mean, family.variance)
    )
    assert abs(drawn.mean() - mean[0]) < 4 * stats.sem(drawn)
    if variance is not None:
        squares = (drawn - mean) ** 2
        assert abs(squares.mean() - np.ravel(variance)[0]) < 4 * stats.sem(squares)
    # The score has mean zero only if the draws follow the density.
    if kind != "custom":
        score = compiled(kind, SLOPE, drawn, eta)[0]
        assert abs(score.mean()) < 4 * stats.sem(score)


@every_family
def test_quantiles_are_those_of_the_mixture(kind):
    family, rng = zoo.FAMILIES[kind][0], np.random.default_rng(2)
    eta = rng.normal(0.3, 0.5, (2, 4000))
    shaped = {key: np.asarray(value)[..., None, None] for key, value in zoo.keywords(kind).items()}
    found = family.quantiles(eta, (0.1, 0.9), **shaped)
    sample = zoo.simulate(kind, np.tile(eta[1], 25), rng)
    for level, quantile in zip((0.1, 0.9), found[:, 1], strict=True):
        assert (sample < quantile).mean() - 0.02 < level < (sample <= quantile).mean() + 0.02
    np.testing.assert_array_equal(family.quantiles(eta[1:], (0.1, 0.9), **shaped), found[:, 1:])


BY_COLUMN = {
    "negative_binomial": {"alpha": "column"},
    "gamma": {"alpha": "column"},
    "ordinal": {"cutpoints": "column"},
    "student_t": {"sigma": "column", "nu": "column"},
    "censored": {"sigma": "column"},
    "beta": {"precision": "column", "zero_odds": "column", "one_odds": "column"},
    "zero_inflated_poisson": {"zero_odds": "column"},
    "zero_inflated_negative_binomial": {"alpha": "column", "zero_odds": "column"},
}


@pytest.mark.parametrize("kind", BY_COLUMN)
def test_a_cell_with_its_own_parameters_is_like_a_relation_with_them(kind):
    shared, typical = zoo.FAMILIES[kind]
    family, rng, cells = replace(shared, **BY_COLUMN[kind]), np.random.default_rng(3), 11
    eta = rng.normal(size=(cells, 3))
    y = zoo.simulate(kind, eta[:, 0], rng)
    own = {
        key: np.asarray(each)[..., None, None] * rng.lognormal(0, 0.3, (*np.shape(each), cells, 3))
        for key, each in typical.items()
    }
    density = log_density_by_draw(family, y, eta, own)
    assert cell_function_of(family).vectorised
    for cell in range(cells):
        at, one = slice(cell, cell + 1), {key: x[..., [cell], :] for key, x in own.items()}
        expected = log_density_by_draw(shared, y[at], eta[at], one)
        np.testing.assert_allclose(density[at], expected, rtol=1e-10)
    for method in (family.mean, family.variance, family.replicates):
        np.testing.assert_allclose(method(eta, **own)[at], method(eta[at], **one))


def test_limits_by_cell_are_like_limits_for_all():
    (y, eta), sigma = grid("censored"), {"sigma": 0.6}
    family = families.CensoredNormal({"a": -0.5}, {"a": 1.5})
    found = density_of(family, y, sigma | {"lower": -0.5, "upper": 1.5})(eta)
    np.testing.assert_allclose(found, censored_logp(y, eta), rtol=1e-9, atol=1e-11)
    none = sigma | {"lower": family.lower.default, "upper": family.upper.default}
    np.testing.assert_allclose(density_of(family, y, none)(eta), stats.norm.logpdf(y, eta, 0.6))
    np.testing.assert_allclose(family.mean(eta, **none), eta)
    np.testing.assert_allclose(family.variance(eta, **none), 0.36)


def test_the_slow_route_reads_parameters_by_cell_too():
    function = CellFunction(lambda y, eta, trials, p: p[1] * pt.arcsinh(eta), 2, True, True)
    index, out = np.arange(len(ETA), dtype=np.int32) % 2 * 2, np.empty(len(ETA))
    function(DENSITY, ETA, ETA, None, np.array([0.0, 2.0, 0.0, 3.0]), out, index)
    np.testing.assert_allclose(out, (2 + index / 2) * np.arcsinh(ETA))


POSITIVE = np.geomspace(1e-12, 1e12, 120)


def test_derivatives_of_gammaln_match_scipy():
    function, out = CellFunction(lambda y, eta, trials, p: -pt.gammaln(eta), 0, False), 0 * POSITIVE
    assert function.vectorised
    function(SLOPE, POSITIVE, POSITIVE, None, np.zeros(0), out)
    np.testing.assert_allclose(-out, special.digamma(POSITIVE), rtol=1e-12, atol=1e-13)
    function(CURVATURE, POSITIVE, POSITIVE, None, np.zeros(0), out)
    np.testing.assert_allclose(out, special.polygamma(1, POSITIVE), rtol=1e-12)


def test_an_operation_without_a_vector_form_is_compiled_by_pytensor():
    function = CellFunction(lambda y, eta, trials, p: -p[0] * pt.arcsinh(y - eta) ** 2, 1, True)
    y, out = np.zeros(len(ETA)), np.empty(len(ETA))
    total = function(SLOPE_AND_LOGP, ETA, y, None, np.array([2.0]), out)
    assert not function.vectorised
    assert total == pytest.approx(-2 * np.sum(np.arcsinh(ETA) ** 2))
    np.testing.assert_allclose(out, -4 * np.arcsinh(ETA) / np.hypot(1, ETA))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: families.Normal(-1), "positive"),
        (lambda: families.Normal({1.0}), "column"),
        (lambda: families.Ordinal(cutpoints=[0.0]), "column"),
        (lambda: families.CensoredNormal({"a": "low"}), "numbers"),
        (lambda: families.CensoredNormal(pd.Series([1, 2], ["a", "a"])), "twice"),
        (lambda: families.Ordinal([2, 1]), "increasing"),
        (lambda: families.CensoredNormal(), "lower="),
        (lambda: families.CensoredNormal(2, 1), "below"),
        (lambda: families.Custom("mine"), "dist= or logp="),
        (lambda: families.Custom("mine", logp=min, parameters={"b": 1}), "Parameter"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
