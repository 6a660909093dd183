"""One small model for each feature that a saved file must keep.

It uses only the public API, so that any release can write its files of these models:
``python tests/storage/feature_cases.py FOLDER [CASE ...]``.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_cmf
from pymc_cmf import Relation, families, fit, priors

QUIET = {"check": False, "progressbar": False, "random_seed": 0}
TRAINED, FIRST, SECOND = list(range(14)), 14, 15  # the rows, of which two are folded in
ROWS = 16


@dataclass
class Case:
    """``relations`` and ``described`` take some rows, and give their data for a fit or fold-in."""

    relations: Callable
    asked: dict  # for each relation, a frame of cells
    options: dict = field(default_factory=dict)
    described: Callable = lambda rows: {}
    amounts: dict = field(default_factory=dict)  # for each relation, keywords of predict

    def fit(self, method):
        length = {"draws": 4, "tune": 30, "chains": 1} if method == "mcmc" else {}
        return fit(self.relations(TRAINED), 2, method=method, **length, **self.options, **QUIET)

    def fold_in(self, result, row):
        return result.fold_in("row", self.relations([row]), **self.described([row]), random_seed=0)

    def answers(self, result, rows):
        """The numbers that ``predict`` gives for some rows, by relation and column."""
        found = {}
        for name, cells in self.asked.items():
            table = result.predict(name, of(cells, rows), **self.amounts.get(name, {}))
            numbers = table.drop(columns=cells.columns, errors="ignore").select_dtypes("number")
            found[name] = numbers.to_dict("list")
        return found


def of(cells, rows):
    return cells[cells["row"].isin(rows)]


def grid(**sizes):
    """Every cell, a predictor of rank 1 for them, and a generator."""
    rng, sizes = np.random.RandomState(0), {"row": ROWS} | sizes  # its streams never change
    cells = pd.DataFrame(np.indices(sizes.values()).reshape(len(sizes), -1).T, columns=list(sizes))
    eta = np.prod([rng.normal(size=size)[cells[end]] for end, size in sizes.items()], axis=0)
    return cells, eta, rng


def with_gaps(cells, values, rng):
    return cells.assign(y=values)[rng.rand(len(cells)) < 0.8]


def long(name, cells, family=None, **options):
    columns = "row", cells.columns[1], "y"
    family = {} if family is None else {"family": family}
    return Relation.from_long(name, cells, *columns[:2], columns=columns, **family, **options)


def log_links():
    """Row 0 is large, and lacks its largest cells, which lie beyond any count that was seen."""
    cells, eta, rng = grid(col=5)
    mean = np.exp(1 + 0.4 * eta + 0.6 * cells["col"] + 3 * (cells["row"] == 0))
    seen = (cells["row"] > 0) | (cells["col"] < 3)
    counts = cells.assign(y=rng.poisson(2 * mean))[seen]
    sizes = cells.assign(y=rng.gamma(8, mean / 8))[seen]
    return Case(
        lambda rows: [
            long("count", of(counts, rows), families.NegativeBinomial(), exposure=2.0),
            long("size", of(sizes, rows), "gamma"),
        ],
        {"count": cells, "size": cells},
        amounts={"count": {"exposure": 3.0}},
    )


def bounded():
    cells, eta, rng = grid(col=4)
    level = with_gaps(cells, np.clip(rng.normal(eta), -1, 1.5), rng)
    heavy = with_gaps(cells, 50 + 4 * (eta + rng.standard_t(4, len(eta))), rng)
    return Case(
        lambda rows: [
            long("level", of(level, rows), families.CensoredNormal(-1.0, 1.5)),
            long("heavy", of(heavy, rows), "student_t"),
        ],
        {"level": cells, "heavy": cells},
        {"scales": True},
    )


def mixed():
    _, _, rng = grid()
    z, colours = rng.normal(size=ROWS), np.resize(["red", "green", "red", "blue"], ROWS)
    table = {
        "height": 170 + 9 * z + rng.normal(size=ROWS),
        "visits": rng.poisson(np.exp(1.5 + z)).astype(float),
        "smokes": (rng.logistic(z) > 0).astype(float),
        "colour": pd.Categorical(colours),
        "grade": pd.Categorical(np.resize([1, 2, 3], ROWS), ordered=True),
    }
    kinds = ["normal", "negative_binomial", "bernoulli", "categorical", "ordinal"]
    family, table = dict(zip(table, kinds, strict=True)), pd.DataFrame(table)
    table = table.mask(np.eye(*table.shape, dtype=bool))
    cells = pd.MultiIndex.from_product([table.index, table], names=["row", "col"]).to_frame(False)
    return Case(lambda rows: [Relation("y", table.loc[rows], "row", "col", family)], {"y": cells})


def by_column():
    cells, eta, rng = grid(col=4)
    counts = with_gaps(cells, rng.poisson(np.exp(1 + eta / 2)) * (rng.rand(len(eta)) < 0.8), rng)
    shares = with_gaps(cells, rng.beta(3 * np.exp(eta / 2), 3), rng)
    family = families.ZeroInflatedNegativeBinomial(alpha="column")
    return Case(
        lambda rows: [
            long("count", of(counts, rows), family),
            long("share", of(shares, rows), "beta"),
        ],
        {"count": cells, "share": cells},
    )


def slopes():
    """Common slopes, slopes by column, a cell's own covariate, and a category of many levels."""
    cells, eta, rng = grid(col=5)
    soil = pd.Categorical(np.resize(["clay", "sand", "peat"], ROWS))
    sites = pd.DataFrame({"heat": rng.normal(290, 5, ROWS), "soil": soil})
    shops = pd.Categorical(np.resize([f"shop {each}" for each in range(18)], len(cells)))
    cells = cells.assign(price=rng.uniform(5, 9, len(cells)), shop=shops)
    trend = 0.1 * cells["col"] * (sites["heat"].to_numpy()[cells["row"]] - 290)
    seen = with_gaps(cells, rng.normal(eta + trend - cells["price"], 0.5), rng)

    def relations(rows):
        own = [pymc_cmf.Slopes(["price", "shop"])]
        own += [pymc_cmf.Slopes(sites.loc[rows], of="row", by="col")] * (rows == TRAINED)
        return [long("y", of(seen, rows), slopes=own)]

    traits = {"col": pd.DataFrame({"mass": rng.normal(size=5)})}
    return Case(
        relations, {"y": cells}, {"features": traits}, lambda rows: {"covariates": sites.loc[rows]}
    )


