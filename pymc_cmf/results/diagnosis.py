"""A convergence verdict from the quantities that the data identify."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.compat import groups_of
from pymc_cmf.data.messages import examples
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.results.record import FitRecord
from pymc_cmf.schema.relation_model import RelationModel

MAX_R_HAT, MIN_ESS = 1.05, 100
# The log-likelihood and the noise follow the slowest direction of the whole model. Predictions
# barely depend on it, so they are held only to having stopped drifting.
MAX_SCALAR_R_HAT, MIN_SCALAR_ESS = 1.1, 20
_CELLS = 40
_STUCK_BELOW, _FEWEST_DRAWS, _DRAWS_COMPARED = 0.05, 20, 40
_STUCK_COLUMNS = ["entity", "label", "chain"]


class ConvergenceWarning(UserWarning):
    """A fit that should not be trusted as it is."""


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `Fit.diagnose`. It is true when the fit passed.

    Attributes
    ----------
    ok : bool
    message : str
        The verdict and what to do, in plain sentences.
    table : DataFrame
        ``r_hat``, ``ess_bulk`` and ``ess_tail`` by quantity. For a relation's predictions
        they are the worst tenth's: the 90th and 10th percentiles over a sample of its cells.
    acceptance : Series
        By entity type, the mean acceptance probability of its rows.
    stuck_rows : DataFrame
        The ``entity``, ``label`` and ``chain`` of each row that was rejected for a long stretch.
    nonfinite_proposals : int
        They were rejected, which leaves the posterior exact.
    """

    ok: bool
    message: str
    table: pd.DataFrame
    acceptance: pd.Series
    stuck_rows: pd.DataFrame
    nonfinite_proposals: int

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.table.empty:
            return self.message
        rates = ", ".join(f"{entity} {rate:.2f}" for entity, rate in self.acceptance.items())
        acceptance = f"\n\nRow acceptance: {rates}" if rates else ""
        return f"{self.message}\n\n{self._rounded().to_string()}{acceptance}"

    def _repr_html_(self) -> str:
        table = "" if self.table.empty else self._rounded().to_html()
        return f"<p>{html.escape(self.message)}</p>{table}"

    def _rounded(self) -> pd.DataFrame:
        return self.table.round({"r_hat": 3, "ess_bulk": 0, "ess_tail": 0})


def verdict_only(ok: bool, message: str) -> Diagnosis:
    table = pd.DataFrame(columns=["r_hat", "ess_bulk", "ess_tail"], dtype=float)
    stuck = pd.DataFrame(columns=_STUCK_COLUMNS)
    return Diagnosis(ok, message, table, pd.Series(dtype=float), stuck, 0)


def diagnose(record: FitRecord) -> Diagnosis:
    if (convergence := record.convergence) is not None:
        cure = "" if convergence.converged else " Raise max_iterations=."
        return verdict_only(convergence.converged, f"{convergence}.{cure}")
    posterior, idata, prefix = record.posterior, record.idata, record.prefix
    draws = posterior.count // posterior.chains
    if draws < _FEWEST_DRAWS:
        advice = f"Not converged: {draws} draws a chain are too few to judge. Take several hundred."
        return verdict_only(False, advice)
    groups, relations = groups_of(idata), posterior.schema.relations
    etas = {name: _sampled_eta(posterior, each) for name, each in relations.items()}
    scalars = _scalars(posterior, groups["posterior"], prefix)
    table = pd.DataFrame(_mixing(posterior, np.stack(list(scalars.values()))), index=list(scalars))
    passed = (table["r_hat"] <= MAX_SCALAR_R_HAT) & (table["ess_bulk"] >= MIN_SCALAR_ESS)
    failed = list(table.index[~passed])
    for name, eta in etas.items():
        found, row = _mixing(posterior, eta), f"{name} predictions"
        table.loc[row] = [np.quantile(found[key], 0.9 if key == "r_hat" else 0.1) for key in table]
        if not (table.at[row, "r_hat"] <= MAX_R_HAT and table.at[row, "ess_bulk"] >= MIN_ESS):
            failed.append(row)
    stats: Any = groups.get("sample_stats", {})
    stuck, names = _stuck_rows(posterior, stats), {e: f"acceptance_{e}" for e in posterior.labels}
    rates = {entity: float(stats[name].mean()) for entity, name in names.items() if name in stats}
    acceptance = pd.Series(rates, dtype=float)
    nonfinite = int(stats["nonfinite_proposals"].sum()) if "nonfinite_proposals" in stats else 0
    sentences = _advice(table, failed, stuck, posterior.chains)
    for name, eta in etas.items():
        if len(eta) > 5 and eta.mean(axis=1).std() < 0.1 * eta.std(axis=1).mean():
            sentences.append(
                f"The predictions for {name!r} are nearly constant: the fit found no structure in "
                "it. Check its labels, and compare it with and without the other relations."
            )
    ok = not failed and stuck.empty
    return Diagnosis(ok, " ".join(sentences), table, acceptance, stuck, nonfinite)


