"""Where PyMC's own methods start the rows, the coefficients and the standard deviations.

The rows' prior means are a saddle point, at which every factor's gradient is zero. `pm.find_MAP`
would stay there, and `pm.fit` would be slow to leave.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init, transition

_GUESSES: WeakKeyDictionary[Schema, dict[str, np.ndarray]] = WeakKeyDictionary()


def first_guess(schema: Schema) -> dict[str, np.ndarray]:
    """The values after the warm-up of a chain with a fixed seed, which ignores offsets."""
    if schema not in _GUESSES:
        sweep, chain = Sweep(schema), init(schema, np.random.default_rng(0))
        with serial_blas():
            while chain.tuning.warming:
                transition(sweep, chain, tune=True)
        _GUESSES[schema] = chain.values
    return _GUESSES[schema]
