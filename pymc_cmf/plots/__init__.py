"""Pictures of a fit. Each function draws on a matplotlib ``Axes``, and returns it."""

from pymc_cmf.plots._checks import calibration, predicted_vs_observed
from pymc_cmf.plots._dimensions import associations, embedding, top_loadings, variance_explained
from pymc_cmf.plots._schema import schema

__all__ = [
    "associations",
    "calibration",
    "embedding",
    "predicted_vs_observed",
    "schema",
    "top_loadings",
    "variance_explained",
]
