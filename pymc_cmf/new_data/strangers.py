"""Draws for entities of which nothing is known, as ``unknown="prior"`` asks for."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import locate
from pymc_cmf.kernels.conjugate import Chooser, Maximizer, Sampler
from pymc_cmf.new_data.forecasting import has_memory, without_cells
from pymc_cmf.new_data.newcomers import join_new_labels
from pymc_cmf.posterior.draws import PRIOR, Cohort, Posterior
from pymc_cmf.posterior.record import FitRecord, require_known_prior
from pymc_cmf.terms.parts import Part


def with_strangers(
    record: FitRecord, posterior: Posterior, entity: str, labels: pd.Index
) -> Posterior:
    """Add those of the labels that are unknown. Each has its own fixed random numbers."""
    if not len(new := labels[locate(posterior.labels[entity], labels) < 0]):
        return posterior
    require_known_prior(record.own_priors, entity)
    new = join_new_labels(entity, posterior.labels[entity], {"cells": new.unique()})
    choosers = [
        Maximizer()
        if posterior.is_point
        else Sampler(np.random.default_rng(zlib.crc32(repr((entity, label)).encode())))
        for label in new
    ]
    parts = posterior.schema.entity_parts(entity)
    # Under Horseshoe a draw from the prior would have no mean.
    draw = _from_trained if parts[0].features or parts[0].prior.sparse else _from_prior
    found = draw(posterior, parts, choosers)
    if has_memory(posterior.schema, entity):  # a path is drawn whole, so with one generator
        found |= without_cells(posterior, entity, new, found, choosers[0])
    for dispersion in posterior.dispersions_of(entity):
        drawn = [dispersion.of_new_entities(posterior.draws, 1, each) for each in choosers]
        found[dispersion.name] = np.hstack(drawn)
    return posterior.with_cohort(Cohort(entity, new, found, PRIOR))


def _from_prior(
    posterior: Posterior, parts: Sequence[Part], choosers: Sequence[Chooser]
) -> dict[str, np.ndarray]:
    found = {}
    for part in parts:
        rows = np.stack([each.noise(posterior.count, part.width) for each in choosers], axis=1)
        if not posterior.is_point:
            rows = rows @ np.linalg.cholesky(part.cov(posterior.draws)).swapaxes(-1, -2)
        rows += part.mean(posterior.draws)[..., None, :]
        found[part.name] = np.ascontiguousarray(part.from_matrix(rows))
    return found


def _from_trained(
    posterior: Posterior, parts: Sequence[Part], choosers: Sequence[Chooser]
) -> dict[str, np.ndarray]:
    """Borrow a random trained entity in each draw, since unknown features vary as theirs do."""
    trained, count = {part.name: posterior.draws[part.name] for part in parts}, posterior.count
    if posterior.is_point:
        return {k: x.mean(1, keepdims=True).repeat(len(choosers), 1) for k, x in trained.items()}
    picks = [each.rng.integers(parts[0].count, size=count) for each in choosers if each.rng]
    at = np.arange(count)[:, None], np.stack(picks, axis=1)
    return {name: np.ascontiguousarray(rows[at]) for name, rows in trained.items()}
