"""SMURFF: BPMF, or Macau when there is side data."""

import atexit
import shutil
import tempfile
import time

import h5py
import numpy as np
import smurff
from scipy import sparse, special

from benchmarks.measuring import Run, Stopwatch
from benchmarks.peers.encoding import Axis, encode, pattern
from benchmarks.tasks import Task

# The direct solver factorises a features x features matrix in every sweep.
MOST_PATTERN_FEATURES = 2000


def sample(task: Task, *, tune: int, draws: int, seed: int) -> Run:
    """Run one chain on one thread."""
    rows, cols = encode(task)
    values = task.train["value"].to_numpy()
    binary = task.family == "bernoulli"
    centre = 0.5 if binary else values.mean()
    matrix = sparse.coo_matrix((values - centre, (rows.train, cols.train)), (rows.size, cols.size))
    implicit = task.implicit and max(matrix.shape) <= MOST_PATTERN_FEATURES
    side_data = [_side_data(rows, cols, implicit), _side_data(cols, rows, implicit)]
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    path = f"{folder}/draws.hdf5"

    with Stopwatch() as watch:
        session = smurff.TrainSession(
            priors=["normal" if side is None else "macau" for side in side_data],
            num_latent=task.rank,
            num_threads=1,
            burnin=tune,
            nsamples=draws,
            seed=seed,
            verbose=0,
            save_name=path,
            save_freq=1,
        )
        noise = smurff.ProbitNoise(0.0) if binary else smurff.AdaptiveNoise(1, 10)
        # SMURFF is faster on a complete matrix when it is dense.
        complete = matrix.nnz == rows.size * cols.size
        session.setTrain(matrix.toarray() if complete else matrix, noise)
        for mode, side in enumerate(side_data):
            if side is not None:
                session.addSideInfo(mode, side, direct=True)
        session.init()
        ends = [time.perf_counter()]
        while session.step():
            ends.append(time.perf_counter())
    del session  # Closes the file.

    def expected_values(cells: np.ndarray) -> np.ndarray:
        eta = np.empty((draws, len(cells)))
        with h5py.File(path) as file:
            for draw in range(draws):
                u, v = (file[f"sample_{draw + 1}/latents/latents_{m}"][()] for m in (0, 1))
                eta[draw] = np.einsum("ck,ck->c", u[rows.test[cells]], v[cols.test[cells]])
        return special.ndtr(eta) if binary else eta + centre

    # Only the sweeps of the burn-in are free of writing to disk.
    seconds = np.diff(ends)
    return Run(watch, float(seconds[1:tune].mean()), seconds[tune:], expected_values)


def _side_data(own: Axis, other: Axis, implicit: bool) -> np.ndarray | sparse.csr_matrix | None:
    groups = own.filled_groups()
    if implicit:
        return sparse.hstack([*map(sparse.csr_matrix, groups), pattern(own, other)], format="csr")
    return np.hstack(groups) if groups else None
