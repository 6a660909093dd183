"""The cells of an implicit relation: a log of events becomes one count for each pair."""

from dataclasses import replace

import numpy as np

from pymc_cmf.data.cells import Cells, cell_keys, seal
from pymc_cmf.data.messages import show, warn


def counted(context: str, events: Cells, *, zeros_fill: bool) -> Cells:
    """Add up repeated pairs, in the order in which they first occur.

    A blank lists nothing. Nor does a zero where ``zeros_fill``, as in a dense matrix, or in a long
    table that was melted from one.
    """
    if (negative := events.values < 0).any():
        first = int(negative.argmax())
        raise ValueError(
            f"{context}: {negative.sum()} count(s) are negative, such as "
            f"{show(events.values[first])} at {events.describe(first)}. To record a dislike, list "
            "the pair with the value 0, which is a confident zero."
        )
    zeros_fill = zeros_fill or _is_melted(context, events)
    events = events.take(events.values > 0 if zeros_fill else ~np.isnan(events.values))
    keys = cell_keys(events.codes, events.shape)
    _, firsts, pair = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    counts = np.bincount(pair, events.values, len(firsts))[order]
    return replace(events.take(firsts[order]), values=seal(counts))


def _is_melted(context: str, events: Cells) -> bool:
    """Whether the zeros fill a table of some size, so that they cannot be dislikes."""
    zeros, pairs = events.values == 0, np.prod(events.shape, dtype=float)
    if min(events.shape) < 5 or len(events) < pairs / 2 or not zeros.any():
        return False
    keys = cell_keys(events.codes, events.shape)
    if len(np.unique(keys)) < 0.9 * pairs and len(np.unique(keys[zeros])) < pairs / 2:
        return False
    warn(
        f"{context}: the table lists most pairs, so its {zeros.sum():,} zeros count as pairs with "
        "no event, as in a wide table, and not as dislikes. Drop those rows to confirm that. If "
        "every pair was judged, use family='bernoulli'."
    )
    return True
