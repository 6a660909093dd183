"""Move the partners and the noise of a Normal relation with its thin rows integrated out.

A row with no more cells than unknowns can fit them all. It then pins its partners and the noise
where they are, though it says little about them, and Gibbs steps crawl. This move runs Hamiltonian
Monte Carlo on the marginal density, and then draws the thin rows afresh.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmf.kernels.conjugate import Stretch, cholesky
from pymc_cmf.kernels.marginal import Marginal, marginal_likelihood
from pymc_cmf.kernels.simd import aligned_zeros
from pymc_cmf.model.dispersions import Noise
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.base import LearnedSd, SharedCovariance
from pymc_cmf.priors.variances import sd_stretch
from pymc_cmf.sampler.block import BlockUpdate
from pymc_cmf.sampler.moves.move import Move
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part

# A relation has the move if at least this share of its cells are in thin rows.
THIN_SHARE = 0.5
# A row's cost grows with the square of its cells, so beyond this many the move is made less often.
_CHEAP_ROW = 5
_LEAPFROG_STEPS, _FIRST_STEP, _LONGEST_STEP, _NUDGE = 40, 0.1, 0.5, 1e-4


def thin_row_moves(
    schema: Schema, free: Collection[str], blocks: Sequence[BlockUpdate]
) -> list[ThinRowMove]:
    """For each Normal matrix, at the end whose thin rows hold the most cells."""
    best: dict[str, ThinRowMove] = {}
    for block in blocks:
        if block.conditional is None:
            continue
        layout = block.conditional.layout
        counts = np.diff(layout.indptr)
        for own, incidence in zip(counts, layout.incidences, strict=True):
            own += 0 if incidence.zeros is None else incidence.zeros.named[incidence.end]
        for number, incidence in enumerate(layout.incidences):
            relation, own = incidence.relation, counts[number]
            matrix = len(relation.shape) == 2 and not (incidence.mirrored or incidence.joint_terms)
            if not (relation.is_normal and matrix) or relation.zeros:
                continue
            thin = (own <= layout.size) & (own == counts.sum(axis=0))
            if own[thin].sum() >= THIN_SHARE * own.sum():
                move = ThinRowMove(schema, free, block, number, thin)
                rival = best.get(relation.name)
                if (
                    move.partners
                    and move.applies(free)
                    and (rival is None or move.thin_cells > rival.thin_cells)
                ):
                    best[relation.name] = move
    return list(best.values())


class ThinRowMove(Move):
    """It moves ``partners``, the parts at the other end; the noise; and the sd of ``spreads``.

    A row with cells in another relation is not thin, and such a partner is held.
    """

    kind = "thin_rows"

    def __init__(
        self,
        schema: Schema,
        free: Collection[str],
        block: BlockUpdate,
        number: int,
        thin: np.ndarray,
    ) -> None:
        assert block.conditional is not None
        self.block, self.conditional, self.number, self.thin = (
            block,
            block.conditional,
            number,
            thin,
        )
        layout = self.conditional.layout
        self.relation, self.end = layout.incidences[number].relation, layout.incidences[number].end
        needs = dict.fromkeys(layout.parts, SharedCovariance)
        super().__init__(self.relation.name, needs, [part.name for part in layout.parts])
        relation, self.counts = self.relation, np.diff(layout.indptr[number])
        self.thin_cells = int(self.counts[thin].sum())
        cells_per_row = np.sum(self.counts[thin] ** 2.0) / max(self.thin_cells, 1)
        self.rate /= max(1.0, cells_per_row / _CHEAP_ROW) ** 2
        self.order = np.argsort(self.counts, kind="stable")
        other_block = relation.blocks[1 - self.end]
        # A part whose terms multiply it by the rows' unknowns or by nothing is linear in them.
        linear: dict[Part, bool] = {}
        for term in (*relation.terms, *relation.cell_terms):
            rest = [each for end, each in term.operands.items() if end != 1 - self.end]
            simple = term in relation.terms and all(each in layout.parts for each in rest)
            if (part := term.operands.get(1 - self.end)) in schema.blocks[other_block]:
                linear[part] = linear.get(part, True) and simple
        self.partners = [
            part
            for part, simple in linear.items()
            if simple and part.name in free and isinstance(part.prior, SharedCovariance)
        ]
        self.movable = np.ones(relation.shape[1 - self.end], bool)
        # A part that multiplies the partners is stretched by moving them.
        tied = {
            term.operands.get(self.end)
            for term in relation.terms
            if term.operands.get(1 - self.end) in self.partners
        }
        for each in (each for each in schema.relations.values() if each is not relation):
            terms = (*each.terms, *each.cell_terms)
            tied |= {operand for term in terms for operand in term.operands.values()}
            met = each.cells.ends if each.zeros is None else each.zeros.named
            for name, cells in zip(each.blocks, met, strict=True):
                if name == other_block:
                    self.movable[cells] = False
        self.spreads = [
            part
            for part in layout.parts
            if isinstance(part.prior, LearnedSd)
            and part not in tied
            and all(name in free for name in (*part.vector_names, part.named("sd")))
        ]
        self.noise = [
            each
            for each in relation.dispersions
            if isinstance(each, Noise) and each.name in free and each.typical in free
        ]

    def update(self, state: State) -> float:
        tuning, name, density = state.tuning, self.relation.name, Collapsed(self, state)
        rng = state.rng
        start = here = density.at(np.zeros(density.size))
        information = tuning.get(f"{name}/thin_information", lambda: start.information.copy())
        mass = tuning.get(f"{name}/thin_mass", lambda: density.stretch_curvatures(start))
        step = tuning.get(f"{name}/thin_step", lambda: np.array(_FIRST_STEP))
        scale = density.scales(information, mass) * step * rng.uniform(0.5, 1.2)
        momentum = rng.standard_normal(density.size)
        before = start.logp - momentum @ momentum / 2
        for _ in range(int(np.clip(np.sqrt(self.thin_cells) / 4, 3, _LEAPFROG_STEPS))):
            momentum += scale * here.gradient / 2
            here = density.at(here.position + scale * momentum)
            momentum += scale * here.gradient / 2
        chance = np.exp(np.minimum(here.logp - momentum @ momentum / 2 - before, 0))
        if tuning.active:
            tuning.adapt(step, chance, 0.75, _LONGEST_STEP)
            tuning.track(information, start.information)
            tuning.track(mass, density.stretch_curvatures(start))
        density.finish((here if rng.random() < chance else start).position, rng)
        return float(np.nan_to_num(chance))


class Point(NamedTuple):
    position: np.ndarray
    logp: float
    gradient: np.ndarray
    information: np.ndarray  # (partner,)


class Collapsed:
    """The log density of a change from the present state, with the thin rows integrated out.

    A position holds the logarithms of the stretches of the noise and of each spread. Then come the
    partners' changes, along axes on which their prior precision is the identity and the rows'
    second moment is diagonal. A stretch of a spread also stretches its part's rows and weights.
    """

    def __init__(self, move: ThinRowMove, state: State) -> None:
        self._move, self._state, values = move, state, state.values
        layout, number = move.conditional.layout, move.number
        move.block.load(move.conditional, state)
        rows, size = move.conditional.rows, layout.size
        # Rows are held as standard scores: x = root @ z.
        self._root = np.eye(layout.width)
        mean = np.zeros_like(rows.x)
        for part in layout.parts:
            columns = layout.columns[part.name]
            self._root[columns, columns] = cholesky(part.cov(values))
            mean[:, columns] = rows.x[:, columns] - state.residual(part)
        whiten = np.linalg.inv(self._root).T
        self._design = layout.partners_of(number, rows.design)[0] @ self._root
        self._level = layout.partners_of(number, rows.partner_offset)[0].copy()
        partner = layout.ends[number][1]
        precision = rows.row_weight[number].repeat(move.counts)
        precision *= layout.partners_of(number, rows.partner_weight)[0, partner]
        offset = layout.cells_of(number, rows.offset)[0] if len(rows.offset) else 0.0
        self._cells = Marginal(
            order=move.order,
            indptr=layout.indptr[number] - layout.indptr[number, 0],
            partner=partner,
            value=np.subtract(layout.cells_of(number, layout.value)[0], offset, dtype=float),
            noise=1 / precision,
            thin=move.thin,
            mean=np.where(move.thin[:, None], mean, rows.x) @ whiten,
            design=aligned_zeros(*self._design.shape),
            level=np.empty_like(self._level),
            design_gradient=aligned_zeros(*self._design.shape),
            level_gradient=np.empty_like(self._level),
            information=np.empty_like(self._level),
            posterior_mean=aligned_zeros(1, layout.width),
            inverse=np.empty((size, size)),
            scratch=np.empty((3, size)),
        )
        self._set_stretches()
        self._set_axes(np.ones(len(mean)) @ mean @ whiten / len(mean))
        self.size = len(self._power) + self._scores.size

    def _set_stretches(self) -> None:
        move, state, layout = self._move, self._state, self._move.conditional.layout
        # Tempering changes the power of sigma, and the kernel knows only the cells' variances.
        tempering = Stretch((1 - move.relation.weight) * len(move.relation.cells))
        priors = [
            sd_stretch(state.values[each.typical], each.alpha, each.beta).plus(tempering)
            for each in move.noise
        ]
        self._member = np.zeros((len(move.noise) + len(move.spreads), layout.width))
        for part in move.spreads:
            assert isinstance(part.prior, LearnedSd)
            self._member[len(priors), layout.columns[part.name]] = 1
            priors.append(part.prior.scale_stretch(part.hyper(state.values), state.precision(part)))
        self._power = np.array([each.power + each.jacobian for each in priors])
        self._inverse_square = np.array([each.inverse_square for each in priors])

    def _set_axes(self, centre: np.ndarray) -> None:
        """``centre`` is the mean of the rows' prior means, as standard scores."""
        move, state, values = self._move, self._state, self._state.values
        relation, layout = move.relation, move.conditional.layout
        # What a partner's unknowns add to its design and, in the last column, to its level.
        effects = {part: np.zeros((part.width, layout.width + 1)) for part in move.partners}
        for term in relation.terms:
            if (part := term.operands.get(1 - move.end)) in effects:
                weights = np.ravel(term.weights(values, relation.unit)) * np.ones(term.width)
                if (own := term.operands.get(move.end)) is None:
                    effects[part][:, -1] += weights
                else:
                    effects[part][:, :-1] += weights[:, None] * self._root[layout.columns[own.name]]
        root = linalg.block_diag(*(cholesky(part.cov(values)) for part in move.partners))
        effect = root.T @ np.vstack(list(effects.values()))
        # None of this depends on what moves, as the mass matrix must not.
        moments = np.column_stack([effect[:, :-1], effect @ np.append(centre, 1.0)])
        self._moments, rotation = np.linalg.eigh(moments @ moments.T)
        self._axes, self._effect = (root @ rotation).T, rotation.T @ effect
        residual = np.hstack([state.residual(part) for part in move.partners])
        self._scores = residual @ np.linalg.inv(self._axes)

    def scales(self, information: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Roughly the conditional standard deviation of each coordinate, or 0 if it is held."""
        precision = 1 + information[:, None] * self._moments
        return np.append(mass**-0.5, self._move.movable[:, None] / np.sqrt(precision))

    def stretch_curvatures(self, here: Point) -> np.ndarray:
        """By differences. Where the density is nearly flat or convex, a safe guess."""
        nudges = _NUDGE * np.eye(len(self._power), self.size)
        changes = [(self.at(here.position + by).gradient - here.gradient) @ by for by in nudges]
        return np.abs(changes) / _NUDGE**2 + np.abs(self._power)

    def _load(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Set the kernel's tables. Returns the log stretches, the change and the noise's factor."""
        t, change = np.split(position, [len(self._power)])
        change = change.reshape(self._scores.shape)
        added, cells = change @ self._effect, self._cells
        np.multiply(self._design + added[:, :-1], np.exp(t @ self._member), out=cells.design)
        np.add(self._level, added[:, -1], out=cells.level)
        cells.design_gradient[:] = cells.level_gradient[:] = cells.information[:] = 0
        return t, change, float(np.exp(t[: len(self._move.noise)].sum()))

    def at(self, position: np.ndarray) -> Point:
        (t, change, noise), cells = self._load(position), self._cells
        logp, noise_slope = marginal_likelihood(cells, noise)
        scores, trace = self._scores + change, self._inverse_square * np.exp(-2 * t)
        logp += self._power @ t - trace.sum() - np.vdot(scores, scores) / 2
        by_column = np.einsum("ij,ij->j", cells.design, cells.design_gradient)
        slopes = self._power + 2 * trace + self._member @ by_column
        slopes[: len(self._move.noise)] += noise_slope
        tables = cells.design_gradient, cells.level_gradient
        gradient = np.column_stack(tables) @ self._effect.T - scores
        return Point(position, logp, np.append(slopes, gradient), cells.information.copy())

    def finish(self, position: np.ndarray, rng: np.random.Generator) -> None:
        """Put the position into the state, and draw the thin rows from their conditional."""
        move, state, values, cells = self._move, self._state, self._state.values, self._cells
        (t, change, noise), layout = self._load(position), move.conditional.layout
        # A draw is the posterior mean under a prior mean and data that are both perturbed.
        cells.mean[move.thin, : layout.size] += rng.standard_normal((move.thin.sum(), layout.size))
        cells.value[:] += noise * np.sqrt(cells.noise) * rng.standard_normal(len(cells.value))
        cells = cells._replace(posterior_mean=aligned_zeros(*cells.mean.shape))
        marginal_likelihood(cells, noise)
        drawn = np.where(
            move.thin[:, None], cells.posterior_mean @ self._root.T, move.conditional.rows.x
        )
        for part in layout.parts:
            values[part.name] = part.from_matrix(drawn[:, layout.columns[part.name]]).copy()
        for part, factor in zip(move.spreads, np.exp(t[len(move.noise) :]), strict=True):
            state.transform(part, factor)
            values[part.named("sd")] = values[part.named("sd")] * factor
        for each in move.noise:
            values |= {name: values[name] * noise for name in {each.name, each.typical}}
        edges = np.cumsum([part.width for part in move.partners])
        for part, own in zip(move.partners, np.hsplit(change @ self._axes, edges), strict=False):
            values[part.name] = values[part.name] + part.from_matrix(own)
