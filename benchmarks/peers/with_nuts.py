"""The ratings model written by hand in PyMC and sampled by nutpie. Runs in our environment."""

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from benchmarks.measuring import Run, Stopwatch
from benchmarks.peers.encoding import encode
from benchmarks.tasks import Task


def _factors(name: str, size: int, rank: int) -> tuple[pt.TensorVariable, pt.TensorVariable]:
    """Add non-centred factors under a normal-inverse-Wishart prior, and intercepts."""
    # Bartlett's decomposition, with rank + 2 degrees of freedom and an identity scale.
    diagonal = pm.ChiSquared(f"{name}_diagonal", nu=rank + 2 - np.arange(rank))
    below = pm.Normal(f"{name}_below", shape=rank * (rank - 1) // 2)
    root = pt.set_subtensor(pt.diag(pt.sqrt(diagonal))[np.tril_indices(rank, -1)], below)
    white = pm.Normal(f"{name}_mu", shape=rank) + pm.Normal(f"{name}_white", shape=(size, rank))
    intercept = pm.HalfNormal(f"{name}_sd") * pm.Normal(f"{name}_intercept_white", shape=size)
    return (
        pm.Deterministic(f"{name}_factor", white @ pt.linalg.inv(root)),
        pm.Deterministic(f"{name}_intercept", intercept),
    )


def sample(task: Task, *, tune: int, draws: int, seed: int) -> Run:
    """Run one chain with trees of depth 6 at most. Compiling is not timed."""
    rows, cols = encode(task)
    values = task.train["value"].to_numpy()
    centre, spread = values.mean(), values.std()
    with pm.Model() as model:
        u, row_intercept = _factors("row", rows.size, task.rank)
        v, col_intercept = _factors("col", cols.size, task.rank)
        products = (u[rows.train] * v[cols.train]).sum(axis=1)
        eta = pm.Normal("base") + row_intercept[rows.train] + col_intercept[cols.train] + products
        pm.Normal("value", eta, pm.HalfNormal("sigma"), observed=(values - centre) / spread)
    compiled = nutpie.compile_pymc_model(model)
    with Stopwatch() as watch:
        trace = nutpie.sample(
            compiled, tune=tune, draws=draws, chains=1, maxdepth=6, seed=seed, progress_bar=False
        )

    def expected_values(cells: np.ndarray) -> np.ndarray:
        kept = {name: array.to_numpy()[0] for name, array in trace.posterior.data_vars.items()}
        i, j = rows.test[cells], cols.test[cells]
        eta = np.einsum("dck,dck->dc", kept["row_factor"][:, i], kept["col_factor"][:, j])
        eta += kept["base"][:, None] + kept["row_intercept"][:, i] + kept["col_intercept"][:, j]
        return centre + spread * eta

    # nutpie does not time its draws, so share the time out by gradient evaluations.
    steps = trace.sample_stats["n_steps"].to_numpy()[0]
    all_steps = steps.sum() + trace.warmup_sample_stats["n_steps"].to_numpy().sum()
    seconds = watch.seconds * steps / all_steps
    return Run(watch, float(np.mean(seconds)), seconds, expected_values)
