"""MAP estimation by alternating Newton projections: the sampler's sweep, taken to modes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_cmf.inference.chain import STAT
from pymc_cmf.kernels.conjugate import cholesky
from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.model.ridges import has_clicks
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import Specification
from pymc_cmf.sampler.sweep import Outcome, Sweep
from pymc_cmf.sampler.transition import Chain, init, transition
from pymc_cmf.sampler.tuning import WARM_SWEEPS
from pymc_cmf.terms.parts import Values

# A row that gains this much log density has moved by half a conditional standard deviation.
_QUICK_GAIN, _QUICK_WARM_SWEEPS = 0.125, 2


@dataclass(frozen=True, eq=False)
class Convergence:
    """How a MAP fit ended.

    Attributes
    ----------
    converged : bool
    objective : array of shape (iterations + 1,)
        Minus the joint log density, from the start on. It never rises.
    gradient : float
        The largest gradient of any row in the last iteration, as ``sqrt(g @ inv(H) @ g)``:
        its distance from its conditional mode, in standard deviations.
    """

    converged: bool
    objective: np.ndarray
    gradient: float

    @property
    def iterations(self) -> int:
        """The number of sweeps."""
        return len(self.objective) - 1

    def __repr__(self) -> str:
        return (
            f"MAP {'converged' if self.converged else 'did not converge'} in {self.iterations} "
            f"iterations: objective {self.objective[-1]:.8g}, largest gradient {self.gradient:.1e}"
        )


def _extrapolate(
    schema: Schema, old: Values, new: Values, momentum: float
) -> dict[str, np.ndarray]:
    """Carry on from ``old`` past ``new``, staying inside each variable's support."""
    ahead = {}
    for name, variable in schema.variables.free.items():
        if variable.support == "positive":
            ahead[name] = np.asarray(new[name] * (new[name] / old[name]) ** momentum)
        elif variable.support == "covariance":
            before, after = cholesky(old[name]), cholesky(new[name])
            factor = after + momentum * (after - before)
            ahead[name] = factor @ factor.T
        else:
            ahead[name] = np.asarray(new[name] + momentum * (new[name] - old[name]))
    return ahead


def usual_tolerance(specification: Specification) -> float | None:
    """Lists of clicks stop improving long before the mode is reached."""
    return None if has_clicks(specification) else 1e-4


def optimize(
    schema: Schema,
    seed: int,
    starts: list[dict[str, np.ndarray]],
    max_iterations: int,
    tolerance: float | None,
    threads: int,
) -> tuple[dict[str, np.ndarray], Convergence]:
    """The best of several starts: one record, as (1, 1, ...), and its report.

    Without a ``tolerance`` it stops as ALS would, once the rows have nearly ceased to gain.
    """
    for entity in (name for name, part in schema.factors.items() if part.prior.sparse):
        raise ValueError(
            f"The prior of {entity!r} is Horseshoe, whose density is infinite at zero, so it has "
            "no useful mode. Use method='mcmc', or another prior."
        )
    sweep, rng = Sweep(schema, threads=threads), np.random.default_rng(seed)
    found = (
        _descend(sweep, init(schema, rng, given), max_iterations, tolerance) for given in starts
    )
    return min(found, key=lambda each: each[1].objective[-1])


def _descend(
    sweep: Sweep, start: Chain, max_iterations: int, tolerance: float | None
) -> tuple[dict[str, np.ndarray], Convergence]:
    """Plain alternation crawls along the valleys of a bilinear model, so each sweep starts ahead
    of the last result, with Nesterov's momentum. One that ends higher is dropped, and so is the
    momentum."""
    previous = values = start.values
    schema, tuning = sweep.schema, start.tuning
    if tolerance is None:
        tuning.sweeps = WARM_SWEEPS - _QUICK_WARM_SWEEPS
    rows = sum(parts[0].count for parts in schema.blocks.values())

    def objective(outcome: Outcome) -> float:
        return -sum(sweep.log_densities(outcome).values())

    with serial_blas(), np.errstate(all="ignore"):
        objectives = [objective(sweep.evaluate(sweep.state(values, None, tuning)))]
        converged, gradient, streak = False, np.inf, 0
        while len(objectives) <= max_iterations and not converged:
            whole, best, kept = not tuning.warming, objectives[-1], values
            try:
                point = _extrapolate(schema, previous, values, streak / (streak + 3))
                outcome, _ = transition(sweep, Chain(point, tuning, None), tune=True)
                reached = objective(outcome)
            except FloatingPointError:
                if streak == 0:
                    raise
                reached = np.inf
            if reached <= best or streak == 0:  # without momentum, only rounding can raise it
                previous, values = values, outcome.state.values
                gradient = sweep.largest_gradient()
                if tolerance is None:
                    converged = streak > 1 and best - reached < _QUICK_GAIN * rows
                else:
                    flat = best - reached < max(tolerance / 100, 1e-13 * abs(best))
                    converged = whole and gradient < tolerance and flat
            streak = streak + 1 if reached <= best and whole else 0
            objectives.append(reached if values is not kept else best)
        derived = sweep.derived(sweep.evaluate(sweep.state(values, None, tuning)))
    record = values | derived | {f"{STAT}joint_logp": -objectives[-1]}
    arrays = {name: np.asarray(value)[None, None] for name, value in record.items()}
    return arrays, Convergence(bool(converged), np.array(objectives), gradient)
