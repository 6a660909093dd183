"""The choices that the data make for a model, where the user has made none.

`decide` reads them once. They stay with the relation through saved files and updates, so that all
of those have the same model. A fold keeps the whole relation's `CellPattern`, which no value
affects, and reads the rest from its training cells, so that nothing held out reaches it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import warn
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.stored_cells import StoredCells
from pymc_cmf.families import Family, Implicit, NegativeBinomial, Normal
from pymc_cmf.families.own_scales import OwnScales
from pymc_cmf.model.heterogeneity import end_in_different_units, levels_dominate
from pymc_cmf.model.unequal_noise import end_with_different_noise
from pymc_cmf.priors import FixedNormal, NormalInverseWishart, Prior

# The prior for views gains its weight gradually over these ranges.
_VIEW_COLUMNS, _VIEW_FILLED = (20, 100), (0.25, 0.5)
# Fibres get intercepts if they are long, and some but not nearly all are missing whole.
_FEWEST_CELLS, _LEAST_FILLED, _MOST_FILLED = 4, 0.2, 0.98
# Each draw holds every pair. With so many, the factors are too few to fit them anyway.
_MOST_FIBRES = 50_000
# Counts are patchy if this share of the cells with so large an expected count are zero. Those
# zeros must also be so many, and such a share of all the cells.
_LARGE_COUNT, _PATCHY_SHARE, _FEWEST_ZEROS, _LEAST_OF_ALL = 10, 0.1, 5, 0.002


@dataclass(frozen=True)
class CellPattern:
    """What the defaults need to know of where a whole relation has cells.

    Attributes
    ----------
    cells : int
        The observed cells, or the clicks of an implicit relation.
    shape : tuple of int
        The labels at each end.
    present : tuple of int
        Those of them that have a cell.
    fibres : tuple of pairs of int
        The ends whose pairs of entities get intercepts, unless ``fibres=`` says otherwise.
    """

    cells: int
    shape: tuple[int, ...]
    present: tuple[int, ...]
    fibres: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True)
class Decided(CellPattern):
    """A pattern, and what the values decide.

    Attributes
    ----------
    units_end : int, optional
        The end whose entities are in different units, under a Normal family.
    noise_end : int, optional
        Otherwise, the end whose entities differ in their noise, under the default family.
    patchy : bool
        Whether negative binomial counts have many zeros where large ones are expected.
    levelled : bool
        Whether the entities' levels make up nearly all of the values, which share one unit.
    """

    units_end: int | None = None
    noise_end: int | None = None
    patchy: bool = False
    levelled: bool = False


def pattern_of(data: RelationData) -> CellPattern:
    """The pattern that a relation carries, or else that of its own cells."""
    if (kept := data.decided) is not None:
        return CellPattern(kept.cells, kept.shape, kept.present, kept.fibres)
    shape = tuple(map(int, data.listed.shape))
    present = tuple(len(data.covered(end)) for end in range(len(shape)))
    fibres = tuple(
        pair
        for pair in combinations(range(len(shape)), 2)
        if data.has_fibres(pair)
        and math.prod(shape[end] for end in pair) <= _MOST_FIBRES
        and _missing_whole(data, pair)
    )
    return CellPattern(int(data.count), shape, present, fibres)


def decide(data: RelationData) -> Decided:
    """The decisions that a relation carries, completed from its own cells."""
    if isinstance(data.decided, Decided):
        return data.decided
    units_end, noise_end, levelled = None, None, False
    plain = data.standardize and not (data.pair or data.coverage.all_pairs)
    if plain and isinstance(data.family, Normal) and "offset" not in data.listed.amount_names:
        cells = data.listed.sample if isinstance(data.listed, StoredCells) else data.listed
        ends = levelled_ends(data)
        units_end = end_in_different_units(cells, data.time_end, ends)
        levelled = levels_dominate(cells, ends)
        if units_end is None and len(data.entities) == 2 and not data.family_given:
            noise_end = end_with_different_noise(cells)
    pattern, patchy = asdict(pattern_of(data)), _is_patchy(data)
    return Decided(
        **pattern, units_end=units_end, noise_end=noise_end, patchy=patchy, levelled=levelled
    )


def levelled_ends(data: RelationData) -> list[int]:
    """Those whose levels nothing but their intercepts describes."""
    return [] if data.slopes else [end for end in data.intercept_ends if end != data.time_end]


def _is_patchy(data: RelationData) -> bool:
    """Whether many cells are zero though the means of their entities predict a large count."""
    family = data.family
    if type(family) is not NegativeBinomial or family.power or family.typical:
        return False
    if "alpha" not in family.parameters(1.0) or not data.standardize:
        return False
    cells = data.listed.sample if isinstance(data.listed, StoredCells) else data.listed
    all_pairs, values = data.coverage.all_pairs, cells.values
    if not values.any():
        return False
    count = math.prod(cells.shape) if all_pairs else len(cells)
    mean, factors = values.sum() / count, []
    for codes, size in zip(cells.codes, cells.shape, strict=True):
        counts = count / size if all_pairs else np.maximum(np.bincount(codes, minlength=size), 1)
        factors.append(np.bincount(codes, values, size) / counts / mean)
    expected = mean * math.prod(f[codes] for f, codes in zip(factors, cells.codes, strict=True))
    large = np.count_nonzero(expected >= _LARGE_COUNT)
    if all_pairs and len(factors) == 2:  # the zeros are not listed
        least = _LARGE_COUNT / np.maximum(mean * factors[0], 1e-300)
        large = (len(factors[1]) - np.searchsorted(np.sort(factors[1]), least)).sum()
    zeros = large - np.count_nonzero(values[expected >= _LARGE_COUNT])
    return bool(zeros >= max(_PATCHY_SHARE * large, _FEWEST_ZEROS, _LEAST_OF_ALL * count))


def counts_for(data: RelationData, family: Family) -> Family:
    """A patchy table's negative binomial, which learns how its variance grows with the mean.

    With a variance of ``mean**2 / alpha``, the many small counts and zeros make ``alpha`` small.
    A count of 1,000 then says little against a mean of 3,000, so totals come out too high.
    """
    if not (decide(data).patchy and isinstance(family, NegativeBinomial)):
        return family
    positive = np.sort(data.cells.values[data.cells.values > 0])
    return replace(family, typical=float(np.exp(np.log(positive).mean())) if len(positive) else 1.0)


def normal_for(data: RelationData, labels: Mapping[str, pd.Index], has_offset: bool) -> Family:
    """A Normal relation's family, with the units or the noise that its entities need."""
    family, decided = data.family, decide(data)
    assert isinstance(family, Normal)
    if (end := decided.units_end) is None:
        if decided.noise_end is None or family.sigma is not None:
            return family
        return Normal(data.label_columns[decided.noise_end])
    by, entities = data.label_columns[end], labels[data.entities[end]]
    # An offset or a shared slope adds the same amount to every entity, whatever its unit.
    shared = has_offset or any(each.by != by for each in data.slopes)
    if not shared and (
        not data.family_given or family.sigma in (by, ("row", "column", by)[min(end, 2)])
    ):
        positions = locate(entities, data.cells.labels[end])[data.cells.codes[end]]
        return OwnScales.of(by, end, entities, positions, data.cells.values)
    cure = "Drop the offset or the shared slopes" if shared else "Leave family= out"
    if isinstance(family.sigma, str | None):
        warn(
            f"{data.context}: its values are on very different scales from one {by!r} to another, "
            f"and one prior will fit most of them badly. {cure}, so that each gets its own scale, "
            "or standardise each first."
        )
    return family


