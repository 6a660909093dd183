"""The Markov chain: `init` starts one, and `transition` moves it. Every driver loops over these."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.start import randomize_start
from pymc_cmf.sampler.sweep import Outcome, Sweep
from pymc_cmf.sampler.tuning import Tuning


@dataclass
class Chain:
    """All that is needed to continue a chain exactly. Without ``rng``, it climbs to a mode."""

    values: dict[str, np.ndarray]
    tuning: Tuning
    rng: np.random.Generator | None
    sweeps: int = 0

    def __post_init__(self) -> None:
        self.values = {name: np.asarray(each) for name, each in self.values.items()}


def init(
    schema: Schema,
    rng: np.random.Generator,
    given: Mapping[str, np.ndarray] | None = None,
    free: Collection[str] | None = None,
) -> Chain:
    """A chain at the ``given`` values. Factors among ``free`` that have none start at random."""
    values = {name: np.array(each.start) for name, each in schema.variables.free.items()}
    values |= given or {}
    values, is_random = randomize_start(schema, values, values if free is None else free, rng)
    return Chain(values, Tuning(random_start=is_random), rng)


def transition(
    sweep: Sweep, chain: Chain, tune: bool, offsets: Mapping[str, np.ndarray] | None = None
) -> tuple[Outcome, dict[str, Any]]:
    """Move the chain, in place, by one sweep. Returns its outcome and its rows' statistics."""
    chain.tuning.active = tune
    outcome = sweep.run(sweep.state(chain.values, chain.rng, chain.tuning, offsets))
    chain.values, chain.sweeps = outcome.state.values, chain.sweeps + 1
    return outcome, {} if chain.rng is None else sweep.row_stats(chain.tuning)


def merge_stats(stats: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The rows' statistics of a draw, from those of its sweeps."""
    if len(stats) == 1:
        return dict(stats[0])
    merged = {name: sum(each[name] for each in stats) / len(stats) for name in stats[0]}
    merged["nonfinite_proposals"] = sum(each["nonfinite_proposals"] for each in stats)
    return merged | {"stuck_row": stats[-1]["stuck_row"]}
