"""Features work together through a fit's whole life, or are refused by name.

A seeded sample of triples holds every pair that is not refused, at half the cost of the pairs.
"""

from itertools import combinations
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import zoo

from pymc_cmf import Relation, Similarity, Slopes, Smooth, families, fit, load, priors
from pymc_cmf.data import coverage
from pymc_cmf.inference import rank

# Those of one group answer the same question, so they make no pair.
FAMILIES = ("by column", "ordinal", "implicit", "mixed", "absent zeros")
SHAPES, SLOPES = ("tensor", "undirected"), ("slopes", "formula")
FEATURES = (
    *FAMILIES,
    *SHAPES,
    *SLOPES,
    "cell slopes",
    "smooth",
    "similarity",
    "horseshoe",
    "offset",
    "private",
    "pattern",
    "target",
    "map",
    "time",
    "non-negative",
    "no rank",
)
# Words of the message.
REFUSED = {
    ("by column", "undirected"): "undirected, so it has no columns",
    ("implicit", "tensor"): "implicit family is for matrices",
    ("implicit", "cell slopes"): "not listed have no value of the covariate",
    ("implicit", "offset"): "implicit family takes no offset",
    ("implicit", "pattern"): "Leave implicit_features out",
    ("mixed", "tensor"): "family for each column.*not for a tensor",
    ("mixed", "undirected"): "family for each column.*a type with itself",
    ("mixed", "offset"): "family for each column, so it takes no offset",
    ("absent zeros", "cell slopes"): "not listed have no value of the covariate",
    ("absent zeros", "pattern"): "Leave implicit_features out",
    ("tensor", "pattern"): "implicit_features",
    ("undirected", "slopes"): "Slopes cannot be of or by an end of an undirected pair",
    ("undirected", "formula"): "Slopes cannot be of or by an end of an undirected pair",
    ("implicit", "time"): "does not go with the implicit family",
    ("mixed", "time"): "does not go with a family for each column",
    ("undirected", "time"): "time.*a type with itself",
    ("time", "non-negative"): "does not go with the NonNegative prior",
    ("implicit", "non-negative"): "NonNegative, which does not combine with the implicit family",
    ("undirected", "non-negative"): "NonNegative, which does not combine with a relation of a type",
    ("horseshoe", "pattern"): "features.*zeros of Horseshoe",
    ("horseshoe", "map"): "Horseshoe.*no useful mode",
}
SIZE, NEW = 12, 12


def refusals(chosen):
    return [words for some, words in REFUSED.items() if set(some) <= set(chosen)]


def sample_of_triples():
    """Triples until every pair that works is in one, and then some that are refused."""
    triples = [
        each
        for each in combinations(FEATURES, 3)
        if all(len({*each} & {*group}) < 2 for group in (FAMILIES, SHAPES, SLOPES))
    ]
    triples = [triples[at] for at in np.random.default_rng(0).permutation(len(triples))]
    working = {each: set(combinations(each, 2)) for each in triples if not refusals(each)}
    left, found = set().union(*working.values()), []
    while left:
        found.append(max(working, key=lambda each: len(working[each] & left)))
        left -= working[found[-1]]
    return found + [each for each in triples if refusals(each)][:10]


