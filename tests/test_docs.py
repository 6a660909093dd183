"""The manual's code runs, and its API reference is complete."""

import os
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import pymc_cmf

ROOT = Path(__file__).parents[1]
TESTED_ELSEWHERE = {ROOT / "docs" / "recipes.md"}
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").rglob("*.md")) - TESTED_ELSEWHERE)]
BLOCK = re.compile(
    r"(?P<skip><!-- not run -->\s*)?^```python\n(?P<code>.*?)^```$"
    r"(?:\s*!\[[^]]*]\((?P<picture>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)


def blocks(text):
    """Each block to run, padded so that tracebacks name the page's lines, and its picture."""
    return [
        ("\n" * text.count("\n", 0, block.start("code")) + block["code"], block["picture"])
        for block in BLOCK.finditer(text)
        if not block["skip"]
    ]


def page_name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page.read_text("utf-8"))], ids=page_name
)
@pytest.mark.manual
@pytest.mark.filterwarnings("error::pymc_cmf.ConvergenceWarning")
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    redraw = os.environ.get("PYMC_CMF_REDRAW")
    namespace = {"__name__": "__main__"}
    for code, picture in blocks(page.read_text("utf-8")):
        exec(compile(code, page, "exec"), namespace)
        if redraw and picture:
            pyplot.savefig(page.parent / picture, dpi=80, bbox_inches="tight")


def test_only_unmarked_python_blocks_are_run():
    text = (
        "```sh\nls\n```\n<!-- not run -->\n\n```python\na\n```\n```python\nb\n```\n\n![x](b.png)\n"
    )
    assert blocks(text) == [("\n" * 9 + "b\n", "b.png")]


def test_the_api_reference_lists_every_exported_name():
    listed = re.findall(r"^::: pymc_cmf\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert set(listed) == {*pymc_cmf.__all__, "evaluate", "plots"}


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"]\((docs/[^)#]+\.md)", (ROOT / "README.md").read_text("utf-8")))
    pages = set((ROOT / "docs").rglob("*.md")) - set((ROOT / "docs/benchmarks").iterdir())
    assert linked | {"docs/index.md"} == set(map(page_name, pages))
