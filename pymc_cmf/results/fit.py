"""The result of a fit."""

from __future__ import annotations

import copy
import os
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cmf.compat import groups_of, make_container
from pymc_cmf.data.cells import Cells, check_cells
from pymc_cmf.data.labels import as_labels, locate
from pymc_cmf.data.queries import Query
from pymc_cmf.data.relation import Relation
from pymc_cmf.data.values import as_numbers
from pymc_cmf.model.cmf import CMF
from pymc_cmf.posterior import prediction
from pymc_cmf.posterior.draws import PRIOR, Posterior
from pymc_cmf.posterior.fold_in import FoldIn, Schedule, prior_cohort
from pymc_cmf.posterior.newcomers import check_offsets, read_newcomers
from pymc_cmf.posterior.queries import (
    Request,
    make_request,
    per_cell,
    per_draw_and_cell,
    positions_of,
    read_query,
)
from pymc_cmf.priors import FixedNormal
from pymc_cmf.results.diagnosis import Diagnosis, diagnose, verdict_only
from pymc_cmf.results.extending import extend_run
from pymc_cmf.results.idata import read_posterior
from pymc_cmf.runs.driver import Run, Workers
from pymc_cmf.runs.optimize import Convergence
from pymc_cmf.schema.schema import Schema
from pymc_cmf.schema.specification import whole_number
from pymc_cmf.sweep.sweep import check_proposal


