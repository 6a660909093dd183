"""The wording that errors and warnings about the user's tables share."""

import difflib
import inspect
import unicodedata
import warnings
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

_TYPED_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")


def show(value: Any) -> str:
    """Write a label or a value as the user would type it."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def examples(values: Iterable[Any], limit: int = 3) -> str:
    """List the first few values."""
    first = list(islice(values, limit + 1))
    return ", ".join(map(show, first[:limit])) + (", ..." if len(first) > limit else "")


def suggestion(name: Any, choices: Iterable[Any]) -> str:
    """Return a sentence that proposes the closest choice, or nothing when none is close."""
    by_text = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=1)
    return f" Did you mean {show(by_text[close[0]])}?" if close else ""


def warn(message: str) -> None:
    """Warn at the line that called into the package, however deep the check is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymc_cmf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def spelling(text: str) -> str:
    """Normalise a text's case, spaces, Unicode form and typographic punctuation."""
    plain = unicodedata.normalize("NFKC", text).casefold().translate(_TYPED_PUNCTUATION)
    return "".join(plain.split())


def warn_of_respelled_levels(what: str, levels: Iterable[Any]) -> None:
    """Name two levels that differ only in case or punctuation.

    They are not merged, because such levels can really differ, as the genotypes "Aa" and "AA" do.
    """
    first: dict[str, Any] = {}
    for level in levels:
        if (other := first.setdefault(spelling(str(level)).rstrip("."), level)) != level:
            warn(
                f"{what}: the levels {other!r} and {level!r} differ only in how they were typed, "
                "and count as two. Spell them alike or, if they do differ, convert the column "
                "with .astype('category')."
            )
            return
