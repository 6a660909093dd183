"""mofapy2 on Gaussian views. As a program, it reads them from an .npz file and writes another."""

import argparse
import contextlib
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from mofapy2.run.entry_point import entry_point

from benchmarks.measuring import Stopwatch, memory_bytes


def factorize(views: Sequence[np.ndarray], rank: int, convergence: str) -> dict[str, Any]:
    """Views are (sample, column), and the last is predicted."""
    means = np.nanmean(views[-1], axis=0)
    with contextlib.redirect_stdout(io.StringIO()), Stopwatch() as watch:
        model = entry_point()
        model.set_data_matrix([[each] for each in views], likelihoods=["gaussian"] * len(views))
        model.set_model_options(factors=rank, spikeslab_weights=True, ard_weights=True)
        model.set_train_options(convergence_mode=convergence, seed=1)
        model.build()
        model.run()
    nodes = model.model.nodes
    factors, loadings = nodes["Z"].getExpectation(), nodes["W"].getExpectation()[-1]
    costs = {"seconds": watch.cpu_seconds, "peak": memory_bytes()}
    return {"factors": factors, "predicted": means + factors @ loadings.T, **costs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("views")
    parser.add_argument("result")
    parser.add_argument("rank", type=int)
    options = parser.parse_args()
    views = list(np.load(options.views).values())
    np.savez(options.result, **factorize(views, options.rank, "medium"))


if __name__ == "__main__":
    main()
