"""Write generated tables into docs/benchmarks.md."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.jobs import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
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


def write_block(marker: str, text: str, page: Path = PAGE) -> None:
    """Replace what stands between ``<!-- marker:start -->`` and ``<!-- marker:end -->``."""
    print(text)
    start, end = f"<!-- {marker}:start -->", f"<!-- {marker}:end -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(start)
    _, found, after = rest.partition(end)
    if not found:
        raise ValueError(f"{page} needs the line {start}, and after it {end}.")
    page.write_text(f"{before}{start}\n{text}\n{end}{after}", encoding="utf-8")
