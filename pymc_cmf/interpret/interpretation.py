"""Aligned dimensions in order of importance, and what can be read from them, as arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_cmf.data.messages import warn
from pymc_cmf.interpret.axes.additive import PartAxes
from pymc_cmf.interpret.axes.alignment import Alignment
from pymc_cmf.interpret.axes.latent import LatentSpace
from pymc_cmf.interpret.axes.permuted import PermutedAxes, has_own_axes
from pymc_cmf.interpret.axes.rotated import RotatedAxes
from pymc_cmf.interpret.axes.stability import stability
from pymc_cmf.interpret.deviance import deviance_explained
from pymc_cmf.interpret.shares import Shares, term_shares
from pymc_cmf.interpret.single_cells import single_cell_parts, without_noise
from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior

_CHUNK = 4_000_000

# Each dimension's name and its place in the order of importance, and the signs of each hub's.
Arrangement = tuple[Sequence[str], np.ndarray, Mapping[str, np.ndarray]]


class Interpretation:
    """A fit's aligned axes and their shares of variance. Fold-ins change neither."""

    def __init__(
        self,
        posterior: Posterior,
        arrangement: Arrangement | None = None,
        ordered: bool = True,
        own_signs: bool = False,
    ) -> None:
        """Ordering the axes takes the cells. Unless ``ordered``, only `directions` may be used.

        With ``own_signs``, the axes point as the draws do, which the user's terms may have turned.
        """
        self.space = space = LatentSpace(replace(posterior, newcomers=()))
        with serial_blas():
            kind = PermutedAxes if has_own_axes(space) else RotatedAxes
            self.alignment: Alignment = (PartAxes if posterior.schema.transforms else kind)(space)
            if not ordered:
                return
            if own_signs and self.alignment.signed:
                self.alignment = _signed_as_drawn(self.alignment)
            shares = {each: term_shares(self.alignment, each) for each in space.relations}
        self._totals, importance = {}, np.zeros(space.width)
        for each, own in shares.items():
            if each.has_offset:  # its deviance is unknown until the user hands the offsets over
                importance += self.alignment.strengths(each)
                continue
            self._totals[each] = self._total(each, own, None)
            importance += _beyond_intercepts(own, self._totals[each]).mean(axis=0)
        named = posterior.schema.dimension_names
        importance[: len(named)] = np.inf
        order = np.argsort(-importance, kind="stable")
        numbered = [*named, *(f"dim_{number + 1}" for number in range(len(named), space.width))]
        names, places, signs = arrangement or (numbered, np.arange(space.width), {})
        self.names, order = list(names), order[places]
        self.alignment = self.alignment.rearranged(order, signs)
        self.shares = {
            each: replace(
                own, dimensions=own.dimensions[:, order], steadiness=own.steadiness[order]
            )
            for each, own in shares.items()
        }

    @cached_property
    def stability(self) -> np.ndarray:
        """(dimension,), from 0 to 1. It is NaN without draws to compare."""
        with serial_blas():
            return stability(self.alignment)

    def explained(
        self, relation: RelationModel, offset: np.ndarray | None, intercepts: bool
    ) -> np.ndarray:
        """(draw, term): the dimensions, the other terms if asked, and their total."""
        own, total = self.shares[relation], self._totals.get(relation)
        for part in single_cell_parts(self.space.posterior.schema, relation):
            if part in relation.products[0].operands.values():
                warn(
                    f"relation {relation.name!r}: nearly every {part.entity!r} has one cell, so "
                    "its own factors cannot be told from noise, and count as explaining nothing. "
                    "Give each several cells, or another relation."
                )
        if total is None:
            total = self._total(relation, own, offset)
        terms = _beyond_intercepts(own, total)
        if intercepts:
            terms = np.hstack([own.dimensions, own.intercepts]) * total[:, None]
        return np.column_stack([terms, terms.sum(axis=1)])

    def _total(self, relation: RelationModel, own: Shares, offset: np.ndarray | None) -> np.ndarray:
        posterior = without_noise(self.space.posterior, relation, own.draws)
        return deviance_explained(posterior, relation, own.draws, offset)

    def rows(self, posterior: Posterior, block: str, positions: np.ndarray) -> Iterator[np.ndarray]:
        """Aligned rows (draw, entity, dimension), some entities at a time."""
        size = max(_CHUNK // (posterior.count * self.space.width), 1)
        mapping, centre = self.alignment.map(block), self.alignment.centres[block][:, None]

        def aligned(some: np.ndarray) -> np.ndarray:
            rows = self.space.join(block, lambda part: part.rows(posterior.lookup(), some))
            return (rows - centre) @ mapping

        starts = range(0, max(len(positions), 1), size)
        return (aligned(positions[start : start + size]) for start in starts)

    def directions(self, posterior: Posterior, entity: str, positions: np.ndarray) -> np.ndarray:
        """(entity, dimension): mean profiles, of length one if certain and shorter otherwise."""
        metric, found = self.alignment.metric(entity), []
        for rows in self.rows(posterior, entity, positions):
            rows = rows @ metric
            length = np.sqrt(np.square(rows).sum(axis=2).mean(axis=0))
            found.append(rows.mean(axis=0) / np.where(length > 0, length, 1.0)[:, None])
        return np.concatenate(found)


def _signed_as_drawn(alignment: Alignment) -> Alignment:
    """Each axis gets the sign of the drawn dimension that it resembles most."""
    mapping, order = alignment.map(alignment.hubs[0]).mean(axis=0), np.arange(alignment.space.width)
    signs = np.where(mapping[np.abs(mapping).argmax(axis=0), order] < 0, -1.0, 1.0)
    return alignment.rearranged(order, dict.fromkeys(alignment.hubs, signs))


def _beyond_intercepts(shares: Shares, total: np.ndarray) -> np.ndarray:
    """Each dimension's share (draw, dimension) of the variance that the intercepts leave."""
    left = np.maximum(1 - total * shares.intercepts.sum(axis=1), np.finfo(float).eps)
    return shares.dimensions * (total / left)[:, None]
