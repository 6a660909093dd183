"""Measure non-negative factors on mutational signatures and single cells, and write the tables."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.optimize import linear_sum_assignment, nnls
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import roc_auc_score
from sklearn.metrics.pairwise import cosine_similarity
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.document import markdown_table, write_block
from benchmarks.measuring import Stopwatch, memory_bytes
from benchmarks.tasks import read_wide, to_long
from pymc_cmf import Relation, Slopes, fit
from pymc_cmf.priors import NonNegative

QUIET: dict[str, Any] = {"cores": 1, "progressbar": False, "check": False}
SHORT: dict[str, Any] = {"chains": 1, "tune": 100, "draws": 100, **QUIET}
BRIEF: dict[str, Any] = SHORT | {"tune": 40, "draws": 30, "random_seed": 0}


def mutations(catalogue: pd.DataFrame) -> list[Relation]:
    return [Relation("count", catalogue, "tumour", "channel", "negative_binomial")]


def cancer_types(data: Path) -> dict[str, pd.DataFrame]:
    catalogue = read_wide(data, "signatures/synthetic")
    return dict(iter(catalogue.groupby(lambda name: name.split("::")[0], sort=False)))


def kl_nmf(counts: Any, rank: int, starts: int, seed: int = 0, **options: Any) -> NMF:
    """The best of several starts, of which the first is scikit-learn's default."""
    options = {"max_iter": 1000, "beta_loss": "kullback-leibler", "solver": "mu"} | options
    inits = enumerate(["nndsvda", *["random"] * (starts - 1)], 100 * seed)
    found = (NMF(rank, init=init, random_state=at, **options).fit(counts) for at, init in inits)
    return min(found, key=lambda each: each.reconstruction_err_)


def matched_cosines(truth: Any, found: Any) -> np.ndarray:
    """For each row of ``truth``, its cosine to the row of ``found`` that is matched to it."""
    cosines = cosine_similarity(truth, found)
    return cosines[linear_sum_assignment(cosines, maximize=True)]


def signatures(options: argparse.Namespace) -> str:
    """Attribute each synthetic tumour's mutations to the signatures that it is allowed."""
    known, allowed, truth = (
        read_wide(options.data, f"signatures/synthetic_{name}")
        for name in ("signatures", "allowed", "exposures")
    )
    truth, types = truth.reindex(columns=known.index, fill_value=0), cancer_types(options.data)

    def attribute(catalogue: pd.DataFrame, **settings: Any) -> pd.DataFrame:
        mask = allowed.loc[catalogue.index].loc[:, lambda table: table.any()]
        prior = {
            "tumour": NonNegative(allowed=mask),
            "channel": NonNegative(known=known.loc[mask.columns].T),
        }
        return fit(mutations(catalogue), mask.shape[1], prior=prior, **settings).factors("tumour")

    def whole(table: pd.DataFrame) -> pd.DataFrame:
        return table.reindex_like(truth).fillna(0)

    def error(table: pd.DataFrame) -> float:
        return ((whole(table) - truth).abs().sum(axis=1) / truth.sum(axis=1)).mean()

    attribute(next(iter(types.values())), **SHORT | {"tune": 2, "draws": 2})  # loads the kernels
    figures = []
    for seed in range(options.seeds):
        with Stopwatch() as watch:
            table = pd.concat(attribute(each, random_seed=seed, **SHORT) for each in types.values())
        inside = (whole(table["lower"]) <= truth) & (truth <= whole(table["upper"]))
        covered = inside.to_numpy()[truth > 0].mean()
        figures.append([error(table["median"]), covered, watch.cpu_seconds])
    print(np.round(figures, 4).tolist())
    found, covered, seconds = np.mean(figures, axis=0)
    rows = [["pymc_cmf", f"{found:.3f}", f"{covered:.1%}", f"{seconds:.0f}"]]
    squares = {}
    for tumour, counts in pd.concat(types.values()).iterrows():
        own = known.loc[allowed.columns[allowed.loc[tumour] > 0], counts.index]
        squares[tumour] = pd.Series(nnls(own.T, counts)[0], own.index)
    rows.append(["Non-negative least squares", f"{error(pd.DataFrame(squares).T):.3f}", "", ""])
    return markdown_table(["Method", "Error", "Non-zeros covered", "CPU seconds"], rows)


