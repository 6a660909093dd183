"""Bayesian collective matrix factorization for PyMC."""

from importlib.metadata import version as _version

from pymc_cmf import evaluate, families, plots, priors
from pymc_cmf.data.labels import UnknownLabelError
from pymc_cmf.data.relation import Relation
from pymc_cmf.data.slopes import Slopes
from pymc_cmf.features.similarity import Similarity
from pymc_cmf.features.smooth import Smooth
from pymc_cmf.fitting import fit
from pymc_cmf.inference.diagnosis import ConvergenceWarning
from pymc_cmf.pymc.block_hessian import BlockHessianMH
from pymc_cmf.pymc.cmf import CMF, cmf_model
from pymc_cmf.result import Fit, load

__version__ = _version("pymc-cmf")
__all__ = [
    "CMF",
    "BlockHessianMH",
    "ConvergenceWarning",
    "Fit",
    "Relation",
    "Similarity",
    "Slopes",
    "Smooth",
    "UnknownLabelError",
    "cmf_model",
    "evaluate",
    "families",
    "fit",
    "load",
    "plots",
    "priors",
]
