"""Draw the rows of all times at once, where their relations are Normal.

A row that moves between its two neighbours can move only a little. So in a long gap, whatever the
other series leave open would take hundreds of sweeps to change.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from scipy.linalg import lapack

from pymc_cmf.kernels.conjugate import Chooser
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.autoregressive import Autoregressive
from pymc_cmf.sampler.likelihood import Likelihood
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.state import State
from pymc_cmf.sampler.time.band import Band
from pymc_cmf.sampler.time.paths import Grid, is_quadratic
from pymc_cmf.sampler.time.shifts import designs, joint_cov, prior_of_change, shiftable, split
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.term import rows_in


def joint_rows(
    schema: Schema, free: Collection[str], likelihoods: Mapping[str, Likelihood]
) -> Iterator[Move]:
    """One for each type of times."""
    for entity in schema.timelines:
        parts = shiftable(schema, entity, [p for p in schema.blocks[entity] if p.name in free])
        uses = [r for r, end in schema.ends(entity) if r.serial and end == r.data.time_end]
        if parts and all(map(is_quadratic, uses)):
            yield JointRows(parts, [Grid(likelihoods[each.name]) for each in uses])


class JointRows(Move):
    """A Gibbs step. In axes that whiten the rows' innovations, their precision is banded."""

    kind, climbs, reads_eta = "time_rows", True, True

    def __init__(self, parts: Sequence[Part], grids: Sequence[Grid]) -> None:
        super().__init__(parts[0].block, {}, ())
        self._parts, self._grids = parts, grids

    def update(self, state: State) -> None:
        values, parts, prior = state.values, self._parts, self._parts[0].prior
        assert isinstance(prior, Autoregressive)
        root = np.linalg.cholesky(joint_cov(parts, values))
        series = np.linalg.inv(root) @ np.hstack([state.residual(part) for part in parts]).T
        band, linear = prior_of_change(prior.timeline, values[prior.memory], series, state.choose)
        scaled, curvatures = [], []
        for grid in self._grids:
            relation = grid.likelihood.relation
            everyone = dict(enumerate(map(np.arange, relation.shape)))
            end = grid.term.ends[-1]
            scaled.append(
                designs(relation, end, parts, values, rows_in(values), everyone)[0] @ root
            )
            slope, curvature = grid.derivatives(values)
            linear += scaled[-1].T @ slope
            curvatures.append(curvature)
        change = _draw(band, linear, np.vstack(scaled), np.vstack(curvatures), state.choose)
        for part, own in split(parts, change @ root.T):
            values[part.name] = values[part.name] + part.from_matrix(own)
        for grid, design in zip(self._grids, scaled, strict=True):
            grid.set_eta(grid.likelihood.eta, design @ change.T)


def _draw(
    prior: Band, linear: np.ndarray, design: np.ndarray, curvature: np.ndarray, choose: Chooser
) -> np.ndarray:
    """Rows (time, width), from a ``design`` (series, width) and a ``curvature`` (series, time)."""
    width, times = linear.shape
    # LAPACK's lower band: entry [t, i, d] links row t's dimension i to the one d places later.
    windows = np.lib.stride_tricks.sliding_window_view
    later = windows(np.pad(design, [(0, 0), (0, width)]), width + 1, axis=1)
    products = (design[..., None] * later).reshape(len(design), -1)
    band = (curvature.T @ products).reshape(times, width, width + 1)
    band[..., 0] += prior.diagonal.T
    band[:-1, :, -1] = prior.below.T[1:]
    factor, failure = lapack.dpbtrf(band.reshape(-1, width + 1).T, lower=1, overwrite_ab=1)
    if failure:  # the noise is so small that rounding prevails: the rows still move one by one
        return np.zeros((times, width))
    half = lapack.dtbtrs(factor, linear.T.reshape(-1, 1), uplo="L")[0]
    drawn = lapack.dtbtrs(factor, half + choose.noise(*half.shape), uplo="L", trans="T")[0]
    return drawn.reshape(times, width)
