"""Measure what each optional kind of move is worth."""

import argparse
import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.document import markdown_table, write_block
from benchmarks.waits import TABLES
from pymc_cmf.inference.mixing import mixing
from pymc_cmf.kernels.threads import serial_blas
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import Chain, init, transition
from pymc_cmf.terms.parts import Values

_TUNE, _WATCHED = 200, 40
_LEAST_ESS = 50  # a lower one is too roughly estimated
_QUICK_TABLES, _CONTROL = ["spider", "aravo", "cll", "birds", "serology"], "None, by chance alone"
# Without these, some variable would never move.
_NEEDED = ["rows", "weights", "hyperparameters", "blank_rows", "levels", "dispersions"]


def _watched(sweep: Sweep, values: Values) -> Iterator[tuple[str, np.ndarray]]:
    """Quantities that no rotation changes: some cells' predictors, slopes and spreads."""
    for name, likelihood in sweep.likelihoods.items():
        yield f"{name} cells", likelihood.eta[:: len(likelihood.eta) // _WATCHED + 1].copy()
        if (deviations := values.get(f"{name}_col_slope")) is not None:
            yield f"{name} slopes", values[f"{name}_slope"] + deviations.mean(axis=0)
    for name, each in values.items():
        if name.endswith(("_sd", "_cov", "_scale", "_base")):
            yield f"`{name}`", np.array([np.vdot(each, each)])


def _run(schema: Schema, chain: Chain, off: str, sweeps: int) -> tuple[pd.Series, pd.Series]:
    """Each kind of move's share of the time, and each kind of quantity's median bulk ESS."""
    sweep, chain, draws = Sweep(schema), copy.deepcopy(chain), []
    chain.rng = np.random.default_rng(list(off.encode()))
    for move in (move for move in sweep.schedule if move.kind == off):
        move.rate = 0.0
    for _ in range(sweeps):
        transition(sweep, chain, tune=False)
        draws.append(dict(_watched(sweep, chain.values)))
    series = {name: np.transpose([each[name] for each in draws]) for name in draws[0]}
    ess = pd.Series({name: np.median(mixing(1, x)[:, 1]) for name, x in series.items()})
    seconds = pd.DataFrame([(move.kind, move.tally.seconds) for move in sweep.schedule.moves])
    return seconds.groupby(0)[1].sum() / seconds[1].sum(), ess


@serial_blas()
def measure(table: str, data: Path, sweeps: int) -> Iterator[dict[str, Any]]:
    """For each optional kind of move, the ESS that falls most as one tuned chain goes without."""
    relations, rank, features = TABLES[table](data)
    schema = Schema(specify(relations, rank, features=features))
    sweep, chain = Sweep(schema), init(schema, np.random.default_rng(0))
    for _ in range(_TUNE):
        transition(sweep, chain, tune=True)
    shares, whole = _run(schema, chain, "", sweeps)
    whole = whole[whole >= _LEAST_ESS]
    for kind, share in {**shares.drop(_NEEDED, errors="ignore"), _CONTROL: 0.0}.items():
        kept = (_run(schema, chain, kind, sweeps)[1] / whole).dropna()
        yield {"kind": kind, "table": table, "share": share, "of": kept.idxmin(), "x": kept.min()}


def main() -> None:
    """Report each kind of move on the table where it is missed most."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--only", nargs="*", choices=TABLES, default=_QUICK_TABLES)
    parser.add_argument("--sweeps", type=int, default=3000)
    options = parser.parse_args()
    found = pd.DataFrame(
        row for table in options.only for row in measure(table, options.data, options.sweeps)
    )
    print(found.to_string())
    rows = [
        [f"`{e.kind}`" if e.share else e.kind, e.table, f"{e.share:.0%}", e.of, f"{e.x:.2f}"]
        for e in found.sort_values("x").drop_duplicates("kind").itertuples()
    ]
    header = ["Move left out", "Table", "Its share of the time", "Quantity", "Share of ESS left"]
    write_block("moves", markdown_table(header, rows))


if __name__ == "__main__":
    main()