def _sampled_eta(posterior: Posterior, relation: RelationModel) -> np.ndarray:
    count, ends = len(relation.cells), relation.cells.ends
    chosen = np.random.default_rng(0).choice(count, min(count, _CELLS), replace=False)
    return posterior.eta(relation, [end[chosen] for end in ends])


def _scalars(posterior: Posterior, dataset: xr.Dataset, prefix: str) -> dict[str, np.ndarray]:
    """The monitored variables but for the probes, and the user's own if they are small."""
    variables = posterior.schema.variables
    probes = {each.named("eta") for each in posterior.schema.relations.values()}
    ours = {prefix + name for name in (*variables.free, *variables.derived)}
    names = [prefix + name for name in variables.monitored if name not in probes]
    names += [
        str(name)
        for name in dataset
        if name not in ours and dataset[name].size <= 20 * posterior.count
    ]
    scalars = {}
    for name in (name for name in names if name in dataset):
        columns = (
            dataset[name].transpose("chain", "draw", ...).values.reshape(posterior.count, -1).T
        )
        for i, column in enumerate(columns):
            if name in ours or np.ptp(column) > 0:
                scalars[name if len(columns) == 1 else f"{name}[{i}]"] = column.astype(float)
    return scalars


def _mixing(posterior: Posterior, quantities: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat and ESS of each row of (quantity, draw)."""
    by_chain = quantities.reshape(len(quantities), posterior.chains, -1)
    if posterior.chains == 1:  # ArviZ needs two
        half = posterior.count // 2
        by_chain = quantities[:, : 2 * half].reshape(-1, 2, half)
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), by_chain.transpose(1, 2, 0))})
    with np.errstate(all="ignore"):
        return {
            "r_hat": az.rhat(dataset)["x"].values,
            "ess_bulk": az.ess(dataset, method="bulk")["x"].values,
            "ess_tail": az.ess(dataset, method="tail", prob=(0.05, 0.95))["x"].values,
        }


def _stuck_rows(posterior: Posterior, stats: Any) -> pd.DataFrame:
    """Those that the sweep reported, and those that hardly change whatever sampled them."""
    schema, draws = posterior.schema, posterior.count // posterior.chains
    at = np.unique(np.linspace(0, draws - 1, _DRAWS_COMPARED).astype(int))
    reported = stats["stuck_row"].transpose("chain", ...).values if "stuck_row" in stats else None
    found, first = [], 0
    for part, *_ in schema.blocks.values():
        rows = posterior.draws[part.name].reshape(posterior.chains, draws, part.count, -1)
        for chain, own in enumerate(rows[..., 0]):
            stuck = np.count_nonzero(np.diff(own[at], axis=0), axis=0) < _STUCK_BELOW * len(at)
            if reported is not None:
                stuck |= np.isin(first + np.arange(part.count), reported[chain])
            found += [(part.entity, label, chain) for label in schema.labels[part.entity][stuck]]
        first += part.count
    return pd.DataFrame(list(dict.fromkeys(found)), columns=_STUCK_COLUMNS)


def _advice(table: pd.DataFrame, failed: list[str], stuck: pd.DataFrame, chains: int) -> list[str]:
    sentences = []
    if failed:
        worst = table.loc[failed].fillna({"r_hat": np.inf}).sort_values("r_hat").iloc[-1]
        sentences.append(
            f"Not converged: {examples(failed)} (R-hat {worst['r_hat']:.2f}, effective sample "
            f"size {worst['ess_bulk']:.0f} at worst). Run longer: raise tune= and thin=, or call "
            "extend(). If the chains still disagree, they sit in different modes: raise the rank."
        )
    if len(stuck):
        first = stuck[stuck["entity"] == stuck["entity"].iloc[0]]
        sentences.append(
            f"{len(stuck)} row(s) are stuck, such as {first['entity'].iloc[0]} "
            f"{examples(first['label'].unique())}. Raise tune=, and look at their cells for "
            "extreme values, which need a family with heavier tails."
        )
    alone = " One chain cannot show that it missed another mode." if chains == 1 else ""
    return sentences or [f"Converged: predictions, noise and log-likelihood have mixed.{alone}"]
