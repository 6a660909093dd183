"""Save a fit as one netCDF file, and load it. docs/saving.md describes the format."""

from pymc_cmf.results.storage.families import Families
from pymc_cmf.results.storage.fits import load, save

__all__ = ["Families", "load", "save"]
