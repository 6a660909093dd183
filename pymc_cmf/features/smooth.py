"""Features from a place in time or space."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.messages import examples, show, warn
from pymc_cmf.data.readers.frames import column_arrays, indexed_by_label, is_frame
from pymc_cmf.data.readers.values import as_dates, as_numbers, distinct_values, text_kind
from pymc_cmf.features.bases import Basis, BasisSource
from pymc_cmf.features.codes import TOO_FAR
from pymc_cmf.features.lattice import Lattice, drifting_lattices, lattices

# Dates that were typed as whole numbers, by their number of digits.
_DIGIT_DATES = ((8, "%Y%m%d"), (6, "%y%m%d"), (6, "%Y%m"))
_CALENDAR_CYCLES = (1, 7, 365.25)  # in days
_MOST_AXES, _MIXED_UNITS, _EARTH_KM = 6, 300, 6371.0
_DAY = np.timedelta64(1, "D")
_DEGREES = (r"(decimal_?)?(lon|lng|long|longitude)", r"(decimal_?)?(lat|latitude)")


class Smooth(BasisSource):
    """Features for a place in time or space: near entities get near rows.

    Give it in ``features=``, alone or in a list with tables and other such features. It makes
    local basis functions at several widths, and the data choose among them, so the length scale is
    learned. Time and memory are linear in the entities. New places and dates fold in, with
    intervals that widen away from the data.

    Parameters
    ----------
    coordinates : DataFrame of shape (entity, axis), Series or Index
        Numbers, dates or durations, indexed by label. Whole numbers such as 20241231 are read as
        dates if they cross the end of a month. An Index holds labels that are their own
        coordinates. Entities may share a place. The columns must be in one unit, since distance
        treats them alike: give position, depth and date a ``Smooth`` each.
    period : float, Timedelta, str or a list of them, optional
        Cycles of a single coordinate, in its units. For dates, a number counts days, and text is
        read by ``pandas.Timedelta``. The cycles are added to a trend, unless the coordinate is a
        number that stays within one cycle, such as an angle.
    sphere : bool, optional
        Whether the two columns are longitude and latitude in degrees. Distances are then taken on
        the globe, across the date line and the poles. By default they are if they are named so.
        Columns with other names are read as longitude first.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", periods=730)
    >>> features = {"day": Smooth(days, period=[7, 365.25])}
    """

    _kind = "Smooth"

    def __init__(self, coordinates: Any, *, period: Any = None, sphere: bool | None = None) -> None:
        if isinstance(coordinates, pd.Index) and coordinates.nlevels == 1:
            coordinates = coordinates.to_series()
        if isinstance(coordinates, pd.Series):
            coordinates = coordinates.to_frame(coordinates.name or "coordinate")
        if not is_frame(coordinates):
            raise ValueError(
                "Smooth: expected a DataFrame or Series of numbers or dates, indexed by label, got "
                f"{type(coordinates).__name__}. Coordinates need labels to be joined by."
            )
        if sphere not in (None, True, False):
            raise ValueError(f"Smooth: sphere must be True, False or None, not {sphere!r}.")
        self._frame = coordinates.copy() if hasattr(coordinates, "copy") else coordinates
        self._cycles = [] if period is None else [period] if np.ndim(period) == 0 else list(period)
        self._periods, self._sphere = tuple(sorted(set(map(read_period, self._cycles)))), sphere

    def __repr__(self) -> str:
        return f"<Smooth of {len(self._frame):,} entities over {examples(self._frame.columns)}>"

    def _labelled(self, entity: str, known: pd.Index | None) -> Smooth:
        frame, context = self._frame, f"features of {entity!r}, Smooth"
        if not (isinstance(frame, pd.DataFrame) and frame.shape[1] == 1):
            frame = indexed_by_label(frame, entity, context, known)
        frame = frame.set_axis(unique_labels(frame.index, context))
        frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
        if not frame.columns.is_unique:
            raise ValueError(f"{context}: several columns have one name. Rename them.")
        return self._with(frame)

    def _learn(self, context: str, unplaced: pd.Index) -> SmoothBasis:
        frame, context = self._frame, f"{context}, Smooth"
        columns, kinds = tuple(frame.columns), set(map(_kind, column_arrays(frame)))
        if len(columns) > 1 and (kinds != {"number"} or self._periods):
            raise ValueError(
                f"{context}: dates, durations and period= need a single column, but it has "
                f"{examples(columns)}. Give a list with a Smooth for each."
            )
        if len(columns) > _MOST_AXES:
            raise ValueError(
                f"{context}: its {len(columns)} columns are more than the {_MOST_AXES} axes that "
                "local bases can cover. Give them as a table, or a kernel of them as a Similarity."
            )
        (unit,), zone = kinds, ""
        if len(columns) == 1 and (dates := typed_dates(context, frame.iloc[:, 0])) is not None:
            frame, unit = dates.to_frame(), "date"
        if unit == "number" and not all(isinstance(each, Real) for each in self._cycles):
            raise ValueError(
                f"{context}: {columns[0]!r} holds numbers, so give period= as a number too."
            )
        if unit == "date":
            zone = str(as_dates(frame.iloc[:, 0], context).tz or "")
        if ordered := _longitude_first(context, columns, unit, self._sphere):
            columns, unit = ordered, "degree"
        places = _places(context, frame, columns, unit, zone)
        points = _points(places, unit)
        origin, extents = points.min(axis=0), np.ptp(points, axis=0)
        if extents.max() == 0:
            raise ValueError(f"{context}: all its entities are at one place. Leave it out.")
        if unit == "number" and extents.max() > _MIXED_UNITS * extents[extents > 0].min():
            warn(
                f"{context}: its columns {examples(columns, 6)} span "
                f"{', '.join(f'{each:.3g}' for each in extents)}, so the narrowest hardly counts. "
                "If they are in different units, give a list with a Smooth for each."
            )
        if unit == "date":
            _check_cycles(context, self._cycles, points[:, 0])
        found = [each for period in self._periods for each in lattices(points - origin, period)]
        if unit == "date" or extents.max() > max(self._periods, default=0):
            found += lattices(points - origin)
        learned = np.unique(places, axis=0), origin, tuple(found)
        return SmoothBasis(unplaced, columns, unit, zone, self._periods, *learned)


@dataclass(frozen=True, eq=False)
class SmoothBasis(Basis):
    columns: tuple[str, ...]
    unit: str  # "number"; "date" or "duration", in days; or "degree", with widths in km
    zone: str  # of dates, which count by the clock there, as daily cycles do
    periods: tuple[float, ...]
    places: np.ndarray  # (place, column): the distinct trained ones
    origin: np.ndarray  # (axis,), of the lattices
    lattices: tuple[Lattice, ...]

    kind = "Smooth"

    @property
    def name(self) -> str:
        return ", ".join(self.columns)

    @property
    def groups(self) -> list[tuple[str, int]]:
        unit, found = {"number": "", "degree": " km"}.get(self.unit, " days"), []
        for each in self.lattices:
            cycle = f"cycle {each.cells * each.width:.5g}, " * bool(each.cells)
            cycle += f"drift {each.drift:.5g}, " * bool(each.drift)
            found.append((f"{self.name} ({cycle}width {each.width:.3g}{unit})", len(each.knots)))
        return found

    def drifting(self) -> SmoothBasis:
        """With further functions, by which the shape of each cycle can change slowly."""
        points = self.places - self.origin
        more = (each for period in self.periods for each in drifting_lattices(points, period))
        return replace(self, lattices=(*self.lattices, *more))

    def reads(self, source: BasisSource) -> bool:
        given, own = (sorted(map(str.casefold, x)) for x in (source._frame.columns, self.columns))
        return given == own

    def at(self, places: np.ndarray) -> list[sparse.csr_array]:
        """Each lattice's functions at some places (place, column)."""
        points = _points(places, self.unit) - self.origin
        return [each.design(points) for each in self.lattices]

    def evaluate(self, context: str, source: Smooth) -> tuple[list[sparse.csr_array], np.ndarray]:
        places = self._places_of(context, source)
        self._warn_of_other_units(context, places)
        values = self.at(places)
        squares = np.column_stack([each.power(2).sum(axis=1) for each in values])
        return values, np.maximum(1 - squares, 0)

    def extended(self, context: str, source: Smooth) -> SmoothBasis:
        places = self._places_of(context, source)
        points = _points(places, self.unit) - self.origin
        longer = tuple(each.extended(points) for each in self.lattices)
        return replace(self, places=np.unique([*self.places, *places], axis=0), lattices=longer)

    def _places_of(self, context: str, source: Smooth) -> np.ndarray:
        frame, context = source._frame, f"{context}, Smooth"
        if frame.shape[1] == len(self.columns) == 1:
            frame = frame.set_axis(self.columns, axis=1)
        elif set(frame.columns) != set(self.columns):
            raise ValueError(
                f"{context}: training had the columns {examples(self.columns, 6)}, not "
                f"{examples(frame.columns, 6)}. Give the same ones."
            )
        spherical = self.unit == "degree"
        if source._periods not in ((), self.periods) or source._sphere not in (None, spherical):
            raise ValueError(
                f"{context}: period= or sphere= differs from training. Leave them out, and new "
                "entities take the trained ones."
            )
        if self.unit == "date":
            days = self.places[:, 0]
            for dates in _digit_readings(frame.iloc[:, 0]):
                if abs((dates.iloc[0] - pd.Timestamp(0)) / _DAY - days[0]) < TOO_FAR * np.ptp(days):
                    frame = dates.to_frame()
        return _places(context, frame, self.columns, self.unit, self.zone)

    def _warn_of_other_units(self, context: str, places: np.ndarray) -> None:
        low, high = self.places.min(axis=0), self.places.max(axis=0)
        beyond = np.maximum(low - places, places - high).max(axis=1)
        extent = max(*high - low, *self.periods, 0)
        if self.unit == "number" and np.median(beyond) > TOO_FAR * extent:
            far, axis = places[beyond.argmax()], int(np.ptp(self.places, axis=0).argmax())
            warn(
                f"{context}, Smooth: most new places lie far outside those of training, so their "
                f"position says nothing of them. {self.columns[axis]!r} ran from {low[axis]:g} to "
                f"{high[axis]:g}, and is now {far[axis]:g}. Check the unit."
            )


