"""The cells of an implicit relation: a log of events becomes one count for each pair."""

from dataclasses import replace

import numpy as np

from pymc_cmf.data.cells import Cells, cell_keys, seal
from pymc_cmf.data.messages import show


def counted(context: str, events: Cells, *, zeros_fill: bool) -> Cells:
    """Add up repeated pairs, in the order in which they first occur.

    A blank lists nothing. Nor does a zero where ``zeros_fill``, as in a dense matrix.
    """
    if (negative := events.values < 0).any():
        first = int(negative.argmax())
        raise ValueError(
            f"{context}: {negative.sum()} count(s) are negative, such as "
            f"{show(events.values[first])} at {events.describe(first)}. To record a dislike, list "
            "the pair with the value 0, which is a confident zero."
        )
    events = events.take(events.values > 0 if zeros_fill else ~np.isnan(events.values))
    keys = cell_keys(events.codes, events.shape)
    _, firsts, pair = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    counts = np.bincount(pair, events.values, len(firsts))[order]
    return replace(events.take(firsts[order]), values=seal(counts))
