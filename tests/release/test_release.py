"""Programs written for every release still work. `make test-release` runs these.

The releases are read from the git history, so a shallow clone cannot run them. Code that a later
release or today's checkout still has, word for word, is run only there.
"""

import json
import os
import re
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path

import pytest

RELEASES = ["f4a2ab6", "05148b8"]  # the oldest first
TODAY = ""
ROOT = Path(__file__).parents[2]
# Defaults that have changed since a release, with no harm to its programs.
NEW_DEFAULTS = {
    "f4a2ab6": {
        # The run is as long as it needs to be, and returns as many draws as before.
        # chains and tolerance differ only with the implicit family, which the release lacks.
        "pymc_cmf.fit": {"chains", "tolerance", "draws", "tune", "thin"},
        # None means "missing" for every family of the release.
        "pymc_cmf.Relation.from_long": {"absent"},
    },
    "05148b8": {
        # None replaces a repeated cell, but for the two cases in the changelog.
        "pymc_cmf.Fit.update": {"repeated"},
        # None means "missing", and the first dimension, which may now have a name.
        "pymc_cmf.Relation.from_tensor": {"absent"},
        "pymc_cmf.plots.top_loadings": {"dimension"},
    },
}
_BLOCK = re.compile(r"(<!-- not run -->\s*)?^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def git(*arguments):
    return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, encoding="utf-8")


def files_of(release, *paths):
    return git("ls-tree", "-r", "--name-only", release, *paths).stdout.splitlines()


@cache
def text_of(release, path):
    """Empty if there is no such file."""
    if release == TODAY:
        return (ROOT / path).read_text("utf-8") if (ROOT / path).exists() else ""
    return git("show", f"{release}:{path}").stdout


def later_than(release):
    return [*RELEASES[RELEASES.index(release) + 1 :], TODAY]


def blocks_of(release, page):
    return [code for not_run, code in _BLOCK.findall(text_of(release, page)) if not not_run]


def blocks_to_run(blocks, later):
    """Up to the last that is not among the ``later`` ones, since it may need all before it."""
    return blocks[: max((at + 1 for at, code in enumerate(blocks) if code not in later), default=0)]


def check_out(release, folder, *paths):
    if git("cat-file", "-e", release).returncode:
        pytest.skip(f"This checkout lacks the commit {release}: git fetch --unshallow.")
    git("archive", "--output", folder / "release.tar", release, *paths).check_returncode()
    with tarfile.open(folder / "release.tar") as files:
        files.extractall(folder, filter="data")
    return folder


def with_releases(pattern, *paths):
    """Each release, with each of its files that matches."""
    found = ((release, path) for release in RELEASES for path in files_of(release, *paths))
    return [(release, path) for release, path in found if re.fullmatch(pattern, path)]


def python(package_parent, folder, *arguments):
    path = os.pathsep.join([str(package_parent), *sys.path[1:]])
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@cache
def public_names(package_parent):
    script = Path(__file__).with_name("public_names.py")
    found = json.loads(python(package_parent, package_parent, script))
    assert Path(found["file"]).parents[1] == package_parent
    return found["names"]


def breaks(old, new, new_defaults=()):
    """The parameters through which a call of the ``old`` signature could now go wrong."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or (
            kind.startswith("POSITIONAL") and new_place != place
        ):
            yield f"{name} has moved"
        if default not in (None, new_default) and name not in new_defaults:
            yield f"{name} defaults to {new_default}, not {default}"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def test_each_way_to_break_a_call_is_found():
    a, b = ("a", "POSITIONAL_OR_KEYWORD", None), ("b", "POSITIONAL_OR_KEYWORD", "1")
    assert list(breaks([a, b], [a, b, ("c", "KEYWORD_ONLY", "2")])) == []
    assert list(breaks([a, b], [a])) == ["b is gone"]
    assert list(breaks([a, b], [b, a])) == ["a has moved", "b has moved"]
    assert list(breaks([a], [("a", "KEYWORD_ONLY", None)])) == ["a has moved"]
    assert list(breaks([b], [(*b[:2], "2")])) == ["b defaults to 2, not 1"]
    assert list(breaks([b], [b, a])) == ["a is new and required"]


def test_a_page_is_run_as_far_as_its_last_block_that_has_gone():
    assert blocks_to_run(["a", "b", "c"], {"a", "c"}) == ["a", "b"]
    assert blocks_to_run(["a", "b"], {"a", "b", "c"}) == []


@pytest.mark.release
@pytest.mark.parametrize("release", RELEASES)
def test_public_names_take_the_same_calls(release, tmp_path):
    old, new = public_names(check_out(release, tmp_path, "pymc_cmf")), public_names(ROOT)
    assert {"pymc_cmf.Fit.predict", "pymc_cmf.evaluate.split", "Diagnosis"} < old.keys()
    faults = [f"{name} is gone" for name in old.keys() - new.keys()] + [
        f"{name}: {fault}"
        for name in old.keys() & new.keys()
        for fault in breaks(old[name], new[name], NEW_DEFAULTS[release].get(name, ()))
    ]
    assert not faults, "\n".join(sorted(faults))


@pytest.mark.release
@pytest.mark.filterwarnings("error::pymc_cmf.ConvergenceWarning")
@pytest.mark.parametrize(("release", "page"), with_releases(r".*\.md", "README.md", "docs"))
def test_its_manual_runs_on_todays_package(release, page, tmp_path, monkeypatch):
    later = {code for each in later_than(release) for code in blocks_of(each, page)}
    if not (blocks := blocks_to_run(blocks_of(release, page), later)):
        pytest.skip("It has no code that a later version lacks.")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(blocks, 1):
        exec(compile(code, f"{release}:{page}, block {number}", "exec"), namespace)


@pytest.mark.release
@pytest.mark.parametrize(("release", "example"), with_releases(r"examples/\w+\.py", "examples"))
def test_its_examples_run_on_todays_package(release, example, tmp_path):
    """Through the release's own tests, which check what they print."""
    name = Path(example).stem
    sources, tests = [example], f"tests/test_examples.py::test_{name}"
    if name == "paper_experiment":
        sources += files_of(release, "examples/paper")
        tests = "tests/test_paper_example.py"
    for later in later_than(release):
        if all(text_of(release, each) == text_of(later, each) for each in sources):
            pytest.skip("A later version has the same code.")
    check_out(release, tmp_path, "examples", "tests", "pyproject.toml")
    python(ROOT, tmp_path, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests)