def with_decisions(data: RelationData, whole: RelationData | None = None) -> RelationData:
    """The relation, carrying its own decisions or those of the ``whole`` that it stands for."""
    return replace(data, decided=decide(whole or data))


def with_pattern(data: RelationData) -> RelationData:
    """The relation, ready to be cut into folds."""
    return replace(data, decided=pattern_of(data))


def _missing_whole(data: RelationData, pair: tuple[int, int]) -> bool:
    codes = data.canonical(data.cells.codes)
    first, second = (codes[end].astype(np.int64) for end in pair)
    seen = len(np.unique(first * (second.max() + 1) + second))
    possible = len(np.unique(first)) * len(np.unique(second))
    if pair == data.pair:
        possible = (count := len(np.union1d(first, second))) * (count - 1) // 2
    return len(first) >= _FEWEST_CELLS * seen and _LEAST_FILLED <= seen / possible <= _MOST_FILLED


def view_priors(
    relations: Sequence[RelationData], counts: Mapping[str, int], rank: int
) -> tuple[str | None, dict[str, Prior]]:
    """For a study of views, the type that they share and a prior for every type.

    With a free covariance, a wide view's dimensions correlate by chance with those of the others,
    and its many columns pass that chance off as evidence. So each covariance is held near a
    multiple of the identity. The prior expects the same covariance as the plain default, and
    weighs as much as the type's rows if the views are wide and mostly observed.
    """
    ends = [end for each in relations for end in each.entities]
    sample, columns, filled = max(ends, key=ends.count), 0, 1.0
    if len(relations) < 2 or len(set(ends)) != len(relations) + 1:
        return None, {}
    for each in relations:
        if len(each.entities) != 2 or each.entities.count(sample) != 1 or each.is_implicit:
            return None, {}
        own, whole = each.entities.index(sample), decide(each)
        columns += whole.shape[1 - own]
        filled = min(filled, whole.cells / (whole.present[own] * whole.shape[1 - own]))
    weight = np.interp(columns, _VIEW_COLUMNS, (0, 1)) * np.interp(filled, _VIEW_FILLED, (0, 1))
    if weight == 0:
        return None, {}
    extra = {name: 3 + float(weight) * count for name, count in counts.items()}
    return sample, {
        name: NormalInverseWishart(nu=rank + 1 + each, scale=each / np.sqrt(rank)).at_rank(rank)
        for name, each in extra.items()
    }


def wants_scales(
    relation: RelationData, relations: Sequence[RelationData], priors: Mapping[str, Prior]
) -> bool:
    """Whether the relation lies on a cycle. Elsewhere the factors can absorb any scale."""
    if relation.directed or not all(priors[end].learned for end in relation.entities):
        return False
    if len(relation.entities) > 2:
        return relation.undirected or all(
            any(end in other.entities for other in relations if other is not relation)
            for end in relation.entities
        )
    others = [set(other.entities) for other in relations if other is not relation]
    reached = {relation.entities[0]}
    for _ in others:
        reached = reached.union(*(pair for pair in others if pair & reached))
    return relation.entities[1] in reached


def ridge_prior(
    data: RelationData, family: Implicit, unit: float, rank: int, sampled_end: int | None = None
) -> Prior:
    """The prior under which a point estimate of clicks is weighted ALS, or that of a sampled end.

    A free covariance lets the weak dimensions die, and the lists need them. So a sampled one is
    pulled toward a multiple of the ridge's, by a prior that weighs as much as the end's rows.
    """
    whole = decide(data)
    variance = family.ridge_variance(whole.cells * (1 + data.undirected), whole.shape, unit)
    if sampled_end is None:
        return FixedNormal(0.0, variance).at_rank(rank)
    rows = whole.present[sampled_end]
    return NormalInverseWishart(nu=rank + 1 + rows, scale=3 * variance * rows).at_rank(rank)
