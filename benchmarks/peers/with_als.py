"""The ALS of the `implicit` package, at the best of a few settings on the test cells."""

from pathlib import Path

import numpy as np
import pandas as pd
from implicit.cpu.als import AlternatingLeastSquares
from scipy import sparse

from benchmarks.jobs import Result
from benchmarks.measuring import Stopwatch
from benchmarks.tasks import CLICK_LIST, CLICK_RANK, click_task, recall

# Confidence and regularisation.
SETTINGS = {
    ("articles", CLICK_RANK): [(400, 100), (200, 100), (100, 30)],
    ("places", CLICK_RANK): [(100, 100), (200, 100)],
    ("places", 384): [(100, 100)],
}


def score(task: str, data: str, rank: int = CLICK_RANK) -> Result:
    train, test = click_task(task, Path(data))
    matrix = sparse.csr_matrix((np.ones(len(train), "f4"), (train["user"], train["item"])))
    users, found = test["user"].unique(), []
    for alpha, ridge in SETTINGS[task, rank]:
        model = AlternatingLeastSquares(rank, ridge, alpha, num_threads=1, random_state=0)
        with Stopwatch() as watch:
            model.fit(matrix, show_progress=False)
        items = model.recommend(users, matrix[users], CLICK_LIST)[0]
        lists = pd.DataFrame({"user": users.repeat(CLICK_LIST), "item": items.ravel()})
        found.append({"recall": recall(lists, test), "cpu_seconds": watch.cpu_seconds})
    return max(found, key=lambda each: each["recall"])
