"""A convergence verdict from the quantities that the data identify."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.compat import arviz_statistics, groups_of
from pymc_cmf.data.messages import examples
from pymc_cmf.inference.chain import Run
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.specification import check_names
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import FitRecord

MAX_R_HAT, MIN_ESS = 1.05, 100
# The log-likelihood and the noise follow the slowest direction of the whole model. Predictions
# barely depend on it, so they are held only to having stopped drifting.
MAX_SCALAR_R_HAT, MIN_SCALAR_ESS = 1.1, 20
_CELLS = 40
# A variable's numbers get a row each, or one row for the worst, or are too many to judge unasked.
_MOST_LISTED, _MOST_JUDGED = 20, 500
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
        A variable of over 20 numbers has one row, with the worst of each column.
    acceptance : Series
        By entity type, the mean acceptance probability of its rows.
    stuck_rows : DataFrame
        The ``entity``, ``label`` and ``chain`` of each row that was rejected for a long stretch.
    nonfinite_proposals : int
        They were rejected, which leaves the posterior exact.
    skipped : dict of str to str
        Your own variables that were not judged, each with the reason.
    """

    ok: bool
    message: str
    table: pd.DataFrame
    acceptance: pd.Series
    stuck_rows: pd.DataFrame
    nonfinite_proposals: int
    skipped: dict[str, str] = field(default_factory=dict)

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


def diagnose(record: FitRecord, var_names: Any = None) -> Diagnosis:
    if (convergence := record.convergence) is not None:
        cure = "" if convergence.converged else " Raise max_iterations=."
        return verdict_only(convergence.converged, f"{convergence}.{cure}")
    posterior, groups = record.posterior, groups_of(record.idata)
    own, skipped = _choose(record, groups["posterior"], var_names)
    draws = posterior.count // posterior.chains
    if draws < _FEWEST_DRAWS:
        advice = f"Not converged: {draws} draws a chain are too few to judge. Take several hundred."
        return verdict_only(False, advice)
    etas = {name: _sampled_eta(posterior, each) for name, each in record.schema.relations.items()}
    probes = {each.named("eta") for each in record.schema.relations.values()}
    ours = [
        record.prefix + name for name in record.schema.variables.monitored if name not in probes
    ]
    rows = {
        name: _rows(posterior, name, groups["posterior"][name], name in own)
        for name in (*ours, *own)
        if name in groups["posterior"]
    }
    columns = ["r_hat", "ess_bulk", "ess_tail"]
    found_rows = {key: row for each in rows.values() for key, row in each.items()}
    table = pd.DataFrame(list(found_rows.values()), list(found_rows), columns, dtype=float)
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
    own_failed = [name for name in own if rows[name].keys() & failed]
    sentences = _advice(record, table, failed, own_failed, stuck)
    if skipped:
        listed = ", ".join(f"{name!r} ({reason})" for name, reason in skipped.items())
        sentences.append(f"Not judged: {listed}. Pass var_names= to judge any of them.")
    for name, eta in etas.items():
        if len(eta) > 5 and eta.mean(axis=1).std() < 0.1 * eta.std(axis=1).mean():
            sentences.append(
                f"The predictions for {name!r} are nearly constant: the fit found no structure in "
                "it. Check its labels, and compare it with and without the other relations."
            )
    ok = not failed and stuck.empty
    return Diagnosis(ok, " ".join(sentences), table, acceptance, stuck, nonfinite, skipped)


def chains_agree(diagnosis: Diagnosis) -> bool:
    """Whether all that it can lack is effective draws."""
    r_hat = diagnosis.table["r_hat"]
    return bool(len(r_hat) and (r_hat <= MAX_R_HAT).all() and diagnosis.stuck_rows.empty)


def _sampled_eta(posterior: Posterior, relation: RelationModel) -> np.ndarray:
    relation = relation.sampled
    count = relation.size
    chosen = np.random.default_rng(0).choice(count, min(count, _CELLS), replace=False)
    return posterior.eta_of_cells(relation, chosen)


