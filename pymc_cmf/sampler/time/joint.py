"""Draw the rows of all times at once, where their relations are Normal.

A row that moves between its two neighbours can move only a little. So in a long gap, whatever the
other series leave open would take hundreds of sweeps to change.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from pymc_cmf.kernels.conjugate import Chooser
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.autoregressive import Autoregressive, Timeline
from pymc_cmf.sampler.likelihood import Likelihood
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.state import State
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
    """A Gibbs step, given the paths of serial noise."""

    kind, climbs, reads_eta = "time_rows", True, True

    def __init__(self, parts: Sequence[Part], grids: Sequence[Grid]) -> None:
        super().__init__(parts[0].block, {}, ())
        self._parts, self._grids = parts, grids

    def update(self, state: State) -> None:
        values, parts, prior = state.values, self._parts, self._parts[0].prior
        assert isinstance(prior, Autoregressive)
        uses = []
        for grid in self._grids:
            relation, end = grid.likelihood.relation, grid.term.ends[-1]
            everyone = dict(enumerate(map(np.arange, relation.shape)))
            design, _ = designs(relation, end, parts, values, rows_in(values), everyone)
            uses.append((design, *grid.derivatives(values)))
        given = np.hstack([state.residual(part) for part in parts]), joint_cov(parts, values), uses
        change = change_of_times(prior.timeline, values[prior.memory], *given, state.choose)
        for part, own in split(parts, change):
            values[part.name] = values[part.name] + part.from_matrix(own)
        for grid, (design, *_) in zip(self._grids, uses, strict=True):
            grid.set_eta(grid.likelihood.eta, design @ change.T)


def change_of_times(
    timeline: Timeline,
    memory: np.ndarray,
    residual: np.ndarray,
    cov: np.ndarray,
    uses: Sequence[tuple[np.ndarray, ...]],
    choose: Chooser,
    held: np.ndarray | None = None,
) -> np.ndarray:
    """The change (..., time, width) of all rows, with any leading axes of draws.

    Each relation gives a design (..., series, width), and a slope and a curvature
    (..., series, time). In axes that whiten ``cov``, the precision is banded.
    """
    root, width = np.linalg.cholesky(cov), residual.shape[-1]
    prior, linear = prior_of_change(timeline, memory, np.linalg.inv(root) @ residual.mT, choose)
    # LAPACK's lower band: entry [t, i, d] links row t's dimension i to the one d places later.
    band = np.zeros((*residual.shape, width + 1))
    band[..., 0], band[..., :-1, :, -1] = prior.diagonal.mT, prior.given(held).below.mT[..., 1:, :]
    for design, slope, curvature in uses:
        scaled = design @ root
        later = sliding_window_view(np.concatenate([scaled, 0 * scaled], -1), width + 1, -1)
        products = (scaled[..., None] * later).reshape(*scaled.shape[:-1], -1)
        band += (curvature.mT @ products).reshape(band.shape)
        linear += scaled.mT @ slope
    factor, failure = lapack.dpbtrf(band.reshape(-1, width + 1).T, lower=1, overwrite_ab=1)
    if failure:  # the noise is so small that rounding prevails: the rows still move one by one
        return np.zeros(residual.shape)
    half = lapack.dtbtrs(factor, linear.mT.reshape(-1, 1), uplo="L")[0]
    drawn = lapack.dtbtrs(factor, half + choose.noise(*half.shape), uplo="L", trans="T")[0]
    return drawn.reshape(residual.shape) @ root.mT * (1.0 if held is None else ~held[:, None])
