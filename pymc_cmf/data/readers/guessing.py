"""The families that "auto" chooses for columns of numbers.

A column gets a family whose range it stays in wherever a Normal would leave that range.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from pymc_cmf import families
from pymc_cmf.data.missing_codes import missing_codes
from pymc_cmf.families import Family, LogitNormal, LogNormal, NegativeBinomial

_MOST_GRADES, _MOST_STEPS = 7, 11  # any whole numbers, and consecutive ones such as 0 to 10
_PILE = 5  # equal values that are no accident
_OUT_OF_REACH = 6.0  # a bound so many sds from the mean does not matter
_DECISIVE = 5.0  # in log-likelihood
_LEAST_SHARE = 0.1  # smaller amounts would be lost in the margin of a logit-normal
_BIMODAL = 0.62  # a Normal has 1/3, a uniform 5/9, and two points 1
FEWEST_CELLS = 4  # from which an entity's level is read
_SDS, _LEAST_RATIO = 3.0, 2.0  # an entity is large if it is beyond both
_SDS_IN_MIDDLE = 2.56  # between the 10% and 90% quantiles of a Normal
_MANY_COLUMNS, _SOME_COUNTS = 10, 3  # of whole amounts, and of plain counts among them


def families_of_numbers(columns: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> list[Family]:
    """Choose a family for each column of a table, from its values (n,) and their rows' numbers."""
    # Measurements that nearly all end just below 100 are percentages, even those that stay low.
    measured = [each for each in columns if len(np.unique(each)) > 2]
    tops = np.array([each.max() for each in measured if each.min() >= 0 and each.max() <= 100])
    percentages = len(tops) >= 0.75 * len(measured) and np.sum(tops >= 90) >= max(3, len(tops) / 4)
    return _following_rows([_family(each, bool(percentages)) for each in columns], columns, rows)


def levels_of(logs: np.ndarray, rows: np.ndarray, counts: np.ndarray) -> tuple[Any, float, float]:
    """Each row's mean log less a typical row's, their sd, and the limit for a large one."""
    if not (known := counts >= FEWEST_CELLS).any():
        return np.zeros(len(counts)), np.inf, np.inf
    levels = np.bincount(rows, logs, len(counts)) / np.maximum(counts, 1)
    low, middle, high = np.quantile(levels[known], [0.1, 0.5, 0.9], method="nearest")
    spread = (high - low) / _SDS_IN_MIDDLE
    return (levels - middle) * known, spread, max(np.log(_LEAST_RATIO), _SDS * spread)


def _following_rows(
    chosen: list[Family], columns: Sequence[np.ndarray], rows: Sequence[np.ndarray]
) -> list[Family]:
    """In a table of counts, or one with a very large row, let a row's size multiply the amounts.

    A column's own values cannot show the need, least of all if the large row has a gap there.
    """
    whole = [not (values % 1).any() for values in columns]
    logs = {
        at: np.log(values + 0.5 * whole[at])
        for at, (family, values) in enumerate(zip(chosen, columns, strict=True))
        if len(values) and not family.has_levels and getattr(family, "upper", None) is None
        if values.min() > 0 or (values.min() == 0 and whole[at])
    }
    if 2 * len(logs) <= len(columns):
        return chosen
    places = np.concatenate([rows[at] for at in logs])
    centred = np.concatenate([each - each.mean() for each in logs.values()])
    levels, spread, limit = levels_of(centred, places, np.bincount(places))
    counted = sum(isinstance(each, NegativeBinomial) for each in chosen) >= _SOME_COUNTS
    counted &= sum(whole[at] for at in logs) >= _MANY_COLUMNS
    # One row changes the whole table, so it must be further out than the largest is by chance,
    # and twice as far if most columns have two modes, which a log link serves badly.
    limit = max(limit, spread * np.sqrt(2 * np.log(len(levels) + 1)))
    large = levels.max() > limit
    if large and np.mean([np.ptp(each) > 0 and _is_bimodal(each) for each in logs.values()]) > 0.5:
        large = levels.max() > 2 * limit
    # A column that varies far less than the rows do, such as an age, cannot follow their size.
    sized = {
        at: NegativeBinomial() if whole[at] else families.Gamma()
        for at, each in logs.items()
        if (large or (counted and whole[at])) and each.std() > 0.95 * spread
    }
    return [sized.get(at, family) for at, family in enumerate(chosen)]


