"""`cmf_model` and the handle that it returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cmf.data.relation import Relation, data_of
from pymc_cmf.data.values import as_numbers
from pymc_cmf.model.fold_in_model import build_fold_in_model
from pymc_cmf.model.graph import GraphBuilder
from pymc_cmf.model.marks import is_random, upstream
from pymc_cmf.model.view import has_schema
from pymc_cmf.posterior.requests import per_cell
from pymc_cmf.priors import Prior
from pymc_cmf.schema.schema import Schema
from pymc_cmf.schema.specification import as_relations, check_names, specify


class CMF:
    """A factorization inside a PyMC model. `cmf_model` returns it.

    Attributes
    ----------
    model : pymc.Model
        The model that holds its variables.
    """

    def __init__(self, schema: Schema, model: Any, offsets: Mapping[str, Any]) -> None:
        self._schema, self.model = schema, model
        self._prefix = f"{model.prefix}::" if model.prefix else ""
        with model:
            GraphBuilder(schema, model).build(offsets)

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
        entity: str,
        relations: Relation | Iterable[Relation] = (),
        *,
        predict: Mapping[str, Any],
        features: Any = None,
        labels: Any = None,
        covariates: Any = None,
        offsets: Mapping[str, Any] | None = None,
        predict_offsets: Mapping[str, Any] | None = None,
    ) -> Any:
        """A separate model that predicts new entities in `pm.sample_posterior_predictive`.

        For each stored draw, the new rows are drawn from their conditional posterior.

        Parameters
        ----------
        entity, relations, features, labels, covariates
            The new entities, as in `Fit.fold_in`.
        predict : mapping of str to cells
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
            predict,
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

    Parameters
    ----------
    relations : list of Relation
    rank : int
        The number of latent dimensions that the relations share.
    features : mapping of str to DataFrame, optional
        By entity type, a table indexed by label that shifts each entity's prior mean.
    offsets : mapping of str to tensor or array, optional
        By relation, a term of shape (cell,), aligned with its ``cells``, that is added to
        the linear predictor. It may depend on your own random variables.
    prior : Prior or mapping of str to Prior, optional
        From `pymc_cmf.priors`: for all entity types, or by type. Normal-inverse-Wishart by
        default.
    scales : bool, optional
        Whether each relation learns a scale for each dimension. By default only those on a
        cycle of the schema do, such as two over the same pair of types or an undirected one,
        and none whose prior is fixed.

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
    read = {name: _read_offset(listed[name], offset) for name, offset in offsets.items()}
    known = {name: pair[1] for name, pair in read.items()}
    specification = specify(
        listed.values(), rank, features=features, prior=prior, scales=scales, offsets=known
    )
    return CMF(Schema(specification), model, {name: pair[0] for name, pair in read.items()})


def _read_offset(relation: Relation, offset: Any) -> tuple[Any, np.ndarray | float]:
    """The offset as a tensor, and its value if no random variable enters it."""
    count, context = len(relation.values), f"relation {relation.name!r}, offset"
    if data_of(relation).is_implicit:
        raise ValueError(
            f"{context}: the implicit family takes none, since every unlisted pair would need one "
            "too. Use features=, or 'bernoulli' with absent='zero'."
        )
    if not isinstance(offset, Variable):
        ordered = np.atleast_1d(data_of(relation).as_query().aligned(context, offset))
        known = per_cell(context, as_numbers(ordered, context), count)
        return pt.as_tensor(known), known
    tensor = pt.as_tensor(offset).astype("float64")
    if tensor.ndim > 1 or tensor.type.shape not in ((), (None,), (1,), (count,)):
        raise ValueError(
            f"{context}: its shape is {tensor.type.shape}, but the relation has {count} cells. "
            "Give one value for each row of relation.cells."
        )
    if any(map(is_random, upstream([tensor]))):
        return tensor, 0.0
    return tensor, per_cell(context, tensor.eval(mode="FAST_COMPILE"), count)
