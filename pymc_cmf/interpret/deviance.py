"""The share of a relation's deviance that each draw explains. For Normal cells it is R squared."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from pymc_cmf.model.family_table import density_of
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior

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
        means = {
            each.name: posterior.draws[each.name].mean(axis=0) for each in relation.dispersions
        }
        keywords = relation.cell_keywords(means, cells.ends)
        keywords |= {"trials": cells.trials} if relation.family.uses_trials else {}
        density = _density(relation, cells.values, keywords)
        null, best = _null(relation, density, typical), _saturated(relation, keywords)
    if best - null <= 1e-9 * abs(best) + 1e-12 * len(cells) * (not relation.is_normal):
        return np.zeros(len(draws))  # every cell is the same, so there is nothing to explain
    fitted = np.empty(len(draws))
    for at, draw in enumerate(draws):
        eta = posterior.trained.selected(slice(draw, draw + 1), 1).eta_of_cells(relation)[:, 0]
        fitted[at] = density(eta + offsets[draw % len(offsets)]).sum()
    return (fitted - null) / (best - null)


def _density(relation: RelationModel, values: np.ndarray, keywords: Mapping[str, Any]) -> Density:
    density = density_of(relation.family, values, keywords)
    return lambda eta: np.nan_to_num(density(eta), nan=-1e200, neginf=-1e200)


def _null(relation: RelationModel, density: Density, offset: np.ndarray) -> float:
    def loss(level: float) -> float:
        return -density(relation.center + relation.unit * level + offset).sum()

    return -float(minimize_scalar(loss, bounds=(-_REACH, _REACH), method="bounded").fun)


def _saturated(relation: RelationModel, keywords: Mapping[str, Any]) -> float:
    """Each distinct cell's highest log density, by a ternary search over eta."""
    cells, slots = relation.cells, relation.slots
    marks = [cells.values, keywords.get("trials"), slots and slots.index]
    table = pd.DataFrame({at: each for at, each in enumerate(marks) if each is not None})
    groups = table.groupby(list(table)).ngroup()
    _, chosen, counts = np.unique(groups, return_index=True, return_counts=True)
    by_cell = {each.key for each in relation.dispersions if each.end is not None}
    by_cell |= {"trials", *relation.family.known()}
    own = {key: each[..., chosen] if key in by_cell else each for key, each in keywords.items()}
    values, reach = cells.values[chosen], _REACH * relation.unit
    density = _density(relation, values, own)
    low = np.full(len(values), relation.center - reach)
    high = low + 2 * reach
    # Under an identity link the best eta is the value itself, however far out that lies.
    at_value = density(values)
    for _ in range(_NARROWINGS):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        rising = density(left) < density(right)
        low, high = np.where(rising, left, low), np.where(rising, high, right)
    return float(counts @ np.maximum(density((low + high) / 2), at_value))
