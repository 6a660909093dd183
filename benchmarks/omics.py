"""Measure views, sparse loadings and stability, and write their tables."""

import argparse
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import anndata
import mudata
import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.optimize import linear_sum_assignment
from sklearn.linear_model import RidgeCV
from sklearn.metrics import roc_auc_score, silhouette_score
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.document import markdown_table, write_block
from benchmarks.measuring import Stopwatch, memory_bytes
from benchmarks.tasks import read_wide
from pymc_cmf import Fit, Relation, families, fit, priors

QUIET: dict[str, Any] = {"cores": 1, "progressbar": False, "check": False}
SHORT: dict[str, Any] = {"chains": 1, "tune": 150, "draws": 150, **QUIET}


def standardized(table: pd.DataFrame, rows: Any = slice(None)) -> pd.DataFrame:
    return (table - table[rows].mean()) / table[rows].std()


def relative_error(found: Any, actual: pd.DataFrame, means: Any = 0.0) -> float:
    return float(np.nanmean((found - actual) ** 2) / np.nanmean((actual - means) ** 2))


def cll(data: Path, drugs: pd.DataFrame) -> list[Relation]:
    mutations = Relation(
        "mutations", read_wide(data, "cll/mutations"), "patient", "gene", "bernoulli"
    )
    return [Relation("drugs", drugs, "patient", "drug"), mutations]


def unrelated(options: argparse.Namespace) -> str:
    """Predict the drug responses of patients who lack them, beside a view that cannot help."""
    drugs, rows = standardized(read_wide(options.data, "cll/drugs")), []
    for name, settings in (("The default", {}), ("`scales=False`", {"scales": False})):
        errors = np.empty((3, 3))
        for fold in range(3):
            rng, new = np.random.default_rng(fold), drugs[fold::5].dropna(how="all")
            signal = 0.6 * rng.normal(size=(200, 10)) @ rng.normal(size=(10, 2000))
            noise, known = rng.normal(size=signal.shape), drugs.drop(new.index)
            for at, table in enumerate((None, signal + noise, noise)):
                relations = cll(options.data, known)
                if table is not None:
                    other = pd.DataFrame(table, drugs.index)
                    relations.append(Relation("other", other, "patient", "probe"))
                result = fit(relations, 15, random_seed=fold, **SHORT, **settings)
                found = result.impute("drugs", rows=new.index)
                errors[fold, at] = relative_error(found, new, known.mean())
        print(name, errors.round(3).tolist())
        alone, *beside = errors.mean(axis=0)
        rows.append([name, f"{alone:.3f}", *(f"{e:.3f} ({e / alone - 1:+.1%})" for e in beside)])
    return markdown_table(["Model", "Alone", "Beside ten other factors", "Beside noise"], rows)


def horseshoe(options: argparse.Namespace) -> str:
    """Recover simulated sparse loadings."""
    rows = []
    for name, prior in (("`Horseshoe()`", {"gene": priors.Horseshoe()}), ("The default", None)):
        figures = []
        for seed in range(3):
            rng = np.random.default_rng(seed)
            sizes = rng.uniform(0.3, 1.5, (300, 5))
            truth = sizes * rng.choice([-1, 0, 1], sizes.shape, p=[0.075, 0.85, 0.075])
            values = stats.zscore(rng.normal(size=(100, 5))) @ truth.T + rng.normal(size=(100, 300))
            relation = Relation("y", values, "sample", "gene")
            settings = QUIET | {"prior": prior, "tune": 200, "draws": 300, "random_seed": seed}
            table = fit([relation], 8, **settings).factors("gene")
            alike = np.corrcoef(truth.T, table["mean"].T)[:5, 5:]
            order = linear_sum_assignment(np.abs(alike), maximize=True)[1]
            truth *= np.sign(alike[np.arange(5), order])
            mean, low, high = (
                table[key].to_numpy()[:, order] for key in ("mean", "lower", "upper")
            )
            inside, present = (low < truth) & (truth < high), truth != 0
            area = roc_auc_score(present.ravel(), np.abs(mean).ravel())
            figures.append([area, inside[present].mean(), inside[~present].mean()])
        area, *covered = np.mean(figures, axis=0)
        rows.append([name, f"{area:.3f}", *(f"{each:.1%}" for each in covered)])
    return markdown_table(["Prior", "AUC", "Non-zeros covered", "Zeros covered"], rows)


