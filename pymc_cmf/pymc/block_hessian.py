"""The step method."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from rich.progress import TextColumn
from rich.table import Column

from pymc_cmf.kernels.threads import serial_blas, usable_cores
from pymc_cmf.model.specification import whole_number
from pymc_cmf.posterior.capacity import available_memory, require_room
from pymc_cmf.pymc.first_guess import first_guess
from pymc_cmf.pymc.internals import in_parallel_chain, unfilled_draws, wants_external_nuts
from pymc_cmf.pymc.marks import own_mark
from pymc_cmf.pymc.nuts import NUTS
from pymc_cmf.pymc.own_terms import OwnTerms
from pymc_cmf.pymc.point import PointReader
from pymc_cmf.pymc.tilted import TiltedSweep
from pymc_cmf.pymc.view import ModelView, updatable_in, view_of
from pymc_cmf.sampler.sweep import Sweep, check_proposal, stat_types
from pymc_cmf.sampler.transition import Chain, init, merge_stats, transition
from pymc_cmf.sampler.tuning import Tuning

_log = logging.getLogger("pymc")
# PyMC's default of 1,000 draws passes its own R-hat limit of 1.01 only if they are thinned.
_SMALL, _SMALL_THIN = 10_000, 5


def _cores_for_this_chain() -> int:
    """PyMC does not tell a step how many chains run at once. In its workers, at least two do."""
    return max(usable_cores() // (2 if in_parallel_chain() else 1), 1)


def require_room_for_traces() -> None:
    """Refuse traces that will not fit. They are allocated, but take no memory until filled."""
    cure = (
        "That counts the tuning draws. Ask for fewer, pass var_names= or a ZarrTrace, or use "
        "fit(), which thins and can write draws to disk."
    )
    require_room(*unfilled_draws(), available_memory(), "memory", cure)


@dataclass_state
class _State(StepMethodState):
    tune: bool
    _tuning: Tuning | None


class BlockHessianMH(BlockedStep):
    """Samples the variables of a `cmf_model`, a whole row of a factor at a time.

    Rows whose cells are all Normal are drawn in closed form, and the others by
    Metropolis-Hastings. The same sweep makes the Gibbs updates of means, covariances, feature
    weights and noise. Plain ``pm.sample()`` chooses this step too, and takes its options as
    ``block_hessian_mh={...}``. With ``nuts_sampler="nutpie"``, NUTS samples everything instead.

    Parameters
    ----------
    vars : list of variables, optional
        By default, all of the factorization's, but for any other than rows on which a term of
        your own depends. PyMC gives the rest to NUTS.
    proposal : {"leapfrog", "newton", "random_walk"}
        Leapfrog steps with the Hessian as mass matrix; or, for every row, the proposal of
        Singh and Gordon (2010) or its random-walk baseline.
    threads : int
        Threads within each chain. The draws do not depend on it. It is lowered to the
        machine's cores, or to half of them when chains run in parallel. With ``cores`` above
        two in `pm.sample`, keep ``threads * cores`` within the machine's yourself.
    thin : int, optional
        Sweeps for each draw after tuning. By default 5 for at most 10,000 cells, where sweeps are
        cheap, and 1 for more cells or for the other proposals. Prefer an odd number.
    model : pymc.Model, optional
    rng : seed or Generator, optional
        `pm.sample` replaces it for each chain.

    Notes
    -----
    Where the posterior is the same under any rotation of the factors, all chains' draws are
    recorded in one orientation, so that their R-hat has a meaning.

    It adds to ``sample_stats``: ``row_acceptance``, ``acceptance_<entity>``,
    ``nonfinite_proposals``, ``sweep_seconds``, ``stuck_row`` (which `Fit.diagnose` turns into
    labels), and ``joint_logp``, the model's log density without Jacobians.
    """

    name = "block_hessian_mh"
    default_blocked = True
    _state_class = _State

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        proposal: str = "leapfrog",
        threads: int = 1,
        thin: int | None = None,
        model: Any = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        blocked: bool = True,
    ) -> None:
        check_proposal(proposal)
        self._proposal = proposal
        self._threads = whole_number("threads", threads, 1)
        self._model = model = pm.modelcontext(model).root
        view = view_of(model)
        if thin is None:
            cells = sum(each.count for each in view.schema.relations.values())
            thin = _SMALL_THIN if cells <= _SMALL and proposal == "leapfrog" else 1
        self._thin = whole_number("thin", thin, 1)
        if vars is None:
            for name, obstacle in view.obstacles.items():
                _log.info(f"BlockHessianMH leaves {name} to NUTS, because {obstacle}.")
            vars = list(view.updatable.values())
        self.vars = get_value_vars_from_user_vars(vars, model)
        self._free = self._claim(view)
        types = stat_types(view.schema)
        self.stats_dtypes_shapes: dict[str, Any] = {
            name: (kind, []) for name, kind in types.items()
        }
        self.stats_dtypes = [types]
        self._mode = (compile_kwargs or {}).get("mode")
        self._compile(view)
        self._random, self._guess = view.random, first_guess(view.schema)
        self.rng = get_random_generator(rng)
        self.tune = True
        self._tuning: Tuning | None = None

    def _claim(self, view: ModelView) -> frozenset[str]:
        names = {variable: name for name, variable in view.tensors.items()}
        claimed = set()
        for variable in (self._model.values_to_rvs[value] for value in self.vars):
            name = names.get(variable, "")
            if name not in view.updatable:
                obstacle = view.obstacles.get(name, "cmf_model did not make it")
                raise ValueError(
                    f"BlockHessianMH cannot sample {variable.name!r}, because {obstacle}. Once the "
                    "model is complete, pass step=BlockHessianMH(), which leaves it to NUTS."
                )
            claimed.add(name)
        return frozenset(claimed)

    def _compile(self, view: ModelView) -> None:
        """The user's terms on the rows, and all else that the sweep reads from the model."""
        model, tilted, mode = self._model, view.tilted & self._free, self._mode
        self._own = OwnTerms(model, view, tilted, mode) if tilted else None
        others = [term for term in view.foreign if not self._own or term not in self._own.terms]
        self._reader = PointReader(model, view, self._free, others, mode)
        self._terms = view.own_names
        self._sweep: Sweep | None = None

    def __getstate__(self) -> dict[str, Any]:
        require_room_for_traces()  # A spawned worker cannot see them.
        return {**self.__dict__, "_sweep": None}  # it holds addresses of compiled code

    def set_rng(self, rng: Any) -> None:
        """Begin a chain, on PyMC 5."""
        require_room_for_traces()
        self.rng = get_random_generator(rng, copy=False)
        self.tune, self._tuning = True, None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain, on PyMC 6."""
        self.set_rng(rng)

    def _check_again(self) -> None:
        """Terms may have been added to the model since this step was made."""
        view = view_of(self._model)
        self._claim(view)
        if view.own_names != self._terms:
            self._compile(view)
        if self._own is not None:
            self._sweep = None  # pm.set_data may have changed which rows the terms read

    def step(self, point: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Make one draw from ``point``. Returns the new point and its statistics."""
        started = time.perf_counter()
        if self._tuning is None:
            self._check_again()
        values, offsets, foreign_logp = self._reader.read(point)
        schema = self._reader.schema
        if (own := self._own) is not None:
            own.point = point
        if self._sweep is None or self._sweep.schema is not schema:
            threads = min(self._threads, _cores_for_this_chain())
            arguments = schema, self._free, self._proposal, threads
            self._sweep = TiltedSweep(*arguments, own) if own else Sweep(*arguments)
        if self._tuning is None and self.tune:
            # PyMC starts all chains at the same guess. Each gets a random start in its place.
            guess = self._guess
            unset = {name for name in self._free if np.allclose(values[name], guess[name], atol=0)}
            given = {name: each for name, each in values.items() if name not in unset}
            chain = init(schema, self.rng, given, self._free)
        else:
            chain = Chain(values, self._tuning or Tuning(), self.rng)
        self._tuning = chain.tuning
        sweep, count, each_stats = self._sweep, 1 if self.tune else self._thin, []
        with serial_blas():
            if not self.tune:  # undo the canonical frame of the last draw
                sweep.frame.update(state := sweep.state(chain.values, self.rng, chain.tuning))
                chain.values = state.values
            for _ in range(count):
                outcome, stats = transition(sweep, chain, self.tune, offsets)
                each_stats.append(stats)
            with np.errstate(invalid="ignore"):  # the user's values need not fit the unused priors
                densities = sweep.log_densities(outcome)
            values = chain.values if self.tune else sweep.frame.canonical(chain.values)
        logp = sum(densities[name] for name in (*sorted(self._random), *schema.relations))
        if own is not None:
            logp += own.total(values) if self.tune else own.required(values)
        stats = merge_stats(each_stats) | {"joint_logp": logp + foreign_logp}
        written = self._reader.write(point, values)
        return written, [stats | {"sweep_seconds": (time.perf_counter() - started) / count}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Any:
        """Claim what `cmf_model` made, unless the user's terms or ``nuts_sampler=`` want it."""
        mark = own_mark(var)
        if mark is None or wants_external_nuts():
            return Competence.INCOMPATIBLE
        # Outside a model context the other terms cannot be seen. The constructor checks them.
        model = pm.Model.get_context(error_if_none=False)
        if model is not None and var in model.free_RVs and mark.name not in updatable_in(model):
            return Competence.INCOMPATIBLE
        return Competence.IDEAL

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, Any]]:
        column = Column("Row acceptance", ratio=1)
        text = TextColumn("{task.fields[row_acceptance]:.2f}", table_column=column)
        return [text], {"row_acceptance": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any]:
        return (lambda stats: {"row_acceptance": stats["row_acceptance"]},)


STEP_METHODS.extend([BlockHessianMH, NUTS])
