"""The user's variables that are identified only together with the factors."""

from __future__ import annotations

from typing import Any

from pymc_cmf.model.schema import Schema
from pymc_cmf.pymc.marks import upstream


def rotating_names(model: Any, schema: Schema, prefix: str, dataset: Any) -> tuple[str, ...]:
    """Those in ``dataset`` with an axis as long as a factor that they meet in a user's term.

    Such are ``w`` in ``factor @ w``, and a deterministic that holds some rows of a factor.
    """
    model, variables = model.root, schema.variables
    ours = {prefix + name for name in (*variables.free, *variables.derived, *schema.relations)}
    widths = {prefix + part.name: part.width for part in schema.parts if part.dim}
    ends, found = set(model.basic_RVs), []
    for term in (*model.basic_RVs, *model.potentials, *model.deterministics):
        if term.name not in ours and term.owner:
            met = [
                term.name,
                *(each.name for each in upstream(term.owner.inputs, ends.__contains__)),
            ]
            lengths = {widths[name] for name in met if name in widths}
            for name in (name for name in met if name in dataset.data_vars and name not in ours):
                if lengths & set(dataset[name].transpose("chain", "draw", ...).shape[2:]):
                    found.append(name)
    return tuple(dict.fromkeys(found))