def _family(values: np.ndarray, percentages: bool) -> Family:
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) and np.isin(distinct, (0, 1)).all():
        return families.Bernoulli()
    if len(distinct) < 2:
        return families.Normal()
    whole = not (distinct % 1).any()
    percentage = percentages and distinct[0] >= 0 and 1 < distinct[-1] <= 100
    if whole and (found := _for_grades_or_counts(values, distinct, counts, percentage)):
        return found
    if percentage:
        return LogitNormal(0.0, 100.0)
    # A code is named in a warning. If the user keeps it, it is no detection limit.
    codes = missing_codes(values)
    low, high = (
        float(distinct[at]) if _is_pile(own) and distinct[at] not in codes else None
        for at, own in ((0, counts), (-1, counts[::-1]))
    )
    if distinct[0] < 0:
        if high is None and distinct[-1] <= 0 and -values.mean() <= _OUT_OF_REACH * values.std():
            high = float(distinct[-1]) / 2  # as positive amounts stay positive
        limited = low is not None or high is not None
        return families.CensoredNormal(low, high) if limited else families.Normal()
    if _LEAST_SHARE <= distinct[-1] <= 1:
        return LogitNormal(0.0, 1.0)
    if distinct[-1] == 100 or (high is None and _ends_at_100(values)):
        return LogitNormal(0.0, 100.0)
    # Such as rooms, which start at 1, or the ages of adults, which end in "80 or more".
    if whole and counts[0] >= _PILE and (distinct[0] == 1 or high is not None):
        low = float(distinct[0])
    if high is not None or low:
        return families.CensoredNormal(low or 0.0, high)
    return _for_amounts(values)


def _is_pile(counts: np.ndarray) -> bool:
    """Whether the first of some distinct values is much more common than those after it."""
    return len(counts) > 2 and counts[0] >= max(_PILE, 0.01 * counts.sum(), 2 * counts[1:3].max())


def _for_grades_or_counts(
    values: np.ndarray, distinct: np.ndarray, counts: np.ndarray, percentage: bool
) -> Family | None:
    """Choose a family for whole numbers, or None if they look like rounded measurements."""
    consecutive = distinct[-1] - distinct[0] < _MOST_STEPS and counts[-1] >= _PILE
    few = (len(distinct) <= _MOST_GRADES or consecutive) and len(values) >= 3 * len(distinct)
    skewed = 0 <= distinct[0] <= 1 and len(distinct) > 2 and stats.skew(values) > 0.5
    if few:
        # The largest value of a count is rare, whereas the top of a scale need not be.
        tails_off = distinct[0] == 0 and counts[-1] < min(_PILE, 0.02 * len(values))
        return families.NegativeBinomial() if skewed and tails_off else families.Ordinal()
    if not skewed or percentage:
        return None
    if counts[-1] >= max(_PILE, 0.01 * len(values), 2 * counts[-2]):
        # A pile at the top, as of days in a month, is a bound that a log link would overshoot.
        return families.CensoredNormal(float(distinct[0]), float(distinct[-1]))
    # A negative binomial cannot vary less than a Poisson. Large amounts that are rounded and often
    # 0, such as spending, leave the small counts empty.
    counted = values.var() > 0.9 * values.mean() and (distinct[1] <= 3 or counts[0] < _PILE)
    return families.NegativeBinomial() if counted and not _has_hurdle(values, counts) else None


def _has_hurdle(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether a pile of zeros stands apart from the other counts.

    A log link could reach both only by steep slopes, which overshoot. If counts grew steadily
    rarer from 0, a sixth of the positive ones would be below a third of their median.
    """
    positive = values[values > 0]
    low = np.mean(positive <= np.ceil(np.median(positive) / 3))
    return bool(values.min() == 0 and _is_pile(counts) and low < 0.1)


def _ends_at_100(values: np.ndarray) -> bool:
    """Whether positive values would often pass 100 if nothing stopped them."""
    if values.max() > 100 or len(np.unique(inside := values[values > 0])) < 3:
        return False
    expected = len(values) * stats.norm.sf(100, values.mean(), values.std())
    bounded = LogitNormal(0.0, 100.0).marginal_loglik(inside)
    unbounded = max(LogNormal().marginal_loglik(inside), _normal_loglik(inside))
    return values.max() > 80 and (bounded > unbounded + 2 or (expected > 1 and bounded > unbounded))


def _for_amounts(values: np.ndarray) -> Family:
    """Choose a family for values of 0 or more that have no upper bound."""
    positive = values[values > 0]
    has_zeros = len(positive) < len(values)
    far_from_zero = not has_zeros and values.mean() > _OUT_OF_REACH * values.std()
    if np.ptp(positive) and not _is_bimodal(np.log(positive)):
        gain = LogNormal().marginal_loglik(positive) - _normal_loglik(positive)
        if gain > (_DECISIVE if far_from_zero else 0):
            return families.CensoredLogNormal() if has_zeros else LogNormal()
    if far_from_zero:
        return families.Normal()
    return families.CensoredNormal(float(values.min()) / 2)


def _is_bimodal(values: np.ndarray) -> bool:
    """Test Sarle's coefficient. Under a log link, doubt between two modes gives wild means."""
    return (stats.skew(values) ** 2 + 1) / stats.kurtosis(values, fisher=False) > _BIMODAL


def _normal_loglik(values: np.ndarray) -> float:
    return float(stats.norm.logpdf(values, values.mean(), values.std()).sum())