def _choose(
    record: FitRecord, dataset: xr.Dataset, var_names: Any
) -> tuple[list[str], dict[str, str]]:
    """The variables to judge beside the monitored ones, and why the user's others are skipped."""
    variables, skipped = record.schema.variables, {}
    ours = {record.prefix + name for name in (*variables.free, *variables.derived)}
    own = [str(name) for name in dataset if name not in ours]
    if var_names is not None:
        asked = [var_names] if isinstance(var_names, str) else list(var_names)
        check_names("var_names", dict.fromkeys(asked), "variable", map(str, dataset))
        return asked, {name: "not in var_names" for name in own if name not in asked}
    for name in own:
        if name in record.rotating:
            skipped[name] = "it rotates with the factors: record its product with them instead"
        elif (size := dataset[name].size // record.posterior.count) > _MOST_JUDGED:
            skipped[name] = f"{size:,} numbers"
    return [name for name in own if name not in skipped], skipped


def _rows(
    posterior: Posterior, name: str, draws: xr.DataArray, may_be_constant: bool
) -> dict[str, Any]:
    """A variable's rows of the table."""
    numbers = (
        draws.transpose("chain", "draw", ...).values.reshape(posterior.count, -1).T.astype(float)
    )
    at = np.flatnonzero((np.ptp(numbers, axis=1) != 0) | (not may_be_constant))
    if len(at) == 0:
        return {}
    found = np.column_stack(list(_mixing(posterior, numbers[at]).values()))
    if len(numbers) > _MOST_LISTED:
        return {f"{name} (worst of {len(at)})": [found[:, 0].max(), *found[:, 1:].min(axis=0)]}
    return {
        name if len(numbers) == 1 else f"{name}[{i}]": row for i, row in zip(at, found, strict=True)
    }


def _mixing(posterior: Posterior, quantities: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat and ESS of each row of (quantity, draw)."""
    by_chain = quantities.reshape(len(quantities), posterior.chains, -1)
    if posterior.chains == 1:  # ArviZ needs two
        half = posterior.count // 2
        by_chain = quantities[:, : 2 * half].reshape(-1, 2, half)
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), by_chain.transpose(1, 2, 0))})
    with np.errstate(all="ignore"):
        return {
            "r_hat": arviz_statistics.rhat(dataset)["x"].values,
            "ess_bulk": arviz_statistics.ess(dataset, method="bulk")["x"].values,
            "ess_tail": arviz_statistics.ess(dataset, method="tail", prob=(0.05, 0.95))["x"].values,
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


def _advice(
    record: FitRecord, table: pd.DataFrame, failed: list[str], own: list[str], stuck: pd.DataFrame
) -> list[str]:
    sentences, run = [], record.run
    if failed:
        worst = table.loc[failed].fillna({"r_hat": np.inf})
        sentences.append(
            f"Not converged: {examples(failed)} (R-hat {worst['r_hat'].max():.2f}, effective "
            f"sample size {worst['ess_bulk'].min():.0f} at worst). {_how_to_run_longer(run)}"
        )
        if own:
            sentences.append(
                f"Your own {examples(own)} can move only in turn with the factors, which is slow "
                "if they can explain the same thing: centre your covariates, and give those of "
                "one entity type as features=."
            )
        if not own:
            sentences.append(
                "If the chains still disagree, they sit in different modes: raise the rank."
            )
    if len(stuck):
        first = stuck[stuck["entity"] == stuck["entity"].iloc[0]]
        sentences.append(
            f"{len(stuck)} row(s) are stuck, such as {first['entity'].iloc[0]} "
            f"{examples(first['label'].unique())}. Raise tune=, and look at their cells for "
            "extreme values, which need a family with heavier tails."
        )
    if not sentences:
        alone = " One chain cannot show that it missed another mode." * (
            record.posterior.chains == 1
        )
        sentences.append(f"Converged: predictions, noise and log-likelihood have mixed.{alone}")
    if run and run.max_sweeps and not run.interrupted:
        sentences.append(
            f"The run chose its length: {run.plan.sweeps:,} sweeps a chain, of at most "
            f"{run.max_sweeps:,}, with thin={run.plan.thin}."
        )
    return sentences


def _how_to_run_longer(run: Run | None) -> str:
    if run is None:
        return "Run longer: raise tune= and draws= in pm.sample."
    if run.interrupted:
        return "The run was interrupted: call extend(), or run it again."
    if run.max_sweeps:
        return f"Run longer: pass max_sweeps={max(4 * run.plan.sweeps, 2_500)}, or call extend()."
    return (
        "Leave out draws=, tune= and thin=, so that fit() runs as long as it needs, or raise them."
    )
