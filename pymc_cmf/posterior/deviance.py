"""The share of a relation's deviance that each draw explains. For Normal cells it is R squared."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from pymc_cmf.kernels.cell_function import DENSITY
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.schema.relation_model import RelationModel

_REACH = 40.0  # in units of eta: far enough for a probability or a rate to vanish
_NARROWINGS = 70

Density = Callable[[np.ndarray], np.ndarray]


def deviance_explained(
    posterior: Posterior, relation: RelationModel, draws: np.ndarray, offset: np.ndarray | None
) -> np.ndarray:
    """(draw,): 0 for the best constant eta, and 1 for the best eta in every cell.

    Dispersions stay at their posterior means. ``offset`` is (draw or 1, cell), in the user's order.
    """
    relation = relation.representative
    cells = relation.cells
    offset = cells.total_offset(offset)
    offsets = np.zeros((1, 1)) if offset is None else np.atleast_2d(offset)
    typical = offsets.mean(axis=0)
    if relation.is_normal:
        density: Density = lambda eta: -np.square(cells.values - eta)  # noqa: E731
        null, best = density(typical + (cells.values - typical).mean()).sum(), 0.0
    else:
        parameters = relation.flat_parameters(posterior.draws)
        parameters = parameters.mean(axis=0) if parameters.ndim > 1 else parameters
        density = _density(relation, cells.values, cells.trials, parameters)
        null, best = _null(relation, density, typical), _saturated(relation, parameters)
    if best - null <= 1e-9 * abs(best) + 1e-12 * len(cells) * (not relation.is_normal):
        return np.zeros(len(draws))  # every cell is the same, so there is nothing to explain
    fitted = np.empty(len(draws))
    for at, draw in enumerate(draws):
        values = posterior.at(slice(draw, draw + 1))
        eta = Posterior(posterior.schema, values, 1, 1).eta_of_cells(relation)[:, 0]
        fitted[at] = density(eta + offsets[draw % len(offsets)]).sum()
    return (fitted - null) / (best - null)


def _density(
    relation: RelationModel, values: np.ndarray, trials: np.ndarray | None, parameters: np.ndarray
) -> Density:
    def density(eta: np.ndarray) -> np.ndarray:
        out = np.array(np.broadcast_to(eta, len(values)), dtype=float)
        relation.cell_function(DENSITY, out, values, trials, parameters, out)
        return np.nan_to_num(out, nan=-1e200, neginf=-1e200)

    return density


def _null(relation: RelationModel, density: Density, offset: np.ndarray) -> float:
    def loss(level: float) -> float:
        return -density(relation.center + relation.unit * level + offset).sum()

    return -float(minimize_scalar(loss, bounds=(-_REACH, _REACH), method="bounded").fun)


def _saturated(relation: RelationModel, parameters: np.ndarray) -> float:
    """Each distinct cell's highest log density, by a ternary search over eta."""
    cells = relation.cells
    pairs = cells.values if cells.trials is None else cells.values + 1j * cells.trials
    distinct, counts = np.unique(pairs, return_counts=True)
    values, trials = distinct.real.copy(), None if cells.trials is None else distinct.imag.copy()
    density, reach = _density(relation, values, trials, parameters), _REACH * relation.unit
    low = np.full(len(values), relation.center - reach)
    high = low + 2 * reach
    # Under an identity link the best eta is the value itself, however far out that lies.
    at_value = density(values)
    for _ in range(_NARROWINGS):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        rising = density(left) < density(right)
        low, high = np.where(rising, left, low), np.where(rising, high, right)
    return float(counts @ np.maximum(density((low + high) / 2), at_value))
