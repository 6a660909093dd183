"""Exact moves along the directions that no likelihood can see.

Only the priors change along them, so they cost nothing per cell, and updating one block at a
time would cross them very slowly. Each is a generalised Gibbs step (Liu and Sabatti 2000).
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from pymc_cmf.kernels.conjugate import Stretch
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors import NormalInverseWishart
from pymc_cmf.sampler.moves.slope_shifts import slope_shifts
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.term import Coefficient, Term

Move = Callable[[State], None]
# A factor at one end of a product.
Use = tuple[RelationModel, Term, int]


def factor_uses(schema: Schema) -> dict[Part, list[Use]]:
    uses: dict[Part, list[Use]] = {}
    for relation in schema.relations.values():
        for term in relation.products:
            for end, part in term.operands.items():
                uses.setdefault(part, []).append((relation, term, end))
    return uses


def invariant_moves(schema: Schema, free: Collection[str]) -> list[Move]:
    """The moves that the schema has, and that change free variables only."""
    uses = factor_uses(schema)
    candidates: list[tuple[Move, list[str]]] = []
    for relation in schema.relations.values():
        intercepts = list(relation.intercepts.values())
        for base in (term.coefficient for term in relation.terms if not term.operands):
            for part in dict.fromkeys(intercepts):
                assert base is not None
                move = partial(_shift_intercept, part, base, intercepts.count(part))
                candidates.append((move, [part.name, base.name]))
        candidates += slope_shifts(relation, uses)
    for part, used in uses.items():
        others = [_partner_intercept(*use) for use in used]
        if all(others) and isinstance(part.prior, NormalInverseWishart):
            names = [part.name, part.named("mu"), *(each.name for each in others if each)]
            candidates.append((partial(_shift_factor, part, used, ()), names))
            if betas := [e.named("beta") for e in others if e and _has_few_features(e)]:
                candidates.append((partial(_shift_factor, part, used, betas), names + betas))
    for signs, scales in _stretchable(uses):
        names = [name for part in signs for name in _stretched_with(part)]
        candidates.append((partial(_stretch, signs, scales), names + [s.name for s in scales]))
    return [move for move, names in candidates if all(name in free for name in names)]


def _shift_intercept(part: Part, base: Coefficient, ends: int, state: State) -> None:
    """Move an amount from every row's intercept, which is at so many ends, into the base."""
    values, own = state.values, state.precision(part)
    precision = own * part.count + (ends / base.sd) ** 2
    linear = own[0] * state.residual(part).sum() - ends * values[base.name] / base.sd**2
    (amount,) = state.choose.normal(precision, linear)
    values[part.name] = values[part.name] - amount
    values[base.name] = values[base.name] + ends * amount


def _partner_intercept(relation: RelationModel, term: Term, end: int) -> Part | None:
    """The intercept that can make up for a shift of the factor, if there is one."""
    other, *more = set(term.operands) - {end}
    return None if more or relation.undirected else relation.intercepts.get(other)


def _has_few_features(part: Part) -> bool:
    """Weights that outnumber the rows are held by their prior, and cannot make up for anything."""
    return part.features is not None and len(part.features.names) <= 2 * part.count


def _shift_factor(part: Part, used: list[Use], betas: Collection[str], state: State) -> None:
    """Shift every row and their mean, and let the partners' intercepts make up for it.

    Where features explain the partners, the intercepts' weights take their share if they are
    among the ``betas``. Otherwise an effect of the features could never pass between the two.
    """
    values, prior, mu = state.values, part.prior, part.named("mu")
    assert isinstance(prior, NormalInverseWishart)
    precision, linear = prior.mean_shift(part.hyper(values), state.precision(part))
    designs, explained = {}, {}  # what each loses for a unit of the shift
    for relation, term, end in used:
        intercept = _partner_intercept(relation, term, end)
        assert intercept is not None
        (partner,) = (each for other, each in term.operands.items() if other != end)
        weights, beta = term.weights(values), intercept.named("beta")
        designs[intercept.name] = design = values[partner.name] * weights
        pairs = [(state.residual(intercept), design)]
        if intercept.features and beta in betas:
            designs[beta] = values[partner.named("beta")] * weights
            explained[intercept] = state.shift(partner) * weights
            sd = values[intercept.named("beta_sd")][intercept.features.groups, None]
            pairs = [
                (pairs[0][0], design - explained[intercept]),
                (state.relative_beta(intercept), designs[beta] / sd),
            ]
        own = state.precision(intercept).item()
        for centred, change in pairs:
            precision += own * (change.T @ change)
            linear += own * (centred[:, 0] @ change)
    amount = state.choose.normal(precision, linear)
    values[part.name], values[mu] = values[part.name] + amount, values[mu] + amount
    for intercept, design in explained.items():
        state.shifts[intercept.name] = state.shift(intercept) - design @ amount[:, None]
    for name, design in designs.items():
        values[name] = values[name] - design @ amount


