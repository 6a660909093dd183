"""Figure 3: the energy and test error of every sweep, for each proposal."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

from paper.model import co_occurs, model_options, response
from paper.split import Split
from pymc_cmf import CMF, BlockHessianMH, cmf_model

PROPOSALS = ("leapfrog", "newton", "random_walk")


def trace_proposals(split: Split, rank: int, sweeps: int, seed: int) -> Iterator[pd.DataFrame]:
    """One chain for each proposal, from the same start. The first half of the sweeps tune."""
    with pm.Model() as model:
        cmf = cmf_model([co_occurs(split.words), response(split.voxels)], **model_options(rank))
    # One sweep scatters the factors. A chain that is given its start skips the opening Newton
    # steps, so the traces show what each proposal does on its own.
    start, _ = BlockHessianMH(model=model, rng=seed).step(model.initial_point())
    for proposal in PROPOSALS:
        step = BlockHessianMH(proposal=proposal, thin=1, model=model, rng=seed + 1)
        trace = pd.DataFrame(_follow(step, start, cmf, split, sweeps)).assign(proposal=proposal)
        print(f"{proposal}: {trace['cpu_seconds'].sum():.1f} CPU s.", flush=True)
        yield trace


def _follow(
    step: BlockHessianMH, point: dict[str, Any], cmf: CMF, split: Split, sweeps: int
) -> Iterator[dict[str, float]]:
    """Stepping by hand shows the tuning sweeps, and stores none of the words' factors."""
    stimuli = cmf.labels("stimulus")
    voxel_test = split.hold_out_test.loc[stimuli, cmf.labels("voxel")].to_numpy()
    word_test = split.word_test.loc[cmf.labels("word"), stimuli].to_numpy()
    held, predictions = ~np.isnan(voxel_test), []
    for sweep in range(1, sweeps + 1):
        step.tune = sweep <= sweeps // 2
        started = time.process_time()
        point, (stats,) = step.step(point)
        seconds = time.process_time() - started
        predictions.append((point["stimulus_factor"] @ point["voxel_factor"].T)[held])
        chances = expit(point["word_factor"] @ point["stimulus_factor"].T)
        average = np.mean(predictions[sweep // 2 :], axis=0)
        yield {
            "sweep": sweep,
            "tuning": step.tune,
            "cpu_seconds": seconds,
            "energy": -stats["joint_logp"],
            "acceptance": stats["row_acceptance"],
            "voxel_error": np.mean((predictions[-1] - voxel_test[held]) ** 2),
            "word_error": np.nanmean((chances - word_test) ** 2),
            "averaged_voxel_error": np.mean((average - voxel_test[held]) ** 2),
        }


def summarize(traces: pd.DataFrame) -> pd.DataFrame:
    """By proposal, after tuning. ``cost`` is the CPU time of a sweep over the leapfrog's."""
    table = (
        traces[~traces["tuning"]]
        .groupby("proposal")
        .agg(
            cost=("cpu_seconds", "median"),
            acceptance=("acceptance", "mean"),
            energy=("energy", "mean"),
            averaged_voxel_error=("averaged_voxel_error", "last"),
        )
    )
    return table.assign(cost=table["cost"] / table.loc["leapfrog", "cost"])
