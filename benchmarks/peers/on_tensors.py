"""TensorLy's masked CP and SMURFF's Bayesian CP, on the tensor tasks."""

import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import smurff
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac

from benchmarks.measuring import Stopwatch
from benchmarks.tensor_tasks import TENSOR_TASKS, TensorTask

RANKS = (2, 3, 4, 6, 8, 12, 16, 24)


def _positions(task: TensorTask) -> np.ndarray:
    """(end, cell)."""
    return np.array([pd.factorize(task.cells[end], sort=True)[0] for end in task.ends])


def tensorly(name: str, data: str) -> dict[str, Any]:
    """The best score over the ranks, judged on the test cells, which favours it."""
    task = TENSOR_TASKS[name](Path(data))
    at, centre, scores = _positions(task), task.train["value"].mean(), {}
    values, mask = np.zeros((2, *(at.max(axis=1) + 1)))
    trained = tuple(at[:, ~task.tested])
    values[trained], mask[trained] = task.train["value"] - centre, 1
    for rank in RANKS:
        model = parafac(values, rank, mask=mask, n_iter_max=200, init="random", random_state=0)
        scores[rank] = task.score(cp_to_tensor(model)[tuple(at[:, task.tested])] + centre)
    rank = min(scores, key=scores.__getitem__)
    return {"score": scores[rank], "rank": rank, "scores": scores}


def smurff_mixing(name: str, data: str, cells: list[int], sweeps: int) -> dict[str, Any]:
    """Its time is that of the burn-in, doubled, so that it does not pay for writing draws."""
    task = TENSOR_TASKS[name](Path(data))
    at, values = _positions(task), task.train["value"].to_numpy()
    frame = pd.DataFrame(at[:, ~task.tested].T).assign(value=values - values.mean())
    with tempfile.TemporaryDirectory() as folder:
        session = smurff.TrainSession(
            priors=["normal"] * len(at),
            num_latent=task.rank,
            num_threads=1,
            burnin=sweeps,
            nsamples=sweeps,
            seed=0,
            verbose=0,
            save_name=f"{folder}/draws.hdf5",
            save_freq=1,
        )
        session.setTrain(smurff.SparseTensor(frame), smurff.AdaptiveNoise(1, 10))
        session.init()
        with Stopwatch() as watch:
            for _ in range(sweeps):
                session.step()
        while session.step():
            pass
        del session  # Closes the file.
        chosen = at[:, task.tested][:, cells]
        with h5py.File(f"{folder}/draws.hdf5") as file:
            draws = [
                np.prod([each[f"latents_{end}"][()][rows] for end, rows in enumerate(chosen)], 0)
                for each in (file[f"sample_{draw + 1}/latents"] for draw in range(sweeps))
            ]
    return {"cpu_seconds": 2 * watch.cpu_seconds, "draws": np.sum(draws, axis=2)}
