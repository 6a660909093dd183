"""The stretch of a factor's weakest dimensions, against the PyMC model's own log density."""

import numpy as np
import pytest
import zoo

from pymc_cmf.sampler.moves.weak_dimensions import WeakStretch
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init
from pymc_cmf.sampler.tuning import Tuning


def stretches(sweep):
    return [move for move in sweep.schedule if isinstance(move, WeakStretch)]


def start(sweep, move, count, values):
    state = sweep.evaluate(sweep.state(values, None, Tuning())).state
    return move.path(state, count), state


def stretched(sweep, move, count, values, t):
    stretch, state = start(sweep, move, count, values)
    stretch.finish(t)
    return state.values


def log_jacobian(sweep, move, count, values, t):
    """Rows and weights are mapped linearly. The covariance's part is found by differences."""
    part, name = move.part, move.part.named("cov")
    lower, columns = np.tril_indices(part.width), []
    for i, j in zip(*lower, strict=True):
        step = np.zeros_like(values[name])
        step[i, j] = step[j, i] = 1e-6
        ends = [
            stretched(sweep, move, count, values | {name: values[name] + sign * step}, t)[name]
            for sign in (1, -1)
        ]
        columns.append((ends[0] - ends[1])[lower] / 2e-6)
    vectors = part.count + (len(part.features.names) if part.features else 0)
    return np.linalg.slogdet(columns)[1] + vectors * count * t


@pytest.mark.parametrize(("case", "rank"), [("side tables", 4), ("networks", 3), ("priors", 2)])
def test_its_density_is_the_models_and_it_can_be_undone(case, rank):
    cmf = zoo.build(case, rank, weight=0.7)
    sweep, logp = Sweep(cmf._schema), zoo.natural_logp(cmf.model)
    chain, t = init(cmf._schema, np.random.default_rng(0)), -0.2
    for _ in range(25):
        chain.values = sweep.run(sweep.state(chain.values, chain.rng, chain.tuning)).state.values
    values = chain.values
    assert stretches(sweep)
    for move in stretches(sweep):
        for count in range(1, move.part.width + 1):
            stretch, _ = start(sweep, move, count, values)
            here, there, above, below = map(stretch.expand, (0.0, t, t + 1e-5, t - 1e-5))
            assert there.slope == pytest.approx((above.logp - below.logp) / 2e-5, abs=1e-5)
            moved = stretched(sweep, move, count, values, t)
            expected = logp(moved) - logp(values) + log_jacobian(sweep, move, count, values, t)
            assert there.logp - here.logp == pytest.approx(expected, abs=1e-5)
            reverse = start(sweep, move, count, moved)[0].expand(0.0)
            assert reverse[1:] == pytest.approx(there[1:])
            back = stretched(sweep, move, count, moved, -t)
            for name, value in values.items():
                np.testing.assert_allclose(back[name], value, atol=1e-9)


def test_a_factor_that_multiplies_itself_is_not_stretched():
    moves = stretches(Sweep(zoo.build("networks")._schema))
    assert [move.part.name for move in moves] == ["trust_receiver_factor"]
