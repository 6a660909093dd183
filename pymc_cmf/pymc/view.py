"""Read a schema back from a model, and find the user's terms that depend on its variables."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from pymc.logprob.transforms import LogTransform

from pymc_cmf.model.schema import Schema
from pymc_cmf.pymc.distributions import LogCholesky
from pymc_cmf.pymc.marks import marks_in, own_mark, upstream

_TRANSFORMS = {"real": type(None), "positive": LogTransform, "covariance": LogCholesky}


@dataclass(frozen=True, eq=False)
class ModelView:
    """A PyMC model as the step sees it. Keys are the schema's names, without any prefix."""

    schema: Schema
    tensors: dict[str, Any]  # each of the schema's unknowns, or what replaced it
    random: frozenset[str]  # those whose prior is still a term of the model
    updatable: dict[str, Any]  # the free variables whose conditional the sweep knows
    obstacles: dict[str, str]  # why each of the other free variables is not
    offsets: dict[str, Any]
    observed: dict[str, Any]  # each relation's values
    foreign: list[Any]  # the user's own random variables and potentials
    tilted: frozenset[str]  # the updatable rows on which some of those depend

    @property
    def own_names(self) -> list[str]:
        """Of all that the user has added to the factorization, or put in its variables' place."""
        replaced = (each for name, each in self.tensors.items() if name not in self.random)
        return [each.name for each in (*self.foreign, *replaced)]


def has_schema(model: Any) -> bool:
    return any(own_mark(variable) for variable in model.root.basic_RVs)


def sources(model: Any, graphs: Iterable[Any]) -> set[Any]:
    """The model's random variables whose entries in a point decide the values of the graphs."""
    # Only the model's own variables end the walk: pm.Censored and mixtures hide others inside.
    registered = set(model.basic_RVs)
    found = registered.intersection(upstream(graphs, registered.__contains__))
    return found.union(*(_bounds_of(model, each) for each in found))


def _bounds_of(model: Any, variable: Any) -> set[Any]:
    """The `sources` of a variable's transform. Its value moves with them, as an interval's does."""
    transform = model.rvs_to_transforms.get(variable)
    if isinstance(transform, tuple(_TRANSFORMS.values())):
        return set()
    value = transform.backward(model.rvs_to_values[variable], *variable.owner.inputs)
    return sources(model, [value])


def _read_by(model: Any, term: Any) -> set[Any]:
    return sources(model, [term] if term in model.potentials else term.owner.inputs)


def terms_on(model: Any, variables: Collection[Any]) -> list[Any]:
    """The random variables and potentials whose log densities depend on any of these."""
    terms = *model.basic_RVs, *model.potentials
    return [term for term in terms if not {term, *_read_by(model, term)}.isdisjoint(variables)]


def _independent_rows(schema: Schema) -> set[str]:
    """The parts whose rows are proposed all at once, so that each can be accepted alone."""
    if schema.transforms:  # the updates of non-negative rows are no reversible proposals
        return set()
    return {
        part.name
        for block, parts in schema.blocks.items()
        if not any(relation.blocks.count(block) > 1 for relation, _ in schema.ends(block))
        for part in parts
        if part.in_rows
    }


def updatable_in(model: Any) -> Collection[str]:
    """What the sweep can update: nothing, unless the model has a whole factorization."""
    try:
        return view_of(model).updatable
    except ValueError:
        return ()


def view_of(model: Any) -> ModelView:
    model = model.root
    marks = {variable: mark for variable in model.basic_RVs if (mark := own_mark(variable))}
    if not marks:
        raise ValueError("This model has no factorization to sample. Call cmf_model(...) in it.")
    first = next(iter(marks.values()))
    schema, prefix = first.schema, first.prefix
    ours = {mark.name: variable for variable, mark in marks.items()}
    own = [f"{name}_weight" for name, each in schema.relations.items() if each.weight != 1]
    own += [f"{name}_zeros" for name, each in schema.relations.items() if each.zeros]
    potentials = {potential.name: potential for potential in model.potentials}
    for name in [*schema.variables.free, *schema.relations, *own]:
        gone = name in schema.relations and ours.get(name) not in model.observed_RVs
        if gone or prefix + name not in (potentials if name in own else model.named_vars):
            raise ValueError(
                f"{name!r} has been removed from the model, or is no longer observed. Call "
                "cmf_model with the relations that you want, or sample with step=pm.NUTS()."
            )
    tensors = {name: model.named_vars[prefix + name] for name in schema.variables.free}
    offsets = {
        name: parameter
        for name in schema.relations
        for mark, parameter in marks_in(ours[name])
        if mark.on_offset and mark.name == name
    }
    foreign = [variable for variable in model.basic_RVs if variable not in marks]
    foreign += [each for name, each in potentials.items() if name.removeprefix(prefix) not in own]
    terms = {f"the offset of {name!r}": [offset] for name, offset in offsets.items()}
    terms |= {
        f"what replaced {name!r}": [each] for name, each in tensors.items() if name not in ours
    }
    free = {name: ours[name] for name in tensors if ours.get(name) in model.free_RVs}
    obstacles: dict[str, str] = {}
    tilted, rows = set(), _independent_rows(schema)
    for term in foreign:
        reached = _read_by(model, term)
        for name in (name for name in free if free[name] in reached):
            if name in rows and free[name] not in _bounds_of(model, term):
                tilted.add(name)
            else:
                obstacles[name] = f"the term {term.name!r} depends on it"
    for description, graphs in terms.items():
        reached = sources(model, graphs)
        obstacles |= {
            name: f"{description} depends on it" for name in free if free[name] in reached
        }
    for name in (name for name in tensors if name not in ours):
        reason = f"{name!r}, whose prior it governs, has been replaced"
        obstacles |= {parent: reason for parent in schema.parents(name) if parent in free}
    for entity, transform in schema.transforms.items():
        pair = {schema.factors[entity].name, transform.size}
        if not pair <= free.keys() - obstacles.keys():
            reason = "a non-negative factor and its size are sampled together"
            obstacles = dict.fromkeys(pair & free.keys(), reason) | obstacles
    for name, variable in free.items():
        expected = _TRANSFORMS[schema.variables.free[name].support]
        if not isinstance(model.rvs_to_transforms.get(variable), expected | None):
            obstacles[name] = "its transform has been changed"
    return ModelView(
        schema,
        tensors,
        frozenset(ours) - set(schema.relations),
        {name: variable for name, variable in free.items() if name not in obstacles},
        obstacles,
        offsets,
        {name: model.rvs_to_values[ours[name]] for name in schema.relations},
        foreign,
        frozenset(tilted - obstacles.keys()),
    )
