"""Turn and shear pairs of dimensions, in views that each have their own scales.

Which dimensions the views share is then a matter of the axes. No likelihood sees the axes, and
Gibbs steps on scores and loadings barely move them. These moves change only the priors, so they
need only each factor's Gram matrix. Factor 0 is the shared one, and the others are the views'.
"""

from __future__ import annotations

import numpy as np

from pymc_cmf.kernels.compiling import inner, kernel
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.base import LearnedMean, SharedCovariance
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.term import Coefficient

_PASSES = 4
# Angles are proposed at all sizes between these, since a posterior's width may be either.
_LEAST_ANGLE, _LARGEST_ANGLE = 0.003, 1.5


def view_axis_moves(schema: Schema) -> list[Move]:
    """One if the relations are scaled matrices that share one factor, and no other."""
    products = [each.products[0] for each in schema.relations.values()]
    ends = [part for term in products for part in term.operands.values()]
    parts = sorted(dict.fromkeys(ends), key=ends.count, reverse=True)
    scales = [term.coefficient for term in products if term.coefficient]
    star = ends.count(parts[0]) == len(scales) == len(parts) - 1 == len(ends) / 2
    matrices = all(len(set(term.operands.values())) == 2 for term in products)
    separable = all(part.prior.separable for part in parts)
    wanted = star and matrices and separable and len(scales) > 1 and schema.rank > 1
    return [ViewAxes(parts, scales)] if wanted else []


def _centred(part: Part, state: State) -> np.ndarray:
    """The rows, weights and mean, as independent draws (vector, width) of the part's covariance."""
    found = [state.residual(part), state.relative_beta(part)]
    if isinstance(part.prior, LearnedMean):
        found.append(np.sqrt(part.prior.kappa) * part.mean(state.values)[None])
    return np.vstack(found)


class ViewAxes(Move):
    """It can swap dimensions, so it is left out where the covariances are held."""

    kind = "view_axes"

    def __init__(self, parts: list[Part], scales: list[Coefficient]) -> None:
        names = [name for p in parts for name in (*p.vector_names, *p.hyper_names.values())]
        needs = dict.fromkeys(parts, SharedCovariance)
        super().__init__(parts[0].name, needs, names + [each.name for each in scales])
        self._parts, self._scales = parts, scales

    def update(self, state: State) -> None:
        values, rng, parts, scales = state.values, state.rng, self._parts, self._scales
        vectors, width = [_centred(part, state) for part in parts], parts[0].width
        maps = np.tile(np.eye(width), (len(parts), 1, 1))
        found = np.array([values[each.name] for each in scales])
        shape = _PASSES, width, width
        sizes = np.exp(rng.uniform(np.log(_LEAST_ANGLE), np.log(_LARGEST_ANGLE), shape))
        _move_pairs(
            np.array([each.T @ each for each in vectors]),
            np.array([state.precision(part) for part in parts]),
            maps,
            found,
            np.array([each.sd for each in scales], dtype=float),
            np.array([len(each) for each in vectors[1:]], dtype=float),
            rng.standard_normal(shape),
            sizes * rng.standard_normal(shape),
            rng.standard_exponential(shape),
            np.empty((len(parts), 2, 2)),
            np.empty((len(scales), 2)),
        )
        values |= {each.name: own.copy() for each, own in zip(scales, found, strict=True)}
        for part, own in zip(parts, maps, strict=True):
            state.transform(part, own)
            if isinstance(part.prior, LearnedMean):
                values[part.named("mu")] = values[part.named("mu")] @ own


@kernel
def _move_pairs(
    gram: np.ndarray,
    precision: np.ndarray,
    maps: np.ndarray,
    scales: np.ndarray,
    scale_sd: np.ndarray,
    counts: np.ndarray,
    noise: np.ndarray,
    angles: np.ndarray,
    thresholds: np.ndarray,
    steps: np.ndarray,
    turned: np.ndarray,
) -> None:
    """Shear each ordered pair by a Gibbs step, and turn it by a Metropolis step.

    ``maps`` collects the changes. ``steps`` and ``turned`` are scratch space.
    """
    width = gram.shape[1]
    for number in range(len(noise)):
        for i in range(width):
            for j in range(width):
                if i == j:
                    continue
                _shear(gram, precision, scales, i, j, noise[number, i, j], steps)
                _apply(gram, maps, i, j, steps)
                gain = _turn(
                    gram, scales, scale_sd, counts, i, j, angles[number, i, j], steps, turned
                )
                if (
                    gain - _trace_change(gram, precision, i, j, steps) / 2
                    > -thresholds[number, i, j]
                ):
                    _apply(gram, maps, i, j, steps)
                    for view in range(len(scales)):
                        scales[view, i], scales[view, j] = turned[view, 0], turned[view, 1]


