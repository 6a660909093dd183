"""myFM: a Bayesian factorization machine, with relation blocks for side data."""

import time

import myfm
import numpy as np
from scipy import sparse, special

from benchmarks.measuring import Run, Stopwatch
from benchmarks.peers.encoding import Axis, encode, pattern
from benchmarks.tasks import Task

_MODELS = {
    "normal": myfm.MyFMRegressor,
    "bernoulli": myfm.MyFMClassifier,
    "ordinal": myfm.MyFMOrderedProbit,
}


def sample(task: Task, *, tune: int, draws: int, seed: int) -> Run:
    """Run one chain on one thread."""
    rows, cols = encode(task)
    groups = [_groups(rows, cols, task.implicit), _groups(cols, rows, task.implicit)]
    tables = [sparse.hstack(parts, format="csr") for parts in groups]
    values = task.train["value"].to_numpy()
    if task.family == "ordinal":
        levels, values = np.unique(values, return_inverse=True)

    def design(*positions: np.ndarray) -> tuple[sparse.csr_matrix, list[myfm.RelationBlock]]:
        pairs = list(zip(positions, tables, strict=True))
        if all(len(parts) == 1 for parts in groups):
            return sparse.hstack([table[at] for at, table in pairs], format="csr"), []
        blocks = [myfm.RelationBlock(at, table) for at, table in pairs]
        return sparse.csr_matrix((len(positions[0]), 0)), blocks

    ends = []

    def note_time(*state: object) -> tuple[bool, None]:
        ends.append(time.perf_counter())
        return False, None

    matrix, blocks = design(rows.train, cols.train)
    with Stopwatch() as watch:
        model = _MODELS[task.family](rank=task.rank, random_seed=seed).fit(
            matrix,
            values,
            X_rel=blocks,
            n_iter=tune + draws,
            n_kept_samples=draws,
            group_shapes=[part.shape[1] for parts in groups for part in parts],
            callback=note_time,
        )

    def expected_values(cells: np.ndarray) -> np.ndarray:
        test = design(rows.test[cells], cols.test[cells])
        machines = model.predictor_.samples
        if task.family == "ordinal":
            return np.array([fm.oprobit_predict_proba(*test, 0) @ levels for fm in machines])
        eta = np.array([fm.predict_score(*test) for fm in machines])
        return special.ndtr(eta) if task.family == "bernoulli" else eta

    seconds = np.diff(ends)
    return Run(watch, float(seconds.mean()), seconds[-draws:], expected_values)


def _groups(own: Axis, other: Axis, implicit: bool) -> list[sparse.csr_matrix]:
    groups = [sparse.identity(own.size, format="csr")]
    for group in own.filled_groups():
        # Every pair of features interacts, so real-valued rows must have about unit length.
        length = 1 if np.isin(group, (0, 1)).all() else np.sqrt(np.mean(np.sum(group**2, axis=1)))
        groups.append(sparse.csr_matrix(group / length))
    return [*groups, pattern(own, other)] if implicit else groups
