"""The prediction from each entity's own mean: a model with intercepts and no factors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.special import logsumexp

from pymc_cmf.data.cells import Cells
from pymc_cmf.evaluate._baseline import Baseline, cell_table
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior

_ROUNDS = 20
_CELLS_FOR_DISPERSIONS = 20_000
_CHUNK = 20_000
# Equally likely values of a standard Normal, which stand in for posterior draws.
_NODES = stats.zscore(stats.norm.ppf((np.arange(16) + 0.5) / 16))


class EntityMeans(Baseline):
    """``eta = location + a[row] + b[col]``, with ``a ~ N(0, tau_a**2)`` and so for ``b``.

    The effects get independent Normal posteriors by variational EM, which also learns each tau.
    So an entity with few cells is shrunk toward the global mean, and one with none gets it.
    """

    def __init__(self, relation: RelationModel, posterior: Posterior) -> None:
        super().__init__(relation)
        ends, table = _known_cells(relation, posterior)
        if relation.is_normal:
            residuals = table[0] - table[2]
            self._scale = self._sigma = residuals.std() or relation.unit
            self._location = residuals.mean()
        else:
            self._scale, self._location = relation.unit, self._unpack(self._point)[0]
        sizes = [len(posterior.labels[entity]) for entity in relation.entities]
        self._means = [np.zeros(size) for size in sizes]
        self._variances = [np.full(size, 0.1 * self._scale**2) for size in sizes]
        prior_variances = [self._scale**2] * len(sizes)
        with np.errstate(all="ignore"):
            for turn in range(_ROUNDS):
                # Newton steps can overshoot, except on a Normal density.
                reach = np.inf if relation.is_normal else 2 * 0.85**turn * self._scale
                for end, prior in enumerate(prior_variances):
                    prior_variances[end] = self._update_effects(end, ends, table, prior, reach)
                if relation.is_normal or turn % 4 == 2:
                    self._update_dispersions(ends, table)

    def predict(
        self, ends: Sequence[np.ndarray], cells: Cells, levels: tuple[float, float] | None
    ) -> np.ndarray:
        """(mean, log density, lower bound, upper bound; cell). No `levels` leaves NaN bounds."""
        table, (mean, variance) = (
            cell_table(self._relation, cells, cells.values),
            self._moments(ends),
        )
        found, family = np.full((4, len(cells)), np.nan), self._relation.family
        if self._relation.is_normal:
            normal = stats.norm(mean + table[2], np.sqrt(variance + self._sigma**2))
            found[:2] = mean + table[2], normal.logpdf(cells.values)
            found[2:] = normal.ppf(np.array(levels)[:, None]) if levels else np.nan
            return found
        for at in np.array_split(np.arange(len(cells)), len(cells) // _CHUNK + 1):
            part = np.ascontiguousarray(table[:, at])
            eta = mean[at, None] + np.sqrt(variance[at, None]) * _NODES
            by_node = [self._density_at(each, part) for each in eta.T]
            eta, keywords = eta + part[2, :, None], self._keywords(part)
            found[0, at] = family.mean(eta, **keywords).mean(axis=1)
            found[1, at] = logsumexp(by_node, axis=0) - np.log(len(_NODES))
            if levels and family.can_draw:
                found[2:, at] = family.quantiles(eta, levels, **keywords)
        return found

    def _moments(self, ends: Sequence[np.ndarray]) -> tuple[Any, Any]:
        """The mean and the variance of each cell's eta, without its offset."""
        mean = sum(each[at] for each, at in zip(self._means, ends, strict=True))
        variance = sum(each[at] for each, at in zip(self._variances, ends, strict=True))
        return self._location + mean, variance

    def _density_at(self, eta: np.ndarray, table: np.ndarray, point: Any = None) -> np.ndarray:
        if self._relation.is_normal:
            return -0.5 * ((table[0] - table[2] - eta) / self._sigma) ** 2
        point = self._point if point is None else point
        return self._density(point, table, eta)

    def _at_nodes(self, ends: Sequence[np.ndarray], table: np.ndarray, point: Any = None) -> Any:
        """The log density at the three Gauss-Hermite nodes of each eta, and their spacing."""
        mean, variance = self._moments(ends)
        step = np.sqrt(3 * variance)
        return *(self._density_at(mean + k * step, table, point) for k in (-1, 0, 1)), step

    def _update_effects(
        self, end: int, ends: Sequence[np.ndarray], table: np.ndarray, prior: float, reach: float
    ) -> float:
        """Take a Newton step for one end's effects, and return their new prior variance."""
        below, middle, above, step = self._at_nodes(ends, table)
        slope, curvature = (above - below) / (2 * step), (2 * middle - above - below) / step**2
        own, means = ends[end], self._means[end]
        slope, curvature = (
            np.bincount(own, np.where(np.isfinite(curvature), each, 0), len(means))
            for each in (slope, curvature)
        )
        variances = 1 / (np.maximum(curvature, 0) + 1 / prior)
        means += np.clip(variances * (slope - means / prior), -reach, reach)
        seen = np.bincount(own, minlength=len(means)) > 0
        self._location += (shift := means[seen].mean())
        means[seen] -= shift
        # MacKay's update, which has the fixed point of EM and reaches it sooner.
        determined = max((1 - variances / prior).sum(), 1e-9)
        prior = float(np.clip(means @ means / determined / self._scale**2, 1e-6, 25))
        self._variances[end] = np.where(seen, variances, prior * self._scale**2)
        return prior * self._scale**2

    def _update_dispersions(self, ends: Sequence[np.ndarray], table: np.ndarray) -> None:
        if self._relation.is_normal:
            mean, variance = self._moments(ends)
            square = np.mean((table[0] - table[2] - mean) ** 2 + variance)
            self._sigma = max(np.sqrt(square), 1e-3 * self._scale)
        elif self._priors:
            count = min(table.shape[1], _CELLS_FOR_DISPERSIONS)
            at = np.linspace(0, table.shape[1] - 1, count).astype(int)
            ends, table = [each[at] for each in ends], np.ascontiguousarray(table[:, at])

            def loss(z: np.ndarray) -> float:
                below, middle, above, _ = self._at_nodes(ends, table, np.append(0, z))
                return (z @ z / 2 - (below + 4 * middle + above).sum() / 6) / count

            self._point[1:] = optimize.minimize(loss, self._point[1:], method="BFGS", tol=1e-4).x


def _known_cells(
    relation: RelationModel, posterior: Posterior
) -> tuple[list[np.ndarray], np.ndarray]:
    """The ends and the `cell_table` of the cells of training and of fold-ins."""
    cells = relation.data.cells
    ends, tables = (
        [np.array(cells.positions_in(relation.labels))],
        [cell_table(relation, cells, cells.values)],
    )
    for cohort in () if cells.amounts else posterior.newcomers:  # a fold-in keeps no amounts
        for seen in (each for each in cohort.cells if each.relation == relation.name):
            ends.append(np.array(seen.ends))
            labels = tuple(posterior.labels[entity] for entity in relation.entities)
            tables.append(cell_table(relation, Cells(labels, seen.ends, seen.values), seen.values))
    if relation.undirected:
        mirrored, pair = np.arange(len(relation.entities)), list(relation.data.pair)
        mirrored[pair] = pair[::-1]
        ends, tables = ends + [each[mirrored] for each in ends], 2 * tables
    return list(np.hstack(ends)), np.hstack(tables)
