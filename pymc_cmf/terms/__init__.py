"""The kinds of term in a linear predictor."""

from pymc_cmf.terms.fibres import FibreIntercepts
from pymc_cmf.terms.intercepts import Base, Intercepts
from pymc_cmf.terms.products import PrivateProduct, SharedProduct
from pymc_cmf.terms.regression import Regression
from pymc_cmf.terms.serial import SerialNoise
from pymc_cmf.terms.term import TermSpec

TERMS: tuple[type[TermSpec], ...] = (
    SharedProduct,
    PrivateProduct,
    Intercepts,
    Base,
    Regression,
    FibreIntercepts,
    SerialNoise,
)
