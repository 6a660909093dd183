"""Pictures of a fit. Each function draws on a matplotlib ``Axes``, and returns it."""

from pymc_cmf.plots._checks import calibration, predicted_vs_observed
from pymc_cmf.plots._dimensions import associations, embedding, top_loadings, variance_explained
from pymc_cmf.plots._effect import effect
from pymc_cmf.plots._parts import composition, part
from pymc_cmf.plots._regression import (
    biplot,
    correlations,
    slopes,
    trait_effects,
    variance_partition,
)
from pymc_cmf.plots._residuals import replicated, residuals
from pymc_cmf.plots._response import response
from pymc_cmf.plots._schema import schema
from pymc_cmf.plots._smooth import smooth

__all__ = [
    "associations",
    "biplot",
    "calibration",
    "composition",
    "correlations",
    "effect",
    "embedding",
    "part",
    "predicted_vs_observed",
    "replicated",
    "residuals",
    "response",
    "schema",
    "slopes",
    "smooth",
    "top_loadings",
    "trait_effects",
    "variance_explained",
    "variance_partition",
]