def discovery(options: argparse.Namespace) -> str:
    """Find the signatures of four cancer types from their counts alone."""
    known = read_wide(options.data, "signatures/synthetic_signatures")
    exposures, rows = read_wide(options.data, "signatures/synthetic_exposures"), []
    figures = np.empty((4, options.seeds, 4))
    for at, (name, catalogue) in enumerate(list(cancer_types(options.data).items())[:4]):
        tumours = (exposures.loc[catalogue.index] > 0).sum()
        truth, every = (known.loc[tumours.index[tumours >= n], catalogue.columns] for n in (5, 1))
        for seed in range(options.seeds):
            settings = SHORT | {"tune": 300, "draws": 100, "random_seed": seed}
            result = fit(mutations(catalogue), len(truth), prior=NonNegative(), **settings)
            ours = result.factors("channel", truth.columns)["mean"].T
            theirs = kl_nmf(catalogue.to_numpy(float), len(truth), 5, seed).components_
            figures[at, seed] = [
                matched_cosines(each, true).mean()
                for true in (truth, every)
                for each in (ours, theirs)
            ]
        print(name, figures[at].round(3).tolist())
        rows.append([name, str(len(truth)), *(f"{each:.3f}" for each in figures[at].mean(axis=0))])
    rows.append(["Mean", "", *(f"{each:.3f}" for each in figures.mean(axis=(0, 1)))])
    header = ["Cancer type", "Rank", "pymc_cmf", "KL-NMF", "pymc_cmf, to any", "KL-NMF, to any"]
    return markdown_table(header, rows)


def breast(options: argparse.Namespace) -> str:
    """Compare the parts of 21 breast cancers with the catalogue of COSMIC."""
    catalogue = read_wide(options.data, "signatures/breast21")
    cosmic = read_wide(options.data, "signatures/cosmic_v3_2")[catalogue.columns]
    settings = QUIET | {"tune": 400, "draws": 200, "random_seed": 0}
    result = fit(mutations(catalogue), 6, prior=NonNegative(), **settings)
    table, shares = result.factors("channel", cosmic.columns), result.composition("tumour")["mean"]
    cosines = pd.DataFrame(cosine_similarity(cosmic, table["mean"].T), cosmic.index, shares.columns)
    rows = [
        [
            f"{shares[part].mean():.0%}",
            f"{table['stability'][part].iloc[0]:.2f}",
            *(f"{name}, {cosine:.2f}" for name, cosine in cosines[part].nlargest(2).items()),
        ]
        for part in shares
    ]
    return markdown_table(["Mean share", "Stability", "Nearest, and cosine", "Next"], rows)


def expression(counts: pd.DataFrame, **options: Any) -> list[Relation]:
    listed = to_long(counts.where(counts > 0))
    options |= {"absent": "zero", "row_labels": counts.index, "col_labels": counts.columns}
    columns = tuple(listed.columns)
    return [
        Relation.from_long("count", listed, "cell", "gene", "poisson", columns=columns, **options)
    ]


def held_out(options: argparse.Namespace) -> str:
    """Fit to a random four fifths of the molecules, and score the counts of the rest."""
    counts = read_wide(options.data, "kang/counts").astype(int)
    test = np.random.default_rng(0).binomial(counts, 0.2)
    train, rows = counts - test, []

    def add_row(name: str, rank: int, means: np.ndarray, watch: Stopwatch) -> None:
        # The floor spares NMF the infinite loss of a count at a mean of exactly 0.
        density = stats.poisson.logpmf(test, np.maximum(means / 4, 1e-4)).mean()
        rows.append([name, str(rank), f"{density:.4f}", f"{watch.cpu_seconds:.0f}"])

    with Stopwatch() as watch:
        result = fit(expression(train), 20, prior=NonNegative(), **BRIEF)
    scores, loadings = (
        result.factor_draws(entity, labels, aligned=True).values[0]
        for entity, labels in (("cell", counts.index), ("gene", counts.columns))
    )
    means = np.tensordot(scores, loadings, ([0, 2], [0, 2])) / len(scores)
    add_row("pymc_cmf", 20, means, watch)
    for rank in (10, 20, 30):
        with Stopwatch() as watch:
            model = NMF(rank, beta_loss="kullback-leibler", solver="mu", random_state=0)
            means = model.fit_transform(train.to_numpy(np.float32)) @ model.components_
        add_row("KL-NMF", rank, means, watch)
    return markdown_table(["Method", "Rank", "Log density", "CPU seconds"], rows)


