"""The statistics of a sweep's row proposals."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from pymc_cmf.kernels.compiling import kernel
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.tuning import Tuning

_HOPELESS, STUCK_STREAK = 0.01, 50


@kernel
def _count(chances: np.ndarray, streaks: np.ndarray, first: int) -> tuple[float, int, float]:
    """Lengthen or end the streaks. Returns the total chance, the NaNs and the longest streak."""
    total, nonfinite, longest = 0.0, 0, 0.0
    for row in range(len(chances)):
        chance = chances[row]
        if chance != chance:
            chance, nonfinite = 0.0, nonfinite + 1
        streaks[first + row] = streak = streaks[first + row] + 1 if chance < _HOPELESS else 0.0
        total, longest = total + chance, streak if streak > longest else longest
    return total, nonfinite, longest


class Acceptance:
    """Rows are numbered through all the blocks."""

    def __init__(self, schema: Schema) -> None:
        leaders = [parts[0] for parts in schema.blocks.values()]
        *self._firsts, self._rows = accumulate((part.count for part in leaders), initial=0)
        self._names = [f"acceptance_{part.entity}" for part in leaders]
        self._sizes = [sum(p.count for p in leaders if p.entity == own.entity) for own in leaders]

    def report(self, by_block: Sequence[np.ndarray], tuning: Tuning) -> dict[str, Any]:
        """From each row's chance of acceptance, which is NaN if its proposal was not finite."""
        streaks = tuning.get("rejection_streaks", lambda: np.zeros(self._rows))
        stats: dict[str, Any] = dict.fromkeys(self._names, 0.0)
        found = [_count(own, streaks, at) for own, at in zip(by_block, self._firsts, strict=True)]
        totals, nonfinite, longest = zip(*found, strict=True)
        for name, total, size in zip(self._names, totals, self._sizes, strict=True):
            stats[name] += total / size
        turn = -1
        if max(longest) >= STUCK_STREAK:
            # A statistic is a scalar, so the stuck rows take turns to be named.
            stuck = np.flatnonzero(streaks >= STUCK_STREAK)
            turn = int(stuck[int(max(longest)) % len(stuck)])
        mean = sum(totals) / self._rows
        return stats | {
            "row_acceptance": mean,
            "nonfinite_proposals": sum(nonfinite),
            "stuck_row": turn,
        }
