"""Stretch each dimension of some factors, and shrink their partners or scales to match.

No product changes, so the stretch is drawn from the priors alone (Liu and Sabatti 2000).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_cmf.kernels.conjugate import Stretch
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.base import ScaleByDimension, SharedCovariance
from pymc_cmf.sampler.moves.move import Move, factor_uses
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.term import Coefficient, Term


def dimension_stretches(schema: Schema) -> Iterator[Move]:
    """One for each set of parts and scales whose powers of ``c`` leave the products alone.

    A product that has no scale makes up for a part by one other. One of three or more parts has a
    choice, so each part starts a set, and takes the part after it.
    """
    uses, found = factor_uses(schema), []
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
        if balanced and simple and set(signs) not in found:
            found.append(set(signs))
            scales = {t.coefficient: -own for t, own in powers.items() if t.coefficient and own}
            yield DimensionStretch(signs, scales)


def _power(term: Term, signs: dict[Part, int]) -> int:
    return sum(signs.get(part, 0) for part in term.operands.values())


class DimensionStretch(Move):
    """Multiplies each part and scale by ``c**sign``. Scales that a prior learns go with it."""

    kind, climbs = "dimension_stretch", True

    def __init__(self, signs: dict[Part, int], scales: dict[Coefficient, int]) -> None:
        learning = [part for part in signs if isinstance(part.prior, ScaleByDimension)]
        names = [name for part in signs for name in part.vector_names]
        names += [name for part in learning for name in part.hyper_names.values()]
        needs = {part: SharedCovariance for part in signs if part not in learning}
        super().__init__(next(iter(signs)).name, needs, names + [each.name for each in scales])
        self._signs, self._scales, self._learning = signs, scales, learning

    def update(self, state: State) -> None:
        values, density = state.values, Stretch()
        terms = [(_density(part, state), sign) for part, sign in self._signs.items()]
        for scale, sign in self._scales.items():
            terms.append((Stretch(0, 1, square=(values[scale.name] / scale.sd) ** 2 / 2), sign))
        for term, sign in terms:
            density = density.plus(term if sign > 0 else term.reciprocal())
        factor = state.choose.stretch(density, next(iter(self._signs)).width)
        for scale, sign in self._scales.items():
            values[scale.name] = values[scale.name] * factor**sign
        for part, sign in self._signs.items():
            state.transform(part, own := factor**sign)
            if part in self._learning:
                values |= part.by_name(part.prior.stretched(part.hyper(values), own))


def _density(part: Part, state: State) -> Stretch:
    precision = state.precision(part)
    count = part.count + (0 if part.features is None else len(part.features.names))
    if isinstance(part.prior, ScaleByDimension):
        hyperprior = part.prior.dimension_stretch(part.hyper(state.values), precision)
        return hyperprior.plus(Stretch(-count, count))
    rows = state.residual(part) if part.mean(state.values).any() else state.unexplained(part)
    vectors = rows, state.relative_beta(part)
    squares = sum(np.einsum("ij,ij->j", each, each) for each in vectors)
    return Stretch(0.0, count, square=squares * precision.diagonal() / 2)