def _stretchable(
    uses: dict[Part, list[Use]],
) -> list[tuple[dict[Part, int], dict[Coefficient, int]]]:
    """Sets of parts and scales, each with the power of ``c`` that leaves the products alone.

    A product that has no scale makes up for a part by one other. One of three or more parts has a
    choice, so each part starts a set, and takes the part after it.
    """
    found: list[tuple[dict[Part, int], dict[Coefficient, int]]] = []
    for first in uses:
        signs, queue = {first: 1}, [first]
        for part in queue:
            for _, term, end in uses[part]:
                parts = list(term.operands.values())
                spare = [each for each in parts[end:] + parts[:end] if each not in signs]
                if term.coefficient is None and spare and (excess := _power(term, signs)):
                    signs[spare[0]] = -excess
                    queue.append(spare[0])
        powers = {term: _power(term, signs) for part in signs for _, term, _ in uses[part]}
        balanced = all(abs(power) <= bool(term.coefficient) for term, power in powers.items())
        simple = all(abs(sign) == 1 and part.prior.separable for part, sign in signs.items())
        if balanced and simple and not any(set(signs) == set(other) for other, _ in found):
            scales = {
                t.coefficient: -power for t, power in powers.items() if t.coefficient and power
            }
            found.append((signs, scales))
    return found


def _power(term: Term, signs: dict[Part, int]) -> int:
    return sum(signs.get(part, 0) for part in term.operands.values())


def _stretched_with(part: Part) -> list[str]:
    beta = [] if part.features is None else [part.named("beta")]
    return [part.name, *beta, *(part.hyper_names.values() if part.prior.by_dimension else ())]


def _stretch_density(part: Part, state: State) -> Stretch:
    precision = state.precision(part)
    count = part.count + (0 if part.features is None else len(part.features.names))
    if part.prior.by_dimension:
        hyperprior = part.prior.dimension_stretch(part.hyper(state.values), precision)
        return hyperprior.plus(Stretch(-count, count))
    vectors = np.vstack([state.residual(part), state.relative_beta(part)])
    return Stretch(0.0, count, square=np.square(vectors).sum(axis=0) * precision.diagonal() / 2)


def _stretch(signs: dict[Part, int], scales: dict[Coefficient, int], state: State) -> None:
    """Stretch each dimension of some factors, and shrink their partners or scales to match."""
    values, density = state.values, Stretch()
    terms = [(_stretch_density(part, state), sign) for part, sign in signs.items()]
    terms += [
        (Stretch(0, 1, square=(values[s.name] / s.sd) ** 2 / 2), sign) for s, sign in scales.items()
    ]
    for term, sign in terms:
        density = density.plus(term if sign > 0 else term.reciprocal())
    factor = state.choose.stretch(density, next(iter(signs)).width)
    for scale, sign in scales.items():
        values[scale.name] = values[scale.name] * factor**sign
    for part, sign in signs.items():
        own = factor**sign
        hyper = part.by_name(part.prior.stretched(part.hyper(values), own))
        for name in _stretched_with(part):
            values[name] = hyper[name] if name in hyper else values[name] * own
        if part.name in state.shifts:
            state.shifts[part.name] = state.shifts[part.name] * own
