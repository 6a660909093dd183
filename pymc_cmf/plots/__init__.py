"""Pictures of a fit. Each function draws on a matplotlib ``Axes``, and returns it."""

from pymc_cmf.plots._checks import calibration, predicted_vs_observed
from pymc_cmf.plots._dimensions import embedding, variance_explained
from pymc_cmf.plots._schema import schema

__all__ = ["calibration", "embedding", "predicted_vs_observed", "schema", "variance_explained"]
