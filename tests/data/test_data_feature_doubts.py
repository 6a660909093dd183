"""Feature columns that were typed as text, and newcomers far outside training."""

import numpy as np
import pandas as pd
import pytest

from pymc_cmf import Smooth
from pymc_cmf.features.encoder import FeatureEncoder, read_features

pytestmark = pytest.mark.filterwarnings("error")
NUMBERS = pd.Series(np.arange(1, 31) * 1234)
DAYS = pd.Series(pd.date_range("2024-01-05", periods=30))


def encoded(trained, new=None):
    tables = [
        read_features("user", each.to_frame("x"))
        for each in (trained, trained if new is None else new)
    ]
    return FeatureEncoder.learn("user", tables[0]).encode(tables[1], tables[1].labels).toarray()


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        (NUMBERS, NUMBERS.map("${}".format)),
        (NUMBERS, NUMBERS.map("{:,.2f}".format)),
        (DAYS, DAYS.dt.strftime("%Y-%m-%d")),
        (DAYS, DAYS.dt.strftime("%d %b %Y")),
    ],
)
def test_text_with_one_reading_is_the_clean_column(clean, typed):
    np.testing.assert_allclose(encoded(typed), encoded(clean))
    np.testing.assert_allclose(encoded(typed, typed[3:4]), encoded(clean)[3:4])


@pytest.mark.parametrize(
    ("form", "message"), [("{:,}", "thousands"), ("{}%", "percentage"), ("{},5", "decimal")]
)
def test_ambiguous_numbers_are_refused(form, message):
    with pytest.raises(ValueError, match=f"column 'x'.*{message}"):
        encoded(NUMBERS.map(form.format))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (NUMBERS.map("Ann {}".format), "30 categories in 30 rows"),
        (pd.concat([DAYS.astype(str)] * 5, ignore_index=True), "dates as text"),
    ],
)
def test_doubtful_categories_are_named_unless_declared(column, message):
    with pytest.warns(UserWarning, match=message):
        encoded(column)
    assert encoded(column.astype("category")).shape[1] == 30


def test_a_value_far_outside_training_is_named():
    heights = pd.Series(np.linspace(0, 3000, 20))
    encoded(heights, pd.Series([4500, np.nan], ["peak", "gap"]))
    with pytest.warns(UserWarning, match=r"column 'x'.*0 to 3000.*9500.* for 'top'"):
        encoded(heights, pd.Series([np.nan, 10, 9500], ["gap", "fen", "top"]))
    with pytest.raises(ValueError, match=r"column 'x'.*0 to 3000.*-9999.* for 'bog'"):
        encoded(heights, pd.Series([np.nan, 10, -9999], ["gap", "fen", "bog"]))
    with pytest.warns(UserWarning, match="column 'x' holds -9999, far from its other values"):
        encoded(heights.mask(heights.index == 3, -9999))
    with pytest.raises(ValueError, match=r"column 'x'.*0 to 3000.*450000.* for 'peak'"):
        encoded(heights, pd.Series([450_000], ["peak"]))


def test_levels_lose_outer_spaces_but_keep_their_case():
    clean = pd.Series(["fen", "bog", "fen", "bog"])
    padded = pd.Series(["fen ", "bog", "fen", " bog"])
    np.testing.assert_array_equal(encoded(padded), encoded(clean))
    np.testing.assert_array_equal(encoded(clean, padded), encoded(clean))
    with pytest.warns(UserWarning, match="'Fen' and 'fen' differ only"):
        assert encoded(clean.mask(clean.index == 0, "Fen")).shape[1] == 3


def smoothed(trained, new):
    tables = [read_features("site", each) for each in (trained, new)]
    return FeatureEncoder.learn("site", tables[0]).encode(tables[1], tables[1].labels).toarray()


@pytest.mark.parametrize(
    ("step", "form", "period"),
    [("D", "%Y%m%d", 7), ("D", "%y%m%d", 7), ("MS", "%Y%m", 365.25)],
)
@pytest.mark.parametrize("start", ["2003-11-01", "2019-12-01"])
def test_dates_typed_as_whole_numbers_are_dates(step, form, period, start):
    dates = pd.Series(pd.date_range(start, periods=70, freq=step))
    typed = dates.dt.strftime(form).astype(int)
    expected = smoothed(Smooth(dates[:69], period=period), Smooth(dates[69:]))
    found = smoothed(Smooth(typed[:69], period=period), Smooth(typed[69:]))
    np.testing.assert_allclose(found, expected)


def test_a_period_in_steps_is_not_taken_for_days():
    months = pd.period_range("2010-01", periods=40, freq="M")
    with pytest.raises(ValueError, match=r"period 12 is no longer than one step.*period=3\d\d"):
        smoothed(*[Smooth(months, period=12)] * 2)
    hours = pd.date_range("2024-01-01", periods=100, freq="h")
    with pytest.warns(UserWarning, match="24 is read as 24 days.*period=1,"):
        smoothed(*[Smooth(hours, period=24)] * 2)
    smoothed(*[Smooth(hours, period=[1, 7, "24D"])] * 2)


def test_several_smooths_are_matched_by_name_and_never_by_position():
    rng = np.random.default_rng(0)
    depth, heat = (pd.Series(rng.random(40), name=name) for name in ("depth", "heat"))
    trained = [Smooth(depth), Smooth(heat)]
    swapped = [Smooth(heat.rename("Heat")), Smooth(depth.rename("DEPTH"))]
    np.testing.assert_array_equal(smoothed(trained, swapped), smoothed(trained, trained))
    with pytest.raises(ValueError, match=r"none of those of training.*'depth', 'heat'"):
        smoothed(trained, [Smooth(heat.rename("a")), Smooth(depth.rename("b"))])


def test_places_in_another_unit_are_named():
    places = pd.DataFrame(np.random.default_rng(0).uniform(0, 30, (40, 2)), columns=["x", "y"])
    smoothed(Smooth(places), Smooth(places + 60))
    with pytest.warns(UserWarning, match="far outside those of training.*Check the unit"):
        smoothed(Smooth(places), Smooth(places * 1000))