class Fit:
    """Posterior draws, or a point estimate, with the model that they belong to.

    Parameters
    ----------
    cmf : CMF
        What `cmf_model` returned.
    idata : InferenceData or DataTree
        What `pm.sample` returned for that model.

    Attributes
    ----------
    idata : InferenceData or DataTree
    convergence : Convergence or None
        The optimiser's report, for ``method="map"``.
    """

    def __init__(self, cmf: CMF, idata: Any) -> None:
        if not isinstance(cmf, CMF):
            raise ValueError("Fit takes what cmf_model returned, then what pm.sample returned.")
        self._adopt(cmf._schema, idata, cmf._prefix)
        self._cmf: CMF | None = cmf

    def _adopt(
        self,
        schema: Schema,
        idata: Any,
        prefix: str = "",
        run: Run | None = None,
        convergence: Convergence | None = None,
    ) -> None:
        self.idata, self.convergence = idata, convergence
        self._posterior = read_posterior(schema, idata, prefix, is_point=convergence is not None)
        self._prefix, self._run, self._cmf = prefix, run, None

    @classmethod
    def _of(cls, schema: Schema, idata: Any, **details: Any) -> Fit:
        """A fit whose PyMC model is built only if it is asked for."""
        fit = cls.__new__(cls)
        fit._adopt(schema, idata, **details)
        return fit

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cmf": None}

    @property
    def cmf(self) -> CMF:
        """The factorization. Its ``model`` serves `pm.compute_log_likelihood` and the like."""
        if self._cmf is None:
            schema = self._posterior.schema
            if any(each.has_offset for each in schema.likelihoods.values()):
                raise ValueError("The offsets were a part of your own model: build it again.")
            self._cmf = CMF(schema, pm.Model(self._prefix.removesuffix("::"), model=None), {})
        return self._cmf

    @property
    def relations(self) -> dict[str, Relation]:
        """The training relations, by name."""
        return {name: each.relation for name, each in self._posterior.schema.likelihoods.items()}

    @property
    def monitored(self) -> list[str]:
        """The variables of `idata` that the data identify, for trace plots and summaries."""
        return [self._prefix + name for name in self._posterior.schema.variables.monitored]

    def labels(self, entity: str) -> pd.Index:
        """The known labels of an entity type: the trained ones, then those folded in."""
        self._posterior.schema.entity_parts(entity)
        return self._posterior.labels[entity].rename(entity)

    def _request(
        self, name: str, cells: Any, unknown: str, **amounts: Any
    ) -> tuple[Posterior, Query, Request]:
        if unknown not in ("raise", "prior"):
            raise ValueError(f"unknown must be 'raise' or 'prior', not {unknown!r}.")
        posterior = self._posterior
        likelihood = posterior.schema.likelihood(name)
        query = read_query(likelihood, cells)
        for entity, labels in zip(
            likelihood.entities, (query.row_labels, query.col_labels), strict=True
        ):
            if (
                unknown == "prior"
                and (unseen := locate(posterior.labels[entity], labels) < 0).any()
            ):
                posterior = posterior.with_cohort(prior_cohort(posterior, entity, labels[unseen]))
        cure = (
            "Fold them in with fold_in(), or pass unknown='prior' to predict from the population."
        )
        return posterior, query, make_request(posterior, likelihood, query, cure, **amounts)

    def predict(
        self,
        name: str,
        cells: Any,
        *,
        prob: float = 0.9,
        unknown: str = "raise",
        offsets: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """Predict cells of a relation, in the units of its data.

        Parameters
        ----------
        name : str
            The relation.
        cells : list of (row label, column label), or DataFrame with the label columns
        prob : float
            The probability within each central interval.
        unknown : {"raise", "prior"}
            With "prior", a label that the fit does not know stands for a random entity.
        offsets, trials, exposure : float or array of shape (cell,), optional
            Needed if the relation was fitted with them. They may instead be the columns
            ``offset``, ``trials`` and ``exposure`` of ``cells``. Offsets that depend on your
            own variables have shape (chain, draw, cell).

        Returns
        -------
        DataFrame
            One row for each cell, in order and with the index of ``cells``: the two labels;
            ``mean``, ``sd``, ``lower`` and ``upper`` of a new observation; ``mean_lower`` and
            ``mean_upper`` of its expected value; and ``source``: "prior" if either entity is
            unknown, else "folded in" if either was, else "trained". A MAP fit has no
            uncertainty to report, so its ``sd`` and intervals are NaN.
        """
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, such as 0.9, not {prob!r}.")
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        posterior, query, request = self._request(name, cells, unknown, **amounts)
        likelihood = request.likelihood
        labels = zip(
            likelihood.relation.label_columns, (query.row_labels, query.col_labels), strict=True
        )
        table = dict(labels) | prediction.summarize(posterior, request, prob)
        rows, cols = map(posterior.sources, likelihood.entities, (request.rows, request.cols))
        table["source"] = np.where((rows == "trained") | (cols == PRIOR), cols, rows)
        return pd.DataFrame(table).set_axis(query.index)

    def predict_draws(
        self,
        name: str,
        cells: Any,
        *,
        kind: str = "mean",
        unknown: str = "raise",
        offsets: Any = None,
        trials: Any = None,
        exposure: Any = None,
        random_seed: Any = None,
    ) -> xr.DataArray:
        """Predict cells draw by draw.

        Parameters
        ----------
        name, cells, unknown, offsets, trials, exposure
            As in `predict`.
        kind : {"mean", "observation"}
            The expected value, or a new observation.
        random_seed : int or Generator, optional
            For new observations. By default, the same call gives the same ones.

        Returns
        -------
        DataArray of shape (chain, draw, cell)
        """
        if kind not in ("mean", "observation"):
            raise ValueError(f"kind must be 'mean' or 'observation', not {kind!r}.")
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        posterior, query, request = self._request(name, cells, unknown, **amounts)
        rng = _generator(random_seed) if kind == "observation" else None
        shape = posterior.chains, posterior.count // posterior.chains, len(request)
        draws = prediction.cell_draws(posterior, request, rng).reshape(shape)
        labels = zip(
            request.likelihood.relation.label_columns,
            (query.row_labels, query.col_labels),
            strict=True,
        )
        dims = "chain", "draw", "cell"
        coords = {
            f"{key}_id" if key in dims else key: ("cell", each.to_numpy()) for key, each in labels
        }
        return xr.DataArray(draws, coords | self._sample_coords(), dims, name)

    def _sample_coords(self) -> dict[str, Any]:
        dataset = self.idata["posterior"]
        return {dim: dataset[dim].values for dim in ("chain", "draw")}

    def log_density(
        self,
        name: str,
        cells: Any,
        values: Any,
        *,
        unknown: str = "raise",
        offsets: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> np.ndarray:
        """The log posterior predictive density of held-out values. Higher is better.

        Parameters
        ----------
        name, cells, unknown, offsets, trials, exposure
            As in `predict`.
        values : array of shape (cell,)

        Returns
        -------
        array of shape (cell,)
        """
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        posterior, query, request = self._request(name, cells, unknown, **amounts)
        context, at = f"relation {name!r}, values", np.arange(len(request))
        numbers = per_cell(context, as_numbers(values, context), len(request))
        held = Cells(query.row_labels, query.col_labels, at, at, numbers, request.trials)
        check_cells(name, held, request.likelihood.family)
        return prediction.log_density(posterior, request, held.values)

    def fold_in(
        self,
        entity: str,
        relations: Relation | Iterable[Relation] = (),
        *,
        features: Any = None,
        labels: Any = None,
        offsets: Mapping[str, Any] | None = None,
        random_seed: Any = None,
        proposal: str = "leapfrog",
        burn_in: int = 20,
        repeats: int = 1,
        thin: int = 1,
    ) -> Fit:
        """Add new entities without fitting again.

        For each stored draw, their rows are drawn from their conditional posterior. A MAP fit
        finds their modes. What was trained does not change.

        Parameters
        ----------
        entity : str
            Their type, on either side of the relations.
        relations : list of Relation
            Their cells, in any of the trained relations, under the trained names. Each takes
            its family, weight and scaling from the trained one.
        features : DataFrame, optional
            Their features, with the training columns. Without it, all are gaps.
        labels : sequence, optional
            New entities that have neither cells nor features.
        offsets : mapping of str to array, optional
            By relation, as in `predict`, aligned with its ``cells``.
        random_seed : int or Generator, optional
            By default, the same call gives the same draws.
        proposal, burn_in
            How rows without a closed form are sampled, starting from their modes.
        repeats, thin : int
            Keep this many rows for each stored draw, ``thin`` updates apart. The stored draws
            are repeated to match.

        Returns
        -------
        Fit
            A new fit that also knows them.
        """
        check_proposal(proposal)
        lengths = {"burn_in": burn_in, "repeats": repeats, "thin": thin}
        schedule = Schedule(
            proposal, *(whole_number(key, each, 1) for key, each in lengths.items())
        )
        posterior, folded = self._posterior, copy.copy(self)
        newcomers = read_newcomers(posterior, entity, relations, features, labels)
        check_offsets(newcomers, offsets or {})
        counts = {new.link.likelihood.name: new.cell_count for new in newcomers.links}
        read = {
            name: per_draw_and_cell(f"relation {name!r}, offsets", given, posterior, counts[name])
            for name, given in (offsets or {}).items()
        }
        rng = _generator(random_seed, len(posterior.newcomers), newcomers.labels)
        cohort = FoldIn(newcomers, schedule).draw(posterior, rng, read)
        if repeats > 1:
            posterior, folded.idata = (
                posterior.repeated(repeats),
                _repeat_draws(self.idata, repeats),
            )
        folded._posterior, folded._cmf = posterior.with_cohort(cohort), self._cmf
        return folded

    def factor_draws(self, entity: str, labels: Any = None) -> xr.DataArray:
        """Rows of an entity type's factor as they were sampled, folded-in ones included.

        They are identified only up to a linear map. `factors` aligns them.

        Parameters
        ----------
        entity : str
        labels : sequence, optional
            All by default.

        Returns
        -------
        DataArray of shape (chain, draw, label, latent)
        """
        posterior, known = self._posterior, self.labels(entity)
        wanted = known if labels is None else as_labels(labels, "labels")
        positions = positions_of("factor_draws", entity, known, wanted, "Fold them in first.")
        name, dim = posterior.schema.factors[entity].name, posterior.schema.variables.dim[entity]
        rows = posterior.take(name, entity, positions)
        rows = rows.reshape(posterior.chains, -1, *rows.shape[1:])
        coords = {
            **self._sample_coords(),
            dim: wanted.rename(dim),
            "latent": np.arange(rows.shape[-1]),
        }
        return xr.DataArray(rows, coords, tuple(coords), name)

    def fixed_priors(self) -> dict[str, FixedNormal]:
        """Priors for CMF as Singh and Gordon (2010) set them from H-CMF.

        Returns
        -------
        dict of str to FixedNormal
            By entity type: mean zero, and the variance of each column of this fit's factor.
        """
        posterior = self._posterior
        variances = {
            entity: posterior.draws[part.name].var(axis=1).mean(axis=0)
            for entity, part in posterior.schema.factors.items()
        }
        # H-CMF can shrink a dimension to exactly nothing, and a covariance must be positive.
        return {
            entity: FixedNormal(0.0, np.maximum(each, 1e-12)) for entity, each in variances.items()
        }

    def diagnose(self) -> Diagnosis:
        """Judge convergence by predictions, noise and log-likelihood, and find stuck rows.

        Returns
        -------
        Diagnosis
        """
        if self.convergence is not None:
            cure = "" if self.convergence.converged else " Raise max_iterations=."
            return verdict_only(self.convergence.converged, f"{self.convergence}.{cure}")
        return diagnose(self._posterior, self.idata, self._prefix)

    def extend(
        self,
        draws: int,
        *,
        cores: int | None = None,
        threads: int = 1,
        executor: Any = None,
        progressbar: bool = True,
    ) -> Fit:
        """Continue the chains of `fit`, as if it had been asked for more draws.

        Parameters
        ----------
        draws : int
            More draws for each chain. All draws are then held in memory.
        cores, threads, executor, progressbar
            As in `fit`.

        Returns
        -------
        Fit
            A new fit with the old draws and the new.
        """
        if self._run is None or self._posterior.newcomers:
            raise ValueError(
                "Only the chains of fit(method='mcmc') can be extended. Extend before folding in."
            )
        schema = self._posterior.schema
        workers = Workers.choose(self._posterior.chains, cores, threads, executor, progressbar)
        idata, run = extend_run(
            schema, self.idata, self._run, whole_number("draws", draws, 1), workers
        )
        return Fit._of(schema, idata, run=run)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data and its folded-in entities, to one netCDF file.

        `pymc_cmf.load` reads it back, and ArviZ opens it too. It holds no pickle. A save that
        fails leaves an older file at ``path`` whole.

        Parameters
        ----------
        path : str or path
        """
        from pymc_cmf.results.storage import save  # It imports this module.

        save(self, path)


def _generator(random_seed: Any, *context: Any) -> np.random.Generator:
    """Without a seed, one that is fixed by the context."""
    if random_seed is None:
        random_seed = zlib.crc32(
            repr([list(each) if np.ndim(each) else each for each in context]).encode()
        )
    return np.random.default_rng(random_seed)


def _repeat_draws(idata: Any, times: int) -> Any:
    groups = groups_of(idata)
    for name, dataset in groups.items():
        if "draw" in dataset.dims:
            repeated = np.repeat(np.arange(dataset.sizes["draw"]), times)
            groups[name] = dataset.isel(draw=repeated).assign_coords(draw=np.arange(len(repeated)))
    return make_container(groups)
