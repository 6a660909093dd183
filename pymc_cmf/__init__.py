"""Bayesian collective matrix factorization for PyMC."""

from importlib.metadata import version as _version

from pymc_cmf import evaluate, families, plots, priors
from pymc_cmf.data.labels import UnknownLabelError
from pymc_cmf.data.relation import Relation
from pymc_cmf.data.similarity import Similarity
from pymc_cmf.data.slopes import Slopes
from pymc_cmf.data.smooth import Smooth
from pymc_cmf.fitting import fit
from pymc_cmf.model.cmf import CMF, cmf_model
from pymc_cmf.results.diagnosis import ConvergenceWarning
from pymc_cmf.results.fit import Fit, load
from pymc_cmf.steps.block_hessian import BlockHessianMH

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
