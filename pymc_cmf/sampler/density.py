"""The log prior density of each variable, on its natural scale. It equals the PyMC model's."""

from __future__ import annotations

import math

import numpy as np

from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.autoregressive import ROW_MEMORY, Autoregressive
from pymc_cmf.priors.base import LOG_2PI
from pymc_cmf.priors.variances import sd_logp
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part


def log_priors(schema: Schema, state: State) -> dict[str, float]:
    found: dict[str, float] = {}
    for part in (part for part in schema.parts if part.prior.proper):
        found |= _of_part(part, state)
    for relation in schema.relations.values():
        for each in filter(None, (term.coefficient for term in relation.all_terms)):
            scores = state.values[each.name] / each.sd
            constant = scores.size * (LOG_2PI / 2 + math.log(each.sd))
            found[each.name] = -float(np.vdot(scores, scores)) / 2 - constant
        for dispersion in relation.dispersions:
            found |= dispersion.log_density(state.values)
        if relation.serial:
            found |= relation.serial.log_density(state.values)
    return found


def _of_part(part: Part, state: State) -> dict[str, float]:
    values, precision = state.values, state.inverse(part)
    found = part.by_name(part.prior.log_density(part.hyper(values), precision))
    if isinstance(prior := part.prior, Autoregressive):
        memory, timeline = values[prior.memory], prior.timeline
        found[prior.memory] = float(ROW_MEMORY.logp(memory).sum())
        found[part.name] = precision.normal_logp(timeline.whiten(memory, state.residual(part).T).T)
        found[part.name] += part.width * float(timeline.log_determinant(memory))
    elif (scales := part.prior.row_scales(part.hyper(values))) is None:
        found[part.name] = precision.normal_logp(state.unexplained(part), part.mean(values))
    else:
        stretch = float(np.log(scales).mean(axis=1).sum()) * part.width
        found[part.name] = precision.normal_logp(state.residual(part) / scales) - stretch
    if part.features is not None:
        sd = values[part.named("beta_sd")]
        stretch = part.width * float(np.diff(part.features.group_edges) @ np.log(sd))
        found[part.named("beta")] = precision.normal_logp(state.relative_beta(part)) - stretch
        found[part.named("beta_sd")] = sd_logp(sd, *part.features.sd_prior)
    return found
