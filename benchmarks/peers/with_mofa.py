"""Fit mofapy2 to the Gaussian views of an .npz file, and write its factors and predictions."""

import argparse
import contextlib
import io

import numpy as np
from mofapy2.run.entry_point import entry_point

from benchmarks.measuring import Stopwatch, memory_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("views", help="arrays (sample, column); the last is predicted")
    parser.add_argument("result")
    parser.add_argument("rank", type=int)
    options = parser.parse_args()
    views = list(np.load(options.views).values())
    means = np.nanmean(views[-1], axis=0)
    with contextlib.redirect_stdout(io.StringIO()), Stopwatch() as watch:
        model = entry_point()
        model.set_data_matrix([[each] for each in views], likelihoods=["gaussian"] * len(views))
        model.set_model_options(factors=options.rank, spikeslab_weights=True, ard_weights=True)
        model.set_train_options(convergence_mode="medium", seed=1)
        model.build()
        model.run()
    nodes = model.model.nodes
    factors, loadings = nodes["Z"].getExpectation(), nodes["W"].getExpectation()[-1]
    costs = {"seconds": watch.cpu_seconds, "peak": memory_bytes()}
    np.savez(options.result, factors=factors, predicted=means + factors @ loadings.T, **costs)


if __name__ == "__main__":
    main()
