"""An installed copy fits outside the checkout. `make test-packaging` runs these.

The copies borrow the running environment's dependencies.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
JOB = """
import sys
import numpy as np
import pymc_cmf
from pymc_cmf import Relation, evaluate, fit, load, plots

assert pymc_cmf.__file__.startswith(sys.argv[1]), pymc_cmf.__file__
rng = np.random.default_rng(0)
films = rng.normal(size=(20, 2))
stars = rng.normal(rng.normal(size=(30, 2)) @ films.T, 0.2)
fold = evaluate.split(Relation("rating", stars, "user", "film"), random_seed=1)
tags = Relation("tagged", films > 0, "film", "tag", "bernoulli")
fit([fold.train, tags], 2, draws=50, tune=50, cores=1, check=False, random_seed=1).save("fit.nc")
rmse = evaluate.score(load("fit.nc"), fold.test).loc["rmse"]
assert rmse["score"] < rmse["baseline"] / 2, rmse
"""

pytestmark = pytest.mark.packaging


def install(source, folder):
    subprocess.run([*PIP, "install", "--no-deps", "--no-compile", "-t", folder, source], check=True)
    assert (folder / "pymc_cmf/py.typed").exists()
    assert [each.name for each in folder.iterdir() if each.suffix != ".dist-info"] == ["pymc_cmf"]
    return folder


def run_job(site, home):
    home.mkdir()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(site), "HOME": str(home)}
    environment |= {"XDG_CACHE_HOME": str(home / ".cache")}
    subprocess.run([sys.executable, "-c", JOB, site], cwd=home, env=environment, check=True)


def test_a_read_only_wheel_fits_and_caches_in_the_users_folder(tmp_path):
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    site = install(wheel, tmp_path / "site")
    # Root ignores permission bits, but nobody can write into a folder that is a file.
    for package in list(site.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    installed = set(site.rglob("*"))

    run_job(site, tmp_path / "home")
    assert set(site.rglob("*")) == installed
    assert list((tmp_path / "home").rglob("numba/kernels_*/*.nbi"))


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="This is not a git checkout.")
def test_the_last_commit_installs_through_git_and_fits(tmp_path):
    site = install(f"git+{ROOT.as_uri()}", tmp_path / "site")
    run_job(site, tmp_path / "home")
    assert list(site.rglob("__pycache__/*.nbi"))
