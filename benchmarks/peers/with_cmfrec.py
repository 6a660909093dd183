"""cmfrec: collective factorization by alternating least squares, with its settings searched."""

from dataclasses import replace
from functools import cache

import numpy as np
from cmfrec import CMF
from scipy import sparse

from benchmarks.peers.encoding import encode
from benchmarks.tasks import Task, split

_MOST_STEPS = 16


def predict(task: Task, seed: int, penalty: float, side_weight: float) -> np.ndarray:
    """Fit on one thread and predict every test cell."""
    rows, cols = encode(task)
    values = task.train["value"].to_numpy()
    model = CMF(
        k=task.rank,
        lambda_=penalty,
        w_user=side_weight,
        w_item=side_weight,
        add_implicit_features=task.implicit,
        niter=15,
        use_float=False,
        precompute_for_predictions=False,
        random_state=seed,
        nthreads=1,
        verbose=False,
    ).fit(
        sparse.coo_matrix((values, (rows.train, cols.train)), (rows.size, cols.size)),
        U=np.hstack(rows.groups) if rows.groups else None,
        I=np.hstack(cols.groups) if cols.groups else None,
    )
    return model.predict(rows.test, cols.test)


def _settings(steps: tuple[int, int]) -> dict[str, float]:
    return {"penalty": 10 * 2 ** (steps[0] / 4), "side_weight": 3.0 ** steps[1]}


def search(task: Task, seed: int) -> dict[str, float]:
    """Walk downhill on a grid of settings, scoring on a part of the training cells."""
    rng = np.random.default_rng(seed)
    if task.held_out_axis:
        labels = task.train[task.held_out_axis]
        held_out = labels.isin(rng.permutation(labels.unique())[::5]).to_numpy()
    else:
        held_out = rng.random(len(task.train)) < 0.1
    train, validation = split(task.train, held_out)
    inner = replace(task, train=train, test=validation)

    @cache
    def error(steps: tuple[int, int]) -> float:
        return inner.score(predict(inner, seed, **_settings(steps)))

    moves = [(1, 0), (-1, 0)] + ([(0, 1), (0, -1)] if task.side_tables or task.features else [])
    best = (0, 0)
    for i, j in 2 * moves:
        for _ in range(_MOST_STEPS):
            neighbour = (best[0] + i, best[1] + j)
            if not error(neighbour) < error(best):
                break
            best = neighbour
    return _settings(best)
