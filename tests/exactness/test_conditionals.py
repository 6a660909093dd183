"""What the sweep computes, against differences in the PyMC model's own log density."""

from functools import cache

import numpy as np
import pytest
import zoo
from scipy import stats

from pymc_cmf.kernels import proposals
from pymc_cmf.kernels.conjugate import Sampler
from pymc_cmf.sampler.coefficients import CoefficientUpdate
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init
from pymc_cmf.sampler.tuning import Tuning

every_case = pytest.mark.parametrize("case", zoo.CASES)


@cache
def prepared(case):
    """A tempered model, its log density, and a state at which nothing is zero."""
    cmf = zoo.build(case, weight=0.7)
    sweep, chain = Sweep(cmf._schema), init(cmf._schema, np.random.default_rng(0))
    for _ in range(25):
        chain.values = sweep.run(sweep.state(chain.values, chain.rng, chain.tuning)).state.values
    return cmf._schema, zoo.natural_logp(cmf.model), chain.values


def moves_of(sweep, *kinds):
    return [move for move in sweep.schedule.moves if move.kind in kinds]


def joint(sweep, values):
    return sum(sweep.log_densities(sweep.evaluate(sweep.state(values, None, Tuning()))).values())


@every_case
def test_the_joint_density_is_the_models(case):
    schema, logp, values = prepared(case)
    assert joint(Sweep(schema), values) == pytest.approx(logp(values), rel=1e-10)


@every_case
@pytest.mark.parametrize("held", [(), ("factor",), ("intercept",)])
def test_the_row_conditional_is_the_models(case, held):
    """With the noise given, the random walk's acceptance is a ratio of row densities."""
    schema, logp, values = prepared(case)
    sweep = Sweep(schema, [name for name in values if not name.endswith(held)])
    rng, here = np.random.default_rng(1), logp(values)
    for block in (block for block in sweep.blocks if block.conditional is not None):
        conditional, layout = block.conditional, block.conditional.layout
        block.load(conditional, sweep.state(values, None, Tuning()))
        batches = layout.all_rows.rows
        noise, never = (
            rng.normal(size=(len(batches), layout.size, 8)),
            np.ones((len(batches), 2, 8)),
        )
        step, chance = np.ones(layout.count), conditional.acceptance
        for _ in range(2):  # of two opposite steps, at least one goes downhill
            noise = -noise
            fixed = conditional.rows, conditional._work[0], chance, step
            proposals.propose_as_in_the_paper(proposals.WALK, *fixed, batches, noise, never)
            if (chance < 1).any():
                break
        assert (chance < 1).any()
        for batch, lane in np.argwhere(batches >= 0)[:4]:
            row, moved = batches[batch, lane], {name: each.copy() for name, each in values.items()}
            for part in layout.parts:
                moved[part.name][row] += part.from_matrix(
                    noise[batch, layout.columns[part.name], lane]
                )
            assert chance[row] == pytest.approx(
                np.exp(min(logp(moved) - here, 0)), rel=1e-7, abs=1e-300
            )


class OneStretch(Sampler):
    """Stretches by given factors at one call only, and notes what its density promised."""

    def __init__(self, chosen):
        super().__init__(np.random.default_rng(0))
        self.chosen, self.calls, self.promised, self.jacobian = chosen, 0, 0.0, 0.0

    def stretch(self, density, count):
        self.calls += 1
        if self.calls - 1 != self.chosen:
            return np.ones(count)
        c = np.linspace(1.3, 0.8, count)
        powers = density.linear * (c - 1) - density.square * (c**2 - 1)
        self.promised = np.sum(
            density.power * np.log(c) + powers - density.inverse_square * (c**-2 - 1)
        )
        self.jacobian = np.sum(density.jacobian * np.log(c))
        return c


def stretching_updates(schema, sweep):
    for move in moves_of(sweep, "dimension_stretch", "covariance_trade", "weight_stretch"):
        yield move.update
    for likelihood in (
        likelihood
        for likelihood in sweep.likelihoods.values()
        if likelihood.relation.dispersions and likelihood.relation.dispersions[0].end
    ):

        def typical_noise(state, likelihood=likelihood):
            state.free = state.free - {likelihood.relation.dispersions[0].name}
            likelihood.refresh(state)
            likelihood.update_dispersions(state)

        yield typical_noise


@every_case
def test_each_stretch_has_the_right_density_and_jacobian(case):
    schema, _, values = prepared(case)
    sweep, checked = Sweep(schema), 0

    def after(update, chosen):
        state = sweep.state(values, None, Tuning())
        state.choose = OneStretch(chosen)
        update(state)
        return state.values, state.choose

    for update in stretching_updates(schema, sweep):
        plain, counter = after(update, None)
        for call in range(counter.calls):
            moved, choice = after(update, call)
            assert joint(sweep, moved) - joint(sweep, plain) == pytest.approx(
                choice.promised, abs=1e-7
            )
            ratios = {name: np.log(moved[name] / plain[name]) for name in plain}
            volume = sum(
                (np.tril(r) if name.endswith("_cov") else r).sum() for name, r in ratios.items()
            )
            assert volume == pytest.approx(choice.jacobian)
            checked += 1
    assert checked


