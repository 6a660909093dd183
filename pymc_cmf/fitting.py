"""Fit a factorization in one call."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_cmf.data.relation import Relation
from pymc_cmf.inference.diagnosis import ConvergenceWarning, diagnose
from pymc_cmf.inference.driver import is_small
from pymc_cmf.inference.extending import default_max_sweeps
from pymc_cmf.inference.initvals import read_initvals
from pymc_cmf.inference.optimize import AVERAGING_SWEEPS, integrates_rows
from pymc_cmf.inference.rank import choose_rank, first_rank
from pymc_cmf.inference.running import RunOptions, run_model
from pymc_cmf.inference.selection import Trials, select
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import as_relations, specify, with_ridges
from pymc_cmf.posterior.capacity import bytes_per_draw
from pymc_cmf.posterior.runs import Plan
from pymc_cmf.priors import Prior
from pymc_cmf.result import Fit

_CLICK_BYTES = 2 * 10**9
# Lists need an average over some draws, and gain little from more or better mixed ones.
_FOR_LISTS = Plan(25, 35, 1, "leapfrog")
# Large models often converge in the shorter one, and there the wait and the memory are felt.
_FIRST_ROUND, _SHORT_FIRST_ROUND = Plan(500, 200, 1, "leapfrog"), Plan(250, 100, 1, "leapfrog")


def fit(
    relations: Iterable[Relation],
    rank: int | None = None,
    *,
    features: Mapping[str, Any] | None = None,
    prior: Prior | Mapping[str, Prior] | None = None,
    method: str = "mcmc",
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    thin: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    scales: bool | None = None,
    proposal: str = "leapfrog",
    threads: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    max_iterations: int = 2000,
    tolerance: float | None = None,
    check: bool = True,
    initvals: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
    max_sweeps: int | None = None,
    target: str | None = None,
    holdout: str | None = None,
    shards: int | None = None,
) -> Fit:
    """Fit the model of `cmf_model` with the sweep of `BlockHessianMH`.

    It drives the sweep itself, so it compiles no PyMC graph and holds no tuning draws.
    Ctrl-C returns the draws so far.

    Parameters
    ----------
    relations, features, prior, scales
        As in `cmf_model`.
    rank : int, optional
        The number of shared dimensions. By default it is doubled from 2 for as long as short fits
        predict the held-out cells of every relation better. The final fit uses all the data, and
        `Fit.rank` is the choice.
    method : {"mcmc", "map", "joint_map"}
        "map" finds a point estimate. Where a prior is learned, that is the mode of the most
        numerous type's rows given the posterior means of all else, which a short chain finds.
        With fixed priors it is the joint mode (CMF). With an implicit relation it is weighted ALS:
        the types that have no ``prior`` get a fixed one. "joint_map" is always the joint mode
        (H-CMF), which overfits if a prior is learned.
    draws, tune, thin : int, optional
        Stored draws for each chain, sweeps before them, and sweeps for each draw (prefer an odd
        number: successive sweeps are anticorrelated). With none of them, it stores 500 draws, or
        250 of a large model, and tunes and thins until `Fit.diagnose` passes. Any that is given
        fixes the length, and the others are then 500, 500 and 1. With an implicit relation, if 500
        draws would pass 2 GB, the run is short: 35 sweeps and 25 draws, or beside other families
        100 sweeps and up to 250 draws.
    chains : int, optional
        2 by default. For "map", the number of random starts, of which the best is kept: by default
        1 with an implicit relation.
    cores : int, optional
        Chains that run at the same time, on threads. By default, as many as there are cores for,
        but 1 for a small model, which threads would slow.
    random_seed : int or Generator, optional
        It fixes the draws whatever ``cores``, ``threads``, ``checkpoint`` and ``executor`` are,
        and is recorded in the posterior's attributes.
    progressbar : bool
    proposal : str
        As in `BlockHessianMH`.
    threads : int
        Threads within each chain, lowered if the cores would be oversubscribed.
    checkpoint : path, optional
        A folder to which the draws are written as they come, and from which the fit then reads
        them. Repeating the call resumes a run that was killed.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the chains.
    max_iterations : int
        For "map".
    tolerance : float, optional
        For "map": it stops when no row is this many standard deviations from its conditional
        mode, and the objective has stopped falling. By default 1e-4, but with an implicit relation
        it stops once an iteration moves the average row by under half of one.
    check : bool
        Whether to run `Fit.diagnose`, and give a `ConvergenceWarning` if it fails.
    initvals : dict, or one dict for each chain, optional
        Starting values by variable name, as in the posterior. The rows of a Series, DataFrame or
        DataArray are matched by label. A factor that has none starts at random.
    max_sweeps : int, optional
        The most sweeps of each chain, in a run that chooses its own length: at least 700, or 350
        for a large model. By default ``3e9 / cells``, within 2,500 and 25,000.
    target : str, optional
        The relation to predict. The weights of the others that are 1, and an implicit target's
        confidence if it has none, are chosen by short fits to part of its data. The final fit uses
        all the data, and `Fit.selection` reports the choice.
    holdout : str, optional
        What ``target`` is validated on: "cells", or an entity type whose members are held out
        whole. By default, the type whose absent members own most of its unknown cells, if any.
    shards : int, optional
        Spread each chain over this many workers of the Dask client in ``executor``. The chains
        then take turns. It is for matrices whose cells are listed.

    Returns
    -------
    Fit
    """
    if holdout is not None and target is None:
        raise ValueError("holdout says how target= is validated. Name a target, or leave it out.")
    if rank is None and (initvals is not None or shards is not None):
        raise ValueError("initvals and shards need a rank. Give rank=, or leave them out.")
    relations = as_relations(relations)
    at_rank = partial(specify, relations, features=features, prior=prior, scales=scales)
    specification = at_rank(first_rank(prior) if rank is None else rank)
    schema, als = Schema(specification), specification.has_clicks and method != "mcmc"
    options = RunOptions.among(locals()).checked(chains=1 if als else 2)
    if options.samples:
        schema.require_proper_priors()
    given = prior if isinstance(prior, Mapping) else dict.fromkeys(schema.labels, prior)
    ridged, selection = [name for name in schema.labels if given.get(name) is None], None

    def trials() -> Trials:
        averaged = method == "map" and integrates_rows(specification)
        each = _with_length(schema, options)[1].sweeps if options.samples else AVERAGING_SWEEPS
        sweeps = options.chains * each if options.samples or averaged else None
        return Trials(sweeps, ridged, options.random_seed, options.workers().threads)

    if rank is None:
        specification = choose_rank(at_rank, specification, target, holdout, trials(), progressbar)
        schema = Schema(specification)
    if target is not None:
        specification, selection = select(specification, target, holdout, trials(), progressbar)
    options, plan = _with_length(schema, options)
    alone = len(relations) == 1 and len(schema.labels) == 2 and not any(schema.features.values())
    if als or (alone and specification.has_clicks):
        specification = with_ridges(specification, ridged, target, sampled=not als)
    schema = schema if specification is schema.specification else Schema(specification)
    starts = read_initvals(schema, initvals, options.chains)
    record, diagnosis = run_model(schema, options, plan, starts)
    if check and not (diagnosis := diagnose(record) if diagnosis is None else diagnosis):
        warnings.warn(diagnosis.message, ConvergenceWarning, stacklevel=2)
    return Fit._of(replace(record, selection=selection))


def _with_length(schema: Schema, options: RunOptions) -> tuple[RunOptions, Plan]:
    """The plan, and ``max_sweeps`` if that is only the first round of a run until converged."""
    if options.fixes_length or not options.samples:
        return options, options.plan(Plan(500, 500, 1, "leapfrog"))
    if options.max_sweeps is None:
        room = _CLICK_BYTES // (options.chains * bytes_per_draw(schema))
        if schema.specification.has_clicks and room < _FIRST_ROUND.draws:
            only = all(each.data.is_implicit for each in schema.relations.values())
            draws = min(max(room, _FOR_LISTS.draws), _SHORT_FIRST_ROUND.draws)
            plan = _FOR_LISTS if only else replace(_SHORT_FIRST_ROUND, draws=draws)
            return options, options.plan(plan)
        options = replace(options, max_sweeps=default_max_sweeps(schema))
    return options, options.plan(_FIRST_ROUND if is_small(schema) else _SHORT_FIRST_ROUND)
