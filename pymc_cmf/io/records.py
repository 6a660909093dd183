"""The names of a saved file's records and fields, and the classes and attributes that they fill.

A file holds only the names on the left, so the code's own names are free to change. A field is
written ``name``, or ``name=attribute`` where the two differ. docs/file_format.md describes them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np

from pymc_cmf import families, priors
from pymc_cmf.data.cells import Cells
from pymc_cmf.data.formulas import Formula
from pymc_cmf.data.left_out import LeftOut, LeftOutCells
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import Slopes
from pymc_cmf.families.known import Known
from pymc_cmf.families.mixed import Column, Mixed
from pymc_cmf.families.own_scales import OwnScales
from pymc_cmf.features.codes import Code
from pymc_cmf.features.encoder import FeatureEncoder
from pymc_cmf.features.lattice import Lattice
from pymc_cmf.features.similarity import SimilarityBasis
from pymc_cmf.features.smooth import SmoothBasis
from pymc_cmf.model.bend import Bend
from pymc_cmf.model.column_parameters import ColumnParameters
from pymc_cmf.model.defaults import Decided
from pymc_cmf.model.dispersions import FamilyParameter, Noise
from pymc_cmf.model.specification import EntitySpec, RelationSpec, Specification
from pymc_cmf.posterior.draws import Cohort, SeenCells
from pymc_cmf.posterior.runs import Convergence, Plan, Run, Selection
from pymc_cmf.priors.autoregressive import TimeScale
from pymc_cmf.priors.given import GivenMeans, GivenNormal
from pymc_cmf.priors.sizes import Sizes
from pymc_cmf.sampler.transition import Chain
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.covariates import Design, Levels
from pymc_cmf.terms.fibres import FibreIntercepts
from pymc_cmf.terms.intercepts import Base, Intercepts
from pymc_cmf.terms.products import PrivateProduct, SharedProduct
from pymc_cmf.terms.regression import Regression
from pymc_cmf.terms.serial import SerialNoise

# The fields of `FitRecord` that are saved beside its model, its newcomers and its draws.
DETAILS = "prefix run convergence rotating own_terms own_priors arrangement selection"

RECORDS: dict[str, tuple[Any, str]] = {
    # The model
    "model": (Specification, "rank relations entities ranks_tried"),
    "entity_type": (EntitySpec, "labels prior encoder features shrinkage time"),
    "time_scale": (TimeScale, "step cycles"),
    "relation": (
        RelationSpec,
        "table=data family center unit terms dispersions has_offset bend priors probes spread",
    ),
    "bend": (Bend, "labels knots highest follows_cells"),
    # The data
    "table": (
        RelationData,
        "name entities family family_given weight intercepts standardize private "
        "implicit_features directed cells=listed coverage amounts source_columns amount_columns "
        "slopes fibres decided absent_given filled had_blanks time",
    ),
    "decided": (Decided, "cells shape present fibres units_end noise_end patchy levelled"),
    "cells": (Cells, "labels codes values amounts covariates"),
    "slopes": (Slopes, "covariates of by formula"),
    "formula": (Formula, "text factors terms groups learned"),
    "left_out": (LeftOut, "what shape"),
    "left_out_cells": (LeftOutCells, "what shape labels size count amounts=amount_keys clicks"),
    # Features
    "feature_encoder": (
        FeatureEncoder,
        "entity group_names codes=_codes code_groups=_code_groups group_norms=_group_norms bases "
        "residuals",
    ),
    "feature_code": (Code, "name kind has_gaps levels center spread low high"),
    "smooth_basis": (SmoothBasis, "unplaced columns unit zone periods places origin lattices"),
    "lattice": (Lattice, "width cells knots drift"),
    "similarity_basis": (
        SimilarityBasis,
        "unplaced labels projection means diagonal variance lost",
    ),
    # Terms
    "shared_product": (SharedProduct, "scale_sd link"),
    "private_product": (PrivateProduct, "width prior"),
    "base": (Base, "sd"),
    "intercepts": (Intercepts, "ends prior"),
    "fibre_intercepts": (FibreIntercepts, "ends prior"),
    "serial_noise": (SerialNoise, "end"),
    "regression": (Regression, "suffix of by coding table listed sd prior trait_scale"),
    "design": (Design, "encoder center columns complete takes_others limits formulas terms"),
    "levels": (Levels, "entity column levels group"),
    # The priors of rows
    "normal_inverse_wishart": (priors.NormalInverseWishart, "mean kappa nu scale"),
    "diagonal": (priors.Diagonal, "alpha beta"),
    "spherical": (priors.Spherical, "alpha beta"),
    "sizes": (Sizes, "alpha beta limit excess"),
    "horseshoe": (priors.Horseshoe, "scale"),
    "non_negative": (priors.NonNegative, "known allowed expected"),
    "fixed_normal": (priors.FixedNormal, "mean cov"),
    "given_normal": (GivenNormal, "rank"),
    "given_means": (GivenMeans, "rank"),
    "flat": (priors.Flat, ""),
    # Families
    "normal": (families.Normal, "sigma"),
    "student_t": (families.StudentT, "sigma nu"),
    "censored_normal": (families.CensoredNormal, "lower upper sigma"),
    "own_scales": (OwnScales, "center unit by"),
    "lognormal": (families.LogNormal, "sigma"),
    "censored_lognormal": (families.CensoredLogNormal, "shift sigma"),
    "logit_normal": (families.LogitNormal, "lower upper sigma margin"),
    "gamma": (families.Gamma, "alpha"),
    "beta": (families.Beta, "precision zero_odds one_odds"),
    "bernoulli": (families.Bernoulli, ""),
    "binomial": (families.Binomial, ""),
    "poisson": (families.Poisson, ""),
    "negative_binomial": (families.NegativeBinomial, "alpha power typical"),
    "zero_inflated_poisson": (families.ZeroInflatedPoisson, "zero_odds"),
    "zero_inflated_negative_binomial": (
        families.ZeroInflatedNegativeBinomial,
        "alpha zero_odds power typical",
    ),
    "ordinal": (families.Ordinal, "levels cutpoints anchor"),
    "categorical": (families.Categorical, "levels order"),
    "implicit": (families.Implicit, "confidence sigma damping typical"),
    "mixed": (Mixed, "labels columns shown"),
    "mixed_column": (Column, "family levels dtype center unit later whole"),
    "known_values": (Known, "labels keys values default end"),
    # The unknown parameters of families
    "parameter": (families.Parameter, "median sd positive size by"),
    "noise": (Noise, "relation key end start alpha beta entity_alpha"),
    "family_parameter": (FamilyParameter, "relation key end prior spread"),
    "column_parameters": (
        ColumnParameters,
        "relation key end prior spread names medians sds places",
    ),
    # Entities that were folded in
    "cohort": (
        Cohort,
        "entity labels draws source cells covariates positions features covariate_tables has_data",
    ),
    "seen_cells": (SeenCells, "relation ends values amounts covariates is_edge_list"),
    # How the fit was made
    "run": (Run, "plan seed chains surplus interrupted max_sweeps"),
    "plan": (Plan, "draws tune thin proposal carried"),
    "chain": (Chain, "values tuning generator=rng sweeps"),
    "tuning": (Tuning, "arrays sweeps random_start active"),
    "convergence": (Convergence, "converged objective gradient"),
    "selection": (Selection, "target holdout metric weights confidence trials=_trials"),
}
KINDS = {cls: kind for kind, (cls, _) in RECORDS.items()}
_FIELD_TYPES: dict[Any, Any] = {"str": str, "int": Real, "float": Real | np.ndarray}


class Record(dict[str, Any]):
    """A record as plain data: a dict of its fields, which also knows its kind."""

    def __init__(self, kind: str, /, **content: Any) -> None:
        super().__init__(content)
        self.kind = kind


def attributes(names: str) -> dict[str, str]:
    """The attribute that each of a record's fields fills, by the field's name in a file."""
    return {each.partition("=")[0]: each.rpartition("=")[2] for each in names.split()}


def as_record(value: Any) -> Record | None:
    """An object's fields under a file's names, or None if no record holds such an object."""
    # A user's subclass of a prior can only have changed its defaults.
    classes = type(value).__mro__[: None if isinstance(value, priors.Prior) else 1]
    if (kind := next((KINDS[each] for each in classes if each in KINDS), None)) is None:
        return None
    names = attributes(RECORDS[kind][1])
    return Record(kind, **{name: getattr(value, own) for name, own in names.items()})


def as_object(record: Record) -> Any:
    """The inverse of `as_record`. A field that the record lacks takes the class's default."""
    cls, names = RECORDS[record.kind]
    own = attributes(names)
    made = cls(**{own[name]: each for name, each in record.items()})
    for each in fields(made):
        if not isinstance(getattr(made, each.name), _FIELD_TYPES.get(each.type, object)):
            raise TypeError(f"{each.name} of a {record.kind} is no {each.type}")
    return made


def map_records(value: Any, change: Callable[[Record], Any]) -> Any:
    """Plain data with ``change`` applied to every record in it, the innermost first."""
    if isinstance(value, list | tuple):
        return type(value)(map_records(each, change) for each in value)
    if not isinstance(value, dict):
        return value
    inner = {key: map_records(each, change) for key, each in value.items()}
    return change(Record(value.kind, **inner)) if isinstance(value, Record) else inner
