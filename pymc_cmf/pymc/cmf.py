"""`cmf_model` and the handle that it returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import pymc as pm

from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples
from pymc_cmf.data.relation import Relation, as_relation, data_of
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import as_relations, check_names, specify, whole_number
from pymc_cmf.model.variables import dim_of
from pymc_cmf.priors import Prior
from pymc_cmf.pymc.fold_in_model import build_fold_in_model
from pymc_cmf.pymc.given import Given
from pymc_cmf.pymc.graph import GraphBuilder
from pymc_cmf.pymc.offsets import by_dims, read_offset
from pymc_cmf.pymc.view import has_schema


class CMF:
    """A factorization inside a PyMC model. `cmf_model` returns it.

    Attributes
    ----------
    model : pymc.Model
        The model that holds its variables.
    """

    def __init__(
        self, schema: Schema, model: Any, offsets: Mapping[str, Any], given: Any = None
    ) -> None:
        self._schema, self.model = schema, model
        self._prefix = f"{model.prefix}::" if model.prefix else ""
        with model:
            GraphBuilder(schema, model, given or {}).build(offsets)

    @property
    def monitored(self) -> list[str]:
        """The variables that the data identify, for trace plots and summaries."""
        return [self._prefix + name for name in self._schema.variables.monitored]

    def labels(self, entity: str) -> pd.Index:
        """The labels of an entity type, in the order of its factor's rows."""
        self._schema.entity_parts(entity)
        return self._schema.labels[entity].rename(entity)

    def fold_in_model(
        self,
        entity: str | None = None,
        relations: Relation | Iterable[Relation] = (),
        *,
        predict: Mapping[str, Any] | None = None,
        features: Any = None,
        labels: Any = None,
        covariates: Any = None,
        offsets: Mapping[str, Any] | None = None,
        predict_offsets: Mapping[str, Any] | None = None,
    ) -> Any:
        """A separate model that predicts in `pm.sample_posterior_predictive`.

        For each stored draw, any new rows are drawn from their conditional posterior. To predict
        an outcome of your own from them, add it to this model, with `pm.Flat` for each of your
        trained variables.

        Parameters
        ----------
        entity, relations, features, labels, covariates
            The new entities, as in `Fit.fold_in`. Leave them out to predict trained ones' cells.
        predict : mapping of str to cells, optional
            The cells to predict, by relation. Give trials or exposure as columns.
        offsets, predict_offsets : mapping of str to array or callable, optional
            By relation, the offsets (cell,) of ``relations`` and of ``predict``. A function
            is called with the trained model's variables that its arguments name, as in
            ``lambda slope: slope * x``.

        Returns
        -------
        pymc.Model
            It has a variable (cell,) named after each predicted relation, its linear
            predictor ``<relation>_new_eta``, and the new rows ``new_<entity>_factor``.
        """
        return build_fold_in_model(
            self._schema,
            self.model,
            self._prefix,
            entity,
            relations,
            predict or {},
            features,
            labels,
            covariates,
            offsets or {},
            predict_offsets or {},
        )

    def __repr__(self) -> str:
        return f"<CMF of rank {self._schema.rank}: {', '.join(self._schema.relations)}>"


def cmf_model(
    relations: Iterable[Relation],
    rank: int,
    *,
    features: Mapping[str, Any] | None = None,
    offsets: Mapping[str, Any] | None = None,
    prior: Prior | Mapping[str, Prior] | None = None,
    scales: bool | None = None,
) -> CMF:
    """Add a collective matrix factorization to the PyMC model in context.

    If the model has ``coords`` for an entity type, its factor's rows follow them. A family's
    parameter, and the mean and covariance of a `FixedNormal`, may be tensors of your own variables.

    Parameters
    ----------
    relations : list of Relation
    rank : int
        The number of latent dimensions that the relations share.
    features : mapping of str to DataFrame, optional
        By entity type, a table indexed by label that shifts each entity's prior mean.
    offsets : mapping of str to tensor or array, optional
        By relation, a term that is added to the linear predictor, and may depend on your own
        random variables. It has shape (cell,), aligned with the relation's ``cells``, or
        (row, column), in the order of the model's ``coords`` or else of the relation's table.
        A `pymc.dims` variable is lined up by the names of its dims.
    prior : Prior or mapping of str to Prior, optional
        From `pymc_cmf.priors`: for all entity types, or by type. Normal-inverse-Wishart by
        default. The keys ``"<relation>_base"`` and ``"<relation>_intercept"`` set those priors.
    scales : bool, optional
        Whether each relation learns a scale for each dimension. By default only those on a
        cycle of the schema do, such as two over the same pair of types or an undirected one,
        and none whose prior is fixed. So do several views of one entity type, if they are mostly
        observed and have over 100 columns in all. Their default priors are then firmer, so that
        each view can drop the dimensions that it does not use. True or False turns that off.

    Returns
    -------
    CMF
    """
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise ValueError("cmf_model needs a PyMC model. Call it inside `with pm.Model():`.")
    if has_schema(model):
        raise ValueError("This model already has a cmf_model. Give all relations to one call.")
    listed = {relation.name: relation for relation in as_relations(relations)}
    offsets = {} if offsets is None else offsets
    check_names("offsets", offsets, "relation", listed)
    coords = _declared_labels(model, listed)
    read = {
        name: read_offset(data_of(listed[name]), _with_axes(offset, listed[name], listed), coords)
        for name, offset in offsets.items()
    }
    known = {name: pair[1] for name, pair in read.items()}
    given = Given(model, {name: data_of(relation) for name, relation in listed.items()})
    types = dict.fromkeys(end for each in listed.values() for end in data_of(each).entities)
    rank = whole_number("rank", rank, 1)
    by_name = prior if isinstance(prior, Mapping) else dict.fromkeys(types, prior)
    priors: dict[str, Any] = {
        name: given.without_in_prior(name, each, rank) if name in types else each
        for name, each in by_name.items()
    }
    specification = specify(
        [as_relation(given.without_in_family(data_of(each))) for each in listed.values()],
        rank,
        features=features,
        prior=priors,
        scales=scales,
        offsets=known,
        coords=coords,
    )
    schema, tensors = Schema(specification), {name: pair[0] for name, pair in read.items()}
    return CMF(schema, model, tensors, given.tensors(schema, coords))


def _declared_labels(model: Any, relations: Mapping[str, Relation]) -> dict[str, pd.Index]:
    """The model's own coords, by entity type. They must hold every label of the relations."""
    declared: dict[str, pd.Index] = {}
    for data in map(data_of, relations.values()):
        for entity, own in zip(data.entities, data.listed.labels, strict=True):
            if (given := model.coords.get(dim := dim_of(entity, relations))) is None:
                continue
            context = f"the model's coords of {dim!r}"
            if entity not in declared:
                declared[entity] = unique_labels(list(given), context)
            if (lacking := locate(declared[entity], own) < 0).any():
                raise ValueError(
                    f"{data.context} has {lacking.sum()} label(s) that are not among {context}: "
                    f"{examples(own[lacking])}. Add them, or give your dimension another name."
                )
    return declared


def _with_axes(offset: Any, relation: Relation, relations: Mapping[str, Relation]) -> Any:
    data = data_of(relation)
    dims = [dim_of(entity, relations) for entity in data.entities]
    return by_dims(f"{data.context}, offset", offset, [f"{data.name}_cell"], dims)
