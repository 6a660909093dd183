"""Read the labels of an end as times."""

import datetime

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import show
from pymc_cmf.data.readers.text import is_date_text
from pymc_cmf.data.readers.values import as_dates
from pymc_cmf.features.smooth import typed_dates

_DAY, _CLOCK_CHANGE = pd.Timedelta(days=1), pd.Timedelta(hours=3)


def are_dates(labels: pd.Index) -> bool:
    """Whether all of them are dates or periods."""
    if labels.dtype == object:
        return all(isinstance(each, datetime.date | pd.Period) for each in labels)
    return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)


def read_times(context: str, labels: pd.Index, zone: datetime.tzinfo | None = None) -> np.ndarray:
    """The labels as numbers (label,). Dates and durations count in days.

    Dates that have a time zone follow its clock, or that of ``zone``.
    """
    if labels.dtype.kind in "iuf":
        dates = typed_dates(context, labels.to_series(name=labels.name or "time"))
        if dates is not None:
            raise ValueError(
                f"{context}: the times hold dates as whole numbers, such as {show(labels[0])}, "
                "whose steps would be wrong. Convert them with pandas.to_datetime."
            )
        return labels.to_numpy(float)
    if are_dates(labels):
        dates = as_dates(labels.to_series(), context)
        if dates.tz is not None:
            return _by_the_clock(dates.tz_convert("UTC"), zone or dates.tz)
        return np.asarray((dates - pd.Timestamp(0)) / _DAY)
    if labels.dtype.kind == "m":
        return np.asarray(labels / _DAY)
    odd = next((each for each in labels if isinstance(each, str)), labels[0])
    if is_date_text(odd) or str(odd).isdecimal():
        raise ValueError(
            f"{context}: the time {show(odd)} is text. Convert dates with pandas.to_datetime, "
            "giving their format= so that days are not read as months, and numbers such as years "
            "with pandas.to_numeric."
        )
    raise ValueError(
        f"{context}: the time {show(odd)} has no place in an order of times. Give numbers, dates "
        "or periods: convert text with pandas.to_datetime or pandas.to_numeric."
    )


def _by_the_clock(utc: pd.DatetimeIndex, zone: datetime.tzinfo) -> np.ndarray:
    """Local time, so that noon is one day after noon in summer time too, as it is for a `Smooth`.

    A change of the clocks is spread over a few hours, so that no time repeats.
    """
    start = utc.floor(_CLOCK_CHANGE)
    first, last = (
        (each.tz_convert(zone).tz_localize(None) - pd.Timestamp(0)) / _DAY
        for each in (start, start + _CLOCK_CHANGE)
    )
    return np.asarray(first + (last - first) * ((utc - start) / _CLOCK_CHANGE))


def require_order(context: str, labels: pd.Index, times: np.ndarray) -> None:
    """Refuse labels that repeat a time, or go back in time."""
    if (wrong := np.flatnonzero(~(np.diff(times) > 0))).size:
        first, second = map(show, labels[wrong[0] : wrong[0] + 2])
        raise ValueError(
            f"{context}: the time {second} does not come after {first}. Give each time one label, "
            "and sort them."
        )
