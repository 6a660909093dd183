"""The default for a study of several views, such as the assays of a multi-omics study.

With a free covariance, every view loads a little on every dimension, and a wide view's dimensions
correlate by chance with those of the others. Its many columns then pass that chance off as
evidence. So each covariance is shrunk toward a multiple of the identity, and each view gets scales,
which switch off the dimensions that it does not use.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.priors import NormalInverseWishart

_FEW_COLUMNS = 100


def sample_type(relations: Sequence[RelationData]) -> str | None:
    """The type that the relations share, if they are mostly observed matrices, and wide in all."""
    ends = [end for each in relations for end in each.entities]
    sample = max(ends, key=ends.count)
    if len(relations) < 2 or len(set(ends)) != len(relations) + 1:
        return None
    columns = 0
    for each in relations:
        if len(each.entities) != 2 or each.entities.count(sample) != 1 or each.is_implicit:
            return None
        own, shape = each.entities.index(sample), each.listed.shape
        if each.absent != "zero":  # samples that lack the whole view do not count
            present = np.count_nonzero(each.listed.counts(own))
            if 2 * each.count < present * shape[1 - own]:
                return None
        columns += shape[1 - own]
    return sample if columns > _FEW_COLUMNS else None


def held_prior(rank: int, count: int) -> NormalInverseWishart:
    """It expects the same covariance as the plain default, and weighs as much as the rows."""
    extra = 3 + count
    return NormalInverseWishart(nu=rank + 1 + extra, scale=extra / np.sqrt(rank)).at_rank(rank)
