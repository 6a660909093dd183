"""The log link that follows its tangent beyond a knot: ``mean = exp(knot) * (1 + eta - knot)``."""

from typing import Any

import numpy as np
import pytensor.tensor as pt


def bent(eta: np.ndarray, knot: Any) -> np.ndarray:
    """The log of the mean."""
    return np.minimum(eta, knot) + np.log1p(np.maximum(eta - knot, 0))


def bent_tensor(eta: Any, knot: Any) -> Any:
    """The same in a graph, whose slope at the knot is 1."""
    beyond = pt.gt(eta, knot)
    return pt.switch(beyond, knot, eta) + pt.log1p(pt.switch(beyond, eta - knot, 0))