@every_case
def test_invariant_moves_leave_every_likelihood_alone(case):
    schema, _, values = prepared(case)
    sweep = Sweep(schema)
    before = sweep.evaluate(sweep.state(values, None, Tuning())).loglik
    kinds = "row_shift", "mean_shift", "factor_shift", "dimension_stretch", "view_axes"
    for move in moves_of(sweep, "covariate_shift", *kinds):
        state = sweep.state(values, np.random.default_rng(0), Tuning())
        move.update(state)
        assert any(not np.array_equal(state.values[name], values[name]) for name in values)
        assert sweep.evaluate(state).loglik == pytest.approx(before, rel=1e-10)


class Conjugate(Sampler):
    """Notes the log density, by SciPy, of the one conjugate draw that it is asked for."""

    def __init__(self, seed, with_mean):
        super().__init__(np.random.default_rng(seed))
        self.with_mean, self.density = with_mean, None

    def _drawn(self, method, arguments, logp):
        assert self.density is None
        result = getattr(Sampler(self.rng), method)(*arguments)
        self.density = np.sum(logp(result))
        return result

    def normal(self, precision, linear):
        cov = np.linalg.inv(np.tril(precision) + np.tril(precision, -1).T)
        return self._drawn(
            "normal", (precision, linear), stats.multivariate_normal(cov @ linear, cov).logpdf
        )

    def sd(self, alpha, beta):
        variance = stats.invgamma(alpha, scale=beta)
        return self._drawn("sd", (alpha, beta), lambda sd: variance.logpdf(sd**2) + np.log(2 * sd))

    def mean_and_cov(self, mean, kappa, nu, scale):
        def logp(pair):
            centre = stats.multivariate_normal(mean, pair[1] / kappa).logpdf(pair[0])
            return stats.invwishart(nu, scale).logpdf(pair[1]) + centre * self.with_mean

        return self._drawn("mean_and_cov", (mean, kappa, nu, scale), logp)


def conjugate_updates(schema, sweep):
    """Each with the variables that it may change."""
    for move in moves_of(sweep, "hyperparameters"):
        part, learned = move.part, tuple(move.part.hyper_names.values())
        if learned and not part.prior.sparse:
            yield from ((move.update, names) for names in {learned, learned[:1], learned[-1:]})
        if part.features is not None:
            yield move.update, [part.named("beta_sd")]
    yield from ((move.update, sweep.free) for move in moves_of(sweep, "mean_shift"))
    for likelihood in sweep.likelihoods.values():
        if likelihood.relation.is_normal:
            yield likelihood.update_dispersions, [likelihood.relation.dispersions[0].name]
            yield CoefficientUpdate(likelihood, sweep.free).update, sweep.free


@every_case
def test_each_gibbs_step_draws_from_the_models_conditional(case):
    """The joint density over a true conditional is the same wherever the draw lands."""
    schema, _, values = prepared(case)
    sweep = Sweep(schema)
    for update, names in conjugate_updates(schema, sweep):
        ratios = []
        for seed in (0, 1):
            state = sweep.evaluate(sweep.state(values, None, Tuning())).state
            state.free, state.choose = frozenset(names), Conjugate(seed, len(names) == 2)
            update(state)
            ratios.append(joint(sweep, state.values) - state.choose.density)
        assert ratios[0] == pytest.approx(ratios[1], abs=1e-7)


def test_the_normal_inverse_wishart_draw_has_scipys_distribution():
    scale, draw = (
        np.array([[2.0, 0.6, 0], [0.6, 1, 0.2], [0, 0.2, 3]]),
        Sampler(np.random.default_rng(0)),
    )
    means, covs = map(
        np.array,
        zip(*(draw.mean_and_cov(np.ones(3), 2.0, 4.5, scale) for _ in range(20_000)), strict=True),
    )
    expected = stats.invwishart(4.5, scale).rvs(20_000, random_state=1)
    for i, j in zip(*np.tril_indices(3), strict=True):
        assert stats.ks_2samp(covs[:, i, j], expected[:, i, j]).pvalue > 1e-4
    whitened = np.linalg.solve(np.linalg.cholesky(covs / 2), means[..., None] - 1)
    assert stats.kstest(whitened.ravel(), "norm").pvalue > 1e-4


@every_case
def test_every_free_variable_moves_whichever_other_is_held(case):
    schema, _, start = prepared(case)
    for held in start:
        sweep, values = Sweep(schema, set(start) - {held}), start
        rng, tuning = np.random.default_rng(0), Tuning()
        still = set(start)
        for _ in range(60):
            values = sweep.run(sweep.state(values, rng, tuning)).state.values
            still = {name for name in still if np.array_equal(values[name], start[name])}
            if len(still) <= 1:
                break
        assert still == {held}
