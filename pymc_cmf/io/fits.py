"""A whole fit: its model, its draws, who was folded in, and how its run or optimiser ended."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from pymc_cmf.compat import groups_of
from pymc_cmf.io.arrays import Pool
from pymc_cmf.io.codec import UnsavableError, encode
from pymc_cmf.io.families import Families, by_key, restore, with_family
from pymc_cmf.io.files import saved_file, write_manifest
from pymc_cmf.io.fingerprint import own_signature
from pymc_cmf.io.groups import OWN_GROUP, read_groups, write_groups
from pymc_cmf.io.records import DETAILS, as_object, attributes, map_records
from pymc_cmf.io.without_data import without_data
from pymc_cmf.io.writing import new_file
from pymc_cmf.model.schema import Schema
from pymc_cmf.posterior.cell_labels import labels_by_dim
from pymc_cmf.posterior.record import FitRecord


def save(fit: FitRecord, path: str | os.PathLike[str], data: bool = True) -> None:
    """See `Fit.save`."""
    if not isinstance(data, bool | np.bool_):
        raise ValueError(f"data must be True or False, not {data!r}.")
    _require_own_draws(fit)
    fit = fit if data else without_data(fit)
    specification, relations = fit.schema.specification, fit.schema.relations
    own = {name: found for name, each in relations.items() if (found := own_signature(each))}
    bare = {name: with_family(specification.relations[name], None, None) for name in own}
    content = {
        "model": replace(specification, relations=specification.relations | bare),
        "own_families": own,
        "newcomers": fit.posterior.newcomers,
        **{name: getattr(fit, own) for name, own in attributes(DETAILS).items()},
    }
    with new_file(path) as file:
        pool = Pool(group := file.create_group(OWN_GROUP))
        try:
            manifest = {"fit": {key: encode(each, pool.put) for key, each in content.items()}}
        except UnsavableError as error:
            raise ValueError(f"save: the model holds {error}, which a file cannot.") from None
        manifest["idata"] = write_groups(file, fit.idata, pool, labels_by_dim(fit.schema))
        pool.write()
        write_manifest(group, manifest)


def load(path: str | os.PathLike[str], families: Families, lazy: bool | None = None) -> FitRecord:
    """See `pymc_cmf.load`."""
    given = by_key(families)
    if lazy not in (None, True, False):
        raise ValueError(f"lazy must be True, False or None, not {lazy!r}.")
    with saved_file(path, lazy) as (file, manifest, pool, draws):
        content = map_records(dict(manifest["fit"]), as_object)
        specification, own, newcomers = map(content.pop, ("model", "own_families", "newcomers"))
        details = {attributes(DETAILS)[name]: each for name, each in content.items()}
        for name, saved in own.items():
            specification.relations[name] = restore(specification.relations[name], saved, given)
        schema = Schema(specification)
        idata = read_groups(file, manifest["idata"], pool, labels_by_dim(schema), draws)
        fit = FitRecord.of(schema, idata, **details)
        fit = replace(fit, posterior=replace(fit.posterior, newcomers=newcomers))
        _check_shapes(fit)
    # The fit predicts from the same memory, so a change in place would change its predictions.
    for name in fit.posterior.draws:
        variable = idata["posterior"][fit.prefix + name].variable
        variable.values = np.broadcast_to(variable.values, variable.shape)  # a read-only view
    return fit


def _check_shapes(fit: FitRecord) -> None:
    """Refuse loaded arrays of the wrong shape, since the kernels do not check bounds."""
    schema, posterior = fit.schema, fit.posterior
    shapes = {name: each.start.shape for name, each in schema.variables.free.items()}
    rows = {f"{block}/step": (parts[0].count,) for block, parts in schema.blocks.items()}
    rows["rejection_streaks"] = (sum(count for (count,) in rows.values()),)
    checks = []
    for chain in fit.run.chains if fit.run else ():
        checks += [(name, chain.values[name], shape) for name, shape in shapes.items()]
        checks += [
            (name, each, rows.get(name, each.shape)) for name, each in chain.tuning.arrays.items()
        ]
    for cohort in posterior.newcomers:
        size = posterior.count, len(cohort.labels)
        names = (part.name for part in schema.entity_parts(cohort.entity))
        checks += [(name, cohort.draws[name], (*size, *shapes[name][1:])) for name in names]
    for name, array, shape in checks:
        if array.shape != shape:
            raise ValueError(f"{name!r} has shape {array.shape}, not {shape}")


def _require_own_draws(fit: FitRecord) -> None:
    """Refuse an idata whose draws were changed, since the file holds no other copy of them."""
    posterior, dataset = fit.posterior, groups_of(fit.idata).get("posterior")
    variables = {} if dataset is None else dataset.variables
    sample = {"chain": posterior.chains, "draw": posterior.count // posterior.chains}
    for name, own in posterior.draws.items():
        dims = posterior.schema.variables.free[name].dims
        found = variables.get(fit.prefix + name)
        same = (
            found is not None
            and found.sizes == sample | dict(zip(dims, own.shape[1:], strict=True))
            and all(
                np.array_equal(
                    found.isel(chain=end, draw=end).transpose(*dims), own[end], equal_nan=True
                )
                for end in (0, -1)
            )
        )
        if not same:
            raise ValueError(
                f"save: the draws of {name!r} in idata were changed after the fit was made. To "
                "save a selection of draws, make it a fit of its own: Fit(fit.cmf, selection)."
            )
