"""Show where a sweep's time goes, and what each optional kind of move is worth."""

import argparse
import copy
from collections import Counter
from pathlib import Path

import arviz as az
import numpy as np

from benchmarks.document import markdown_table
from benchmarks.measuring import Stopwatch
from benchmarks.waits import TABLES
from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import Chain, init, transition

_TUNE = 200
# Without these, some variable would never move.
_NEEDED = {
    "rows",
    "weights",
    "hyperparameters",
    "blank_rows",
    "levels",
    "coefficients",
    "dispersions",
}


def _run(schema: Schema, chain: Chain, off: str | None, sweeps: int) -> tuple[Sweep, list[float]]:
    """ESS per CPU second: the median of some cells' predictors, and the least of the unknowns."""
    sweep, chain, cells, unknowns = Sweep(schema), copy.deepcopy(chain), [], []
    for move in (move for move in sweep.schedule if move.kind == off):
        move.rate = 0.0
    with Stopwatch() as watch:
        for _ in range(sweeps):
            transition(sweep, chain, tune=False)
            cells.append(np.hstack([each.at_probes() for each in sweep.likelihoods.values()]))
            unknowns.append([np.vdot(each, each) for each in chain.values.values()])
    cell_ess, other_ess = (
        [az.ess(x[None]) for x in np.transpose(a)[:30]] for a in (cells, unknowns)
    )
    return sweep, [
        each / watch.cpu_seconds for each in (sweeps, np.median(cell_ess), min(other_ess))
    ]


@serial_blas()
def report(table: str, data: Path, sweeps: int) -> str:
    """Every run continues the same tuned chain."""
    relations, rank, features = TABLES[table](data)
    schema = Schema(specify(relations, rank, features=features))
    sweep, chain = Sweep(schema), init(schema, np.random.default_rng(0))
    for _ in range(_TUNE):
        transition(sweep, chain, tune=True)
    sweep, whole = _run(schema, chain, None, sweeps)
    seconds: Counter[str] = Counter()
    for move in sweep.schedule.moves:
        seconds[move.kind] += move.tally.seconds  # type: ignore[assignment]
    rows = [["All", "", *(f"{each:.0f}" for each in whole)]]
    for kind, own in seconds.most_common():
        found = [] if kind in _NEEDED else _run(schema, chain, kind, sweeps)[1]
        without = [f"{each:.0f}" for each in found] or [""] * 3
        rows.append([kind, f"{own / seconds.total():.0%}", *without])
    header = [table, "Share of time", "Sweeps/s without it", "ESS/s of cells", "Least ESS/s"]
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
