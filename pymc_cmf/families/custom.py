"""A likelihood written by the user."""

from __future__ import annotations

import copy
import inspect
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments import mean as distribution_mean
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_cmf.families.base import Family, Parameter

# Compiled PyTensor functions keep their inputs between calls, so threads must take turns.
_COMPILED_CALL = threading.RLock()


def _first_argument(function: Callable[..., Any]) -> str | None:
    try:
        return next(iter(inspect.signature(function).parameters), None)
    except ValueError:  # compiled callables may have no signature
        return None


class Custom(Family):
    """Your own likelihood, from a PyMC distribution or a PyTensor log density.

    Derivatives are taken for you. Every function below works cell by cell on PyTensor
    tensors, and receives the learned ``parameters`` (and ``trials``) by keyword.

    Parameters
    ----------
    name : str
        Identifies the family in messages and saved files.
    dist : callable, optional
        ``dist(eta, **parameters)`` returns an unnamed PyMC distribution. It supplies the log
        density, random draws and, for most distributions, the mean.
    logp : callable, optional
        ``logp(value, eta, **parameters)`` returns the log density. It takes the place of
        ``dist``'s, which may be less stable in the tails.
    mean : callable, optional
        ``mean(eta, **parameters)`` returns the expected value. Prediction needs it unless
        PyMC knows the mean of ``dist``.
    random : callable, optional
        ``random(rng, eta, **parameters)`` draws with NumPy. Intervals and predictive
        sampling need it when there is no ``dist``.
    parameters : mapping of str to Parameter, optional
        Scalars to learn, stored as ``<relation>_<name>``. ``Parameter(by="column")`` learns one
        for each column. In `cmf_model`, a tensor of your own variables may stand for a `Parameter`.
    discrete : bool, optional
        Whether values are integers. Read from ``dist`` by default.
    trials : bool
        Whether the functions take the relation's ``trials``.

    Examples
    --------
    >>> laplace = Custom(
    ...     "laplace",
    ...     dist=lambda eta, b: pm.Laplace.dist(mu=eta, b=b),
    ...     parameters={"b": Parameter(median=1.0)},
    ... )
    """

    support = "where the family's log density is finite"
    takes_exposure = True

    def __init__(
        self,
        name: str,
        *,
        dist: Callable[..., Any] | None = None,
        logp: Callable[..., Any] | None = None,
        mean: Callable[..., Any] | None = None,
        random: Callable[..., Any] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        discrete: bool | None = None,
        trials: bool = False,
    ) -> None:
        if dist is None and logp is None:
            raise ValueError(f"Family {name!r} has no density: give dist= or logp=.")
        if logp is not None and _first_argument(logp) == "eta":
            raise ValueError(f"Family {name!r}: logp takes the value first, as logp(value, eta).")
        self._dist, self._logp, self._mean, self._random = dist, logp, mean, random
        self._given = {k: v for k, v in (parameters or {}).items() if isinstance(v, Variable)}
        self._parameters = {**(parameters or {}), **dict.fromkeys(self._given, Parameter())}
        for key, parameter in self._parameters.items():
            if not isinstance(parameter, Parameter) or parameter.size is not None:
                raise ValueError(f"Family {name!r}: declare {key!r} as a scalar Parameter(...).")
        self._keywords = [*self._parameters, *(["trials"] if trials else [])]
        self._compiled: dict[str, Any] = {}
        if discrete is None and dist is not None:
            eta, keywords = self._symbols()
            discrete = dist(eta, **keywords).dtype.startswith("int")
        vars(self).update(name=name, discrete=bool(discrete), uses_trials=trials)
        eta, keywords = self._symbols()
        inside = [each for each in ancestors([self.logp(eta, eta, **keywords)]) if each.name]
        if found := [e.name for e in inside if e.owner and isinstance(e.owner.op, MeasurableOp)]:
            raise ValueError(
                f"Family {name!r} uses the model's variable {found[0]!r}. Pass it as "
                f"parameters={{{found[0]!r}: variable}}, and take it as an argument of that name."
            )

    def given(self) -> dict[str, Any]:
        return self._given

    def learning(self, **options: Any) -> Family:
        other = copy.copy(self)
        other._given, other._parameters = {}, self._parameters | options
        return other

    def __repr__(self) -> str:
        return f"Custom({self.name!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compiled": {}}

    def _symbols(self) -> tuple[Any, dict[str, Any]]:
        return pt.dvector("eta"), {name: pt.dvector(name) for name in self._keywords}

    def _run(
        self,
        key: str,
        build: Callable[..., Any],
        eta: np.ndarray,
        parameters: Mapping[str, Any],
        rng: np.random.Generator | None = None,
    ) -> np.ndarray:
        """Evaluate ``build(eta, **parameters)`` on arrays, compiling it on first use."""
        arrays = np.broadcast_arrays(eta, *(parameters[name] for name in self._keywords))
        with _COMPILED_CALL:
            if key not in self._compiled:
                symbol, keywords = self._symbols()
                graph = build(symbol, **keywords)
                inputs = [symbol, *keywords.values()]
                function = compile_graph(inputs, graph, on_unused_input="ignore")
                self._compiled[key] = function, find_rng_nodes([graph])
            function, generators = self._compiled[key]
            # The graph of a mean may hold random variables too, but only for their shapes.
            if rng is not None:
                for generator in generators:
                    generator.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
            result = function(*(np.array(array, dtype=float).ravel() for array in arrays))
        return np.asarray(result, dtype=float).reshape(arrays[0].shape)

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        # The density itself is tried on the values when the model is built.
        return (values != np.floor(values)) & self.discrete

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        return self._parameters

    @property
    def has_distribution(self) -> bool:
        """Whether PyTensor itself can draw from this family."""
        return self._dist is not None

    @property
    def can_draw(self) -> bool:
        return self._dist is not None or self._random is not None

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        if self._logp is not None:
            return self._logp(value, eta, **parameters)
        variable = self.distribution(eta, **parameters)
        return pm.logp(variable, pt.cast(value, variable.dtype), warn_rvs=False)

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        if self._dist is None:
            raise ValueError(f"Family {self.name!r} cannot draw values: give it dist= or random=.")
        if self.uses_trials:
            parameters["trials"] = pt.cast(parameters["trials"], "int64")
        return self._dist(eta, **parameters)

    def _mean_graph(self, eta: Any, **parameters: Any) -> Any:
        if self._mean is not None:
            return self._mean(eta, **parameters)
        try:
            return distribution_mean(self.distribution(eta, **parameters))
        except (NotImplementedError, ValueError) as error:
            raise ValueError(f"Family {self.name!r} has no known mean: give it mean=.") from error

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self._run("mean", self._mean_graph, eta, parameters)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        if self._random is not None:
            return np.asarray(self._random(rng, eta, **parameters), dtype=float)
        return self._run("draw", self.distribution, eta, parameters, rng)
