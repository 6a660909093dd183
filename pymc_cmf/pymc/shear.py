"""A change of variables that lets an offset move without the intercepts' holding it back.

Given the intercepts, a price's slope or a random walk over years can hardly move, because it is
mostly a row or column effect. So NUTS holds ``intercept + shift(offset)`` instead of the intercept.
The shift is the offset's mean over that row or column, weighted by the cells' curvatures and shrunk
by the intercept's prior. Its Jacobian is 1, so the posterior is exact whatever the weights are.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_cmf.pymc.point import PointReader
from pymc_cmf.pymc.subgraphs import dependents
from pymc_cmf.pymc.view import ModelView
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Part


class Shear:
    """For the offsets that depend on the value variables ``own``.

    Attributes
    ----------
    shifts : dict
        By the value variable of each base and intercept, its shift as a tensor.
    shares : list of tensors of shape (cell,)
        For each of those, the input that says how much of a cell's offset goes into the shift.
    """

    def __init__(self, model: Any, view: ModelView, own: Sequence[Any]) -> None:
        self.shifts: dict[Any, Any] = {}
        self.shares: list[Any] = []
        self._levels: list[tuple[str, Any, np.ndarray]] = []
        for name, offset in view.offsets.items():
            relation, (rest,) = view.schema.relations[name], model.replace_rvs_by_values([offset])
            if rest not in dependents([rest], own):
                continue
            cells, rest = relation.cells, rest / np.float64(relation.unit)
            levels = [(relation.base, np.zeros(len(cells), int))] if relation.base else []
            for end, part in relation.intercepts.items():
                # An intercept that stands at both ends of a pair is left where it is.
                if list(relation.intercepts.values()).count(part) == 1:
                    levels.append((part, cells.unsorted(cells.ends[end])))
            for level, codes in levels:
                value = model.rvs_to_values.get(view.updatable.get(level.name))
                if value is None or value in own:
                    continue
                shape = view.schema.variables.free[level.name].start.shape
                share = pt.tensor(f"{level.name}_share__", shape=codes.shape, dtype="float64")
                shift = pt.zeros(shape or 1, "float64")[codes].inc(share * rest)
                self.shifts[value], rest = shift.reshape(shape), rest - shift[codes]
                self.shares.append(share)
                self._levels.append((name, level, codes))
        # It is used only while tuning, which does not repay compiling it.
        self._reader = self.shares and PointReader(model, view, view.updatable, mode="FAST_COMPILE")
        self._sweep: Sweep | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sweep": None}  # it holds addresses of compiled code

    def shares_at(self, point: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The `shares` that make the shifts the intercepts' conditional means at a point."""
        values, offsets, _ = self._reader.read(point)
        sweep = self._sweep = self._sweep or Sweep(self._reader.schema, free=())
        sweep.evaluate(sweep.state(values, None, Tuning(), offsets))
        found = {}
        for share, (name, level, codes) in zip(self.shares, self._levels, strict=True):
            relation, curvature = sweep.schema.relations[name], sweep.likelihoods[name].curvature
            weights = relation.cells.unsorted(np.fmax(curvature(values), 0.0))
            weights *= relation.weight * relation.unit**2
            prior = level.precision(values).item() if isinstance(level, Part) else level.sd**-2
            found[share.name] = weights / (np.bincount(codes, weights) + prior)[codes]
        return found