def read_period(period: Any) -> float:
    """Read a period as a positive number, in days if it is a duration."""
    length = np.nan
    if isinstance(period, str | datetime.timedelta | np.timedelta64):
        with suppress(ValueError):
            length = pd.Timedelta(period) / _DAY
    elif isinstance(period, Real) and not isinstance(period, bool):
        length = float(period)
    if not 0 < length < np.inf or (isinstance(period, str) and not re.search("[a-zA-Z:]", period)):
        raise ValueError(
            "Smooth: a period must be a positive number or a fixed duration, such as 24, '7D' or "
            f"'365.25D', not {show(period)}."
        )
    return length


def _check_cycles(context: str, cycles: list[Any], days: np.ndarray) -> None:
    """Notice a period of evenly spaced dates that was meant in steps, but counts days."""
    steps = np.diff(np.unique(days))
    single = steps[steps < 1.15 * steps.min()]  # months differ by a ninth
    if 2 * len(single) < len(steps):
        return
    step = single.mean()
    for given in cycles:
        period = read_period(given)
        cure = f"If it counts steps, give period={period * step:.4g}, since a number counts days."
        if period <= 1.001 * steps.min():
            raise ValueError(
                f"{context}: the period {show(given)} is no longer than one step of the dates, "
                f"{step:.3g} days. {cure}"
            )
        in_days, in_steps = (
            np.isclose(each, _CALENDAR_CYCLES, rtol=0.02).any() for each in (period, period * step)
        )
        if isinstance(given, Real) and in_steps and not in_days:
            warn(
                f"{context}: the period {given} is read as {given} days. {cure} "
                f"If it does mean days, write '{given}D'."
            )


