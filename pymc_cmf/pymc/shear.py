"""A change of variables that lets an offset move without the factorization's holding it back.

Given the intercepts, a price's slope or a random walk over years can hardly move, because it is
mostly a row or column effect. So NUTS holds ``row + shift(offset)`` instead of the row. The shift
is the ridge regression of the offset on the row's design ``D``, with the cells' curvatures ``W``:

    shift = inv(D' W D + prior precision) @ D' W @ offset

Its Jacobian is 1, so the posterior is exact, provided that NUTS changes nothing in that matrix.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, sparse

from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.pymc.ops import RowSums
from pymc_cmf.pymc.point import PointReader
from pymc_cmf.pymc.subgraphs import dependents
from pymc_cmf.pymc.view import ModelView
from pymc_cmf.sampler.moves.move import factor_uses
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.tuning import Tuning
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.term import rows_in

# With more cells, factors that follow would make each leapfrog step cost as much as a sweep.
_FEW_CELLS = 20_000


class _Follower(NamedTuple):
    """The base, an end's intercepts, or its factor together with those."""

    relation: RelationModel
    unknowns: list[Any]
    codes: np.ndarray  # each cell's row, in the user's order
    end: int | None = None  # if the factor is among them

    def shares(self, values: Values, weights: np.ndarray) -> np.ndarray:
        """(cell, unknown): what a unit of each cell's offset adds to its row's shift."""
        design, cells, count = np.ones((len(weights), 1)), self.relation.cells, len(weights)
        if self.end is not None:
            term, at = self.relation.products[0], cells.unsorted(cells.ends[1 - self.end])
            partners = term.product(rows_in(values), {1 - self.end: at}, term.weights(values))
            design = np.hstack([partners, design][: len(self.unknowns)])
        own = (e.precision(values) if isinstance(e, Part) else e.sd**-2 for e in self.unknowns)
        sums, width = sparse.csr_array((weights, (self.codes, np.arange(count)))), design.shape[1]
        grams = sums @ (design[:, :, None] * design[:, None]).reshape(count, -1)
        inverse = np.linalg.inv(grams.reshape(-1, width, width) + linalg.block_diag(*own))
        return np.einsum("cij,cj->ci", inverse[self.codes], weights[:, None] * design)


def _followers(view: ModelView, relation: RelationModel, held: set[str]) -> Iterator[_Follower]:
    """Those whose values, priors and partners are ``held`` by NUTS. Factors come last."""

    def is_held(part: Part) -> bool:
        return held >= {part.name, *part.hyper_names.values()}

    codes = [relation.cells.unsorted(end) for end in relation.cells.ends]
    if relation.base and relation.base.name in held:
        yield _Follower(relation, [relation.base], np.zeros_like(codes[0]))
    if len(set(relation.blocks)) < len(codes):  # a row at both ends of a pair stays where it is
        return
    intercepts = {end: [part] for end, part in relation.intercepts.items() if is_held(part)}
    yield from (_Follower(relation, parts, codes[end]) for end, parts in intercepts.items())
    term, uses = relation.products[0], factor_uses(view.schema)
    simple = len(codes) == 2 and len(codes[0]) <= _FEW_CELLS and not view.schema.transforms
    names = {each.name for each in (*term.operands.values(), term.coefficient) if each}
    for end, part in term.operands.items() if simple and held >= names else ():
        if is_held(part) and len(uses[part]) == 1 and part.name not in view.tilted:
            yield _Follower(relation, [part, *intercepts.get(end, [])], codes[end], end)


class Shear:
    """For the offsets that depend on the value variables ``own``.

    Attributes
    ----------
    shifts : dict
        By the value variable of each unknown that follows, its shift as a tensor.
    shares : list of tensors
        The inputs that `shares_at` fills.
    """

    def __init__(self, model: Any, view: ModelView, own: Sequence[Any]) -> None:
        self.shifts: dict[Any, Any] = {}
        self.shares: list[Any] = []
        self._followers: list[_Follower] = []
        values = {name: model.rvs_to_values[each] for name, each in view.updatable.items()}
        held = {name for name, each in values.items() if each not in own}
        for name, offset in view.offsets.items():
            relation, (rest,) = view.schema.relations[name], model.replace_rvs_by_values([offset])
            if rest not in dependents([rest], own):
                continue
            cells = np.arange(len(relation.cells))
            rest = pt.broadcast_to(rest / np.float64(relation.unit), cells.shape)
            for follower in _followers(view, relation, held):
                starts = [view.schema.variables.free[each.name].start for each in follower.unknowns]
                count = len(np.atleast_1d(starts[0]))
                edges = np.cumsum([0, *(each.size // count for each in starts)])
                shape = len(cells), int(edges[-1])
                share = pt.tensor(f"share_{len(self.shares)}__", shape=shape, dtype="float64")
                shift = RowSums()(rest, share, cells, follower.codes, count)
                for at, (each, start) in enumerate(zip(follower.unknowns, starts, strict=True)):
                    piece = shift[:, edges[at] : edges[at + 1]].reshape(start.shape)
                    self.shifts[values[each.name]] = self.shifts.get(values[each.name], 0) + piece
                rest = rest - shift[follower.codes, 0] if follower.end is None else rest
                self.shares.append(share)
                self._followers.append(follower)
        # It is called once for each draw at most, which does not repay compiling it.
        self._reader: Any = self.shares and PointReader(model, view, held, mode="FAST_COMPILE")
        self._sweep: Sweep | None = None
        self._weights: dict[str, np.ndarray] = {}
        self._last: dict[str, np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sweep": None}  # it holds addresses of compiled code

    def shares_at(self, point: Mapping[str, Any], draw: int, tune: bool) -> dict[str, np.ndarray]:
        """The curvatures are frozen after tuning. The factors of the two ends take turns."""
        if not tune and all(each.end is None for each in self._followers):
            return self._last
        values, offsets, _ = self._reader.read(point)
        if tune:
            sweep = self._sweep = self._sweep or Sweep(self._reader.schema, free=())
            sweep.evaluate(sweep.state(values, None, Tuning(), offsets))
            for name in offsets:
                relation, curvature = (
                    sweep.schema.relations[name],
                    sweep.likelihoods[name].curvature,
                )
                scale = relation.weight * relation.unit**2
                self._weights[name] = scale * relation.cells.unsorted(np.fmax(curvature(values), 0))
        for share, each in zip(self.shares, self._followers, strict=True):
            if each.end in (None, draw % 2):
                self._last[share.name] = each.shares(values, self._weights[each.relation.name])
            else:
                self._last[share.name] = np.zeros(share.type.shape)
        return self._last
