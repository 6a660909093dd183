"""What the non-centred moves share. Each multiplies a piece of ``eta`` by ``exp(t)``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from pymc_cmf.sampler.likelihood import ALL_ROWS, Likelihood
from pymc_cmf.sampler.line import Expansion, Line, line_along
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.term import Side, Term, rows_in


def line_of(
    likelihood: Likelihood, terms: Sequence[Term], values: Values, part: Part, change: np.ndarray
) -> Line:
    """The likelihood as ``change`` is added to a part that occurs once in each of the terms."""
    relation, lookup = likelihood.relation, rows_in({**values, part.name: change})
    tabled = [term for term in terms if term in relation.terms]
    sides = (
        Side.of(tabled, values, lookup, ALL_ROWS, relation.unit, False),
        Side.of(tabled, values, lookup, relation.partner_positions, relation.unit, True),
    )
    rest = [term for term in terms if term not in tabled]
    by_cell = relation.sum_of(rest, values, lookup, relation.cells.axes) if rest else None
    return line_along(likelihood, sides, values, by_cell)


def with_lines(prior: Expansion, lines: Iterable[Line], t: float) -> Expansion:
    """A prior's expansion in ``t``, plus that of the likelihoods at ``exp(t) - 1``."""
    (logp, slope, curvature), factor = prior, np.exp(t)
    for line in lines if np.isfinite(logp) else ():
        own = line.expand(factor - 1)
        logp, slope = logp + own.logp, slope + factor * own.slope
        curvature += factor**2 * own.curvature
    return Expansion(logp, slope, curvature)


def newton_draw(
    here: Expansion, expand: Callable[[float], Expansion], rng: np.random.Generator
) -> float:
    """A Metropolis-Hastings step from ``t = 0``, proposed from the expansion there."""
    t = here.newton_step + rng.standard_normal() / np.sqrt(here.curvature)
    there = expand(t)
    log_ratio = there.logp + there.proposal_logp(-t) - here.logp - here.proposal_logp(t)
    return t if -rng.standard_exponential() < log_ratio else 0.0
