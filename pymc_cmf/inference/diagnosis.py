"""A convergence verdict from the quantities that the data identify."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.compat import groups_of
from pymc_cmf.data.messages import examples
from pymc_cmf.inference.mixing import mixing
from pymc_cmf.inference.readings import readings
from pymc_cmf.model.specification import check_names
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.sampler.acceptance import STUCK_STREAK

MAX_R_HAT, MIN_ESS = 1.05, 100
# The noise follows the slowest direction of the whole model. Predictions barely depend on it, so
# it is held only to having stopped drifting.
MAX_SCALAR_R_HAT, MIN_SCALAR_ESS = 1.1, 20
# Chains whose predictions differ this much, though each has settled, are in different modes.
_APART_R_HAT = 1.2
_COLUMNS = ["r_hat", "ess_bulk", "ess_tail"]
# A variable's numbers get a row each, or one row for the worst, or are too many to judge unasked.
_MOST_LISTED, _MOST_JUDGED = 20, 500
_STUCK_BELOW, _STUCK_SHARE, _FEWEST_DRAWS, _DRAWS_COMPARED = 0.05, 0.1, 20, 40
_STUCK_COLUMNS = ["entity", "label", "chain"]


class ConvergenceWarning(UserWarning):
    """A fit that should not be trusted as it is."""


@dataclass(frozen=True, eq=False)
class Modes:
    """Chains that have each settled, but not in the same place."""

    loglik: np.ndarray  # (chain,): the mean of the tempered log-likelihood
    sd: float  # of that log-likelihood within a chain

    @property
    def poorer(self) -> np.ndarray:
        """The chains that fit clearly worse than the best."""
        return np.flatnonzero(self.loglik < self.loglik.max() - self.sd)

    def __str__(self) -> str:
        best, worst = self.loglik.argmax(), self.loglik.argmin()
        gap = f"{np.ptp(self.loglik):,.1f} in log-likelihood (its sd in a chain is {self.sd:,.1f})"
        if len(self.poorer):
            found = f"Chain {best} fits better than chain {worst} by {gap}. Try another seed, or"
        else:
            found = f"They fit about equally well: chain {best} leads by {gap}. To join them,"
        return (
            "The chains have settled in different modes, which a longer run is unlikely to "
            f"join. {found} raise the rank."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `Fit.diagnose`. It is true when the fit passed.

    Attributes
    ----------
    ok : bool
    message : str
        The verdict and what to do, in plain sentences.
    table : DataFrame
        ``r_hat``, ``ess_bulk`` and ``ess_tail`` by quantity. A row of over 20 sampled cells or
        slopes has the worst tenth's: the 90th and 10th percentiles. Any other row of several
        numbers has the worst of each column.
    acceptance : Series
        By entity type, the mean acceptance probability of its rows.
    stuck_rows : DataFrame
        The ``entity``, ``label`` and ``chain`` of each row that was rejected for a long stretch.
    nonfinite_proposals : int
        They were rejected, which leaves the posterior exact.
    skipped : dict of str to str
        Your own variables that were not judged, each with the reason.
    divergences : int
        Of NUTS, if it sampled beside the factors.
    """

    ok: bool
    message: str
    table: pd.DataFrame
    acceptance: pd.Series
    stuck_rows: pd.DataFrame
    nonfinite_proposals: int
    skipped: dict[str, str] = field(default_factory=dict)
    divergences: int = 0
    # These steer a run that chooses its own length.
    _shortfall: float = np.inf  # about how many times as long it must be
    _drifting: bool = True  # whether its early draws should be dropped
    _apart: Modes | None = None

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
    table = pd.DataFrame(columns=_COLUMNS, dtype=float)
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
    relations, dataset = record.schema.relations.values(), groups["posterior"]
    # Of the monitored variables, these are judged through `readings`.
    covered = {each.named("eta") for each in relations}
    covered |= {t.coefficient.name for r in relations for t in r.all_terms if t.coefficient}
    logliks = {record.prefix + each.named("loglik"): each.weight for each in relations}
    ours = [
        record.prefix + name for name in record.schema.variables.monitored if name not in covered
    ]
    rows = {
        name: _rows(posterior, name, dataset[name], name in own)
        for name in (*ours, *own)
        if name in dataset
    }
    scalars = {key: row for each in rows.values() for key, row in each.items()}
    read = {key: each for r in relations for key, each in readings(posterior, r).items()}
    mixed = {name: mixing(posterior.chains, each) for name, each in read.items()}
    found = scalars | {name: _worst(each, len(each) > _MOST_LISTED) for name, each in mixed.items()}
    table = pd.DataFrame(list(found.values()), list(found), _COLUMNS, dtype=float)
    # A log-likelihood can drift along a direction on which nothing that is read depends.
    judged = table.drop([name for name in logliks if name not in own], errors="ignore")
    shortfall = _shortfall(judged, judged.index.isin(list(read)))
    failed = list(shortfall.index[~(shortfall <= 1)])
    predictions = {each.name: read[f"{each.name} predictions"] for each in relations}
    apart = None
    if any(
        _settled_apart(posterior, each, mixed[f"{name} predictions"][:, 0])
        for name, each in predictions.items()
    ):
        apart = _modes(dataset, logliks)
    stats: Any = groups.get("sample_stats", {})
    stuck = _stuck_rows(posterior, stats, int(dataset.attrs.get("thin", 1)))
    names = {entity: f"acceptance_{entity}" for entity in posterior.labels}
    rates = {entity: float(stats[name].mean()) for entity, name in names.items() if name in stats}
    acceptance = pd.Series(rates, dtype=float)
    nonfinite = int(stats["nonfinite_proposals"].sum()) if "nonfinite_proposals" in stats else 0
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    own_failed = [name for name in own if rows[name].keys() & failed]
    sentences = _failures(record, table.loc[failed], own_failed, stuck, apart)
    if divergences:
        sentences.append(
            f"NUTS had {divergences:,} divergence(s), so the draws may miss part of the posterior. "
            "Raise target_accept, or reparameterize your own variables."
        )
    if ok := not sentences:
        sentences.append(_success(posterior, judged.index, table.index.difference(judged.index)))
    if (run := record.run) and run.max_sweeps and not run.interrupted:
        sentences.append(
            f"The run chose its length: {run.plan.sweeps:,} sweeps a chain, of at most "
            f"{run.max_sweeps:,}, with thin={run.plan.thin}."
        )
    if skipped:
        listed = ", ".join(f"{name!r} ({reason})" for name, reason in skipped.items())
        sentences.append(f"Not judged: {listed}. Pass var_names= to judge any of them.")
    for name, eta in predictions.items():
        if len(eta) > 5 and eta.mean(axis=1).std() < 0.1 * eta.std(axis=1).mean():
            sentences.append(
                f"The predictions for {name!r} are nearly constant: the fit found no structure in "
                "it. Check its labels, and compare it with and without the other relations."
            )
    drifting = not (stuck.empty and (judged.loc[failed, "r_hat"] <= MAX_SCALAR_R_HAT).all())
    details = table, acceptance, stuck, nonfinite, skipped, divergences
    steering = float(shortfall.fillna(np.inf).max()), drifting, apart
    return Diagnosis(ok, " ".join(sentences), *details, *steering)


