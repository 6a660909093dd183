"""Exact moves along the directions that no likelihood can see.

Only the priors change along them, so they cost nothing per cell, and updating one block at a
time would cross them very slowly. Each is a generalised Gibbs step (Liu and Sabatti 2000).
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from pymc_cmf.kernels.conjugate import Stretch
from pymc_cmf.priors import Diagonal, Flat, NormalInverseWishart
from pymc_cmf.schema.likelihood import BASE_SD, Likelihood, Product
from pymc_cmf.schema.parts import Part
from pymc_cmf.schema.schema import Schema
from pymc_cmf.sweep.state import State

Move = Callable[[State], None]
Use = tuple[Likelihood, Product, int]


def invariant_moves(schema: Schema, free: Collection[str]) -> list[Move]:
    """The moves that the schema has, and that change free variables only."""
    uses: dict[Part, list[Use]] = {}
    candidates: list[tuple[Move, list[str]]] = []
    for likelihood in schema.likelihoods.values():
        for product in likelihood.products:
            for side in (0, 1):
                uses.setdefault(product.parts[side], []).append((likelihood, product, side))
        for part in dict.fromkeys(likelihood.intercepts or ()):
            names = [part.name, likelihood.named("base")]
            candidates.append((partial(_shift_intercept, likelihood, part), names))
    for part, used in uses.items():
        others = [each.intercepts[1 - side].name for each, _, side in used if each.intercepts]
        shiftable = len(others) == len(used) and not any(each.undirected for each, *_ in used)
        if shiftable and isinstance(part.prior, NormalInverseWishart):
            names = [part.name, part.named("mu"), *others]
            candidates.append((partial(_shift_factor, part, used), names))
    for signs, scales in _stretchable(uses):
        names = [name for part in signs for name in _stretched_with(part)] + list(scales)
        candidates.append((partial(_stretch, signs, scales), names))
    return [move for move, names in candidates if all(name in free for name in names)]


def _shift_intercept(likelihood: Likelihood, part: Part, state: State) -> None:
    """Move an amount from every row's intercept into the base."""
    values, base = state.values, likelihood.named("base")
    ends = 1 + likelihood.undirected
    own = float(values[part.named("sd")]) ** -2
    precision = own * part.count + (ends / BASE_SD) ** 2
    pull = own * state.unexplained(part).sum() - ends * values[base] / BASE_SD**2
    amount = pull / precision + state.choose.noise() / np.sqrt(precision)
    values[part.name], values[base] = values[part.name] - amount, values[base] + ends * amount


def _shift_factor(part: Part, used: list[Use], state: State) -> None:
    """Shift every row and their mean, and let the partners' intercepts make up for it."""
    values, prior, mu = state.values, part.prior, part.named("mu")
    assert isinstance(prior, NormalInverseWishart)
    precision = prior.kappa * state.precision(part)
    pull, others = precision @ (prior.mean - values[mu]), []
    for likelihood, product, side in used:
        assert likelihood.intercepts is not None
        intercept, design = likelihood.intercepts[1 - side], values[product.parts[1 - side].name]
        design = design * values[product.scale] if product.scale else design
        own = float(values[intercept.named("sd")]) ** -2
        precision += own * (design.T @ design)
        pull += own * (state.unexplained(intercept)[:, 0] @ design)
        others.append((intercept.name, design))
    amount = state.choose.normal(precision, pull)
    values[part.name], values[mu] = values[part.name] + amount, values[mu] + amount
    for name, design in others:
        values[name] = values[name] - design @ amount


def _stretchable(uses: dict[Part, list[Use]]) -> list[tuple[dict[Part, int], dict[str, int]]]:
    """Sets of parts and scales, each with the power of ``c`` that leaves the products alone."""
    found: list[tuple[dict[Part, int], dict[str, int]]] = []
    for first in uses:
        if any(first in signs for signs, _ in found):
            continue
        signs, queue = {first: 1}, [first]
        for part in queue:
            for _, product, side in uses[part]:
                if product.scale is None and product.parts[1 - side] not in signs:
                    signs[product.parts[1 - side]] = -signs[part]
                    queue.append(product.parts[1 - side])
        products = dict.fromkeys(product for part in signs for _, product, _ in uses[part])
        excess = {each: sum(signs.get(part, 0) for part in each.parts) for each in products}
        balanced = all(abs(power) <= bool(each.scale) for each, power in excess.items())
        if balanced and all(map(_has_separate_dimensions, signs)):
            scales = {each.scale: -power for each, power in excess.items() if each.scale and power}
            found.append((signs, scales))
    return found


def _has_separate_dimensions(part: Part) -> bool:
    """Whether the prior lets each dimension be stretched on its own."""
    prior = part.prior
    matrix = getattr(prior, "scale", getattr(prior, "cov", np.eye(1)))
    centred = not np.any(getattr(prior, "mean", 0.0))
    return not isinstance(prior, Flat) and centred and np.count_nonzero(matrix) == len(matrix)


def _stretched_with(part: Part) -> list[str]:
    follows = isinstance(part.prior, NormalInverseWishart | Diagonal)
    beta = [] if part.features is None else [part.named("beta")]
    return [part.name, *beta, *(part.hyperparameters if follows else ())]


def _stretch_density(part: Part, state: State) -> Stretch:
    prior, precision = part.prior, state.precision(part).diagonal()
    vectors = part.count + (0 if part.features is None else len(part.features.names))
    if isinstance(prior, NormalInverseWishart):
        jacobian = vectors + part.width + 2
        inverse_square = prior.scale.diagonal() * precision / 2
        return Stretch(-jacobian - prior.nu, jacobian, inverse_square=inverse_square)
    if isinstance(prior, Diagonal):
        power = -vectors - 2 * prior.alpha - 1
        return Stretch(power, vectors + 1, inverse_square=prior.beta * precision)
    return Stretch(0.0, vectors, square=state.scatter(part)[0].diagonal() * precision / 2)


def _stretch(signs: dict[Part, int], scales: dict[str, int], state: State) -> None:
    """Stretch each dimension of some factors, and shrink their partners or scales to match."""
    values, density = state.values, Stretch()
    terms = [(_stretch_density(part, state), sign) for part, sign in signs.items()]
    terms += [(Stretch(0, 1, square=values[name] ** 2 / 2), sign) for name, sign in scales.items()]
    for term, sign in terms:
        density = density.plus(term if sign > 0 else term.reciprocal())
    factor = state.choose.stretch(density, next(iter(signs)).width)
    for name, sign in scales.items():
        values[name] = values[name] * factor**sign
    for part, sign in signs.items():
        own = factor**sign
        for name in _stretched_with(part):
            values[name] = values[name] * (own[:, None] * own if name == part.named("cov") else own)
        if part.name in state.shifts:
            state.shifts[part.name] = state.shifts[part.name] * own
