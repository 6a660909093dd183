"""A separate PyMC model that predicts cells from each draw of a trace, after any fold-in.

Reusing the trained model would risk PyMC redrawing a factor from its prior. Here the trained
variables are flat placeholders, which can only be read from the trace.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_cmf.data.queries import Query
from pymc_cmf.data.relation import Relation, read_query
from pymc_cmf.model.bend import FEW_CELLS, bent
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import as_relations, check_names
from pymc_cmf.new_data.fold_in import FoldIn, Schedule
from pymc_cmf.new_data.newcomers import read_newcomers
from pymc_cmf.posterior.arguments import per_cell
from pymc_cmf.posterior.cell_labels import CellLabels
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.idata import require_same_labels
from pymc_cmf.posterior.record import require_known_prior
from pymc_cmf.predict.requests import Request, make_request
from pymc_cmf.pymc.cell_labels import add_cell_dim
from pymc_cmf.pymc.distributions import family_variable
from pymc_cmf.pymc.graph import add_coords
from pymc_cmf.pymc.internals import predictive_inputs
from pymc_cmf.pymc.ops import PythonCall
from pymc_cmf.pymc.own_terms import own_priors
from pymc_cmf.pymc.traces import require_same_data, require_same_likelihood


def _split(vector: Any, shapes: Mapping[Any, tuple[int, ...]]) -> dict[Any, Any]:
    edges = list(accumulate((int(np.prod(shape)) for shape in shapes.values()), initial=0))
    return {
        key: vector[edges[i] : edges[i + 1]].reshape(shape)
        for i, (key, shape) in enumerate(shapes.items())
    }


def _offset_tensor(context: str, given: Any, cells: Query, trained: Any, model: Any) -> Any:
    count = len(cells.index)
    if not callable(given):
        return pt.as_tensor(per_cell(context, cells.aligned(context, given), count))
    parameters = inspect.signature(given).parameters
    needed = [name for name, each in parameters.items() if each.default is each.empty]
    # An argument cannot carry the prefix of a named model.
    full_names = {name.rpartition("::")[2]: name for name in trained.named_vars}
    full_names |= {trained.name_of(name): name for name in trained.named_vars}
    check_names(context, dict.fromkeys(needed), "variable", full_names)
    names = [full_names[name] for name in needed]
    for name in names:
        if name not in model.named_vars:
            tensor = getattr(trained[name], "values", trained[name])  # that of pymc.dims
            pm.Flat(name, shape=tuple(tensor.shape.eval(mode="FAST_COMPILE")))
    return pt.broadcast_to(given(*(model[name] for name in names)), (count,))


def _knots(posterior: Posterior, request: Request) -> np.ndarray:
    """(cell,). One draw does not tell whether a cell is known to be large, so the data do.

    Newcomers bring knots from their own cells, and cells of well-observed entities have none.
    """
    relation, ends = request.relation, dict(enumerate(request.ends))
    counts = (np.append(relation.counts(end), 0).take(at, mode="clip") for end, at in ends.items())
    known = np.min(list(counts), axis=0) >= FEW_CELLS
    return np.where(known, np.inf, posterior.knots(relation, ends))


def _check_trace(schema: Schema, prefix: str) -> None:
    trace, observed, draw = predictive_inputs()
    if isinstance(trace, xr.Dataset):
        require_same_labels(schema, trace)
    if observed is not None:
        require_same_data(schema, observed, prefix)
    if draw is not None:
        require_same_likelihood(schema, draw, prefix)


def build_fold_in_model(
    schema: Schema,
    trained: Any,
    prefix: str,
    entity: str | None,
    relations: Relation | Iterable[Relation],
    predict: Mapping[str, Any],
    features: Any,
    labels: Any,
    covariates: Any,
    offsets: Mapping[str, Any],
    predict_offsets: Mapping[str, Any],
) -> Any:
    check_names("predict", predict, "relation", schema.relations)
    check_names("predict_offsets", predict_offsets, "predicted relation", predict)
    outline = Posterior(schema, {}, chains=1, count=1)
    if entity is not None:
        require_known_prior(own_priors(trained), entity)
        newcomers = read_newcomers(outline, entity, relations, features, labels, covariates)
        offset_queries = newcomers.offset_cells(offsets)
        widened, factor = outline.with_cohort(newcomers.cohort), schema.factors[entity]
        fold_in = FoldIn(newcomers, Schedule())
    elif (
        as_relations(relations)
        or offsets
        or any(e is not None for e in (features, labels, covariates))
    ):
        raise ValueError("fold_in_model: name the entity type of the new entities, as entity=.")
    elif not predict:
        raise ValueError("fold_in_model: give the cells to predict=, or an entity type to fold in.")
    else:
        widened = outline
    queries, requests = {}, {}
    for name, cells in predict.items():
        relation = schema.relations[name]
        cure = "Name a new entity's type in entity=, and it in relations=, features= or labels=."
        later = 0.0 if name in predict_offsets else None
        queries[name] = read_query(relation.data, cells)
        if relation.family.any_categorical(queries[name].cells.labels[1]):
            raise ValueError(
                f"{relation.data.context}: fold_in_model predicts no categorical cells. Leave "
                "them out, or use Fit.fold_in."
            )
        requests[name] = make_request(widened, relation, queries[name], cure, offsets=later)

    variables = schema.variables
    input_shapes: dict[Any, Any] = {
        name: (1, *each.start.shape) for name, each in variables.free.items()
    }
    input_shapes |= {("offset", name): (1, len(offset_queries[name].index)) for name in offsets}
    input_shapes["/seed"] = ()
    output_shapes: dict[Any, Any] = (
        {"factor": (len(newcomers.labels), factor.width)} if entity else {}
    )
    for name, request in requests.items():
        output_shapes["eta", name] = (len(request),)
        for each in (each for each in request.relation.dispersions if each.end is not None):
            output_shapes[each.key, name] = (*filter(None, [each.outline.size]), len(request))

    def one_draw(vector: np.ndarray) -> np.ndarray:
        _check_trace(schema, prefix)
        given = _split(np.ascontiguousarray(vector), input_shapes)
        posterior = replace(outline, draws={name: given[name] for name in variables.free})
        results = []
        if entity is not None:
            rng = np.random.default_rng(int(given["/seed"] * 2**53))
            cohort = fold_in.draw(posterior, rng, {name: given["offset", name] for name in offsets})
            posterior, results = posterior.with_cohort(cohort), [cohort.draws[factor.name]]
        for request in requests.values():
            results.append(posterior.eta(request.relation, request.ends, request.covariates))
            parameters = posterior.family_parameters(request.relation, request.ends)
            results += [
                parameters[d.key] for d in request.relation.dispersions if d.end is not None
            ]
        return np.concatenate([result.ravel() for result in results])

    with pm.Model(model=None) as model:
        add_coords(model, variables.coords)
        stored = {
            name: pm.Flat(prefix + name, shape=each.start.shape, dims=each.dims or None)
            for name, each in variables.free.items()
        }
        inputs = list(stored.values())
        for name, given in offsets.items():
            inputs.append(
                _offset_tensor(f"offsets of {name!r}", given, offset_queries[name], trained, model)
            )
        inputs.append(pm.Uniform("fold_in_seed"))
        length = sum(int(np.prod(shape)) for shape in output_shapes.values())
        flat = PythonCall(one_draw, length)(pt.concatenate([each.ravel() for each in inputs]))
        found = _split(flat, output_shapes)
        if entity is not None:
            add_coords(model, {(new_dim := f"new_{variables.dim[entity]}"): newcomers.labels})
            pm.Deterministic(f"new_{factor.name}", found["factor"], dims=(new_dim, "latent"))
        for name, request in requests.items():
            relation, eta, dim = request.relation, found["eta", name], f"{name}_new_cell"
            if request.offset is not None:
                eta = eta + request.offset[0]
            later = 0.0
            if name in predict_offsets:
                context, given = f"predict_offsets of {name!r}", predict_offsets[name]
                later = _offset_tensor(context, given, queries[name], trained, model)
                eta = eta + later
            keywords = {
                d.key: found.get((d.key, name), stored[d.name]) for d in relation.dispersions
            }
            ends = [widened.labels[each] for each in relation.entities]
            keywords |= widened.with_known(relation).known(ends, dict(enumerate(request.ends)))
            if request.trials is not None:
                keywords["trials"] = pt.as_tensor(request.trials)
            add_cell_dim(model, dim, CellLabels.of(schema, relation.data, queries[name].cells))
            eta = pm.Deterministic(f"{name}_new_eta", eta, dims=dim)
            if relation.bend is not None:
                known = 0.0 if request.offset is None else request.offset[0]
                eta = bent(eta, _knots(widened, request) + known + later, pt)
            family_variable(name, relation.family, eta, keywords, dims=dim)
    return model