def implied_zeros():
    """Its files were written with the threshold lowered, so that so few zeros are implied."""
    cells, eta, rng = grid(col=9)
    ones = cells.assign(y=1.0)[(rng.logistic(eta) > 1.5) | (cells["row"] % 9 == cells["col"])]
    return Case(lambda rows: [long("y", of(ones, rows), "bernoulli", absent="zero")], {"y": cells})


def clicks():
    cells, eta, rng = grid(col=9)
    counts = rng.poisson(np.exp(eta - 1)) + (cells["row"] % 9 == cells["col"])
    log = cells.assign(y=counts)[counts > 0]
    return Case(lambda rows: [long("y", of(log, rows), "implicit")], {"y": cells})


def tensor():
    cells, eta, rng = grid(col=3, dose=4)
    fibre = 3 * cells["row"] + cells["col"]
    seen = cells.assign(y=rng.normal(eta + np.sin(fibre), 0.3))[fibre % 5 > 0]
    ends = "row", "col", "dose"
    return Case(
        lambda rows: [Relation.from_tensor("y", of(seen, rows), ends, fibres=ends[:2])],
        {"y": cells},
    )


def smooth():
    cells, eta, rng = grid(col=4)
    seen = with_gaps(cells, rng.normal(eta + np.sin(cells["row"]) * cells["col"], 0.3), rng)
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=ROWS)})
    place = rng.normal(size=ROWS)
    kernel = pd.DataFrame(np.exp(-np.abs(np.subtract.outer(place, place))))

    def described(rows):
        curve = pymc_cmf.Smooth(days.loc[rows], period=7)
        return {"features": [curve, pymc_cmf.Similarity(kernel.loc[rows, TRAINED])]}

    options = {"features": {"row": described(TRAINED)["features"]}}
    return Case(lambda rows: [long("y", of(seen, rows))], {"y": cells}, options, described)


