"""Keep some of a fit's draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_cmf.compat import groups_of, make_container
from pymc_cmf.model.specification import whole_number
from pymc_cmf.posterior.idata import read_posterior
from pymc_cmf.posterior.record import FitRecord


def thin(record: FitRecord, draws: int) -> FitRecord:
    """Evenly spaced draws that end with each chain's last."""
    stored = record.posterior.count // record.posterior.chains
    if (draws := whole_number("draws", draws, 1)) > stored:
        raise ValueError(f"thin: each chain has {stored:,} draw(s), so it cannot keep {draws:,}.")
    stride = stored // draws
    # Over-relaxation makes draws an odd number of sweeps apart anticorrelated.
    kept = stored - 1 - (stride - 1 + stride % 2) * np.arange(draws)[::-1]
    return replace(with_draws(record, kept), run=None, _cache={})


def with_draws(record: FitRecord, which: np.ndarray) -> FitRecord:
    """These draws of each chain, in any order and with any repeats, numbered from 0."""
    old, groups = record.posterior, groups_of(record.idata)
    stored = old.count // old.chains
    for name, dataset in groups.items():
        if dataset.sizes.get("draw") == stored:
            groups[name] = dataset.isel(draw=which).assign_coords(draw=np.arange(len(which)))
            for variable in groups[name].data_vars.values():  # or flattening would copy them
                if variable.dims[:2] == ("chain", "draw"):
                    variable.values = np.ascontiguousarray(variable.values)
    idata = make_container(groups)
    flat = (stored * np.arange(old.chains)[:, None] + which).ravel()
    posterior = replace(old, draws={}).selected(flat, old.chains)
    shared = read_posterior(old.schema, idata, record.prefix).draws
    return replace(record, posterior=replace(posterior, draws=shared), idata=idata)
