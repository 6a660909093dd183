"""The result of a fit."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cmf.compat import groups_of
from pymc_cmf.data.mixed_tables import as_given
from pymc_cmf.data.relation import Relation, as_relation
from pymc_cmf.inference import updating
from pymc_cmf.inference.diagnosis import ConvergenceWarning, Diagnosis, diagnose
from pymc_cmf.inference.driver import Workers
from pymc_cmf.inference.extending import extend
from pymc_cmf.inference.running import RunOptions
from pymc_cmf.interpret import (
    checks,
    composition,
    correlations,
    curves,
    explained,
    factors,
    feature_effects,
    slopes,
)
from pymc_cmf.interpret.annotating import annotate
from pymc_cmf.interpret.associations import associations
from pymc_cmf.interpret.matching import align_to
from pymc_cmf.io import fits
from pymc_cmf.io.families import Families
from pymc_cmf.new_data.fold_in import fold_in
from pymc_cmf.new_data.growing import grown_schema
from pymc_cmf.new_data.newcomers import read_newcomers
from pymc_cmf.posterior import summary, thinning
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.posterior.runs import Convergence, Selection
from pymc_cmf.predict import effects, embedding, imputation, lists, predicting
from pymc_cmf.priors import FixedNormal
from pymc_cmf.pymc.cmf import CMF
from pymc_cmf.pymc.own_terms import own_priors
from pymc_cmf.pymc.rotating import rotating_names
from pymc_cmf.pymc.traces import require_same_data
from pymc_cmf.pymc.view import view_of


class Fit:
    """Posterior draws, or a point estimate, with the model that they belong to.

    Parameters
    ----------
    cmf : CMF
        What `cmf_model` returned.
    idata : InferenceData or DataTree
        What `pm.sample` returned for that model.
    """

    def __init__(self, cmf: CMF, idata: Any) -> None:
        if not isinstance(cmf, CMF):
            raise ValueError("Fit takes what cmf_model returned, then what pm.sample returned.")
        record = FitRecord.of(cmf._schema, idata, cmf._prefix)
        rotating = rotating_names(cmf.model, cmf._schema, cmf._prefix, idata["posterior"])
        terms = tuple(view_of(cmf.model).own_names)
        self._record = replace(
            record, rotating=rotating, own_terms=terms, own_priors=own_priors(cmf.model)
        )
        require_same_data(cmf._schema, groups_of(idata).get("observed_data", {}), cmf._prefix)
        self._cmf: CMF | None = cmf

    @classmethod
    def _of(cls, record: FitRecord, cmf: CMF | None = None) -> Fit:
        """Without ``cmf``, the PyMC model is built only if it is asked for."""
        fit = cls.__new__(cls)
        fit._record, fit._cmf = record, cmf
        return fit

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cmf": None}

    def __repr__(self) -> str:
        return summary.as_text(self._record)

    def _repr_html_(self) -> str:
        return summary.as_html(self._record)

    @property
    def idata(self) -> Any:
        """The draws, as an InferenceData or DataTree."""
        return self._record.idata

    @idata.setter
    def idata(self, idata: Any) -> None:
        self._record = replace(self._record, idata=idata)

    @property
    def rank(self) -> int:
        """The number of shared dimensions, whether it was given or `fit` chose it."""
        return self._record.schema.rank

    @property
    def convergence(self) -> Convergence | None:
        """The optimiser's report, for ``method="map"``."""
        return self._record.convergence

    @property
    def selection(self) -> Selection | None:
        """What ``fit(target=)`` chose: its ``weights`` and ``confidence``, from its ``trials``."""
        return self._record.selection

    @property
    def cmf(self) -> CMF:
        """The factorization. Its ``model`` serves `pm.compute_log_likelihood` and the like."""
        if self._cmf is None:
            schema = self._record.schema
            if self._record.own_terms or any(e.has_offset for e in schema.relations.values()):
                raise ValueError("It had offsets or terms of your own: build that model again.")
            self._cmf = CMF(
                schema, pm.Model(self._record.prefix.removesuffix("::"), model=None), {}
            )
        return self._cmf

    @property
    def relations(self) -> dict[str, Relation]:
        """The training relations, by name."""
        return {
            name: as_relation(as_given(each.data))
            for name, each in self._record.schema.relations.items()
        }

    @property
    def monitored(self) -> list[str]:
        """The variables of `idata` that the data identify, for trace plots and summaries."""
        return [self._record.prefix + name for name in self._record.schema.variables.monitored]

    def labels(self, entity: str) -> pd.Index:
        """The known labels of an entity type: the trained ones, then those folded in."""
        return self._record.labels(entity)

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
            A MAP fit has no uncertainty to report, so all its numbers but ``mean`` are NaN. The
            implicit family describes no new observation, so it has only the three of the mean.
            With a family for each column, ``level`` is the most probable level of text, booleans
            and categories. Their numbers count the levels from 0, and are NaN without an order.
        """
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        return predicting.predict(self._record, name, cells, prob, unknown, amounts)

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
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        return predicting.predict_draws(
            self._record, name, cells, kind, unknown, random_seed, amounts
        )

    def probabilities(
        self,
        name: str,
        cells: Any,
        *,
        unknown: str = "raise",
        offsets: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """The predictive probability of each level of binary, ordinal or categorical cells.

        The levels of a count are ``"absent"``, for 0, and ``"present"``.

        Parameters
        ----------
        name, cells, unknown, offsets, trials, exposure
            As in `predict`.

        Returns
        -------
        DataFrame of shape (cell, level)
            Indexed by the cells' labels, in order. Each row sums to 1.
        """
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        return predicting.probabilities(self._record, name, cells, unknown, amounts)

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
        return predicting.log_density(self._record, name, cells, values, unknown, amounts)

    def effect(
        self,
        name: str,
        treated: Any,
        *,
        by: str | list[str] | None = None,
        prob: float = 0.9,
        offsets: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """Estimate an intervention's effect: treated outcomes, less those expected without it.

        Parameters
        ----------
        name : str
            A relation that was fitted to the untreated cells alone.
        treated : long DataFrame or Relation
            The cells that were left out. A frame has their outcomes in the column ``name``.
        by : str or list of str, optional
            Ends to average within; or "since", the steps from each series' first treated time,
            which is 0. By default, all the cells are averaged.
        prob, offsets, trials, exposure
            As in `predict`.

        Returns
        -------
        DataFrame
            For each group, the average ``observed`` and ``expected`` outcome; the ``mean``, ``sd``,
            ``lower`` and ``upper`` of their difference, which allow for noise; and its ``cells``.
        """
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        return effects.effect(self._record, name, treated, by, prob, **amounts)

    def top_n(
        self,
        name: str,
        labels: Any,
        n: int = 10,
        *,
        entity: str | Sequence[str] | None = None,
        exclude_seen: bool = True,
        candidates: Any = None,
        exclude: Any = None,
        quantile: float | None = None,
        draw: int | str | None = None,
        random_seed: Any = None,
        unknown: str = "raise",
        skip_unknown: bool = False,
        offsets: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """The partners with the highest predictions, for each of some entities.

        The result is what sorting `predict` over all candidates would give. Ties go to the
        partner that comes first in `labels`. An entity is never its own partner.

        Parameters
        ----------
        name : str
            The relation.
        labels : label, sequence of labels, or DataFrame
            Trained or folded-in entities. One that is repeated is answered once. For a tensor,
            tuples with a label at every end but the last, or a frame with a column for every end
            but the one that is ranked.
        n : int
            The most partners for each. A list that runs out of candidates is shorter.
        entity : str or sequence of str, optional
            The type of ``labels``: by default the relation's rows. In a directed relation,
            ``"<entity>_to"`` ranks the senders to each label. For a tensor, the tuples' ends.
        exclude_seen : bool
            Leave out the cells that were given in training or in a fold-in. With
            ``absent="zero"``, only those that are not zero.
        candidates : sequence of labels, optional
            The partners to choose from. By default, every known entity of their type.
        exclude : sequence of labels, optional
            Partners to leave out, such as those clicked since the fit.
        quantile : float, optional
            Rank by this posterior quantile of the expected value instead of by its mean: a low
            one for safe choices, a high one to explore.
        draw : "random" or int, optional
            Rank by one posterior draw instead: a random one for each list, which is Thompson
            sampling, or this one, counted chain after chain.
        random_seed : int or Generator, optional
            For ``draw="random"``. By default, each call picks afresh.
        unknown : {"raise", "prior"}
            With "prior", a label that the fit does not know stands for a random entity.
        skip_unknown : bool
            Pass over the ``candidates`` and ``exclude`` that the fit does not know.
        offsets, trials, exposure : float, Series or DataFrame, optional
            Needed if the relation was fitted with them: one number, a Series by row or column
            label, or a wide table like the relation's.

        Returns
        -------
        DataFrame
            The relation's label columns, ``rank`` from 1, ``mean`` as in `predict`, and what else
            it ranks by: ``quantile``, or the ``score`` in a ``draw``. It follows the order of
            ``labels``.
        """
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        options = lists.ListOptions.among(locals())
        return lists.top_n(self._record, name, labels, n, options, amounts)

    def embeddings(
        self, name: str, *, dimensions: int | None = None, rows: Any = None, cols: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Vectors for a relation's rows and columns, to search by inner product in a vector index.

        Their inner products approximate the posterior mean of the linear predictor, without
        offsets or exposure. Folding entities in moves no other vector.

        Parameters
        ----------
        name : str
            The relation.
        dimensions : int, optional
            The most columns, of which two carry the intercepts. By default the others start at
            the rank, and double, within limits, until a sample of rows keeps its top tens.
        rows, cols : sequence of labels, optional
            By default all known entities, folded-in ones included.

        Returns
        -------
        tuple of DataFrame of shape (rows, dimension) and (cols, dimension)
        """
        return embedding.embeddings(self._record, name, dimensions, rows, cols)

    def impute(
        self,
        name: str,
        *,
        rows: Any = None,
        cols: Any = None,
        labels: Mapping[str, Any] | None = None,
        observed: str = "keep",
        draws: int | None = None,
        random_seed: Any = None,
        offsets: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> Any:
        """A relation's wide table, with each missing cell set to the ``mean`` of `predict`.

        With a family for each column, text, booleans and categories get their most probable
        level, and each column has its own dtype where that can hold the values. The cell of an
        entity with itself stays NaN.

        Parameters
        ----------
        name : str
            The relation.
        rows, cols : sequence of labels, optional
            Any known entities. By default the relation's own, in the order in which it was given
            them, and then the folded-in ones.
        labels : mapping of str to sequence of labels, optional
            The same for any end of a tensor, by its name.
        observed : {"keep", "predict"}
            Whether observed cells keep their values, or are predicted too: the denoised table.
        draws : int, optional
            For multiple imputation: this many tables, each filled with new observations from one
            posterior draw.
        random_seed : int or Generator, optional
            For those. By default, the same call gives the same tables.
        offsets, trials, exposure
            As in `top_n`. Only the cells that are predicted need them.

        Returns
        -------
        DataFrame of shape (rows, cols), or for a tensor a DataArray with a dim for each end
            With ``draws``, a list of them.
        """
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        return imputation.impute(
            self._record, name, rows, cols, labels, amounts, observed, draws, random_seed
        )

    def factors(
        self, entity: str, labels: Any = None, *, prob: float = 0.9, receiving: str | None = None
    ) -> pd.DataFrame:
        """An entity type's factors, aligned across draws and chains, most important first.

        A type that is in several relations, or in the rows of a lone one, gets scores of mean 0
        and variance 1 over the trained entities. Any other gets loadings: the change in its
        relation's linear predictor for one unit of score. Private dimensions are aligned together
        with the shared ones; `variance_explained` shows which relations use each. In a relation
        with three or more ends, the last type that no other relation has gets the loadings.
        Each dimension's sign makes its largest mean score positive.

        Where a relation is a sum of `priors.NonNegative` parts, nothing is rotated or centred. Its
        loadings sum to 1, its scores are in the units of its data, and there is a ``median`` too.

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
            the columns ``dim_1``, ``dim_2``, ... Last is each dimension's ``stability``: its least
            correlation between parts of the run that were not aligned to each other. Below 0.9,
            another seed may give another dimension. A MAP fit has means only; the rest is NaN.
        """
        return factors.factors(self._record, entity, labels, prob, receiving)

    def composition(
        self, entity: str, labels: Any = None, *, prob: float = 0.9, threshold: float = 0.01
    ) -> pd.DataFrame:
        """Each sample's shares of the `priors.NonNegative` parts, and which of them are present.

        Parameters
        ----------
        entity, labels, prob
            As in `factors`, for the type that has the scores.
        threshold : float
            The share above which a part counts as present. No share is ever exactly 0.

        Returns
        -------
        DataFrame of shape (label, statistic x dimension)
            The statistics are ``mean``, ``sd``, ``lower``, ``upper``, ``median``, and ``present``:
            the posterior probability that the share exceeds the threshold.
        """
        return composition.composition(self._record, entity, labels, prob, threshold)

    def top_loadings(
        self, entity: str, n: int = 10, *, dimensions: Any = None, prob: float = 0.9
    ) -> pd.DataFrame:
        """The entities whose mean `factors` are furthest from zero, on each dimension.

        Parameters
        ----------
        entity : str
        n : int
            The most entities for each dimension.
        dimensions : str or list of str, optional
            Such as ``"dim_1"``. All by default.
        prob : float
            The probability within each central interval.

        Returns
        -------
        DataFrame
            The label, ``dimension``, ``rank`` from 1, and the statistics of `factors`.
        """
        return factors.top_loadings(self._record, entity, n, dimensions, prob)

    def associations(self, entity: str, annotations: Any, *, prob: float = 0.9) -> pd.DataFrame:
        """How strongly each dimension of `factors` goes with each annotation of the entities.

        Parameters
        ----------
        entity : str
        annotations : Series or DataFrame
            Numbers, dates and categories, by label. Each column is compared where it has values.
        prob : float
            The probability within each central interval.

        Returns
        -------
        DataFrame
            One row for each ``annotation`` and ``dimension``. The ``measure`` is a correlation, or
            for three or more categories the correlation ratio, over ``n`` entities. Its ``mean``,
            ``sd``, ``lower`` and ``upper`` are over the draws, for these entities. ``p_value`` is
            the F test of that mean, and ``q_value`` its Benjamini-Hochberg adjustment over
            the table. ``stability`` is the dimension's.
        """
        return associations(self._record, entity, annotations, prob)

    def align_to(self, other: Fit) -> Fit:
        """The same fit, with each dimension named and signed like its closest match in another.

        Dimensions are matched one to one, over the trained entities that both fits have. Nothing
        is rotated, so a dimension that the other fit lacks still correlates poorly with its match.

        Parameters
        ----------
        other : Fit
            Such as one from another seed, another rank, or other samples with the same columns.

        Returns
        -------
        Fit
            Its predictions are unchanged. Dimensions beyond the other's rank come last.
        """
        if not isinstance(other, Fit):
            raise ValueError(f"align_to takes another Fit, not a {type(other).__name__}.")
        return Fit._of(align_to(self._record, other._record), self._cmf)

    def annotate(
        self,
        data: Any,
        entity: str,
        *,
        relation: str | None = None,
        offsets: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the mean `factors` into an AnnData, or a MuData and its modalities, in place.

        It sets, or replaces, ``obsm["X_cmf"]``, ``varm["cmf_loadings"]`` and ``uns["cmf"]``, which
        has the ``dimensions``, their ``stability`` and the ``variance_explained``. Rows are lined
        up by name, and one that was neither fitted nor folded in is NaN.

        Parameters
        ----------
        data : AnnData or MuData
        entity : str
            The type of its observations.
        relation : str, optional
            The one whose loadings an AnnData gets, if several have variables of its names.
        offsets
            As in `variance_explained`.
        """
        annotate(self._record, data, entity, relation, offsets)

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
        return factors.factor_draws(self._record, entity, labels, aligned)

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
            By default, shares are of the variance that intercepts and slopes leave. If true, they
            are of all of it, and ``row_intercept`` and ``col_intercept`` are terms too, with
            ``slopes`` and a tensor's ``other_intercepts`` where there are any.
        offsets : mapping of str to array, optional
            For each relation that was fitted with offsets: those, as in `fold_in`.

        Returns
        -------
        DataFrame of shape (term, statistic x relation)
            The terms are the dimensions, then the ``total``. The statistics are as in `factors`.
            The total's ``stability`` is that of the dimensions, weighted by their shares.
        """
        return explained.variance_explained(self._record, prob, intercepts, offsets)

    def dimensions_in_use(
        self, threshold: float = 0.005, *, offsets: Mapping[str, Any] | None = None
    ) -> int:
        """The number of dimensions that the data support.

        Spare dimensions fit different noise in each draw. So a dimension counts if its posterior
        mean, in which that cancels, explains enough of at least one relation: the ``threshold``,
        or more than any dimension could take from that relation's noise. If half of the rank or
        more is in use, a higher rank may predict better.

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
        return explained.dimensions_in_use(self._record, threshold, offsets)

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
            predictor averaged over all trained partners. The statistics are ``mean``, ``sd``,
            ``lower`` and ``upper``.
        """
        return feature_effects.feature_effects(self._record, entity, prob, receiving)

    def slopes(self, name: str, *, prob: float = 0.9, of: str | None = None) -> pd.DataFrame:
        """What one unit of each covariate adds to a relation's linear predictor.

        It covers `Slopes`, and the slopes that a table in ``features=`` implies through the
        factors; in a tensor, those are averaged over the other ends. A time's unit is a day. A
        category is compared with the mean of its column's categories. A constant gets NaN.

        Parameters
        ----------
        name : str
            The relation.
        prob : float
            The probability within each central interval.
        of : str, optional
            Only the covariates of this end. By default all `Slopes`, and the features of the
            ends that they are of, or else of the first end that has any.

        Returns
        -------
        DataFrame
            ``covariate``; the label of the entity, where slopes vary by entity; ``mean``, ``sd``,
            ``lower`` and ``upper``. A MAP fit has means only.
        """
        return slopes.slopes(self._record, name, of, prob)

    def trait_effects(self, name: str, *, prob: float = 0.9, of: str | None = None) -> pd.DataFrame:
        """How one unit of each trait changes an entity's expected slope on each covariate.

        Traits are the features of the type by which `slopes` vary. Ecologists call this table
        the fourth corner.

        Parameters
        ----------
        name, prob, of
            As in `slopes`.

        Returns
        -------
        DataFrame
            ``trait``, ``covariate``, and the statistics of `slopes`.
        """
        return slopes.trait_effects(self._record, name, of, prob)

    def response(
        self,
        name: str,
        covariate: str,
        *,
        values: Any = None,
        prob: float = 0.9,
        total: bool = False,
    ) -> pd.DataFrame:
        """Each entity's expected value along one covariate, with all else at its average.

        Every term of a formula that reads the covariate follows it. Other numbers are at their
        means. Categories, random effects, factors and offsets add their mean to the predictor.

        Parameters
        ----------
        name, prob
            As in `slopes`.
        covariate : str
            One of your columns, in `Slopes` or a number in a table of features.
        values : sequence, optional
            By default, 50 points over its training range, or its levels.
        total : bool
            Give one curve, for the sum over the entities.

        Returns
        -------
        DataFrame
            The covariate, the labels at the end by which slopes vary, and the ``mean``, ``sd``,
            ``lower`` and ``upper`` of the expected value.
        """
        return curves.response(self._record, name, covariate, values, prob, total)

    def residuals(
        self,
        name: str,
        cells: Relation | None = None,
        *,
        marginal: str | None = None,
        unknown: str = "raise",
        offsets: Any = None,
        random_seed: Any = None,
    ) -> pd.DataFrame:
        """Randomised quantile residuals, which are standard Normal if the model is right.

        Training cells are compared with one posterior draw, since the whole posterior has seen
        them and would make their residuals too small. Held-out cells are compared with all draws.

        Parameters
        ----------
        name, unknown, offsets
            As in `predict`.
        cells : Relation, optional
            Held-out cells. By default, the training cells.
        marginal : str, optional
            An end whose trained entities are predicted as new ones would be, from covariates and
            features alone. Their own factors and intercepts then cannot hide a missing term, but
            the residuals of one entity are no longer independent.
        random_seed : int, optional
            It chooses the draw and breaks ties. The default is fixed.

        Returns
        -------
        DataFrame
            Each cell's labels, its ``observed`` value, its ``fitted`` mean and its ``residual``.
        """
        return checks.residuals(self._record, name, cells, marginal, unknown, offsets, random_seed)

    def replicated(
        self,
        name: str,
        cells: Relation | None = None,
        *,
        by: str | None = None,
        prob: float = 0.9,
        unknown: str = "raise",
        offsets: Any = None,
    ) -> pd.DataFrame:
        """The total, the number of zeros and the richness of data that are drawn from the fit.

        Richness counts the cells that are not zero: without ``by``, in the average row.

        Parameters
        ----------
        name, cells, unknown, offsets
            As in `residuals`.
        by : str, optional
            An end, for the statistics of each of its entities.
        prob : float
            The probability within the intervals.

        Returns
        -------
        DataFrame
            Any labels, the ``statistic``, its ``observed`` value, and the ``mean``, ``sd``,
            ``lower`` and ``upper`` of its replicates.
        """
        return checks.replicated(self._record, name, cells, by, prob, unknown, offsets)

    def correlations(
        self, name: str, entity: str, *, prob: float = 0.9, labels: Any = None
    ) -> pd.DataFrame:
        """Residual correlations between the entities at one end of a relation.

        They are correlations, over the partners, of the linear predictor without its slopes and
        what tables of features explain. What `Smooth` and `Similarity` explain stays in, and the
        family's noise is no part of it. They are near 0 for an entity that hardly varies.

        Parameters
        ----------
        name, prob
            As in `slopes`.
        entity : str
            The end.
        labels : sequence, optional
            Trained entities. By default, all that have a cell.

        Returns
        -------
        DataFrame
            ``<entity>_from``, ``<entity>_to``, and the statistics of `slopes`, for each pair of
            different entities in both orders.
        """
        return correlations.correlations(self._record, name, entity, labels, prob)

    def variance_partition(
        self, name: str, entity: str | None = None, *, prob: float = 0.9, labels: Any = None
    ) -> pd.DataFrame:
        """For each entity at one end, what makes its linear predictor vary over its partners.

        The terms are each covariate, each group of the partners' features, and ``factors`` for
        the rest. Their variances are scaled to sum to one, so their covariances are left out.

        Parameters
        ----------
        name, prob, labels
            As in `correlations`.
        entity : str, optional
            The end. By default the last.

        Returns
        -------
        DataFrame
            The label, ``term``, and the statistics of `slopes` for its share.
        """
        return correlations.variance_partition(self._record, name, entity, labels, prob)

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
        return factors.nearest(self._record, entity, labels, n)

    def fold_in(
        self,
        entity: str,
        relations: Relation | Iterable[Relation] = (),
        *,
        features: Any = None,
        labels: Any = None,
        covariates: Any = None,
        replace: bool = False,
        skip_unknown: bool = False,
        offsets: Mapping[str, Any] | None = None,
        random_seed: Any = None,
        proposal: str = "leapfrog",
        burn_in: int = 20,
        repeats: int = 1,
        thin: int = 1,
    ) -> Fit:
        """Add new entities without fitting again.

        For each stored draw, their rows are drawn from their conditional posterior. A MAP fit
        finds their modes. What was trained does not change. New times are drawn as whole paths,
        so with ``labels=`` alone this is a forecast.

        Parameters
        ----------
        entity : str
            Their type, on either side of the relations.
        relations : list of Relation
            Their cells, in any of the trained relations, under the trained names. Each takes
            its family, weight and scaling from the trained one, and a long table its ``absent``.
        features : DataFrame, optional
            Their features, with the training columns. Without it, all are gaps.
        labels : sequence, optional
            New entities that have neither cells nor features.
        covariates : DataFrame, optional
            Their covariates, with the training columns, if there are `Slopes` of their type.
        replace : bool
            Whether they may be known already. They are then drawn again from the cells given
            here alone, so give their whole history. They keep their features unless given others,
            and the old cells that are not given again still count in `top_n` and `update`.
        skip_unknown : bool
            Pass over cells whose partner the fit does not know.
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
        newcomers = read_newcomers(
            self._record.posterior,
            entity,
            relations,
            features,
            labels,
            covariates,
            replace,
            skip_unknown,
        )
        lengths = {"burn_in": burn_in, "repeats": repeats, "thin": thin}
        record = fold_in(self._record, newcomers, offsets or {}, random_seed, proposal, **lengths)
        return Fit._of(record, self._cmf)

    def update(
        self,
        relations: Relation | Iterable[Relation] = (),
        *,
        features: Mapping[str, Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        repeated: str | None = None,
        method: str | None = None,
        draws: int | None = None,
        tune: int | None = None,
        thin: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        threads: int = 1,
        random_seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
        proposal: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        executor: Any = None,
        max_sweeps: int | None = None,
        max_iterations: int = 2000,
        tolerance: float | None = None,
        check: bool = False,
        shards: int | None = None,
    ) -> Fit:
        """Fit the old cells and new ones together, starting from the last draws.

        Everything is learned again, unlike in `fold_in`. Entities that were folded in become
        trained ones, with their cells. This fit does not change.

        Parameters
        ----------
        relations : list of Relation
            New cells, under the trained names. They may name new entities at any end. Each takes
            its family and all other options from the trained one.
        features, covariates : mapping of str to table, optional
            By entity type, with the training columns: the rows of new entities, and those that
            have changed. Features keep their encoding.
        repeated : {"replace", "add"}, optional
            Whether a cell that is given again replaces the old value, or is added to it, with its
            trials or exposure. By default clicks add up, and other values are replaced; but rows
            that share only their default numbers with known ones become new entities.
        draws, tune, thin : int, optional
            By default up to a fifth of the first fit's draws with its ``thin``, after 20 sweeps, or
            more if much of the data is new. Later updates keep that many draws.
        method, chains, proposal : optional
            By default this fit's.
        max_sweeps : int, optional
            If given, it stores 500 draws and runs until `diagnose` passes, as `fit` does.
        check : bool
            Whether to warn if `diagnose` fails. The default run is long enough for means, but
            often too short to pass.
        cores, threads, random_seed, progressbar, checkpoint, executor, shards
            As in `fit`.
        max_iterations, tolerance
            As in `fit`.

        Returns
        -------
        Fit
        """
        updating.require_own_model(self._record)
        tables = [{} if each is None else each for each in (features, covariates)]
        schema = grown_schema(self._record.posterior, relations, tables[0], tables[1], repeated)
        record = updating.update(self._record, schema, RunOptions.among(locals()))
        if check and not (diagnosis := diagnose(record)):
            warnings.warn(diagnosis.message, ConvergenceWarning, stacklevel=2)
        return Fit._of(record)

    def fixed_priors(self) -> dict[str, FixedNormal]:
        """Priors for CMF as Singh and Gordon (2010) set them from H-CMF.

        Returns
        -------
        dict of str to FixedNormal
            By entity type: mean zero, and the variance of each column of this fit's factor.
        """
        return factors.fixed_priors(self._record)

    def diagnose(self, var_names: str | Iterable[str] | None = None) -> Diagnosis:
        """Judge convergence by predictions, slopes, feature effects and noise; find stuck rows.

        Parameters
        ----------
        var_names : str or list of str, optional
            The variables of the posterior to judge as well. By default all of your own, but for
            those of over 500 numbers and those that rotate with the factors.

        Returns
        -------
        Diagnosis
        """
        self._record.schema.require_data()
        return diagnose(self._record, var_names)

    def extend(
        self,
        draws: int,
        *,
        cores: int | None = None,
        threads: int = 1,
        executor: Any = None,
        progressbar: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        shards: int | None = None,
    ) -> Fit:
        """Continue the chains of `fit`, as if it had been asked for more draws.

        Parameters
        ----------
        draws : int
            More draws for each chain.
        cores, threads, executor, progressbar, shards
            As in `fit`.
        checkpoint : path, optional
            A new folder for the old draws and the new, which are otherwise held in memory.
            Repeating the call resumes an extension that was killed.

        Returns
        -------
        Fit
            A new fit with the old draws and the new.
        """
        self._record.schema.require_data()
        workers = Workers.choose(
            self._record.posterior.chains, cores, threads, executor, progressbar, shards
        )
        return Fit._of(extend(self._record, draws, workers, checkpoint))

    def thin(self, draws: int) -> Fit:
        """A smaller fit for serving, which is as many times quicker to predict with and to save.

        Parameters
        ----------
        draws : int
            The draws to keep of each chain, evenly spaced. Folded-in entities keep theirs.

        Returns
        -------
        Fit
            It can be updated, but not extended.
        """
        return Fit._of(thinning.thin(self._record, draws), self._cmf)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write the fit, with its folded-in entities, to one netCDF file.

        `pymc_cmf.load` reads it back, and ArviZ opens it too. It holds no pickle. A save that
        fails leaves an older file at ``path`` whole.

        Parameters
        ----------
        path : str or path
        data : bool
            False leaves out the training values, covariates, features and seen cells. That file
            predicts, ranks and folds in, and refuses whatever needs them. It still holds every
            entity's label and vectors, which say much about that entity.
        """
        fits.save(self._record, path, data)


def load(
    path: str | os.PathLike[str], *, families: Families = None, lazy: bool | None = None
) -> Fit:
    """Read a fit that `Fit.save` wrote, in this or any earlier release, on PyMC 5 or 6.

    No code from the file is run.

    Parameters
    ----------
    path : str or path
    families : list of Family, or mapping of str to Family, optional
        The `Custom` families that the fit used, defined as they were then. A mapping is keyed
        by the relation's name or the family's.
    lazy : bool, optional
        Whether the draws stay on disk, and are read as they are used. By default, those of a file
        of over 64 MB stay in a private temporary copy. True leaves them in the file itself, unread
        and unchecked: then replace that file only with `Fit.save` or by renaming.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError
        If the file is damaged, foreign or from a newer release, or a family is missing or differs.
    """
    return Fit._of(fits.load(path, families, lazy))


def record_of(fit: Fit) -> FitRecord:
    """The record behind a fit."""
    return fit._record