def stability(options: argparse.Namespace) -> str:
    """Compare each dimension's stability with its agreement between seeds."""
    serology = pd.read_csv(options.data / "serology/serology.csv.gz")
    ends = "sample", "antigen", "receptor"
    studies = {
        "CLL, rank 15": (cll(options.data, standardized(read_wide(options.data, "cll/drugs"))), 15),
        "Serology, a tensor at rank 4": ([Relation.from_tensor("value", serology, ends)], 4),
    }
    rows = []
    for name, (relations, rank) in studies.items():
        fits = [fit(relations, rank, random_seed=seed, **QUIET) for seed in range(3)]
        pairs = ((one, other) for one in fits for other in fits if one is not other)
        found = pd.concat(_agreement(*pair, relations[0].rows) for pair in pairs)
        print(
            name,
            [each.idata.posterior.attrs["sweeps"] for each in fits],
            found.round(2).T.to_string(),
        )
        stable = found["stability"] >= 0.9
        least = (found.loc[some, "r"].min() for some in (stable, ~stable))
        count = f"{stable.mean() * rank:.1f}"
        rows.append([name, count, *("none" if np.isnan(r) else f"{r:.2f}" for r in least)])
    return markdown_table(["Study", "Stable dimensions", "Their least r", "That of the rest"], rows)


def _agreement(one: Fit, other: Fit, entity: str) -> pd.DataFrame:
    table = one.factors(entity)
    alike = table["mean"].corrwith(other.align_to(one).factors(entity)["mean"])
    return pd.DataFrame({"stability": table["stability"].iloc[0], "r": alike})


def citeseq(options: argparse.Namespace) -> str:
    """Predict the proteins of a fifth of the cells from their RNA."""
    counts, rank = read_wide(options.data, "citeseq/rna"), 20
    size = counts.sum(axis=1) / counts.sum(axis=1).median()
    logs = np.log1p(counts.div(size, axis=0))
    logs = logs[logs.var().nlargest(2000).index]
    counts, test = counts[logs.columns], np.arange(len(counts)) % 5 == 0
    protein = standardized(np.log1p(read_wide(options.data, "citeseq/protein")), ~test)
    types = read_wide(options.data, "citeseq/cells")["cell_type"][counts.index].to_numpy(str)

    def row(name: str, found: Any, factors: Any, seconds: float, peak: float) -> list[str]:
        vote = cross_val_score(KNeighborsClassifier(15), factors, types, cv=5).mean()
        figures = relative_error(found, protein[test]), vote, silhouette_score(factors, types)
        return [name, *(f"{each:.3f}" for each in figures), f"{seconds:.0f}", f"{peak / 1e9:.1f}"]

    rna = anndata.AnnData(counts.astype("float32"), obs=size.to_frame("size"))
    rna.X = sparse.csr_matrix(rna.X)
    mdata = mudata.MuData({"rna": rna, "protein": anndata.AnnData(protein[~test])})
    with Stopwatch() as watch:
        family = {"rna": options.family, "protein": families.Normal("column")}
        relations = Relation.from_mudata(mdata, "cell", family, exposure={"rna": "size"})
        result = fit(relations, rank, random_seed=1, **SHORT | {"tune": 100, "draws": 100})
    peak = memory_bytes()
    result.annotate(rna, "cell")
    found = result.impute("protein", rows=counts.index[test])
    rows = [row("pymc_cmf", found, rna.obsm["X_cmf"], watch.cpu_seconds, peak)]
    with Stopwatch() as watch:
        ridge = RidgeCV(np.logspace(1, 5, 17), alpha_per_target=True).fit(
            logs[~test], protein[~test]
        )
    error = relative_error(ridge.predict(logs[test]), protein[test])
    rows.append(["Ridge regression", f"{error:.3f}", "", "", f"{watch.cpu_seconds:.0f}", ""])
    if options.peers:
        with tempfile.TemporaryDirectory() as folder:
            views, out = f"{folder}/views.npz", f"{folder}/result.npz"
            np.savez(views, logs.to_numpy(), np.where(test[:, None], np.nan, protein))
            command = [options.peers, "-m", "benchmarks.peers.with_mofa", views, out, str(rank)]
            subprocess.run(command, check=True)
            mofa = dict(np.load(out))
        costs = mofa["seconds"], mofa["peak"]
        rows.append(row("mofapy2", mofa["predicted"][test], mofa["factors"], *costs))
    header = ["Tool", "Relative MSE", "Types by neighbours", "Silhouette", "CPU seconds", "Peak GB"]
    return markdown_table(header, rows)


STUDIES = {each.__name__: each for each in (citeseq, unrelated, horseshoe, stability)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--peers", help="a Python that has mofapy2")
    parser.add_argument("--only", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--family", default="negative_binomial", help="of the RNA counts")
    options = parser.parse_args()
    for name in options.only:
        write_block(f"omics_{name}", STUDIES[name](options))


if __name__ == "__main__":
    main()
