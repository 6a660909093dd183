"""The paper's model: no intercepts or scales, unit noise, and the hyperprior of footnote 2."""

from typing import Any

import pandas as pd

from pymc_cmf import Relation
from pymc_cmf.families import Bernoulli, Family, Normal
from pymc_cmf.priors import NormalInverseWishart

_PLAIN: dict[str, Any] = {"intercepts": False, "standardize": False}


def response(voxels: pd.DataFrame, learn_noise: bool = False) -> Relation:
    family = Normal() if learn_noise else Normal(sigma=1.0)
    return Relation("response", voxels, "stimulus", "voxel", family, **_PLAIN)


def co_occurs(words: pd.DataFrame, family: Family | None = None) -> Relation:
    return Relation("co_occurs", words, "word", "stimulus", family or Bernoulli(), **_PLAIN)


def model_options(rank: int) -> dict[str, Any]:
    """Keywords for `fit` and `cmf_model`."""
    return {"rank": rank, "prior": NormalInverseWishart(nu=rank, scale=1.0), "scales": False}
