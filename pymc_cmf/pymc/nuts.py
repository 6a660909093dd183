"""PyMC's NUTS for the user's own variables, on only the terms that depend on them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.core import ValueGradFunction
from pymc.step_methods.compound import Competence
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_cmf.pymc.internals import wants_external_nuts
from pymc_cmf.pymc.ops import CellProducts
from pymc_cmf.pymc.shear import Shear
from pymc_cmf.pymc.subgraphs import dependents
from pymc_cmf.pymc.view import terms_on, updatable_in, view_of


class NUTS(pm.NUTS):
    """What `pm.sample` gives the variables that `BlockHessianMH` leaves. It has PyMC's options.

    PyMC's own evaluates the whole model at each leapfrog step. This one leaves out the terms that
    are constant, multiplies the factors once for each draw, and lets the rows follow an offset.
    """

    def __init__(
        self,
        vars: Any,
        *,
        model: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        **options: Any,
    ) -> None:
        model, compile_kwargs = pm.modelcontext(model).root, compile_kwargs or {}
        own = get_value_vars_from_user_vars(vars, model)
        point = dict(model.initial_point() if initial_point is None else initial_point)
        self._shear = shear = Shear(model, view_of(model), own)
        moving = [*own, *shear.shifts]
        logp = model.logp(terms_on(model, [model.values_to_rvs[each] for each in moving]))
        varying = dependents([logp], moving)
        products = (e for e in ancestors([logp]) if e.owner and e.owner.op == CellProducts())
        # These stay fixed along a trajectory, so they are computed before it.
        held = [each for each in products if each not in varying]
        held += [value + shift for value, shift in shear.shifts.items()]
        inputs = [each.type(f"held_{number}__") for number, each in enumerate(held)]
        anchors = dict(zip(shear.shifts, inputs[len(held) - len(shear.shifts) :], strict=True))
        replaced = dict(zip(held[: len(held) - len(anchors)], inputs, strict=False))
        replaced |= {value: anchors[value] - shift for value, shift in shear.shifts.items()}
        logp = graph_replace(logp, replaced) if replaced else logp
        self._held = [each.name for each in inputs]
        self._anchors = {value.name: each.name for value, each in anchors.items()}
        given = [*model.value_vars, *shear.shares]
        self._hold: Any = held and model.compile_fn(
            held, inputs=given, on_unused_input="ignore", **compile_kwargs
        )
        self._shares = {each.name: np.zeros(each.type.shape) for each in shear.shares}
        point = self._with_held(point)
        used = set(ancestors([logp])) - set(own)
        extra = {each: point[each.name] for each in (*given, *inputs) if each in used}
        function = ValueGradFunction(
            [logp],
            own,
            extra,
            model=model,
            initial_point=point,
            ravel_inputs=True,
            **compile_kwargs,
        )
        super().__init__(own, model=model, initial_point=point, logp_dlogp_func=function, **options)

    def _with_held(self, point: Mapping[str, Any]) -> dict[str, Any]:
        given = {**point, **self._shares}
        return given | dict(zip(self._held, self._hold(given) if self._held else [], strict=True))

    def step(self, point: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], Any]:
        if self.tune and self.iter_count == 0:  # BlockHessianMH must find its default start
            self._shares = {name: np.zeros_like(each) for name, each in self._shares.items()}
        elif self._shares:
            # A run without tuning, or with one draw of it, takes its curvatures from its start.
            tune = self.tune or self.iter_count < 2
            self._shares = self._shear.shares_at(point, self.iter_count, tune)
        before = self._with_held(point)
        # With nothing shared, PyMC would take the whole point for the step's own variables.
        moved, stats = super().step({key: before[key] for key in (*self.var_names, *self.shared)})
        moved = {name: moved.get(name, value) for name, value in point.items()}
        after = self._with_held(moved) if self._anchors else {}
        for name, anchor in self._anchors.items():
            moved[name] = np.asarray(point[name] + (before[anchor] - after[anchor]))
        return moved, stats

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Any:
        """Take the place of PyMC's NUTS beside `BlockHessianMH`, and nowhere else."""
        if pm.NUTS.competence(var, has_grad) == Competence.INCOMPATIBLE:
            return Competence.INCOMPATIBLE
        model = pm.Model.get_context(error_if_none=False)
        beside = model is not None and var in model.free_RVs and updatable_in(model)
        return Competence.IDEAL if beside and not wants_external_nuts() else Competence.INCOMPATIBLE
