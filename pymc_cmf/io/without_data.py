"""A fit less its training data, for ``Fit.save(data=False)``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_cmf.compat import groups_of, make_container
from pymc_cmf.data.left_out import LeftOut, LeftOutCells
from pymc_cmf.features.bases import Basis
from pymc_cmf.features.codes import Code
from pymc_cmf.features.encoder import FeatureEncoder
from pymc_cmf.features.similarity import SimilarityBasis
from pymc_cmf.features.smooth import SmoothBasis
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import EntitySpec, RelationSpec
from pymc_cmf.posterior.draws import TRAINED, Cohort, Posterior
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.terms.covariates import Design
from pymc_cmf.terms.regression import Regression
from pymc_cmf.terms.term import TermSpec


def without_data(fit: FitRecord) -> FitRecord:
    """Strip a fit's data. It predicts the same, unless slopes need the covariates that are gone."""
    posterior, schema = fit.posterior, fit.schema
    for each in (each for each in schema.relations.values() if each.serial):
        raise ValueError(
            f"{each.data.context} has time, and the draws of its serial noise follow each training "
            "value closely, so data=False could not leave those out. Fit it with time=False."
        )
    absorbed = {name for each in schema.relations.values() for name in _absorbable(each)}
    relations = {
        name: _relation(spec, schema.relations[name], absorbed)
        for name, spec in schema.specification.relations.items()
    }
    entities = {name: _entity(name, spec) for name, spec in schema.specification.entities.items()}
    bare = Schema(replace(schema.specification, relations=relations, entities=entities))
    trained = dict(posterior.draws)
    for entity in schema.labels:
        trained |= _intercepts(posterior, posterior.cohorts(entity)[0])
    cohorts = tuple(_cohort(posterior, each, absorbed) for each in posterior.newcomers)
    # Only the model's own unknowns: any other variable or group may be a function of the data.
    old = groups_of(fit.idata)["posterior"]
    sample, variables = {"chain": posterior.chains, "draw": -1}, dict[str, Any]()
    for name, draws in trained.items():
        dims = *sample, *schema.variables.free[name].dims
        variables[fit.prefix + name] = dims, draws.reshape(*sample.values(), *draws.shape[1:])
    derived = (fit.prefix + name for name in schema.variables.derived)
    probes = {each.named("probe") for each in schema.relations.values()}
    variables |= {n: old[n].variable for n in derived if n in old and not probes & {*old[n].dims}}
    dataset = xr.Dataset(variables)
    dataset = dataset.assign_coords({dim: old[dim] for dim in dataset.dims if dim in old.coords})
    return replace(
        fit,
        posterior=replace(posterior, schema=bare, draws=trained, newcomers=cohorts),
        idata=make_container({"posterior": dataset}),
        run=None,
        rotating=(),
        _cache={},
    )


def _absorbable(relation: RelationModel) -> set[str]:
    """The covariates of entities that have common slopes only, and an intercept beside them."""
    by_entity = [t.operands.values() for t in relation.all_terms if len(t.operands) > 1]
    return {
        own.name
        for own, end in relation.covariates.items()
        if end in relation.intercepts and not any(own in each for each in by_entity)
    }


def _intercepts(posterior: Posterior, cohort: Cohort) -> dict[str, np.ndarray]:
    """A cohort's intercepts (draw, label), plus the effects of the covariates that they absorb."""
    found: dict[str, np.ndarray] = {}
    for relation in posterior.schema.relations.values():
        for term in (term for term in relation.all_terms if len(term.operands) == 1):
            ((end, own),) = term.operands.items()
            if own.name not in _absorbable(relation) or own.entity != cohort.entity:
                continue
            table = cohort.covariates[own.name] if cohort.source != TRAINED else own.table
            # The file has a table of zeros, which for a category means its first level.
            effect, blank = (
                replace(term, operands={end: replace(own, table=each, left_out=False)}).total(
                    posterior.draws, posterior.lookup(), {end: np.arange(len(table))}, 1.0
                )
                for each in (table, np.zeros_like(table))
            )
            name = relation.intercepts[end].name
            found[name] = found.get(name, cohort.draws[name]) + effect - blank
    return found


def _cohort(posterior: Posterior, cohort: Cohort, absorbed: set[str]) -> Cohort:
    covariates = {
        name: np.zeros_like(each) if name in absorbed else each
        for name, each in cohort.covariates.items()
        if name in absorbed or name not in posterior.schema.covariates
    }
    return Cohort(
        cohort.entity,
        cohort.labels,
        {**cohort.draws, **_intercepts(posterior, cohort)},
        cohort.source,
        covariates=covariates,
        positions=cohort.positions,
        has_data=False,
    )


def _relation(spec: RelationSpec, relation: RelationModel, absorbed: set[str]) -> RelationSpec:
    data, clicks = spec.data, None
    if data.is_implicit and relation.zeros is not None:
        clicks = relation.zeros.cell_counts
    cells: Any = LeftOutCells(
        f"the cells of {data.context}",
        data.listed.shape,
        data.listed.labels,
        relation.size,
        relation.count,
        tuple(sorted(data.listed.amount_names)),
        clicks,
    )
    slopes = tuple(replace(each, covariates=[]) if each.of else each for each in data.slopes)
    kept = [own.coding for own in relation.covariates if own.name in absorbed]
    return replace(
        spec,
        data=replace(data, listed=cells, amounts={}, slopes=slopes),
        terms=tuple(_term(each, kept) for each in spec.terms),
        probes=tuple(np.empty(0, np.int32) for _ in data.entities),
    )


def _term(term: TermSpec, absorbed: list[Any]) -> TermSpec:
    if not isinstance(term, Regression):
        return term
    if term.table is not None and term.listed is not None:
        listed = term.listed & (term.coding in absorbed)
        term = replace(term, table=np.zeros_like(term.table), listed=listed)
    if isinstance(design := term.coding, Design):
        limits = _widened(*design.limits)
        term = replace(
            term, coding=replace(design, encoder=_encoder(design.encoder), limits=limits)
        )
    return term


def _entity(name: str, spec: EntitySpec) -> EntitySpec:
    if spec.encoder is None or spec.features is None:
        return spec
    features: Any = LeftOut(f"the features of {name!r}", spec.features.shape)
    return replace(spec, encoder=_encoder(spec.encoder), features=features)


def _encoder(encoder: FeatureEncoder) -> FeatureEncoder:
    bases = tuple(_basis(encoder.entity, each) for each in encoder.bases)
    return replace(encoder, _codes=tuple(map(_code, encoder._codes)), bases=bases)


def _code(code: Code) -> Code:
    if code.low is None or code.high is None:
        return code
    low, high = _widened(code.low, code.high).tolist()
    return replace(code, low=low, high=high)


def _basis(entity: str, basis: Basis) -> Basis:
    if isinstance(basis, SmoothBasis):
        return replace(basis, places=_widened(basis.places.min(axis=0), basis.places.max(axis=0)))
    assert isinstance(basis, SimilarityBasis)
    what = f"the similarities between the trained {entity!r}"
    projection: Any = LeftOut(what, basis.projection.shape)
    return replace(basis, projection=projection, means=projection)


def _widened(low: Any, high: Any) -> np.ndarray:
    """Round a range (2, ...) outward, since each of its ends is one entity's own value."""
    step = 2.0 ** np.floor(np.log2(np.where(high > low, high - low, 4) / 4))
    return np.array([np.floor(low / step), np.ceil(high / step)]) * step
