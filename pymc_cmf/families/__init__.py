"""Likelihoods for the cells of a relation."""

from pymc_cmf.families.base import Family, Parameter
from pymc_cmf.families.categorical import Categorical
from pymc_cmf.families.censored import CensoredNormal
from pymc_cmf.families.continuous import Gamma, Normal, StudentT
from pymc_cmf.families.custom import Custom
from pymc_cmf.families.discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from pymc_cmf.families.implicit import Implicit
from pymc_cmf.families.ordinal import Ordinal
from pymc_cmf.families.proportions import Beta
from pymc_cmf.families.transformed import CensoredLogNormal, LogitNormal, LogNormal
from pymc_cmf.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "CensoredLogNormal",
    "CensoredNormal",
    "Custom",
    "Family",
    "Gamma",
    "Implicit",
    "LogNormal",
    "LogitNormal",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Parameter",
    "Poisson",
    "StudentT",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
]
