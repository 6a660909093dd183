"""Programs written for the last release still work. `make test-release` runs these.

The release is read from the git history, so a shallow clone cannot run them.
"""

import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

RELEASE = "f4a2ab6"
ROOT = Path(__file__).parents[2]
# They run the release's README, manual and examples, and check what those print.
ITS_TESTS = [
    "test_docs.py::test_the_code_of_a_page_runs",
    "test_recipes.py",
    "test_examples.py",
    "test_paper_example.py",
]
NEW_DEFAULTS = {
    # The run is as long as it needs to be, and returns as many draws as before.
    # chains and tolerance differ only with the implicit family, which the release lacks.
    "pymc_cmf.fit": {"chains", "tolerance", "draws", "tune", "thin"},
    # None means "missing" for every family of the release.
    "pymc_cmf.Relation.from_long": {"absent"},
}


def check_out(folder, *paths):
    git, archive = ["git", "-C", ROOT], folder / "release.tar"
    if subprocess.run([*git, "cat-file", "-e", RELEASE], capture_output=True).returncode:
        pytest.skip(f"This checkout lacks the commit {RELEASE}: git fetch --unshallow.")
    subprocess.run([*git, "archive", "--output", archive, RELEASE, *paths], check=True)
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    return folder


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


@pytest.mark.release
def test_public_names_take_the_same_calls(tmp_path):
    old, new = public_names(check_out(tmp_path, "pymc_cmf")), public_names(ROOT)
    assert {"pymc_cmf.Fit.predict", "pymc_cmf.evaluate.split", "Diagnosis"} < old.keys()
    faults = [f"{name} is gone" for name in old.keys() - new.keys()] + [
        f"{name}: {fault}"
        for name in old.keys() & new.keys()
        for fault in breaks(old[name], new[name], NEW_DEFAULTS.get(name, ()))
    ]
    assert not faults, "\n".join(sorted(faults))


@pytest.mark.release
@pytest.mark.parametrize("tests", ITS_TESTS)
def test_its_programs_run_on_todays_package(tests, tmp_path):
    check_out(tmp_path, "README.md", "docs", "examples", "tests", "pyproject.toml")
    python(ROOT, tmp_path, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"tests/{tests}")
