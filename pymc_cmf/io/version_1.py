"""Turn a manifest of format version 1 into one of version 2.

Version 1 did not store the priors of terms, noise and family parameters. The numbers here are
those that all its fits had, so they stay when the package's defaults change.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from pymc_cmf.io.arrays import Entry


def migrate(old: Entry) -> Entry:
    model, run, mode = old["model"], old["run"], old["map"]
    own = {each["name"]: each["family"].get("custom") for each in model["relations"]}
    relations = _dict({each["name"]: _relation(each) for each in model["relations"]})
    entities = _dict({each["name"]: _entity(each) for each in model["entities"]})
    mode = mode and {"Convergence": mode | {"objective": _array(mode["objective"])}}
    return {
        "specification": _of(
            "Specification", rank=model["rank"], relations=relations, entities=entities
        ),
        "own_families": _dict({name: _signature(each) for name, each in own.items() if each}),
        "newcomers": _tuple(map(_cohort, old["folded_in"])),
        "details": _dict({"prefix": old["prefix"], "run": run and _run(run), "convergence": mode}),
        "idata": old["idata"],
    }


def _relation(old: Entry) -> Entry:
    family, options = old["family"], old["options"]
    data = _of(
        "RelationData",
        **options,
        **{key: old[key] for key in ("name", "source_columns", "zeros_are_unseen")},
        entities=_tuple([old["rows"], old["cols"]]),
        family=_named(family.get("declared")),
        family_given=old["family_was_given"],
        listed=_cells(old["cells"]),
        amounts=_dict({key: _amount(each) for key, each in old["amounts"].items()}),
        row_major=old["zeros_in_row_order"],
    )
    terms = [_of("SharedProduct", scale_sd=1.0 if old["scaled"] else None)]
    if width := options["private"]:
        if width > 2048:  # A damaged number must not take all memory.
            raise ValueError(f"private={width}")
        mean, scale = (
            {"floats": [0.0] * width},
            {"floats": (3 / np.sqrt(width) * np.eye(width)).tolist()},
        )
        given = _of("NormalInverseWishart", mean=mean, kappa=1.0, nu=width + 4.0, scale=scale)
        terms.append(_of("PrivateProduct", width=width, prior=given))
    if options["intercepts"]:
        terms.append(
            _of("Intercepts", ends=_tuple([0, 1]), prior=_of("Spherical", alpha=2.0, beta=0.1))
        )
    if options["intercepts"] or (family.get("fitted") or family["custom"])["name"] == "ordinal":
        terms.append(_of("Base", sd=3.0))
    kept = {"center": old["center"], "unit": old["spread"], "has_offset": old["has_offset"]}
    learned = {"terms": _tuple(terms), "dispersions": _tuple(_dispersions(old))}
    return _of("RelationSpec", data=data, family=_named(family.get("fitted")), **kept, **learned)


def _dispersions(old: Entry) -> list[Entry]:
    unit, family = old["spread"], old["family"].get("fitted") or old["family"]["custom"]
    options = family.get("options", {})
    if family["name"] == "normal" and (sigma := options.get("sigma", 0)) in (None, "column"):
        prior = {"start": unit, "alpha": 1.5, "beta": 0.05 * unit**2, "entity_alpha": 2.0}
        return [_of("Noise", relation=old["name"], key="sigma", end=sigma and 1, **prior)]
    usual = {"sd": 1.5, "positive": True, "size": None}
    learned = {
        "sigma": ("sigma", 0.5 * unit, 1.5),
        "nu": ("excess_nu", 4.0, 1.0),
        "alpha": ("alpha", 3.0, 1.5),
    }
    priors = family.get("parameters") or {
        key: usual | {"median": median, "sd": sd}
        for option, (key, median, sd) in learned.items()
        if options.get(option, 0) is None
    }
    if "levels" in options and (gaps := len(options["levels"]["tuple"]) - 2):
        priors = {"gaps": usual | {"median": 6 / (gaps + 2), "sd": 1.0, "size": gaps}}
    return [
        _of("FamilyParameter", relation=old["name"], key=key, end=None, prior={"Parameter": each})
        for key, each in priors.items()
    ]


def _signature(old: Entry) -> Entry:
    arrays = {key: _array(old[key]) for key in ("values", "value_trials", "densities")}
    parameters = _dict({key: {"Parameter": each} for key, each in old["parameters"].items()})
    return _dict(old | arrays | {"parameters": parameters})


def _cells(old: Entry) -> Entry:
    labels = _tuple({"index": old[key]} for key in ("row_labels", "col_labels"))
    amounts = _arrays({key: old[key] for key in ("trials", "exposure") if key in old})
    return _of(
        "Cells", labels=labels, codes=_ends(old), values=_array(old["values"]), amounts=amounts
    )


def _amount(old: Entry) -> Entry:
    if old["by"] == "nothing":
        return _of("Constant", value=old["value"])
    if old["by"] == "cell":
        return _of("ByCell", table=_cells(old["cells"]))
    end = ("row", "col").index(old["by"])
    return _of("ByLabel", end=end, labels={"index": old["labels"]}, values=_array(old["values"]))


def _entity(old: Entry) -> Entry:
    new = {"labels": {"index": old["labels"]}, "prior": _named(old["prior"])}
    if features := old["features"]:
        encoding = features["encoding"]
        codes = ({"Code": each | {"levels": _tuple(each["levels"])}} for each in encoding["codes"])
        new["encoder"] = _of(
            "FeatureEncoder",
            entity=encoding["entity"],
            group_names=_tuple(encoding["group_names"]),
            _codes=_tuple(codes),
            _code_groups=_tuple(encoding["code_groups"]),
            _group_norms=_tuple(encoding["group_norms"]),
        )
        new["features"] = {
            "sparse": [*map(features.get, ("data", "indices", "indptr")), *features["shape"]]
        }
    return _of("EntitySpec", **new, shrinkage=_tuple([1.5, 0.1]))


def _cohort(old: Entry) -> Entry:
    seen = (
        _of("SeenCells", relation=each["relation"], ends=_ends(each), values=_array(each["values"]))
        for each in old["seen"]
    )
    new = {
        "labels": {"index": old["labels"]},
        "draws": _arrays(old["draws"]),
        "cells": _tuple(seen),
    }
    return _of("Cohort", entity=old["entity"], source=old["source"], **new)


def _run(old: Entry) -> Entry:
    chains = []
    for each in old["chains"]:
        # The rows' curvatures do not say which order their cells are in, so they start afresh.
        arrays = _arrays({k: v for k, v in each["tuning"].items() if not k.endswith("/curvature")})
        tuning = _of(
            "Tuning", arrays=arrays, sweeps=each["tuned_sweeps"], random_start=each["random_start"]
        )
        state = {"values": _arrays(each["values"]), "rng": {"generator": each["generator"]}}
        chains.append(_of("Chain", **state, tuning=tuning, sweeps=each["sweeps"]))
    plan = {"Plan": {key: old[key] for key in ("draws", "tune", "thin", "proposal")}}
    surplus = [*map(_arrays, old["surplus"])]
    return _of("Run", plan=plan, seed=old["random_seed"], chains=chains, surplus=surplus)


def _of(kind: str, /, **fields: Any) -> Entry:
    return {kind: fields}


def _named(old: Entry | None) -> Entry | None:
    """A prior or a built-in family, whose kind is its name in CamelCase."""
    return old and {old["name"].title().replace("_", ""): old["options"]}


def _tuple(items: Iterable[Any]) -> Entry:
    return {"tuple": list(items)}


def _dict(items: Entry) -> Entry:
    return {"mapping": [list(pair) for pair in items.items()]}


def _array(old: Entry | None) -> Entry | None:
    return old and {"array": {"type": "numbers", "array": old}}


def _arrays(old: Entry) -> Entry:
    return _dict({name: _array(each) for name, each in old.items()})


def _ends(old: Entry) -> Entry:
    return _tuple([_array(old["rows"]), _array(old["cols"])])