@inner
def _set(steps: np.ndarray, part: int, a: float, b: float, c: float, d: float) -> None:
    steps[part, 0, 0], steps[part, 0, 1], steps[part, 1, 0], steps[part, 1, 1] = a, b, c, d


@inner
def _shear(
    gram: np.ndarray,
    precision: np.ndarray,
    scales: np.ndarray,
    i: int,
    j: int,
    noise: float,
    steps: np.ndarray,
) -> None:
    """Add ``t`` times score ``i`` to score ``j``, and take it from the loadings."""
    slope, curvature = 0.0, 0.0
    for part in range(len(gram)):
        source, target = (i, j) if part == 0 else (j, i)
        rate = 1.0 if part == 0 else -scales[part - 1, j] / scales[part - 1, i]
        for k in range(gram.shape[1]):
            slope -= rate * gram[part, source, k] * precision[part, target, k]
        curvature += rate**2 * gram[part, source, source] * precision[part, target, target]
    t = slope / curvature + noise / np.sqrt(curvature)
    _set(steps, 0, 1.0, t, 0.0, 1.0)
    for view in range(len(scales)):
        _set(steps, view + 1, 1.0, 0.0, -t * scales[view, j] / scales[view, i], 1.0)


@inner
def _turn(
    gram: np.ndarray,
    scales: np.ndarray,
    scale_sd: np.ndarray,
    counts: np.ndarray,
    i: int,
    j: int,
    angle: float,
    steps: np.ndarray,
    turned: np.ndarray,
) -> float:
    """Rotate the scores and the scaled loadings. New scales keep each column's length as it is.

    Returns the log of the Jacobian, plus the change in the scales' log prior.
    """
    cos, sin, gain = np.cos(angle), np.sin(angle), 0.0
    _set(steps, 0, cos, -sin, sin, cos)
    for view in range(len(scales)):
        own, a, b = view + 1, scales[view, i], scales[view, j]
        first, second = a * a * gram[own, i, i], b * b * gram[own, j, j]
        cross = 2 * cos * sin * a * b * gram[own, i, j]
        c = a * np.sqrt((cos * cos * first + cross + sin * sin * second) / first)
        d = b * np.sqrt((sin * sin * first - cross + cos * cos * second) / second)
        _set(steps, own, cos * a / c, -sin * a / d, sin * b / c, cos * b / d)
        turned[view, 0], turned[view, 1] = c, d
        gain += (counts[view] - 1) * np.log(a * b / (c * d))
        gain -= (c * c + d * d - a * a - b * b) / (2 * scale_sd[view] ** 2)
    return gain


@inner
def _trace_change(
    gram: np.ndarray, precision: np.ndarray, i: int, j: int, steps: np.ndarray
) -> float:
    """Of ``trace(precision @ gram)``, summed over the factors, if `_apply` were called."""
    change = 0.0
    for p in range(len(gram)):
        a, b, c, d = steps[p, 0, 0], steps[p, 0, 1], steps[p, 1, 0], steps[p, 1, 1]
        for k in range(gram.shape[1]):
            if k != i and k != j:
                x, y = gram[p, i, k], gram[p, j, k]
                change += 2 * precision[p, i, k] * (a * x + c * y - x)
                change += 2 * precision[p, j, k] * (b * x + d * y - y)
        x, y, z = gram[p, i, i], gram[p, j, j], gram[p, i, j]
        change += precision[p, i, i] * (a * a * x + 2 * a * c * z + c * c * y - x)
        change += precision[p, j, j] * (b * b * x + 2 * b * d * z + d * d * y - y)
        change += 2 * precision[p, i, j] * (a * b * x + (a * d + b * c) * z + c * d * y - z)
    return change


@inner
def _apply(gram: np.ndarray, maps: np.ndarray, i: int, j: int, steps: np.ndarray) -> None:
    """Multiply columns ``i`` and ``j`` of each factor by its step (2, 2)."""
    for p in range(len(gram)):
        a, b, c, d = steps[p, 0, 0], steps[p, 0, 1], steps[p, 1, 0], steps[p, 1, 1]
        for k in range(gram.shape[1]):
            x, y = maps[p, k, i], maps[p, k, j]
            maps[p, k, i], maps[p, k, j] = a * x + c * y, b * x + d * y
            x, y = gram[p, k, i], gram[p, k, j]
            gram[p, k, i], gram[p, k, j] = a * x + c * y, b * x + d * y
        for k in range(gram.shape[1]):
            x, y = gram[p, i, k], gram[p, j, k]
            gram[p, i, k], gram[p, j, k] = a * x + c * y, b * x + d * y
