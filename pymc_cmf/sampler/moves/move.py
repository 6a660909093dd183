"""The contract that every update of a sweep meets, and the loop that runs them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING, ClassVar

from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors import Prior
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.term import Term

if TYPE_CHECKING:
    from pymc_cmf.sampler.likelihood import Likelihood

# The share of sweeps in which each kind of move is made. A rate of 0 switches it off.
RATES = {
    "rows": 1.0,
    "weights": 1.0,
    "weight_stretch": 0.5,
    "weight_block": 0.25,
    "hyperparameters": 1.0,
    "covariance_trade": 1.0,
    "blank_rows": 1.0,
    "autoregression": 1.0,
    "rotation": 0.3,
    "row_shift": 0.3,
    "mean_shift": 0.3,
    "covariate_shift": 1.0,
    "factor_shift": 1.0,
    "dimension_stretch": 0.3,
    "view_axes": 0.3,
    "islands": 0.3,
    "thin_rows": 0.25,
    "serial_shift": 1.0,
    "time_rows": 1.0,
    "levels": 1.0,
    "serial_paths": 1.0,
    "weak_stretch": 0.15,
    "spread_stretch": 1.0,
    "shrinkage_stretch": 1.0,
    "slope_shift": 1.0,
    "coefficients": 0.3,
    "dispersions": 1.0,
}


@dataclass
class Tally:
    """What a move has done since its sweep was built."""

    calls: int = 0
    accepted: float = 0.0  # the sum of its chances of acceptance
    seconds: float = 0.0


class Move(ABC):
    """An update that leaves the posterior as it is.

    Parameters
    ----------
    subject : str
        What it acts on. Its name is ``"kind/subject"``.
    needs : mapping of Part to a subclass of Prior
        What it assumes of the prior of each part that it changes.
    changes : collection of str
        The variables that must be free.
    """

    kind: ClassVar[str]
    warms: ClassVar[bool] = False  # whether the first sweeps from a random start make it
    climbs: ClassVar[bool] = False  # whether a search for the mode makes it
    reads_eta: ClassVar[bool] = False  # whether it needs the linear predictors, and keeps them

    def __init__(
        self, subject: str, needs: Mapping[Part, type[Prior]], changes: Collection[str]
    ) -> None:
        self.name, self.needs, self.changes = f"{self.kind}/{subject}", needs, changes
        self.rate, self.tally = RATES[self.kind], Tally()

    def applies(self, free: Collection[str]) -> bool:
        """Whether the priors offer what it needs, and it changes only ``free`` variables."""
        offered = all(isinstance(part.prior, kind) for part, kind in self.needs.items())
        return offered and all(name in free for name in self.changes)

    def share(self, state: State) -> float:
        """The chance that this sweep makes it. It may depend on the tuning, but not on values."""
        return self.rate

    def inner(self) -> Iterable[Move]:
        """The moves that it makes as a part of itself."""
        return ()

    @abstractmethod
    def update(self, state: State) -> float | None:
        """Change the state. A move with a single proposal returns its chance of acceptance."""


class Schedule:
    """The moves that apply, in their order. Iterating over it also gives their inner moves."""

    def __init__(
        self, moves: Iterable[Move], free: Collection[str], likelihoods: Iterable[Likelihood] = ()
    ) -> None:
        self.moves = [move for move in moves if move.applies(free)]
        self._likelihoods = list(likelihoods)

    def __iter__(self) -> Iterator[Move]:
        for move in self.moves:
            yield move
            yield from move.inner()

    def run(self, state: State) -> None:
        """Make each move with its chance. Warming up and climbing leave nothing to chance."""
        rng, warming, fresh = state.choose.rng, state.tuning.warming, False
        certain = rng is None or warming
        for move in self.moves:
            if (warming and not move.warms) or (rng is None and not move.climbs):
                continue
            share = move.share(state)
            if share == 0 or not (certain or share >= 1 or state.rng.random() < share):
                continue
            if move.reads_eta and not fresh:
                for likelihood in self._likelihoods:
                    likelihood.refresh(state)
            tally, started, fresh = move.tally, perf_counter(), move.reads_eta
            chance = move.update(state)
            tally.calls += 1
            tally.accepted += 1.0 if chance is None else chance
            tally.seconds += perf_counter() - started


# A factor at one end of a product.
Use = tuple[RelationModel, Term, int]


def factor_uses(schema: Schema) -> dict[Part, list[Use]]:
    """Where each factor enters the linear predictors."""
    uses: dict[Part, list[Use]] = {}
    for relation in schema.relations.values():
        for term in relation.products:
            for end, part in term.operands.items():
                uses.setdefault(part, []).append((relation, term, end))
    return uses
