"""Read numbers and dates that a spreadsheet saved as it displayed them."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

_CURRENCY = "[$€£¥₹]"
_GAPS = "[ \u00a0\u202f\u2019']"
_FORMATTED = re.compile(
    rf"(?P<sign>[-+\u2212]?)(?P<before>{_CURRENCY}?)\s?(?P<inner_sign>[-\u2212]?)"
    rf"(?P<digits>(?:\d{{1,3}}(?:{_GAPS}\d{{3}})+|\d{{1,3}}(?:[.,]\d{{3}})+|\d+)(?:[.,]\d+)?"
    rf"(?:[eE][-+]?\d+)?)\s?(?P<after>{_CURRENCY}|%|)"
)
_COMMA_GROUPS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d{4}-(0[1-9]|1[0-2])|\d\d?([-/])\d\d?\4(\d{4}|\d\d)"
    r"|\d\d?\.\d\d?\.\d{4}|\d\d?[- ]MONTH[- ](\d{4}|\d\d)|MONTH \d\d?, \d{4})"
    r"([ T]\d\d?:\d\d.*)?".replace(
        "MONTH", "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
    ),
    re.IGNORECASE,
)


class AmbiguousText(ValueError):
    """A text that cannot be read safely. The message continues a sentence about that text."""

    def __init__(self, text: str, problem: str) -> None:
        super().__init__(problem)
        self.text = text


def is_formatted_number(value: object) -> bool:
    """Tell whether a value is text such as '12,345', '$12', '12%' or '1,5'."""
    return isinstance(value, str) and _FORMATTED.fullmatch(value.strip()) is not None


def is_date_text(value: object) -> bool:
    """Tell whether a value is text such as '2024-01-31', '31/01/2024' or '31 Jan 2024'."""
    return isinstance(value, str) and _DATE.fullmatch(value.strip()) is not None


def read_formatted_numbers(texts: Sequence[str]) -> list[float]:
    """Read the formatted numbers of one column, if they have only one reading.

    Commas mark thousands where a text such as '1,234.5' or '1,234,567' proves it. Decimal commas
    are refused even when certain, because pandas has then misread any '1.234' in other columns.
    """
    parts = {text: found for text in texts if (found := _FORMATTED.fullmatch(text.strip()))}
    currency, undecided, proven = "", [], False
    for text, part in parts.items():
        digits, unit = part["digits"], part["before"] + part["after"]
        if "%" in unit:
            raise AmbiguousText(
                text,
                "is a percentage, so its scale is ambiguous. Convert the text to numbers, for "
                "example with .str.rstrip('%').astype(float) / 100.",
            )
        if unit and unit != (currency := currency or unit):
            raise AmbiguousText(text, f"is not in {currency}, as others are. Use one currency.")
        if _COMMA_GROUPS.fullmatch(digits):
            undecided.append(text)
            proven |= "." in digits or digits.count(",") > 1
        elif "," in digits or digits.count(".") > 1:
            raise AmbiguousText(
                text,
                "is text in a notation with decimal commas. Read the file with decimal=',' in "
                "pandas.read_csv, and thousands='.' if it has points.",
            )
        elif part["after"] and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", digits):
            raise AmbiguousText(
                text, "is ambiguous: the point may mark decimals or thousands. Convert the text."
            )
    if undecided and not proven:
        raise AmbiguousText(
            undecided[0],
            "is ambiguous: a comma may mark decimals or thousands. Convert the text to numbers, "
            "for example with decimal= or thousands= in pandas.read_csv.",
        )
    return [_signed_number(parts[text]) for text in texts]


def _signed_number(part: re.Match[str]) -> float:
    negative = (part["sign"] + part["inner_sign"]).strip("+")
    return float(("-" if negative else "") + re.sub(f",|{_GAPS}", "", part["digits"]))


def read_date_texts(texts: Sequence[str]) -> pd.DatetimeIndex:
    """Read dates in one format, if the day and the month can be told apart."""
    stripped = pd.Index([text.strip() for text in texts], dtype=object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns when it overrules dayfirst
        orders = (False,) if stripped[0][:4].isdigit() else (False, True)
        guesses = [guess_datetime_format(stripped[0], dayfirst=each) or "" for each in orders]
    # 'May' is both a month's name and its abbreviation.
    formats = {re.sub("%[bB]", month, guess) for guess in guesses for month in ("%b", "%B")}
    if re.match(r"\d{4}-", stripped[0]):
        formats = {"ISO8601"}
    zoned = bool(re.search(r":\d\d(\.\d+)? ?(Z|UTC|[-+]\d\d:?\d\d)$", stripped[0]))
    readings = [
        pd.to_datetime(stripped, format=form, errors="coerce", utc=zoned)
        for form in sorted(filter(None, formats))
    ]
    cure = "Convert the dates with pandas.to_datetime, giving their format=."
    whole = [dates for dates in readings if not dates.hasnans]
    if not whole:
        unread = min((dates.isna() for dates in readings), key=np.sum, default=np.ones(1))
        raise AmbiguousText(texts[int(unread.argmax())], f"is not a date in a known format. {cure}")
    for dates in whole[1:]:
        if (differs := dates != whole[0]).any():
            problem = f"is ambiguous: the day may come before or after the month. {cure}"
            raise AmbiguousText(texts[int(differs.argmax())], problem)
    return whole[0]
