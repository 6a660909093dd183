"""What a `Fit` prints. It reads no factors, so it is quick at any size."""

from __future__ import annotations

import html
import math

import numpy as np
import pandas as pd

from pymc_cmf.data.mixed_tables import as_given
from pymc_cmf.families import Implicit
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.priors import FixedNormal, NormalInverseWishart, Prior
from pymc_cmf.priors.autoregressive import Autoregressive


def as_text(record: FitRecord) -> str:
    tables = (each.to_string(index=False) for each in _tables(record.posterior))
    return "\n\n".join([_heading(record.posterior), *tables, _advice(record)])


def as_html(record: FitRecord) -> str:
    tables = _tables(record.posterior)
    with pd.option_context("display.max_colwidth", None):
        body = "".join(each.to_html(index=False, escape=True) for each in tables)
    heading, advice = map(html.escape, (_heading(record.posterior), _advice(record)))
    # The classes keep a notebook from reading a name between dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{heading}</b></p>{body}'
        f"<p>{advice}</p></div>"
    )


def _heading(posterior: Posterior) -> str:
    chains, draws = posterior.chains, posterior.count // posterior.chains
    size = f"{chains} chain{'s' * (chains != 1)} of {draws:,} draw{'s' * (draws != 1)}"
    rank, tried = str(posterior.schema.rank), posterior.schema.specification.ranks_tried
    if len(tried) == 1:
        rank += " by default, since the data are too few or too narrow to compare ranks"
    elif tried:
        rank += f", chosen from {', '.join(map(str, tried))}"
    return f"Fit of rank {rank}: {'MAP estimate' if posterior.is_point else size}"


def _advice(record: FitRecord) -> str:
    usual = "Check it with diagnose(); read it with variance_explained() and factors()."
    if not record.schema.specification.ranks_tried:
        usual += " If dimensions_in_use() reaches half of the rank, a higher rank may be better."
    advice = usual if record.convergence is None else f"{record.convergence}."
    return advice if record.selection is None else f"{record.selection} {advice}"


def _tables(posterior: Posterior) -> list[pd.DataFrame]:
    schema = posterior.schema
    relations = [_relation(posterior, each) for each in schema.relations.values()]
    entities = [
        {
            "entity": entity,
            "trained": f"{len(labels):,}",
            "folded in": f"{len(posterior.labels[entity]) - len(labels):,}",
            "prior": _prior(schema.factors[entity].prior),
            "features": f"{len(features.names) if (features := schema.features[entity]) else 0:,}",
        }
        for entity, labels in schema.labels.items()
    ]
    tables = map(pd.DataFrame, (relations, entities))
    return [table.loc[:, ~table.isin(["", "0"]).all()] for table in tables]


def _prior(prior: Prior) -> str:
    """Name a prior, with the setting that the data may have decided."""
    name = type(prior).__name__
    if isinstance(prior, Autoregressive):
        return f"{_prior(prior.inner)}, with memory by {', '.join(prior.timeline.scale.lag_names)}"
    if isinstance(prior, NormalInverseWishart):
        return f"{name}(nu={prior.nu:.0f})"
    if isinstance(prior, FixedNormal) and prior.isotropic:
        return f"{name}(cov={prior.cov[0, 0]:.3g})"
    return name


def _relation(posterior: Posterior, relation: RelationModel) -> dict[str, str]:
    data = as_given(relation.data)
    count = len(data.cells) if data.is_implicit or relation.zeros is None else relation.count
    filled = count / math.prod(data.listed.shape) * (1 + data.undirected)
    if data.pair:  # the diagonal is left out
        filled /= 1 - 1 / data.listed.shape[data.pair[0]]
    learned = []
    for each in relation.dispersions:
        key, draws = each.key, posterior.draws[each.name]
        if each.by_entity:
            key, draws = f"median {key}", np.median(draws, axis=1)
        if draws.ndim == 1:
            spread = "" if posterior.is_point else f" ± {draws.std():.2g}"
            learned.append(f"{key} {draws.mean():.3g}{spread}")
    options = [f"private={data.private}"] * bool(data.private)
    options += ["scales"] * any(term.coefficient is not None for term in relation.products)
    options += [f"fibres of {' x '.join(term.entities)}" for term in relation.fibres]
    options += [f"time={data.time!r}"] * bool(relation.serial)
    if isinstance(family := relation.family, Implicit):
        options.append(f"confidence={family.confidence:.3g}")
    options += [f"weight={relation.weight:g}"] * (relation.weight != 1)
    return {
        "relation": relation.name,
        "between": f"{' x '.join(relation.entities)}",
        "family": relation.family.describe(),
        "cells": f"{count:,}",
        "observed": f"{100 * filled:.3g}%",
        "noise": ", ".join(learned),
        "options": ", ".join(options),
    }
