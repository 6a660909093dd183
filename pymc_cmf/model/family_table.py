"""A family's parameters as the table that its compiled density reads."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pymc_cmf.data.messages import warn
from pymc_cmf.families import Custom, Family
from pymc_cmf.families.base import unflatten
from pymc_cmf.families.mixed import CONSTANTS, keywords_of, sizes_of
from pymc_cmf.kernels.cell_function import DENSITY, CellFunction
from pymc_cmf.kernels.dispatch import Dispatcher

# The number of entries in a table that is made for one call.
_TABLE = 500_000


@dataclass(frozen=True, eq=False)
class Slots:
    """Groups of cells that have the same parameters. Each is a row of the table."""

    positions: Mapping[int, np.ndarray]  # of each slot, at the ends along which parameters vary
    known: Mapping[str, np.ndarray]  # (slot,)
    count: int
    index: np.ndarray  # (cell,): where its slot starts in the flat table


def table_width(family: Family) -> int:
    return sum(size or 1 for size in family.keyword_sizes().values())


def cell_function_of(family: Family) -> CellFunction:
    if family.forms:
        return _dispatch(family.forms)
    return _compile(family.template(), tuple(family.keyword_sizes().items()), family.varies)


@cache
def _dispatch(forms: tuple[Family, ...]) -> CellFunction:
    return Dispatcher(list(map(_compile_form, forms)))


@cache
def _compile_form(family: Family) -> CellFunction:
    """For one of a mixed table's densities. Its constants come before its parameters."""
    first = len(CONSTANTS)

    def logp(value: Any, eta: Any, trials: Any, flat: Sequence[Any]) -> Any:
        return family.logp(value, eta, **keywords_of(family, flat[:first], flat[first:]))

    count = first + sum(size or 1 for size in sizes_of(family).values())
    return CellFunction(logp, count, False, True)


# Kernels hold the addresses of these functions, so none may ever be dropped.
@cache
def _compile(family: Family, sizes: tuple[Any, ...], indexed: bool) -> CellFunction:
    def logp(value: Any, eta: Any, trials: Any, flat: Sequence[Any]) -> Any:
        given = {"trials": trials} if family.uses_trials else {}
        return family.logp(value, eta, **unflatten(dict(sizes), flat), **given)

    count = sum(size or 1 for _, size in sizes)
    function = CellFunction(logp, count, isinstance(family, Custom), indexed)
    if not function.vectorised:
        warn(
            f"Family {family.name!r} will be tens of times slower than a built-in one: vector "
            f"instructions cannot compute {function.obstacle}, in its density or its derivatives. "
            "If you can, write it with arithmetic, switch, exp, log, gammaln and erf."
        )
    return function


def density_of(
    family: Family, values: np.ndarray, keywords: Mapping[str, Any]
) -> Callable[[np.ndarray], np.ndarray]:
    """The log density (cell,) as a function of ``eta``, for keywords of one state."""
    function, width = cell_function_of(family), table_width(family)
    table = np.empty((len(values) if family.varies else 1, width))
    _fill(family, table, keywords)
    index = np.arange(len(values), dtype=np.int32) * width if family.varies else None
    trials = np.array(keywords["trials"], dtype=float) if "trials" in keywords else None

    def density(eta: np.ndarray) -> np.ndarray:
        out = np.array(np.broadcast_to(eta, len(values)), dtype=float)
        function(DENSITY, out, values, trials, table, out, index)
        return out

    return density


def log_density_by_draw(
    family: Family, values: np.ndarray, eta: np.ndarray, keywords: Mapping[str, Any]
) -> np.ndarray:
    """(cell, draw), for keywords that broadcast against ``eta`` (cell, draw)."""
    function, width, (cells, draws) = cell_function_of(family), table_width(family), eta.shape
    index = np.arange(cells, dtype=np.int32) * width if family.varies else None
    trials = keywords["trials"][:, 0].copy() if "trials" in keywords else None
    by_draw, slots = np.array(eta.T, order="C"), cells if family.varies else 1
    for start in range(0, draws, step := max(_TABLE // max(slots * width, 1), 1)):
        rows = by_draw[start : start + step]
        tables = np.empty((len(rows), slots, width))
        some = {
            key: each[..., start : start + step] if np.shape(each)[-1] > 1 else each
            for key, each in keywords.items()
        }
        _fill(family, tables.transpose(1, 0, 2), some)
        for row, table in zip(rows, tables, strict=True):
            function(DENSITY, row, values, trials, table, row, index)
    return by_draw.T


def _fill(family: Family, table: np.ndarray, keywords: Mapping[str, Any]) -> None:
    entries = (
        entry
        for key, size in family.keyword_sizes().items()
        for entry in (keywords[key] if size else [keywords[key]])
    )
    for position, entry in enumerate(entries):
        table[..., position] = entry