def horseshoe():
    cells, eta, rng = grid(col=6)
    seen = with_gaps(cells, rng.normal(eta, 0.3), rng)
    options = {"prior": {"col": priors.Horseshoe()}}
    return Case(lambda rows: [long("y", of(seen, rows))], {"y": cells}, options)


def views():
    """Two views of over 100 columns in all, which version 2 gave a prior of their own."""
    (genes, first, rng), (drugs, second, _) = grid(gene=100), grid(drug=4)
    tables = {
        "rna": genes.assign(y=rng.normal(first).round(1)),
        "response": drugs.assign(y=rng.normal(second)),
    }
    return Case(
        lambda rows: [long(name, of(each, rows)) for name, each in tables.items()],
        {"rna": genes[genes["gene"] < 3], "response": drugs},
    )


def formula():
    """The last two rows are in a new area."""
    cells, eta, rng = grid(col=5)
    sites = pd.DataFrame({"heat": rng.normal(290, 5, ROWS), "area": list("abc" * 4 + "abdd")})
    seen = with_gaps(cells, rng.normal(eta + sites["heat"].to_numpy()[cells["row"]] / 5), rng)
    slopes = pymc_cmf.Slopes(
        sites.loc[TRAINED], of="row", by="col", formula="poly(heat, 2) + (1 | area)"
    )
    return Case(
        lambda rows: [long("y", of(seen, rows), slopes=slopes if rows == TRAINED else None)],
        {"y": cells},
        described=lambda rows: {"covariates": sites.loc[rows]},
    )


def parts():
    cells, eta, rng = grid(col=6)
    counts = cells.assign(y=rng.poisson(20 * np.abs(eta) + cells["col"]))
    known = pd.DataFrame({"ramp": np.arange(6) / 15})
    options = {"prior": {"row": priors.NonNegative(), "col": priors.NonNegative(known=known)}}
    return Case(lambda rows: [long("y", of(counts, rows), "poisson")], {"y": cells}, options)


def panel():
    cells, eta, rng = grid(year=8)
    walks = rng.normal(0, 0.3, (ROWS, 8)).cumsum(axis=1).ravel()
    seen = with_gaps(cells, rng.normal(eta + walks, 0.1), rng)
    return Case(lambda rows: [long("y", of(seen, rows), time="year")], {"y": cells})


CASES = [log_links, bounded, mixed, by_column, slopes, implied_zeros, clicks, tensor, smooth]
CASES = {each.__name__: each for each in (*CASES, horseshoe, views, formula, parts, panel)}
WITH_MAP = "log_links", "mixed", "slopes", "implied_zeros", "clicks", "tensor", "smooth"
SHOWN = [0, 1, 2]  # the trained rows whose predictions are recorded


def write(folder, names, served=False):
    """For each case, a sampled fit. For some, also a MAP fit with one row folded in.

    With ``served``, also a fit of clicks without its data, which versions 1 and 2 could not hold.
    """
    for module in list(sys.modules.values()):
        if getattr(module, "__name__", "").startswith("pymc_cmf") and "IMPLIED_FROM" in vars(
            module
        ):
            module.IMPLIED_FROM = 20
    expected = {}
    for name in names:
        case = CASES[name]()
        fits = {name: (case.fit("mcmc"), SHOWN)}
        if name in WITH_MAP:
            fits[f"{name}.map"] = case.fold_in(case.fit("map"), FIRST), [*SHOWN, FIRST]
        if name == "clicks":
            fits["clicks.folded"] = case.fold_in(fits[name][0], FIRST), [*SHOWN, FIRST]
        if name == "clicks" and served:
            fits["clicks.served"] = fits["clicks.map"]
        for file, (result, rows) in fits.items():
            options = {"data": False} if file.endswith(".served") else {}
            result.save(folder / f"{file}.nc", **options)
            expected[file] = {"rows": rows, "answers": case.answers(result, rows)}
            if file.endswith((".map", ".served")):
                expected[file]["folded"] = case.answers(case.fold_in(result, SECOND), [SECOND])
    (folder / "expected_features.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2:] or CASES)
