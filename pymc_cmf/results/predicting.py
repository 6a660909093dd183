"""The methods of `Fit` that predict listed cells."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.cells import Cells, check_cells
from pymc_cmf.data.labels import locate
from pymc_cmf.data.queries import Query
from pymc_cmf.data.relation import Relation
from pymc_cmf.data.values import as_numbers
from pymc_cmf.posterior import prediction
from pymc_cmf.posterior.draws import PRIOR, Posterior
from pymc_cmf.posterior.fold_in import prior_cohort
from pymc_cmf.posterior.queries import Request, make_request, per_cell
from pymc_cmf.results.base import FitBase, check_prob, labelled


class Predicting(FitBase):
    """`predict`, `predict_draws` and `log_density`."""

    def _request(
        self, name: str, cells: Any, unknown: str, **amounts: Any
    ) -> tuple[Posterior, Query, Request]:
        if unknown not in ("raise", "prior"):
            raise ValueError(f"unknown must be 'raise' or 'prior', not {unknown!r}.")
        posterior = self._posterior
        likelihood = posterior.schema.likelihood(name)
        query = likelihood.relation._query(cells)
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
        cells : list of (row label, column label), DataFrame with the label columns, or Relation
        prob : float
            The probability within each central interval.
        unknown : {"raise", "prior"}
            With "prior", a label that the fit does not know stands for a random entity.
        offsets, trials, exposure : float, array of shape (cell,), Series or str, optional
            Needed if the relation was fitted with them. A Series may be indexed by row label,
            by column label or by pair. A string names a column of ``cells``; by default
            ``offset``, ``trials`` and ``exposure``. Offsets that depend on your own variables
            have shape (chain, draw, cell).

        Returns
        -------
        DataFrame
            One row for each cell, in order and with the index of ``cells``: the two labels;
            ``mean``, ``sd``, ``lower`` and ``upper`` of a new observation; ``mean_lower`` and
            ``mean_upper`` of its expected value; the observation's ``median``; and ``source``:
            "prior" if either entity is unknown, else "folded in" if either was, else "trained".
            A MAP fit has no uncertainty to report, so all its numbers but ``mean`` are NaN.
        """
        check_prob(prob)
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        posterior, query, request = self._request(name, cells, unknown, **amounts)
        likelihood = request.likelihood
        labels = zip(
            likelihood.relation.label_columns, (query.row_labels, query.col_labels), strict=True
        )
        table = prediction.summarize(posterior, request, prob)
        rows, cols = map(posterior.sources, likelihood.entities, (request.rows, request.cols))
        table["source"] = np.where((rows == "trained") | (cols == PRIOR), cols, rows)
        return labelled(dict(labels), table).set_axis(query.index)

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
        asked = name, request.rows, request.cols
        rng = seeded_generator(random_seed, *asked) if kind == "observation" else None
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

    def log_density(
        self,
        name: str,
        cells: Any,
        values: Any = None,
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
            Not needed if ``cells`` is a Relation.

        Returns
        -------
        array of shape (cell,)
        """
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        return prediction.log_density(*self._held_out(name, cells, values, unknown, **amounts))

    def _held_out(
        self, name: str, cells: Any, values: Any, unknown: str, **amounts: Any
    ) -> tuple[Posterior, Request, np.ndarray]:
        posterior, query, request = self._request(name, cells, unknown, **amounts)
        context, at = f"relation {name!r}, values", np.arange(len(request))
        if values is None and not isinstance(cells, Relation):
            raise ValueError(f"{context}: pass them beside the cells, or the cells as a Relation.")
        values = cells.values if values is None else query.aligned(context, values)
        numbers = per_cell(context, as_numbers(values, context), len(request))
        held = Cells(query.row_labels, query.col_labels, at, at, numbers, request.trials)
        check_cells(name, held, request.likelihood.family)
        return posterior, request, held.values


def seeded_generator(random_seed: Any, *context: Any) -> np.random.Generator:
    """Without a seed, one that is fixed by the context."""
    if random_seed is None:
        plain = [each.tolist() if np.ndim(each) else each for each in context]
        random_seed = zlib.crc32(repr(plain).encode())
    return np.random.default_rng(random_seed)