def cells_of(chosen, rng):
    """A long table that includes the cells of the entity `NEW`."""
    ends = ["a_from", "a_to"] if "undirected" in chosen else ["a", "b"]
    ends += ["c"] * ("tensor" in chosen)
    shape = (SIZE + 1, SIZE if "undirected" in chosen else 6, 3)[: len(ends)]
    cells = pd.DataFrame(np.indices(shape).reshape(len(ends), -1).T, columns=ends)
    if "undirected" in chosen:
        cells = cells[cells["a_from"] > cells["a_to"]]
    cells = cells[rng.random(len(cells)) < 0.8].copy()
    kinds = {"by column": "poisson", "ordinal": "ordinal"}
    kind = next((kinds[each] for each in chosen if each in kinds), "normal")
    cells["y"] = zoo.simulate(kind, rng.normal(size=len(cells)), rng)
    if "mixed" in chosen:
        cells["y"] = cells["y"].where(cells[ends[1]] > 0, np.arange(len(cells)) % 4 // 2)
    if chosen & {"implicit", "absent zeros"}:
        cells = cells[rng.random(len(cells)) < 0.6].assign(y=1.0)
    if "non-negative" in chosen:
        cells["y"] = cells["y"].abs()
    return cells.assign(x=rng.normal(size=len(cells))), ends


def declare(chosen, cells, ends, slopes):
    family = {
        "by column": families.NegativeBinomial("column", typical=2.0),
        "ordinal": families.Ordinal([1, 2, 3, 5]),
        "implicit": "implicit",
        "mixed": {j: "normal" if j else "bernoulli" for j in cells[ends[1]].unique()},
        "absent zeros": "bernoulli",
    }
    options = {
        "absent zeros": {"absent": "zero"},
        "undirected": {"directed": False},
        "offset": {"offset": 0.3},
        "private": {"private": 1},
        "pattern": {"implicit_features": True},
        "time": {"time": ends[0]},
    }
    given = {key: value for each in chosen for key, value in options.get(each, {}).items()}
    given |= {"family": next((family[each] for each in chosen if each in family), None)}
    given |= {"columns": (*ends, "y"), "slopes": slopes or None}
    types = [end.split("_")[0] for end in ends]
    if "tensor" in chosen:
        return Relation.from_tensor("y", cells, types, **given)
    return Relation.from_long("y", cells, *types, **given)


def live(chosen, folder):
    rng = np.random.default_rng(0)
    cells, ends = cells_of(chosen, rng)
    old, new = cells[cells[ends[0]] != NEW], cells[cells[ends[0]] == NEW]
    traits = pd.DataFrame(rng.normal(size=(SIZE + 1, 2)), columns=["u", "v"])
    kernel = pd.DataFrame(np.exp(-np.abs(np.subtract.outer(*[traits["v"].to_numpy()] * 2))))

    def features(rows):
        own = {"smooth": Smooth(traits[["u"]].iloc[rows])}
        own["similarity"] = Similarity(kernel.iloc[rows, :SIZE])
        return [own[each] for each in own if each in chosen] or None

    slopes = [Slopes(["x"])] * ("cell slopes" in chosen)
    formula, partner = None, ends[1].split("_")[0]
    if "formula" in chosen:  # the newcomer is in a new area
        traits["area"] = np.arange(SIZE + 1) // 4
        formula = "poly(u, 2)" + " + (1 | area)" * ("implicit" not in chosen)
    by_entity = [Slopes(traits[:SIZE], of="a", by=partner, formula=formula)]
    by_entity *= bool(chosen & {*SLOPES})
    relations = [declare(chosen, old, ends, slopes + by_entity)]
    options = (
        {"method": "map", "max_iterations": 4} if "map" in chosen else {"draws": 3, "tune": 14}
    )
    if "target" in chosen:
        relations.append(Relation("side", rng.normal(size=(SIZE, 3)), "a", "d"))
        options["target"] = "y"
    if "non-negative" in chosen:  # private factors are refused only if every end has this prior
        own = ["a"] if "private" in chosen else [end.split("_")[0] for end in ends]
        options["prior"] = dict.fromkeys(own, priors.NonNegative())
    if "horseshoe" in chosen:
        options["prior"] = options.get("prior", {}) | {partner: priors.Horseshoe()}
    if trained := features(slice(SIZE)):
        options["features"] = {"a": trained}
    width = None if "no rank" in chosen else 2
    result = fit(relations, width, chains=1, random_seed=0, **options, **zoo.QUIET)

    last = {name: each.values[0, -1] for name, each in result.idata.posterior.data_vars.items()}
    density = result.idata.sample_stats["joint_logp"].values[0, -1]
    assert density == pytest.approx(zoo.natural_logp(result.cmf.model)(last))

    newcomer = declare(chosen - {"pattern"}, new, ends, slopes)
    described = {"features": features([NEW]), "covariates": traits[SIZE:] if by_entity else None}
    folded = result.fold_in("a", [newcomer], **described)
    folded.save(folder / "fit.nc")
    asked, amounts = cells[[*ends, "x"]], {"offsets": 0.3} if "offset" in chosen else {}
    found = folded.predict("y", asked, **amounts)
    assert np.isfinite(found["mean"]).all()
    pd.testing.assert_frame_equal(load(folder / "fit.nc").predict("y", asked, **amounts), found)

    if "implicit" not in chosen:
        for marginal in (None, ends[0]):
            assert np.isfinite(result.residuals("y", marginal=marginal)["residual"]).all()
        assert np.isfinite(result.replicated("y", by=ends[1])["mean"]).all()
    for covariate in ["u"] * len(by_entity) + ["x"] * len(slopes):
        assert np.isfinite(result.response("y", covariate, values=[0, 1])["mean"]).all()

    context = asked.drop(columns=[ends[1], *["x"] * (not slopes)]).iloc[-1:]
    whose = context if slopes or "tensor" in chosen else NEW
    best = folded.top_n("y", whose, n=1, exclude_seen=False, **amounts)
    rivals = context.merge(pd.Series(result.labels(partner), name=ends[1]), "cross")
    assert best["mean"].item() == pytest.approx(
        folded.predict("y", rivals, **amounts)["mean"].max()
    )

    grown = {key: {"a": each} for key, each in described.items() if each is not None}
    length = {"max_iterations": 4} if "map" in chosen else {"draws": 2, "tune": 2}
    updated = result.update([newcomer], **grown, **length, **zoo.QUIET)
    assert np.isfinite(updated.predict("y", asked, **amounts)["mean"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("chosen", [*REFUSED, *sample_of_triples()], ids=" + ".join)
@mock.patch.object(coverage, "IMPLIED_FROM", 20)
@mock.patch.multiple(rank, _SETTLING=3, _DRAWS=3, _ITERATIONS=2, _MOST_DIVISIONS=1)
def test_features_work_together_or_are_refused(chosen, tmp_path):
    if not refusals(chosen):
        return live(set(chosen), tmp_path)
    with pytest.raises((ValueError, TypeError), match="|".join(refusals(chosen))):
        live(set(chosen), tmp_path)
