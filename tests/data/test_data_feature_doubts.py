"""Feature columns that were typed as text, and newcomers far outside training."""

import numpy as np
import pandas as pd
import pytest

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
        (NUMBERS.map("${}".format).mask(NUMBERS == 1234, "unknown"), "mostly numbers"),
    ],
)
def test_doubtful_categories_are_named_unless_declared(column, message):
    with pytest.warns(UserWarning, match=message):
        encoded(column)
    assert encoded(column.astype("category")).shape[1] == 30


def test_a_value_far_outside_training_is_named():
    heights = pd.Series(np.linspace(0, 3000, 20))
    encoded(heights, pd.Series([4500, np.nan], ["peak", "gap"]))
    with pytest.warns(UserWarning, match=r"column 'x'.*0 to 3000.*-9999.* for 'bog'"):
        encoded(heights, pd.Series([np.nan, 10, -9999], ["gap", "fen", "bog"]))