def interferon(options: argparse.Namespace) -> str:
    """See how far the parts tell treated cells from controls, and cell types from each other."""
    counts, cells = (read_wide(options.data, f"kang/{name}") for name in ("counts", "cells"))
    listed = pd.read_csv(options.data / "kang/hallmark.csv.gz").query("gene in @counts.columns")
    sets = pd.crosstab(listed["gene"], listed["gene_set"]).loc[:, lambda each: each.sum() >= 40] > 0
    batch = Slopes(cells[["condition"]], of="cell", by="gene")
    models = {
        "Hallmark sets": ({}, NonNegative(expected=sets), sets.shape[1] + 8),
        "The condition as a batch": ({"slopes": batch}, NonNegative(), 10),
    }
    rows = []
    for name, (own, genes, rank) in models.items():
        prior = {"cell": NonNegative(), "gene": genes}
        with Stopwatch() as watch:
            result = fit(expression(counts, **own), rank, prior=prior, **BRIEF)
        shares = result.composition("cell", cells.index)["mean"]
        areas = shares.apply(lambda each: roc_auc_score(cells["condition"] != "ctrl", each))
        areas = np.maximum(areas, 1 - areas)
        types = cells["cell_type"].to_numpy(str)
        vote = cross_val_score(KNeighborsClassifier(15), np.sqrt(shares), types, cv=5).mean()
        print(name, pd.DataFrame({"auc": areas, "share": shares.mean()}).round(3).to_string())
        best = f"`{areas.idxmax()}`", f"{areas.max():.3f}"
        rows.append([name, str(rank), *best, f"{vote:.3f}", f"{watch.cpu_seconds:.0f}"])
    header = ["Model", "Rank", "Part that separates best", "Its AUC", "Types", "CPU seconds"]
    return markdown_table(header, rows)


def pcawg(options: argparse.Namespace) -> str:
    """Time all 2,780 genomes at rank 40."""
    catalogue = read_wide(options.data, "signatures/pcawg")
    cosmic = read_wide(options.data, "signatures/cosmic_v3_2")[catalogue.columns]
    with Stopwatch() as ours:
        result = fit(mutations(catalogue), 40, prior=NonNegative(), **BRIEF)
    with Stopwatch() as theirs:
        model = kl_nmf(catalogue.to_numpy(float), 40, 1, max_iter=200)
    found = {
        "pymc_cmf, 70 sweeps": (result.factors("channel", cosmic.columns)["mean"].T, ours),
        f"KL-NMF, {model.n_iter_} iterations": (model.components_, theirs),
    }
    rows = [
        [name, f"{watch.cpu_seconds:.0f}", str((matched_cosines(parts, cosmic) > 0.9).sum())]
        for name, (parts, watch) in found.items()
    ]
    return markdown_table(["Method", "CPU seconds", "Parts within 0.9 of COSMIC"], rows)


def cells(options: argparse.Namespace) -> str:
    """Time 50,000 simulated cells. It must run first in its process, to read the peak memory."""
    rng, rank, sweeps = np.random.default_rng(0), 20, 4
    programmes = rng.dirichlet(np.full(2000, 0.1), rank)
    usage = rng.dirichlet(np.full(rank, 0.2), 50_000) * rng.lognormal(4.68, 0.5, (50_000, 1))
    blocks = (sparse.csr_array(rng.poisson(each @ programmes)) for each in np.split(usage, 50))
    counts = sparse.vstack(list(blocks), dtype=float)
    print(f"{counts.nnz / np.prod(counts.shape):.1%} of the cells are not zero")
    with Stopwatch() as ours:
        relation = Relation("count", counts, "cell", "gene", "poisson", absent="zero")
        settings = SHORT | {"tune": sweeps, "draws": sweeps, "random_seed": 0}
        result = fit([relation], rank, prior=NonNegative(), **settings)
    peak = memory_bytes() - sum(each.nbytes for each in result.idata.posterior.data_vars.values())
    with Stopwatch() as theirs:
        model = kl_nmf(counts, rank, 1, max_iter=2 * sweeps)
    cosines = [
        f"{matched_cosines(programmes, each).mean():.3f}"
        for each in (result.factors("gene")["mean"].T, model.components_)
    ]
    rows = [
        [
            f"pymc_cmf, {2 * sweeps} sweeps",
            f"{ours.cpu_seconds:.0f}",
            cosines[0],
            f"{peak / 1e9:.2f}",
        ],
        [f"KL-NMF, {model.n_iter_} iterations", f"{theirs.cpu_seconds:.0f}", cosines[1], ""],
    ]
    return markdown_table(["Method", "CPU seconds", "Mean cosine", "Peak GB besides draws"], rows)


STUDIES = {
    each.__name__: each
    for each in (cells, signatures, discovery, breast, held_out, interferon, pcawg)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--only", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--seeds", type=int, default=3, help="for signatures and discovery")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in options.only:
        write_block(f"parts_{name}", STUDIES[name](options))


if __name__ == "__main__":
    main()
