"""How a fit was made: the plan and state of its chains, and the reports of MAP and selection."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.sweep import stat_types
from pymc_cmf.sampler.transition import Chain

# A stored draw: the variables by name, and the statistics under this prefix.
STAT = "stats::"
Record = Mapping[str, Any]
CELLS = "cells"  # what ``holdout`` is, unless it is an entity type


@dataclass(frozen=True)
class Plan:
    draws: int
    tune: int
    thin: int
    proposal: str
    carried: int = 0  # the first draws, which a shorter run made within these ``tune`` sweeps

    @property
    def sweeps(self) -> int:
        return self.tune + (self.draws - self.carried) * self.thin

    def draws_after(self, sweeps: int) -> int:
        return self.carried + max(sweeps - self.tune, 0) // self.thin


@dataclass(frozen=True, eq=False)
class Run:
    """How a fit was sampled, and where its chains stopped."""

    plan: Plan
    seed: int
    chains: list[Chain]
    # Ctrl-C finds some chains ahead of others. These are each one's records (draw, ...) beyond
    # the plan's draws, which an extension starts with.
    surplus: list[dict[str, np.ndarray]] = field(default_factory=list)
    interrupted: bool = False
    max_sweeps: int | None = None  # the cap, if the run chose its own length


def record_layout(schema: Schema) -> dict[str, tuple[tuple[int, ...], type]]:
    """The shape and type of each entry of a record."""
    variables = schema.variables
    dims = {name: each.dims for name, each in variables.free.items()} | variables.derived
    layout: dict[str, Any] = {name: (variables.shape(each), float) for name, each in dims.items()}
    return layout | {STAT + name: ((), kind) for name, kind in stat_types(schema).items()}


@dataclass(frozen=True, eq=False)
class Convergence:
    """How a MAP fit ended.

    Attributes
    ----------
    converged : bool
    objective : array of shape (iterations + 1,)
        Minus the joint log density, from the start of the climb on. It never rises.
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


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """What ``fit(target=)`` chose.

    Attributes
    ----------
    target : str
    holdout : str
        "cells", or the entity type whose members were held out.
    metric : str
        Higher is better.
    weights : dict of str to float
        Of the relations whose weight was chosen.
    confidence : float or None
        Of an implicit target, if it was chosen.
    """

    target: str
    holdout: str
    metric: str
    weights: dict[str, float]
    confidence: float | None
    _trials: np.ndarray  # (trial, setting and then the score)

    @property
    def trials(self) -> pd.DataFrame:
        """The settings that were tried, in order, and the held-out score of each."""
        settings = [f"{name} weight" for name in self.weights]
        settings += ["confidence"] * (self.confidence is not None)
        return pd.DataFrame(self._trials, columns=[*settings, self.metric]).rename_axis("trial")

    def __repr__(self) -> str:
        chosen = [f"weight {each:g} for {name!r}" for name, each in self.weights.items()]
        chosen += [] if self.confidence is None else [f"confidence {self.confidence:.3g}"]
        if not chosen:
            return f"For {self.target!r}, there was no weight or confidence to choose."
        held = CELLS if self.holdout == CELLS else f"{self.holdout!r} entities"
        return f"For {self.target!r}, on held-out {held}: {', '.join(chosen)}."