def _shortfall(table: pd.DataFrame, strict: np.ndarray) -> pd.Series:
    """Estimate how many times as long each row needs the run to be, from its R-hat and ESS."""
    most = np.where(strict, MAX_R_HAT, MAX_SCALAR_R_HAT)
    least = np.where(strict, MIN_ESS, MIN_SCALAR_ESS)
    return np.maximum((table["r_hat"] ** 2 - 1) / (most**2 - 1), least / table["ess_bulk"])


def _settled_apart(posterior: Posterior, eta: np.ndarray, r_hat: np.ndarray) -> bool:
    """Whether the chains disagree on a tenth of these cells, though each agrees with itself."""
    if posterior.chains == 1 or (differ := r_hat > _APART_R_HAT).mean() < 0.1:
        return False
    by_chain = np.split(eta[differ], posterior.chains, axis=1)
    return all(np.median(mixing(1, each)[:, 0]) <= MAX_R_HAT for each in by_chain)


def _modes(dataset: xr.Dataset, weights: dict[str, float]) -> Modes | None:
    if not all(name in dataset for name in weights):
        return None
    total: Any = sum(weight * dataset[name] for name, weight in weights.items())
    return Modes(total.mean("draw").values, float(total.std("draw").mean()))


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
    found = mixing(posterior.chains, numbers[at])
    if len(numbers) > _MOST_LISTED:
        return {f"{name} (worst of {len(at)})": _worst(found, False)}
    return {
        name if len(numbers) == 1 else f"{name}[{i}]": row for i, row in zip(at, found, strict=True)
    }


