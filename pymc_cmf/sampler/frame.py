"""One orientation of the latent space for the recorded draws of all chains.

Where every prior is isotropic, rotating the factors with their means, covariances and feature
weights changes no density. Each draw is recorded at the rotation that lies nearest to a reference
(orthogonal Procrustes). The reference comes from the data alone, so chains in one mode agree, and
chains in different modes still differ.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse, stats
from scipy.linalg import lapack

from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.moves.move import Move, Use, factor_uses
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part, Values

# The reference need only resemble the factors, so it is rough, and of a sample of large data.
_ITERATIONS = 12
_MANY_ROWS = 300_000


class Frame(Move):
    """The rotations that leave a posterior as it is, and that change ``free`` variables only."""

    kind = "rotation"

    def __init__(self, schema: Schema, free: Collection[str]) -> None:
        super().__init__("factors", {}, ())
        uses = factor_uses(schema)
        groups = (_Group(parts, uses) for parts in _connected(uses))
        self._groups = [group for group in groups if group.can_rotate(free)]
        for group in self._groups:
            if sum(part.count for part in group.parts) > _MANY_ROWS:
                _ = group._reference  # its scratch space is gone before the cells take theirs

    def canonical(self, values: Values) -> dict[str, np.ndarray]:
        """The same for every rotation of ``values``."""
        turned = dict(values)
        for group in self._groups:
            turned |= group.rotated(values, group.toward_reference(values))
        return turned

    def update(self, state: State) -> None:
        """A uniform rotation, which makes a canonical draw a draw from the posterior again."""
        for group in self._groups:
            rotation = _nearest_rotation(state.choose.noise(group.width, group.width))
            for part in group.parts:
                state.transform(part, rotation)
                state.values |= part.by_name(part.prior.rotated(part.hyper(state.values), rotation))


def _connected(uses: dict[Part, list[Use]]) -> list[list[Part]]:
    groups: list[list[Part]] = []
    for first in uses:
        if not any(first in group for group in groups):
            groups.append(group := [first])
            for part in group:
                met = (other for _, term, _ in uses[part] for other in term.operands.values())
                group += [other for other in dict.fromkeys(met) if other not in group]
    return groups


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    left, _, right, _ = lapack.dgesvd(matrix)  # NumPy's wrapper costs more than the work
    return left @ right


class _Group:
    """Factors that meet in products, and so rotate together."""

    def __init__(self, parts: Sequence[Part], uses: dict[Part, list[Use]]) -> None:
        self.parts, self.width = parts, parts[0].width
        self.terms = {term: relation for part in parts for relation, term, _ in uses[part]}

    def can_rotate(self, free: Collection[str]) -> bool:
        names = [name for p in self.parts for name in (*p.vector_names, *p.hyper_names.values())]
        return (
            all(len(term.operands) == 2 and term.coefficient is None for term in self.terms)
            and all(part.prior.isotropic for part in self.parts)
            and all(name in free for name in names)
        )

    def rotated(self, values: Values, rotation: np.ndarray) -> dict[str, np.ndarray]:
        turned: dict[str, np.ndarray] = {}
        for part in self.parts:
            turned |= {name: values[name] @ rotation for name in part.vector_names}
            turned |= part.by_name(part.prior.rotated(part.hyper(values), rotation))
        return turned

    def toward_reference(self, values: Values) -> np.ndarray:
        cross = np.sum([values[part.name].T @ own for part, own in self._reference.items()], axis=0)
        return _nearest_rotation(cross) if np.isfinite(cross).all() else np.eye(self.width)

    @cached_property
    def _reference(self) -> dict[Part, np.ndarray]:
        """The leading eigenvectors of the graph whose edges are the cells' scores."""
        edges = np.cumsum([0, *(part.count for part in self.parts)])
        first, size = dict(zip(self.parts, edges, strict=False)), edges[-1]
        graph = sparse.csr_array((size, size))
        for term, relation in self.terms.items():
            ends, scores = cell_scores(relation, list(term.operands))
            at = [first[part] + end for part, end in zip(term.operands.values(), ends, strict=True)]
            graph += sparse.csr_array((scores, tuple(at)), shape=graph.shape)
        graph += graph.T
        start = np.random.default_rng(0).standard_normal((size, self.width))
        # The random part gives a definite place to dimensions of which the data say nothing.
        found = _leading_vectors(graph, start) + 1e-3 * start / np.sqrt(size)
        return dict(zip(self.parts, np.split(found, edges[1:-1]), strict=True))


def cell_scores(relation: RelationModel, at: Sequence[int]) -> tuple[list[np.ndarray], np.ndarray]:
    """Some cells' positions, and their ranks less the entities' means, in any family or unit."""
    cells = relation.sampled.cells
    ends, values, offset = [cells.ends[end] for end in at], cells.values, cells.offset
    if offset is not None and relation.is_normal:
        values = np.round((values - offset - relation.center) / relation.unit, 9)
    scores = stats.rankdata(values)
    if np.ptp(scores) and not relation.zeros:  # or it is the pattern that tells entities apart
        scores -= scores.mean()
        for end in ends if relation.intercepts else ():
            scores -= (np.bincount(end, scores) / (np.bincount(end) + 1))[end]
    return ends, scores / (np.linalg.norm(scores) or 1.0)


def whitened(vectors: np.ndarray) -> np.ndarray:
    """A nearly orthonormal basis of their span, in a tenth of the time of a QR."""
    squares, axes = np.linalg.eigh(vectors.T @ vectors)
    return vectors @ (axes / np.sqrt(np.maximum(squares, 1e-12 * squares[-1] + 1e-300)))


def _leading_vectors(graph: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """By subspace iteration, each times its eigenvalue's share of the largest."""
    size, width = start.shape
    vectors = whitened(start)
    for _ in range(_ITERATIONS):
        # A table's eigenvalues come in pairs of both signs. The shift favours the positive ones.
        once = graph @ vectors
        shift = np.sqrt(np.linalg.norm(once.T @ once, 2))
        vectors = whitened(graph @ once + shift * once)
    vectors = np.linalg.qr(vectors)[0]
    values, axes = np.linalg.eigh(vectors.T @ (graph @ vectors))
    found = (vectors @ axes * values)[:, ::-1] / (np.abs(values).max() or 1.0)
    found *= np.sign((found * start[:, : found.shape[1]]).sum(axis=0))
    return np.pad(found, [(0, 0), (0, width - min(size, width))])
