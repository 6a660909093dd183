"""What differs between PyMC 5 (PyTensor 2, ArviZ 0.x) and PyMC 6 (PyTensor 3, ArviZ 1.x)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import pymc as pm
import xarray as xr
from pytensor.graph.op import Op

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
# All of ArviZ 1.x would bring in Matplotlib, which takes longer than a small fit.
arviz_base = import_module("arviz_base" if PYMC_6 else "arviz")


class DifferentiableOp(Op):
    """An Op whose gradient is its ``pullback`` method on either stack."""

    if not PYMC_6:

        def L_op(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def make_container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The stack's own ArviZ container: InferenceData or DataTree."""
    return xr.DataTree.from_dict(dict(groups)) if PYMC_6 else arviz_base.InferenceData(**groups)


def groups_of(container: Any) -> dict[str, xr.Dataset]:
    """The datasets of either kind of container."""
    if isinstance(container, xr.DataTree):
        return {name: node.to_dataset() for name, node in container.children.items()}
    if not callable(getattr(container, "groups", None)):
        raise ValueError(f"Expected the result of pm.sample, not a {type(container).__name__}.")
    return {name: container[name] for name in container.groups()}
