"""Show where a sweep's time goes, and what each optional kind of move is worth."""

import argparse
import copy
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.document import markdown_table
from benchmarks.waits import TABLES
from pymc_cmf.inference.mixing import mixing
from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import Chain, init, transition
from pymc_cmf.terms.parts import Values

_TUNE, _WATCHED = 200, 40
_LEAST_SHARE = 0.025  # of the time: switching a cheaper move off could save nothing
# Without these, some variable would never move.
_NEEDED = {"rows", "weights", "hyperparameters", "blank_rows", "levels", "dispersions"}


def _watched(sweep: Sweep, values: Values) -> Iterator[tuple[str, np.ndarray]]:
    """Quantities that no rotation changes: some cells' predictors, slopes and spreads."""
    for name, likelihood in sweep.likelihoods.items():
        yield f"{name} cells", likelihood.eta[:: len(likelihood.eta) // _WATCHED + 1].copy()
        if (deviations := values.get(f"{name}_col_slope")) is not None:
            yield f"{name} slopes", values[f"{name}_slope"] + deviations.mean(axis=0)
    for name, each in values.items():
        if name.endswith(("_sd", "_cov", "_scale", "_base")):
            yield name, np.array([np.vdot(each, each)])


def _run(schema: Schema, chain: Chain, off: str | None, sweeps: int) -> tuple[Sweep, pd.Series]:
    """The median bulk ESS of each kind of quantity, without one kind of move."""
    sweep, chain, draws = Sweep(schema), copy.deepcopy(chain), []
    for move in (move for move in sweep.schedule if move.kind == off):
        move.rate = 0.0
    for _ in range(sweeps):
        transition(sweep, chain, tune=False)
        draws.append(dict(_watched(sweep, chain.values)))
    series = {name: np.transpose([each[name] for each in draws]) for name in draws[0]}
    return sweep, pd.Series({name: np.median(mixing(1, x)[:, 1]) for name, x in series.items()})


@serial_blas()
def report(table: str, data: Path, sweeps: int) -> str:
    """Every run continues the same tuned chain."""
    relations, rank, features = TABLES[table](data)
    schema = Schema(specify(relations, rank, features=features))
    sweep, chain = Sweep(schema), init(schema, np.random.default_rng(0))
    for _ in range(_TUNE):
        transition(sweep, chain, tune=True)
    sweep, whole = _run(schema, chain, None, sweeps)
    moves = pd.DataFrame([(move.kind, move.tally.seconds) for move in sweep.schedule.moves])
    shares, rows = moves.groupby(0)[1].sum().sort_values(ascending=False) / moves[1].sum(), []
    for kind, share in shares.items():
        rows.append([str(kind), f"{share:.0%}", "", ""])
        if kind not in _NEEDED and share >= _LEAST_SHARE:
            without = _run(schema, chain, str(kind), sweeps)[1]
            names = whole.index[0], (without / whole).idxmin()
            rows[-1][2:] = (f"{name}: {whole[name]:.0f} to {without[name]:.0f}" for name in names)
    header = [table, "Share of time", "ESS of cells without it", "ESS that falls most"]
    return markdown_table(header, rows)


def main() -> None:
    """Print one table for each of the chosen data sets."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--only", nargs="*", choices=TABLES, default=list(TABLES))
    parser.add_argument("--sweeps", type=int, default=4000)
    options = parser.parse_args()
    for table in options.only:
        print(report(table, options.data, options.sweeps), flush=True)


if __name__ == "__main__":
    main()
