"""Point estimates, by the sampler's sweep taken to modes.

A joint mode of rows and variances overfits: it ignores how uncertain the rows are, so spare
dimensions fit the noise and the noise's variance collapses. Where a prior is learned, the usual
estimate therefore integrates the rows out. A short chain gives posterior means, and then only the
rows of the most numerous type climb to their mode, as scores do in factor analysis.
"""

from __future__ import annotations

import numpy as np

from pymc_cmf.data.messages import examples
from pymc_cmf.kernels.conjugate import cholesky
from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import Specification
from pymc_cmf.posterior.runs import STAT, Convergence
from pymc_cmf.sampler.moves.islands import islands_of
from pymc_cmf.sampler.sweep import Outcome, Sweep
from pymc_cmf.sampler.transition import Chain, init, transition
from pymc_cmf.sampler.tuning import WARM_SWEEPS, Tuning
from pymc_cmf.terms.parts import Values

# A row that gains this much log density has moved by half a conditional standard deviation.
_QUICK_GAIN, _QUICK_WARM_SWEEPS = 0.125, 2
# The short chain's sweeps, before and while it is averaged.
_SETTLING, _AVERAGED = 100, 60
AVERAGING_SWEEPS = _SETTLING + _AVERAGED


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


def integrates_rows(specification: Specification) -> bool:
    """Whether ``method="map"`` begins with a short chain. Otherwise it is the joint mode."""
    priors = [entity.prior for entity in specification.entities.values()]
    learned = any(each.prior.learned or each.time for each in specification.entities.values())
    return learned and all(each.proper for each in priors) and not specification.has_clicks


def optimize(
    schema: Schema,
    seed: int,
    starts: list[dict[str, np.ndarray]],
    max_iterations: int,
    tolerance: float | None,
    threads: int,
    joint: bool,
) -> tuple[dict[str, np.ndarray], Convergence]:
    """The best of several starts: one record, as (1, 1, ...), and its report.

    With ``joint``, every variable climbs, whatever the priors. Lists of clicks stop improving long
    before the mode is reached, so without a ``tolerance`` they stop as ALS would.
    """
    for entity in (name for name, part in schema.factors.items() if part.prior.sparse):
        raise ValueError(
            f"The prior of {entity!r} is Horseshoe, whose density is infinite at zero, so it has "
            "no useful mode. Use method='mcmc', or another prior."
        )
    _refuse_islands(schema)
    tolerance = tolerance or (None if schema.specification.has_clicks else 1e-4)
    sweep, rng = Sweep(schema, threads=threads), np.random.default_rng(seed)
    chains = (init(schema, rng, given) for given in starts)
    if joint or not integrates_rows(schema.specification):
        for relation in (each for each in schema.relations.values() if each.serial):
            raise ValueError(
                f"{relation.data.context} has time, and at the joint mode its serial noise would "
                "vanish. Use method='mcmc', or 'map' with proper priors; or pass time=False."
            )
        found = (_descend(sweep, chain, max_iterations, tolerance) for chain in chains)
        return min(found, key=lambda each: each[1].objective[-1])
    # With their priors and scales held, the factors cannot turn or stretch while they are averaged.
    products = [term for each in schema.relations.values() for term in each.products]
    factors = {part for term in products for part in term.operands.values()}
    held = {name for part in factors for name in part.hyper_names.values()}
    held |= {term.coefficient.name for term in products if term.coefficient}
    averaging = Sweep(schema, sweep.free - held, threads=threads)
    means, _ = max((_means(sweep, averaging, chain) for chain in chains), key=lambda each: each[1])
    del sweep, averaging
    rows = max(schema.blocks.values(), key=lambda parts: parts[0].count)
    climbing = Sweep(schema, [part.name for part in rows], threads=threads)
    return _descend(climbing, Chain(means, Tuning(), None), max_iterations, tolerance)


def _refuse_islands(schema: Schema) -> None:
    """Refuse unlinked blocks, between which one set of factors would invent a link."""
    for islands in islands_of(schema):
        parts, size = list(islands.rows), islands.sizes.max()
        if 10 * size >= sum(part.count for part in parts) and not any(p.features for p in parts):
            part = max(parts, key=lambda each: len(islands.rows[each][0]))
            rows, island = islands.rows[part]
            labels = schema.labels[part.entity][rows[island == islands.sizes.argmax()]]
            raise ValueError(
                f"{part.entity} {examples(labels)} lie in a block of {size:,} entities that shares "
                "no observed cell with the rest, so a point estimate would invent the cells "
                "between them. Use method='mcmc', or fit each block by itself."
            )


@serial_blas()
def _means(settling: Sweep, averaging: Sweep, chain: Chain) -> tuple[dict[str, np.ndarray], float]:
    """Each variable's mean over a short chain, and the mean of the tempered log-likelihood."""
    chain.tuning.random_start = True  # a given start may have new rows that are far from a mode
    for _ in range(_SETTLING):
        transition(settling, chain, tune=True)
    means, loglik = {name: np.zeros_like(each) for name, each in chain.values.items()}, 0.0
    for _ in range(_AVERAGED):
        outcome, _ = transition(averaging, chain, tune=True)
        for name, mean in means.items():
            mean += chain.values[name] / _AVERAGED
        relations = settling.schema.relations.items()
        loglik += sum(each.weight * outcome.loglik[name] for name, each in relations) / _AVERAGED
    return means, loglik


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