def _worst(rows: np.ndarray, tenth: bool) -> list[float]:
    """The worst of each column, or its worst ``tenth``."""
    share = 0.1 * tenth
    return [np.quantile(rows[:, 0], 1 - share), *np.quantile(rows[:, 1:], share, axis=0)]


def _stuck_rows(posterior: Posterior, stats: Any, thin: int) -> pd.DataFrame:
    """List the rows that the sweep reported as stuck, or whose draws hardly change."""
    schema, draws = posterior.schema, posterior.count // posterior.chains
    at = np.unique(np.linspace(0, draws - 1, _DRAWS_COMPARED).astype(int))
    reported = stats["stuck_row"].transpose("chain", ...).values if "stuck_row" in stats else None
    found, first, unreported = [], 0, STUCK_STREAK / (draws * thin)
    for part, *_ in schema.blocks.values():
        rows = posterior.draws[part.name].reshape(posterior.chains, draws, part.count, -1)
        for chain, own in enumerate(rows[..., 0]):
            stuck = np.count_nonzero(np.diff(own[at], axis=0), axis=0) < _STUCK_BELOW * len(at)
            # Rows are reported once their streak is long. A long run is bound to have a few such.
            if reported is not None and (reported[chain] >= 0).mean() + unreported >= _STUCK_SHARE:
                stuck |= np.isin(first + np.arange(part.count), reported[chain])
            found += [(part.entity, label, chain) for label in schema.labels[part.entity][stuck]]
        first += part.count
    return pd.DataFrame(list(dict.fromkeys(found)), columns=_STUCK_COLUMNS)


def _failures(
    record: FitRecord,
    failed: pd.DataFrame,
    own: list[str],
    stuck: pd.DataFrame,
    apart: Modes | None,
) -> list[str]:
    sentences = []
    if len(failed):
        cure = apart or _how_to_run_longer(record)
        worst = failed.fillna({"r_hat": np.inf})
        sentences.append(
            f"Not converged: {examples(failed.index)} (R-hat {worst['r_hat'].max():.2f}, effective "
            f"sample size {worst['ess_bulk'].min():.0f} at worst). {cure}"
        )
        if own:
            sentences.append(
                f"Your own {examples(own)} can move only in turn with the factors, which is slow "
                "if they can explain the same thing: centre your covariates, and give those of "
                "one entity type as features=."
            )
    if len(stuck):
        first = stuck[stuck["entity"] == stuck["entity"].iloc[0]]
        sentences.append(
            f"{len(stuck)} row(s) are stuck, such as {first['entity'].iloc[0]} "
            f"{examples(first['label'].unique())}. Raise tune=, and look at their cells for "
            "extreme values, which need a family with heavier tails."
        )
    return sentences


def _success(posterior: Posterior, judged: pd.Index, others: pd.Index) -> str:
    listed = " The log-likelihood is listed, but not judged." * bool(len(others))
    alone = " One chain cannot show that it missed another mode." * (posterior.chains == 1)
    return f"Converged, as judged by {', '.join(map(repr, judged))}.{listed}{alone}"


def _how_to_run_longer(record: FitRecord) -> str:
    if (run := record.run) is None:
        return "Run longer: raise tune= and draws= in pm.sample."
    if run.interrupted:
        return "The run was interrupted: call extend(), or run it again."
    if run.max_sweeps:
        return f"Run longer: pass max_sweeps={max(4 * run.plan.sweeps, 2_500)}, or call extend()."
    if record.idata["posterior"].attrs.get("updates"):
        return "An update is short by default. Pass it max_sweeps=, or call extend()."
    return (
        "Leave out draws=, tune= and thin=, so that fit() runs as long as it needs, or raise them."
    )
