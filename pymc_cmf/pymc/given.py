"""Take the user's own variables out of families and priors.

Each is put in the place of a variable that the model would have learned, under that one's name. So
the sweep holds it at the user's value, and results find it in the trace like any other.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cmf.data.labels import locate
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.families import Custom, Parameter
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.variables import dim_of
from pymc_cmf.priors import FixedNormal
from pymc_cmf.priors.base import read_covariance, read_vector
from pymc_cmf.priors.given import GivenMeans, GivenNormal
from pymc_cmf.pymc.offsets import by_dims


class Given:
    """Collects the tensors while `cmf_model` reads its arguments, and then lines them up."""

    def __init__(self, model: Any, relations: Mapping[str, RelationData]) -> None:
        self._model, self._relations = model, relations
        self._parameters: dict[tuple[str, str], tuple[str, Any, int]] = {}
        self._priors: dict[str, tuple[Any, Any, int]] = {}

    def _at_start(self, tensor: Any) -> np.ndarray:
        model, options = self._model, {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        graph = model.replace_rvs_by_values([tensor])
        return model.compile_fn(graph, inputs=model.value_vars, **options)(model.initial_point())[0]

    def without_in_family(self, data: RelationData) -> RelationData:
        """The relation with a family that learns what the user's tensors stand for."""
        dims = [dim_of(each, self._relations) for each in data.entities]
        options: dict[str, Any] = {}
        for key, tensor in data.family.given().items():
            context = f"{data.context}, {key}"
            tensor = pt.as_tensor(by_dims(context, tensor, dims)).astype("float64")
            start = self._at_start(tensor)
            ends = [len(dims) - start.ndim + at for at, n in enumerate(start.shape) if n > 1]
            if len(ends) > 1 or start.ndim > len(dims):
                raise ValueError(
                    f"{context}: a variable of shape {start.shape} cannot be a family's parameter. "
                    "Give one number, one for each column, or with shape (rows, 1), each row."
                )
            by = options[key] = data.label_columns[ends[0]] if ends else None
            if isinstance(data.family, Custom):
                options[key] = Parameter(float(np.median(start)), positive=False, by=by)
            self._parameters[data.name, key] = context, tensor.flatten(), start.size
        if not options:
            return data
        return replace(data, family=data.family.learning(**options))

    def without_in_prior(self, entity: str, prior: Any, rank: int) -> Any:
        """A prior that reads its mean and covariance from the model, if either is a tensor."""
        if not isinstance(prior, FixedNormal) or not any(
            isinstance(each, Variable) for each in (prior.mean, prior.cov)
        ):
            return prior
        context, mean, cov = f"prior of {entity!r}: FixedNormal's", prior.mean, prior.cov
        mean = by_dims(f"{context} mean", mean, [dim_of(entity, self._relations), "latent"])
        mean = mean if isinstance(mean, Variable) else read_vector(f"{context} mean", mean, rank)
        mean = pt.atleast_2d(pt.as_tensor(mean).astype("float64"))
        shape = self._at_start(mean).shape
        if len(shape) > 2 or shape[1] not in (1, rank):
            raise ValueError(f"{context} mean must have shape ({rank},) or ({entity}, {rank}).")
        if isinstance(cov, Variable):
            cov = pt.as_tensor(getattr(cov, "values", cov)).astype("float64")
            read_covariance(
                f"{context} cov, at the model's initial point,", self._at_start(cov), rank
            )
            cov = cov if cov.ndim == 2 else cov * np.eye(rank)
        else:
            cov = read_covariance(f"{context} cov", cov, rank)
        self._priors[entity] = mean + np.zeros(rank), pt.as_tensor(cov), shape[0]
        return GivenMeans(rank) if shape[0] > 1 else GivenNormal(rank)

    def tensors(self, schema: Schema, coords: Mapping[str, Any]) -> dict[str, Any]:
        """By the name of the schema's variable that each replaces."""
        found = {}
        for (name, key), (context, tensor, count) in self._parameters.items():
            relation = schema.relations[name]
            if key == "nu" and not isinstance(relation.family, Custom):
                key, tensor = "excess_nu", tensor - 2
            (own,) = (each for each in relation.dispersions if each.key == key)
            found[own.typical] = tensor.mean()
            if own.end is not None:
                entity = relation.entities[own.end]
                found[own.name] = tensor[
                    _order(context, schema, [relation.data], entity, count, coords)
                ]
        for entity, (mean, cov, count) in self._priors.items():
            part, context = schema.factors[entity], f"prior of {entity!r}: FixedNormal's mean"
            if count > 1 and part.features is not None:
                raise ValueError(f"{context} is by entity, so add the features' effect to it.")
            tables = [each for each in self._relations.values() if entity in each.entities]
            at = _order(context, schema, tables, entity, count, coords) if count > 1 else 0
            for each in (each for each in schema.entity_parts(entity) if each.prior is part.prior):
                found |= {each.named("mu"): mean[at], each.named("cov"): cov}
        return {
            n: pt.specify_shape(e, schema.variables.free[n].start.shape) for n, e in found.items()
        }


def _order(
    context: str,
    schema: Schema,
    tables: Sequence[RelationData],
    entity: str,
    count: int,
    coords: Mapping[str, Any],
) -> np.ndarray:
    """Each entity's place along an axis that follows the model's coords, or else the tables."""
    labels = schema.labels[entity]
    if count != len(labels):
        raise ValueError(
            f"{context}: it has {count} values, but {entity!r} has {len(labels)} labels."
        )
    if entity in coords:
        return np.arange(count)
    listed = [each.listed.labels[each.entities.index(entity)] for each in tables]
    unsorted = any(each.source_columns for each in tables) and not listed[0].equals(labels)
    if unsorted or len(listed[0]) != count or not all(each.equals(listed[0]) for each in listed):
        raise ValueError(
            f"{context}: the tables do not say in which order it lists the {entity!r}. Declare "
            f"that, with pm.Model(coords={{{entity!r}: ...}})."
        )
    return locate(listed[0], labels)
