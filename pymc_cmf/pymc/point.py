"""Translate between PyMC's point of transformed values and a sweep's arrays."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_cmf.model.schema import Schema
from pymc_cmf.posterior.arguments import per_cell
from pymc_cmf.pymc.distributions import LogCholesky
from pymc_cmf.pymc.view import ModelView


class PointReader:
    """Reads the step's own variables directly, and compiles whatever else the sweep needs."""

    def __init__(
        self,
        model: Any,
        view: ModelView,
        free: Collection[str],
        terms: Sequence[Any] = (),
        mode: Any = None,
    ) -> None:
        """``terms`` are those of the user's whose log density `read` is to give."""
        self._own = {
            name: (model.rvs_to_values[variable], model.rvs_to_transforms.get(variable))
            for name, variable in view.updatable.items()
            if name in free
        }
        wanted = {("value", name): each for name, each in view.tensors.items() if name not in free}
        wanted |= {("offset", name): each for name, each in view.offsets.items()}
        wanted |= {("observed", name): each for name, each in view.observed.items()}
        self._constants = {
            key: np.asarray(each.data) for key, each in wanted.items() if isinstance(each, Constant)
        }
        self._keys = [key for key in wanted if key not in self._constants]
        graphs = model.replace_rvs_by_values([pt.as_tensor(wanted[key]) for key in self._keys])
        if terms:
            self._keys.append(("terms", "logp"))
            graphs.append(model.logp(vars=list(terms), jacobian=False))
        self._evaluate = graphs and model.compile_fn(
            graphs, inputs=model.value_vars, on_unused_input="ignore", mode=mode
        )
        self._names = [variable.name for variable in model.value_vars]
        self._observed: dict[str, np.ndarray] = {}
        self.schema = view.schema

    def read(self, point: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, Any], float]:
        """The values, the offsets by relation, and the log density of the ``terms``."""
        found: dict[str, dict[str, Any]] = {"value": {}, "offset": {}, "observed": {}, "terms": {}}
        results = self._evaluate({name: point[name] for name in self._names}) if self._keys else []
        for (kind, name), result in [
            *self._constants.items(),
            *zip(self._keys, results, strict=True),
        ]:
            found[kind][name] = result
        self._follow_observations(found["observed"])
        values = {
            name: np.array(each, dtype=float, order="C") for name, each in found["value"].items()
        }
        for name, value in values.items():
            if value.shape != (shape := self.schema.variables.free[name].start.shape):
                raise ValueError(f"{name!r} must have shape {shape}, not {value.shape}.")
        for name, (variable, transform) in self._own.items():
            value = np.asarray(point[variable.name], dtype=float)
            if transform is not None:
                value = (
                    transform.unpack(value) if isinstance(transform, LogCholesky) else np.exp(value)
                )
            values[name] = np.asarray(value)
        offsets = {
            name: per_cell(
                f"relation {name!r}, offset", each, len(self.schema.relations[name].cells)
            )
            for name, each in found["offset"].items()
        }
        return values, offsets, float(found["terms"].get("logp", 0.0))

    def write(self, point: Mapping[str, np.ndarray], values: Mapping[str, Any]) -> dict[str, Any]:
        written = dict(point)  # PyMC's trace reads a point by position, so its order must stay
        for name, (variable, transform) in self._own.items():
            value = values[name]
            if transform is not None:
                value = (
                    transform.pack(value) if isinstance(transform, LogCholesky) else np.log(value)
                )
            written[variable.name] = np.asarray(value, dtype=variable.dtype)
        return written

    def _follow_observations(self, observed: Mapping[str, np.ndarray]) -> None:
        """Swap in the values that `pm.observe` or `pm.set_data` put in place of a relation's."""
        for name, values in observed.items():
            if values is self._observed.get(name) and ("observed", name) in self._constants:
                continue
            self._observed[name] = values
            specification = self.schema.specification
            spec = specification.relations[name]
            if not np.array_equal(values, spec.data.cells.values):
                cells = replace(spec.data.cells, values=np.asarray(values, dtype=float))
                changed = replace(spec, data=spec.data.with_cells(cells))
                relations = {**specification.relations, name: changed}
                self.schema = Schema(replace(specification, relations=relations))
