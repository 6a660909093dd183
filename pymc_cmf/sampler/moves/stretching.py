"""What the non-centred moves share. Each multiplies a piece of ``eta`` by ``exp(t)``.

Where the data say little about each row, the rows follow their scale and it follows them. Yu and
Meng (2011) interweave those Gibbs steps with one that stretches both together.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_cmf.kernels.conjugate import Stretch
from pymc_cmf.sampler.likelihood import ALL_ROWS, Likelihood
from pymc_cmf.sampler.line import Expansion, Line, line_along
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.term import Side, Term, rows_in

# The terms that read a part, by relation.
Uses = Mapping[Likelihood, Sequence[Term]]


def linear_uses(part: Part, likelihoods: Mapping[str, Likelihood]) -> Uses:
    """The terms that read a part, or none if any of them multiplies it by itself."""
    uses: dict[Likelihood, list[Term]] = {}
    for likelihood in likelihoods.values():
        for term in likelihood.relation.all_terms:
            if (times := list(term.operands.values()).count(part)) > 1:
                return {}
            if times:
                uses.setdefault(likelihood, []).append(term)
    return uses


def lines_of(uses: Uses, values: Values, part: Part, change: np.ndarray) -> list[Line]:
    """The likelihoods as a multiple of ``change`` is added to the part."""
    lines, lookup = [], rows_in({**values, part.name: change})
    for likelihood, terms in uses.items():
        relation, tabled = likelihood.relation, [term for term in terms if not term.is_by_cell]
        sides = (
            Side.of(tabled, values, lookup, ALL_ROWS, relation.unit, False),
            Side.of(tabled, values, lookup, relation.partner_positions, relation.unit, True),
        )
        rest = [term for term in terms if term.is_by_cell]
        by_cell = relation.sum_of(rest, values, lookup, relation.cells.axes) if rest else None
        lines.append(line_along(likelihood, sides, values, by_cell))
    return lines


def expansion(density: Stretch, t: float) -> Expansion:
    """A stretch's log density at ``t``, with its Jacobian."""
    power = density.power + density.jacobian
    rising, falling = density.square * np.exp(2 * t), density.inverse_square * np.exp(-2 * t)
    return Expansion(
        power * t - rising - falling, power - 2 * rising + 2 * falling, 4 * (rising + falling)
    )


class Path(NamedTuple):
    """The states that a stretch by ``exp(t)`` reaches from the present one."""

    prior: Callable[[float], Expansion]  # the priors' log density of t, with the Jacobian
    lines: Sequence[Line]
    apply: Callable[[float], None]  # changes the state's values

    def expand(self, t: float) -> Expansion:
        """The log density of ``t``."""
        (logp, slope, curvature), factor = self.prior(t), np.exp(t)
        for line in self.lines if np.isfinite(logp) else ():
            own = line.expand(factor - 1)
            logp, slope = logp + own.logp, slope + factor * own.slope
            curvature += factor**2 * own.curvature
        return Expansion(logp, slope, curvature)

    def finish(self, t: float) -> None:
        """Move the values and the linear predictors to ``t``."""
        for line in self.lines:
            line.go_to(np.expm1(t))
        if t != 0:
            self.apply(t)


def newton_draw(
    here: Expansion, expand: Callable[[float], Expansion], rng: np.random.Generator
) -> float:
    """A Metropolis-Hastings step from ``t = 0``, proposed from the expansion there."""
    t = here.newton_step + rng.standard_normal() / np.sqrt(here.curvature)
    there = expand(t)
    log_ratio = there.logp + there.proposal_logp(-t) - here.logp - here.proposal_logp(t)
    return t if -rng.standard_exponential() < log_ratio else 0.0
