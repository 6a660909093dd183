"""Small models that between them use every family, prior and shape of relation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_cmf import Relation, Similarity, Slopes, cmf_model, families, priors

# Graphs of a few cells run faster in Python than they compile.
PYTHON = "FAST_COMPILE"
QUIET = {"progressbar": False, "check": False, "cores": 1}
SAMPLE_QUIETLY = {"progressbar": False, "compute_convergence_checks": False}
PLAIN = {"intercepts": False, "standardize": False}

# Each family, with the learned parameters at which tests simulate from it.
FAMILIES = {
    "normal": (families.Normal(), {"sigma": 0.6}),
    "bernoulli": (families.Bernoulli(), {}),
    "poisson": (families.Poisson(), {}),
    "binomial": (families.Binomial(), {}),
    "negative_binomial": (families.NegativeBinomial(), {"alpha": 3.0}),
    "gamma": (families.Gamma(), {"alpha": 4.0}),
    "ordinal": (families.Ordinal([1, 2, 3, 5]), {"gaps": np.array([1.0, 1.6])}),
    "student_t": (families.StudentT(), {"sigma": 0.5, "excess_nu": 2.0}),
    "censored": (families.CensoredNormal(lower=-0.5, upper=1.5), {"sigma": 0.6}),
    "beta": (families.Beta(), {"precision": 12.0, "zero_odds": 0.05, "one_odds": 0.1}),
    "zero_inflated_poisson": (families.ZeroInflatedPoisson(), {"zero_odds": 0.3}),
    "zero_inflated_negative_binomial": (
        families.ZeroInflatedNegativeBinomial(),
        {"alpha": 3.0, "zero_odds": 0.3},
    ),
    "custom": (
        families.Custom(
            "beta",
            dist=lambda eta, phi: pm.Beta.dist(phi * pt.sigmoid(eta), phi * pt.sigmoid(-eta)),
            random=lambda rng, eta, phi: np.clip(
                rng.beta(phi / (1 + np.exp(-eta)), phi / (1 + np.exp(eta))), 1e-300, 1 - 1e-16
            ),
            parameters={"phi": families.Parameter(20.0, 0.3)},
        ),
        {"phi": 20.0},
    ),
}
TRIALS = 7


def keywords(kind):
    family, parameters = FAMILIES[kind]
    return parameters | ({"trials": float(TRIALS)} if family.uses_trials else {})


def simulate(kind, eta, rng):
    return FAMILIES[kind][0].draw(rng, eta, **keywords(kind))


def relation(name, kind, table, rows, cols, family=None, **options):
    family = family or FAMILIES[kind][0]
    trials = TRIALS if family.uses_trials else None
    return Relation(name, table, rows, cols, family, trials=trials, **options)


def table(kind, shape, rng, missing=0.25):
    values = simulate(kind, rng.normal(size=shape), rng)
    return np.where(rng.random(shape) < missing, np.nan, values)


def low_rank(rng, rows, cols, rank=2):
    signal = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, cols)) / rank**0.5
    return 0.8 * signal + rng.normal(0, 0.3, (rows, 1)) + rng.normal(0, 0.3, cols)


def pairs(shape):
    return [(row, col) for row in range(shape[0]) for col in range(shape[1])]


def _upper(values):
    return np.where(np.tri(len(values), dtype=bool), np.nan, values)


def _arguments(case, rng, options):
    def make(name, kind, shape, rows, cols, values=None, **own):
        values = table(kind, shape, rng) if values is None else values
        return relation(name, kind, values, rows, cols, **(options | own))

    if case == "side tables":
        traits = pd.DataFrame({"size": rng.normal(size=5), "kind": list("xyxzy")})
        noise = families.Normal("column")
        return [
            make("y", "normal", (5, 4), "a", "b", family=noise, private=1),
            make("z", "bernoulli", (4, 3), "b", "c"),
            make("w", "normal", (5, 3), "a", "c", table("normal", (5, 3), rng, missing=0)),
        ], {"features": {"a": traits}}
    if case == "networks":
        return [
            make(
                "friend",
                "bernoulli",
                None,
                "a",
                "a",
                _upper(table("bernoulli", (6, 6), rng)),
                directed=False,
                private=1,
            ),
            make(
                "trust",
                "poisson",
                None,
                "a",
                "a",
                np.where(np.eye(6), np.nan, table("poisson", (6, 6), rng)),
                directed=True,
                exposure=2.0,
            ),
            make(
                "near",
                "normal",
                None,
                "a",
                "a",
                _upper(table("normal", (6, 6), rng)),
                directed=False,
            ),
        ], {"scales": True}
    if case == "wide features":
        sparse = pd.DataFrame(rng.random((4, 9)) < 0.4).rename(columns=str)
        sparse.iloc[0], sparse.iloc[1] = True, False
        return [
            make("y", "normal", (4, 5), "a", "b", implicit_features=True),
        ], {"features": {"a": sparse}, "prior": {"b": priors.Diagonal(3.0, 1.0)}, "scales": False}
    if case == "priors":
        tilted = priors.NormalInverseWishart([0.3, -0.2], 2.0, 7.5, [[2.0, 0.5], [0.5, 1.0]])
        chosen = {
            "a": tilted,
            "b": priors.FixedNormal(0.2, [0.5, 1.0]),
            "c": priors.Spherical(3.0, 1.0),
        }
        return [
            make("y", "binomial", (4, 4), "a", "b", intercepts=False),
            make("z", "ordinal", (4, 5), "b", "c", intercepts=False),
            # A learned dispersion would have its mode where these few cells are fitted exactly.
            make("w", "gamma", (5, 3), "c", "d", family=families.Gamma(4.0)),
        ], {"prior": chosen, "scales": True}
    if case == "tensors":
        duos = table("poisson", (4, 3, 4), rng)
        duos = np.where(np.tri(4, dtype=bool)[:, None], np.nan, duos)
        cube = table("normal", (3, 2, 2, 3), rng)
        own = {"private": 1, "fibres": ("a", "a")} | options
        return [
            Relation.from_tensor(
                "y",
                cube,
                ("b", "c", "d", "e"),
                families.Normal("column"),
                fibres=("b", "d"),
                **options,
            ),
            Relation.from_tensor("z", duos, ("a", "b", "a"), "poisson", directed=False, **own),
            make("w", "bernoulli", (3, 3), "e", "f"),
        ], {"features": {"b": pd.DataFrame({"size": rng.normal(size=3)})}}
    if case == "slopes":
        place = pd.DataFrame({"wet": rng.normal(size=6), "soil": list("xyxzyx")})
        many = pd.Categorical(rng.integers(4, size=24), range(17))
        cells = pd.DataFrame(pairs((6, 4)), columns=["a", "b"]).assign(
            x=rng.normal(size=24), day=many
        )
        cells = cells.assign(z=table("binomial", 24, rng), w=table("normal", 24, rng))
        own = [Slopes(formula="x + (1 | day)", by="b"), Slopes(place[["wet"]], of="a")]
        kind = Slopes(pd.DataFrame({"kind": many[:4]}), of="b", by="a", formula="(1 | kind)")
        kin = Similarity(pd.DataFrame(0.5 + np.eye(4) / 2))  # its sd has another prior than size's
        return [
            make("y", "poisson", (6, 3), "a", "c", slopes=Slopes(place, of="a", by="c"), private=1),
            Relation.from_long(
                "z", cells, "a", "b", "binomial", trials=TRIALS, slopes=own, **options
            ),
            Relation.from_long("w", cells, "a", "b", slopes=[kind, Slopes("x")], **options),
        ], {"features": {"b": [pd.DataFrame({"size": rng.normal(size=4)}), kin]}, "scales": False}
    if case == "by column":
        limits = np.where(rng.random((9, 4)) < 0.5, -0.5, np.nan)
        # A learned sigma would have its mode where these few cells are fitted exactly.
        censored = families.CensoredNormal(pd.DataFrame(limits), {1: 1.5, 3: 1.5}, 0.6)
        counts = families.ZeroInflatedNegativeBinomial("column")
        grades = families.Ordinal([1, 2, 3, 5], cutpoints="b")
        return [
            make("y", "zero_inflated_negative_binomial", (9, 4), "a", "b", family=counts),
            make("z", "ordinal", (9, 4), "a", "b", family=grades),
            make("w", "censored", (9, 4), "a", "b", family=censored),
        ], {"scales": False}
    if case == "sparse":
        return [
            make("y", "normal", (5, 4), "a", "b", table("normal", (5, 4), rng, missing=0)),
            make("z", "bernoulli", (5, 3), "a", "c", private=1),
        ], {"prior": {"b": priors.Horseshoe(0.5), "c": priors.Horseshoe(0.3)}}
    if case == "views":
        features = {end: pd.DataFrame({"x": rng.normal(size=5)}) for end in "ab"}
        return [
            make("y", "normal", (5, 5), "a", "b"),
            make("z", "normal", (3, 5), "c", "a"),
        ], {"features": features, "prior": {"c": priors.Diagonal(3.0, 1.0)}, "scales": True}
    if case == "mixed":
        own = {kind: FAMILIES[kind][0] for kind in ("normal", "negative_binomial", "ordinal")}
        frame = pd.DataFrame({kind: table(kind, 9, rng, missing=0.1) for kind in own})
        frame["kind"], own["kind"] = [*"xyzxxyzx", None], "categorical"
        return [Relation("y", frame, "a", "b", own, **options)], {}
    kinds = ("negative_binomial", "student_t", "censored", "custom")
    return [make(kind, kind, (8, 7), "a", "b") for kind in kinds], {}


CASES = (
    "side tables",
    "networks",
    "wide features",
    "priors",
    "dispersions",
    "tensors",
    "slopes",
    "by column",
    "mixed",
    "sparse",
    "views",
)


def arguments(case, **options):
    """The relations and the other arguments of a case. ``options`` go to every relation."""
    return _arguments(case, np.random.default_rng(CASES.index(case)), options)


def build(case, rank=2, **options):
    relations, others = arguments(case, **options)
    with pm.Model():
        return cmf_model(relations, rank, **others)


def natural_logp(model):
    """The model's log density as a function of a dict of untransformed values."""
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    # Otherwise PyMC 5 takes the log of a whole number, as in HalfCauchy, in single precision.
    with pytensor.config.change_flags(cast_policy="numpy+floatX"):
        terms = plain.compile_logp(sum=False, mode=PYTHON)

    def logp(values):
        point = {each.name: np.array(values[each.name]) for each in plain.value_vars}
        return float(sum(term.sum() for term in terms(point)))

    return logp
