"""Priors for the rows of an entity type's factor."""

from pymc_cmf.priors.base import Prior
from pymc_cmf.priors.fixed import FixedNormal, Flat
from pymc_cmf.priors.horseshoe import Horseshoe
from pymc_cmf.priors.non_negative import NonNegative
from pymc_cmf.priors.normal_inverse_wishart import NormalInverseWishart
from pymc_cmf.priors.variances import Diagonal, Spherical

__all__ = [
    "Diagonal",
    "FixedNormal",
    "Flat",
    "Horseshoe",
    "NonNegative",
    "NormalInverseWishart",
    "Prior",
    "Spherical",
]
