"""MAP estimation by alternating Newton projections: the sampler's sweep, taken to modes."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.runs.chain import STAT, Chain
from pymc_cmf.schema.parts import Values
from pymc_cmf.schema.schema import Schema
from pymc_cmf.sweep.sweep import Outcome, Sweep

_MEMORY = 10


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


class _Anderson:
    """Extrapolates a slowly converging iteration from its last steps (Walker and Ni 2011)."""

    def __init__(self, schema: Schema) -> None:
        self._variables = schema.variables.free
        self._history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)

    def _flatten(self, values: Values) -> np.ndarray:
        return np.concatenate(
            [
                np.ravel(np.log(values[name]) if each.support == "positive" else values[name])
                for name, each in self._variables.items()
            ]
        )

    def _unflatten(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        values, stop = {}, 0
        for name, each in self._variables.items():
            start, stop = stop, stop + each.start.size
            own = vector[start:stop]
            values[name] = (np.exp(own) if each.support == "positive" else own).reshape(
                each.start.shape
            )
        return values

    def guesses(self, before: Values, after: Values) -> Any:
        """Points that may be better than ``after``, the boldest first."""
        end = self._flatten(after)
        step = end - self._flatten(before)
        self._history.append((end, step))
        if len(self._history) > 1:
            ends, steps = (
                np.diff(np.stack(each), axis=0) for each in zip(*self._history, strict=True)
            )
            weights = np.linalg.lstsq(steps @ steps.T, steps @ step, rcond=1e-12)[0]
            leap = -weights @ ends
            # Near a saddle the fixed point lies behind, and the way on is the opposite one.
            for length in (1.0, 0.3) if leap @ step > 0 else (1.0, -1.0, -0.3):
                yield self._unflatten(end + length * leap)


def optimize(
    schema: Schema, seed: int, max_iterations: int, tolerance: float, threads: int
) -> tuple[dict[str, np.ndarray], Convergence]:
    """Returns one record, as (1, 1, ...), and the report."""
    start = Chain.start(schema, np.random.default_rng(seed))
    values, tuning = start.values, start.tuning
    sweep, anderson = Sweep(schema, threads=threads), _Anderson(schema)

    def objective(outcome: Outcome) -> float:
        return -sum(sweep.log_densities(outcome).values())

    def objective_at(point: Values) -> float:
        try:
            return objective(sweep.evaluate(sweep.state(point, None, tuning)))
        except (FloatingPointError, np.linalg.LinAlgError):  # a covariance overshot
            return np.inf

    with serial_blas(), np.errstate(all="ignore"):
        objectives, converged, gradient = [objective_at(values)], False, np.inf
        while len(objectives) <= max_iterations and not converged:
            whole = not tuning.warming
            outcome = sweep.run(sweep.state(values, None, tuning))
            before, values, best = values, outcome.state.values, objective(outcome)
            gradient = sweep.largest_gradient()
            flat = objectives[-1] - best < max(tolerance, 1e-13 * abs(best))
            converged = whole and gradient < tolerance and flat
            for guess in anderson.guesses(before, values) if whole and not converged else ():
                if (tried := objective_at(guess)) < best:
                    values, best = guess, tried
                    break
            objectives.append(best)
        derived = sweep.derived(sweep.evaluate(sweep.state(values, None, tuning)))
    record = values | derived | {f"{STAT}joint_logp": -objectives[-1]}
    arrays = {name: np.asarray(value)[None, None] for name, value in record.items()}
    return arrays, Convergence(bool(converged), np.array(objectives), gradient)
