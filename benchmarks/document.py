"""Write generated tables into the pages of the manual."""

import math
from collections.abc import Iterable, Sequence

from benchmarks.jobs import ROOT

NOT_RUN = "not run"


def figure(value: float, spec: str | None = None) -> str:
    """Format a measurement, by default to three digits. NaN stands for one that is missing."""
    if math.isnan(value):
        return NOT_RUN
    return format(value, spec or (",.0f" if abs(value) >= 100 else ".3g"))


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Format rows of text as a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_block(marker: str, text: str) -> None:
    """Replace what stands between ``<!-- marker:start -->`` and ``<!-- marker:end -->``."""
    print(text)
    start, end = f"<!-- {marker}:start -->", f"<!-- {marker}:end -->"
    for page in (ROOT / "docs").rglob("*.md"):
        before, _, rest = page.read_text(encoding="utf-8").partition(start)
        _, found, after = rest.partition(end)
        if found:
            page.write_text(f"{before}{start}\n{text}\n{end}{after}", encoding="utf-8")
            return
    raise ValueError(f"No page of the manual has the line {start}, and after it {end}.")
