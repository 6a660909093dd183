"""The methods of `Fit` that say what the latent dimensions are."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.families.base import row_quantiles
from pymc_cmf.posterior.effects import effect_draws, effect_names
from pymc_cmf.posterior.interpretation import Interpretation
from pymc_cmf.posterior.latent import blocks_of
from pymc_cmf.posterior.queries import per_draw_and_cell
from pymc_cmf.results.base import FitBase, check_prob, labelled
from pymc_cmf.schema.likelihood import Likelihood
from pymc_cmf.schema.specification import check_names, whole_number

_STATISTICS = ("mean", "sd", "lower", "upper")


class Interpreting(FitBase):
    """Aligned factors, variance explained, feature effects and neighbours."""

    _interpreted: Interpretation | None = None

    @property
    def _interpretation(self) -> Interpretation:
        """Worked out once, and shared with the fits that fold-in derives from the same draws."""
        known = self._interpreted
        if known is None or known.space.posterior.draws is not self._posterior.draws:
            known = self._interpreted = Interpretation(self._posterior)
        return known

    def factors(
        self, entity: str, labels: Any = None, *, prob: float = 0.9, receiving: str | None = None
    ) -> pd.DataFrame:
        """An entity type's factors, aligned across draws and chains, most important first.

        A type that is in several relations, or in the rows of a lone one, gets scores of mean 0
        and variance 1 over the trained entities. Any other gets loadings: the change in its
        relation's linear predictor for one unit of score. Private dimensions are aligned together
        with the shared ones; `variance_explained` shows which relations use each.

        Parameters
        ----------
        entity : str
        labels : sequence, optional
            By default all, folded-in ones included.
        prob : float
            The probability within each central interval.
        receiving : str, optional
            A directed relation: give the entities' factors as its receivers.

        Returns
        -------
        DataFrame of shape (label, statistic x dimension)
            The statistics are ``mean``, ``sd``, ``lower`` and ``upper``, so ``table["mean"]`` has
            the columns ``dim_1``, ``dim_2``, ... A MAP fit has means only; the rest is NaN.
        """
        check_prob(prob)
        block, positions = self._block(entity, receiving), self._chosen(entity, labels)
        found = self._interpretation
        values = self._summarize(found.rows(self._posterior, block, positions), prob)
        return _table(values, self.labels(entity)[positions], found.names, "dimension")

    def factor_draws(
        self, entity: str, labels: Any = None, *, aligned: bool = False
    ) -> xr.DataArray:
        """Rows of an entity type's factor, draw by draw, folded-in ones included.

        Parameters
        ----------
        entity : str
        labels : sequence, optional
            All by default.
        aligned : bool
            If true, the draws that `factors` summarises. Otherwise the shared factor as it was
            sampled, which is identified only up to a linear map.

        Returns
        -------
        DataArray of shape (chain, draw, label, latent)
        """
        posterior, positions = self._posterior, self._chosen(entity, labels)
        name, dim = posterior.schema.factors[entity].name, posterior.schema.variables.dim[entity]
        if aligned:
            found = self._interpretation
            rows = np.concatenate(list(found.rows(posterior, entity, positions)), axis=1)
        else:
            rows = posterior.take(name, entity, positions)
        coords = {
            **self._sample_coords(),
            dim: self.labels(entity)[positions].rename(dim),
            "latent": found.names if aligned else np.arange(rows.shape[-1]),
        }
        shape = posterior.chains, posterior.count // posterior.chains, *rows.shape[1:]
        return xr.DataArray(rows.reshape(shape), coords, tuple(coords), name)

    def variance_explained(
        self,
        *,
        prob: float = 0.9,
        intercepts: bool = False,
        offsets: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The share of each relation's variance that each dimension of `factors` explains.

        R squared on the training cells, or for a relation that is not Normal the share of its
        deviance, is split in proportion to the terms' variances in the linear predictor.

        Parameters
        ----------
        prob : float
            The probability within each central interval.
        intercepts : bool
            By default, shares are of the variance that row and column intercepts leave. If true,
            they are of all of it, and ``row_intercept`` and ``col_intercept`` are terms too.
        offsets : mapping of str to array, optional
            For each relation that was fitted with offsets: those, as in `fold_in`.

        Returns
        -------
        DataFrame of shape (term, statistic x relation)
            The terms are the dimensions, then the ``total``. The statistics are as in `factors`.
        """
        check_prob(prob)
        explained = self._explained(offsets, intercepts)
        values = self._summarize((each[:, None] for each in explained.values()), prob)
        levels = ["row_intercept", "col_intercept"] if intercepts else []
        terms = [*self._interpretation.names, *levels, "total"]
        names = [likelihood.name for likelihood in explained]
        return _table(values.swapaxes(1, 2), pd.Index(terms, name="term"), names, "relation")

    def dimensions_in_use(
        self, threshold: float = 0.005, *, offsets: Mapping[str, Any] | None = None
    ) -> int:
        """The number of dimensions that the data support.

        Spare dimensions fit different noise in each draw. So a dimension counts if its posterior
        mean, in which that cancels, explains enough of at least one relation.

        Parameters
        ----------
        threshold : float
            The least share of the variance that a relation's intercepts leave.
        offsets
            As in `variance_explained`.

        Returns
        -------
        int
        """
        if not 0 < threshold < 1:
            raise ValueError(f"threshold must lie between 0 and 1, not {threshold!r}.")
        explained, found = self._explained(offsets), self._interpretation
        steady = [
            terms[:, : len(found.names)].mean(axis=0) * found.shares[likelihood].steadiness
            for likelihood, terms in explained.items()
        ]
        return int((np.max(steady, axis=0) >= threshold).sum())

    def feature_effects(
        self, entity: str, *, prob: float = 0.9, receiving: str | None = None
    ) -> pd.DataFrame:
        """How each feature shifts an entity's expected factors and its level in each relation.

        An effect is for one standard deviation of a number or date, for one unit of a boolean or
        sparse column, and for a category against the average of its column's categories. That of
        a constant column is NaN. Implicit features are left out.

        Parameters
        ----------
        entity, prob, receiving
            As in `factors`.

        Returns
        -------
        DataFrame of shape (feature, statistic x term)
            The terms are the dimensions of `factors`, then ``<relation>_intercept``: the linear
            predictor averaged over all trained partners. The statistics are as in `factors`.
        """
        check_prob(prob)
        block = self._block(entity, receiving)
        encoder = self._posterior.schema.specification.entities[entity].encoder
        if encoder is None:
            raise ValueError(f"{entity!r} was fitted without features. Fit again with features=.")
        found = self._interpretation
        values = self._summarize(effect_draws(found.alignment, block, encoder), prob)
        terms = [*found.names, *effect_names(found.alignment, block)]
        return _table(values, pd.Index(encoder.names, name="feature"), terms, "term")

    def nearest(self, entity: str, labels: Any, n: int = 10) -> pd.DataFrame:
        """The entities of the same type whose predictions are most alike, apart from intercepts.

        Parameters
        ----------
        entity : str
        labels : label or sequence of labels
            Trained or folded-in entities. One that is repeated is answered once.
        n : int
            The most neighbours for each.

        Returns
        -------
        DataFrame
            The label, ``neighbor``, ``rank`` from 1, and ``similarity``: the cosine between the
            two entities' mean profiles over all relations, shrunk towards 0 by their uncertainty.
        """
        own = pd.unique(self._positions("nearest, labels", entity, labels))
        known = self.labels(entity)
        n = min(whole_number("n", n, 1), len(known) - 1)
        directions = self._interpretation.directions(self._posterior, entity)
        best, similarity = np.empty((len(own), n), dtype=int), np.empty((len(own), n))
        for at, position in enumerate(own):
            cosines = directions @ directions[position]
            cosines[position] = -np.inf
            close = np.flatnonzero(cosines >= np.partition(cosines, -n)[-n])
            best[at] = close[np.argsort(-cosines[close], kind="stable")[:n]]
            similarity[at] = cosines[best[at]]
        columns = {
            "neighbor": known[best.ravel()],
            "rank": np.tile(np.arange(1, n + 1), len(own)),
            "similarity": similarity.ravel(),
        }
        return labelled({entity: known[own.repeat(n)]}, columns)

    def _chosen(self, entity: str, labels: Any) -> np.ndarray:
        if labels is None:
            return np.arange(len(self.labels(entity)))
        return self._positions("labels", entity, labels)

    def _block(self, entity: str, receiving: str | None) -> str:
        schema = self._posterior.schema
        schema.entity_parts(entity)
        if receiving is None:
            return entity
        likelihood = schema.likelihood(receiving)
        if not likelihood.relation.directed or likelihood.entities[1] != entity:
            raise ValueError(
                f"relation {receiving!r} is not a directed relation of {entity!r} with itself. "
                "Leave receiving= out."
            )
        return blocks_of(likelihood)[1]

    def _explained(
        self, offsets: Mapping[str, Any] | None, intercepts: bool = False
    ) -> dict[Likelihood, np.ndarray]:
        posterior, offsets = self._posterior, {} if offsets is None else offsets
        likelihoods, read = posterior.schema.likelihoods, {}
        needed = [name for name, each in likelihoods.items() if each.has_offset]
        check_names("offsets", offsets, "relation with offsets", needed)
        for name in needed:
            if name not in offsets:
                raise ValueError(
                    f"relation {name!r} was fitted with offsets. Pass offsets={{{name!r}: ...}}, "
                    "aligned with its cells."
                )
            context, count = f"relation {name!r}, offsets", len(likelihoods[name].cells)
            read[name] = per_draw_and_cell(context, offsets[name], posterior, count)
        found = self._interpretation
        return {
            each: found.explained(each, read.get(name), intercepts)
            for name, each in likelihoods.items()
        }

    def _summarize(self, chunks: Iterable[np.ndarray], prob: float) -> np.ndarray:
        """(statistic, row, column), from some rows (draw, row, column) at a time."""
        found = []
        for draws in chunks:
            found.append(np.full((len(_STATISTICS), *draws.shape[1:]), np.nan))
            found[-1][0] = draws.mean(axis=0)
            if not self._posterior.is_point:
                by_cell = draws.reshape(len(draws), -1).T.copy()
                limits = row_quantiles(by_cell, [(1 - prob) / 2, (1 + prob) / 2])
                found[-1][1] = draws.std(axis=0)
                found[-1][2:] = limits.reshape(2, *draws.shape[1:])
        return np.concatenate(found, axis=1)


def _table(values: np.ndarray, index: pd.Index, columns: list[str], kind: str) -> pd.DataFrame:
    # Levels in their own order keep the codes sorted, so that pandas can look columns up quickly.
    codes = np.indices((len(_STATISTICS), len(columns))).reshape(2, -1)
    header = pd.MultiIndex([_STATISTICS, columns], codes, names=["statistic", kind])
    return pd.DataFrame(np.hstack(list(values)), index, header)