def _digit_readings(column: pd.Series) -> list[pd.Series]:
    """Each way in which all of a column's whole numbers are dates, such as 20241231."""
    if column.dtype.kind not in "iuf" or not (column.between(1e4, 3e7) & (column % 1 == 0)).all():
        return []
    text = column.astype(int).map("{:06}".format)  # a year such as 03 has lost its zero
    forms = (form for digits, form in _DIGIT_DATES if (text.str.len() == digits).all())
    readings = (pd.to_datetime(text, format=form, errors="coerce") for form in forms)
    return [dates for dates in readings if dates.dt.year.between(1800, 2200).all()]


def typed_dates(context: str, column: pd.Series) -> pd.Series | None:
    """The dates that a column of numbers stands for, if it is too long for that to be chance."""
    # Within one month or year, the numbers are as far apart as the dates are.
    readings = _digit_readings(column) if column.nunique() >= 10 else []
    if not readings or (column // 100).nunique() == 1 or (column % 100).nunique() < 4:
        return None
    if len(readings) > 1 and (column // 10_000).nunique() == 1:
        return readings[-1]  # twelve days of each month are far less likely than twelve months
    if len(readings) > 1:
        raise ValueError(
            f"{context}: {column.name!r} holds dates such as {column.iloc[0]:.0f}, which may be "
            "year and month, or year, month and day. Convert them with pandas.to_datetime."
        )
    return readings[0]


def _kind(values: Any) -> str:
    if values.dtype.kind in "biufMm":
        return {"M": "date", "m": "duration"}.get(values.dtype.kind, "number")
    distinct = distinct_values(values, "Smooth")[1]
    if distinct and all(isinstance(x, datetime.date | np.datetime64 | pd.Period) for x in distinct):
        return "date"
    return text_kind(distinct) or "number"


def _longitude_first(
    context: str, columns: tuple[str, ...], unit: str, sphere: bool | None
) -> tuple[str, ...] | None:
    """Order the columns as longitude and latitude, or return None if they are not degrees."""
    named = [[x for x in columns if re.fullmatch(each, x.strip(), re.I)] for each in _DEGREES]
    if sphere and (len(columns) != 2 or unit != "number"):
        raise ValueError(
            f"{context}: sphere=True needs two columns, longitude and latitude, not "
            f"{examples(columns)}."
        )
    if sphere is False or len(columns) != 2 or not (sphere or all(named)):
        return None
    return columns[::-1] if columns[1] in named[0] or columns[0] in named[1] else columns


def _places(
    context: str, frame: pd.DataFrame, columns: tuple[str, ...], unit: str, zone: str
) -> np.ndarray:
    """Read the coordinates as numbers (entity, column), and refuse gaps and impossible angles."""
    points = np.column_stack(
        [_axis(f"{context}, column {name!r}", frame[name], unit, zone) for name in columns]
    )
    wrong, cure = ~np.isfinite(points), "Give all of an entity's coordinates, or none."
    if unit == "degree" and not wrong.any():
        wrong = np.abs(points) > (360, 90)
        cure = "That is no angle on a globe. Put longitude first, or pass sphere=False."
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"{context}: {columns[column]!r} is {points[row, column]:g} for the label "
            f"{show(frame.index[row])}. {cure}"
        )
    return points


def _points(places: np.ndarray, unit: str) -> np.ndarray:
    """Turn places into points (place, axis) between which distance is Euclidean."""
    if unit != "degree":
        return places
    east, north = np.radians(places).T
    flat = np.cos(north)
    return _EARTH_KM * np.column_stack([flat * np.cos(east), flat * np.sin(east), np.sin(north)])


def _axis(what: str, column: pd.Series, unit: str, zone: str) -> np.ndarray:
    trained = "number" if unit == "degree" else unit
    if (kind := _kind(column_arrays(column.to_frame())[0])) != trained:
        raise ValueError(f"{what}: training had {trained}s here, not {kind}s. Convert them.")
    if kind == "number":
        return as_numbers(column, what, lambda at: f"label {show(column.index[at])}")
    if kind == "duration":
        return column.to_numpy() / _DAY
    dates = as_dates(column, what)
    if (own := str(dates.tz or "")) != zone:
        if not (own and zone):
            raise ValueError(
                f"{what}: the training dates had {'a' if zone else 'no'} time zone. Make these "
                "alike with tz_localize."
            )
        dates = dates.tz_convert(zone)
    return (dates.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / _DAY
