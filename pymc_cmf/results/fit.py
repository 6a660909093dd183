"""The result of a fit."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_cmf.compat import groups_of, make_container
from pymc_cmf.data.relation import Relation
from pymc_cmf.model.cmf import CMF
from pymc_cmf.posterior.fold_in import FoldIn, Schedule
from pymc_cmf.posterior.newcomers import offset_cells, read_newcomers
from pymc_cmf.posterior.queries import per_draw_and_cell
from pymc_cmf.priors import FixedNormal
from pymc_cmf.results import summary
from pymc_cmf.results.diagnosis import Diagnosis, diagnose, verdict_only
from pymc_cmf.results.extending import extend_run
from pymc_cmf.results.idata import read_posterior, require_same_data
from pymc_cmf.results.interpreting import Interpreting
from pymc_cmf.results.predicting import Predicting, seeded_generator
from pymc_cmf.results.recommending import Recommending
from pymc_cmf.runs.driver import Run, Workers
from pymc_cmf.runs.optimize import Convergence
from pymc_cmf.schema.schema import Schema
from pymc_cmf.schema.specification import whole_number
from pymc_cmf.sweep.sweep import check_proposal


class Fit(Predicting, Recommending, Interpreting):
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
        require_same_data(cmf._schema, idata, cmf._prefix)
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
        return {**vars(self), "_cmf": None, "_interpreted": None}

    def __repr__(self) -> str:
        return summary.as_text(self._posterior, self.convergence)

    def _repr_html_(self) -> str:
        return summary.as_html(self._posterior, self.convergence)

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
        offsets, read = offsets or {}, {}
        for name, cells in offset_cells(newcomers, offsets).items():
            context = f"relation {name!r}, offsets"
            ordered = cells._aligned(context, offsets[name])
            read[name] = per_draw_and_cell(context, ordered, posterior, len(cells.values))
        rng = seeded_generator(random_seed, len(posterior.newcomers), newcomers.labels)
        cohort = FoldIn(newcomers, schedule).draw(posterior, rng, read)
        if repeats > 1:
            posterior, folded.idata = (
                posterior.repeated(repeats),
                _repeat_draws(self.idata, repeats),
            )
        folded._posterior, folded._cmf = posterior.with_cohort(cohort), self._cmf
        return folded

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


def _repeat_draws(idata: Any, times: int) -> Any:
    groups = groups_of(idata)
    for name, dataset in groups.items():
        if "draw" in dataset.dims:
            repeated = np.repeat(np.arange(dataset.sizes["draw"]), times)
            groups[name] = dataset.isel(draw=repeated).assign_coords(draw=np.arange(len(repeated)))
    return make_container(groups)
