"""Run one function in a fresh single-threaded process, under any interpreter."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Mapping
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
OUTPUT = ROOT / "output" / "bench"
RELEASE = "05148b8"  # version 0.1, which times are compared with

Result = dict[str, Any]

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")
# These pin OpenBLAS to the kernels of another processor.
_BLAS_OVERRIDES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def run_job(
    function: str,
    arguments: Mapping[str, Any],
    *,
    save_as: Path,
    python: str = sys.executable,
    environment: Mapping[str, str] | None = None,
    notes: Mapping[str, str] | None = None,
    checkout: Path = ROOT,
) -> Result | None:
    """Call ``benchmarks.<function>(**arguments)`` and save its dict, with ``notes`` added.

    A job that fails prints its output, leaves no result and returns None, so that the jobs
    after it still run.
    """
    variables = {name: value for name, value in os.environ.items() if name not in _BLAS_OVERRIDES}
    variables |= {f"{library}_NUM_THREADS": "1" for library in _THREAD_LIMITS}
    variables |= environment or {}
    # Not resolve(): following the link would leave the virtual environment.
    python = os.path.abspath(python) if os.sep in python else python
    save_as.parent.mkdir(parents=True, exist_ok=True)
    save_as.unlink(missing_ok=True)
    start = time.perf_counter()
    with tempfile.TemporaryDirectory(dir=save_as.parent) as folder:
        reply = Path(folder) / "result.json"
        command = [python, "-m", "benchmarks.jobs", function, json.dumps(arguments), str(reply)]
        process = subprocess.run(
            command, cwd=checkout, env=variables, capture_output=True, text=True
        )
        if process.returncode:
            print(f"{save_as.stem} FAILED ({process.returncode})", file=sys.stderr)
            print(process.stdout[-1000:], process.stderr[-4000:], file=sys.stderr, flush=True)
            return None
        result = json.loads(reply.read_text()) | {"job_seconds": time.perf_counter() - start}
        result |= notes or {}
        reply.write_text(json.dumps(result))
        reply.replace(save_as)
    figures = (f"{key} {value:.4g}" for key, value in result.items() if isinstance(value, float))
    print(f"{save_as.stem}: {', '.join(figures)}", flush=True)
    return result


def check_out_release(folder: str) -> Path:
    """Put the package of `RELEASE` beside today's benchmarks, as a ``checkout`` for `run_job`."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "pymc_cmf"], cwd=ROOT)
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(checkout := Path(folder, RELEASE), filter="data")
    shutil.copytree(ROOT / "benchmarks", checkout / "benchmarks")
    for each in (checkout, ROOT / "pymc_cmf"):  # as pip would
        compileall.compile_dir(each, quiet=1)
    return checkout


def read_result(path: Path) -> Result | None:
    """Return a saved result, or None if there is none."""
    return json.loads(path.read_text()) if path.exists() else None


def _serve(function: str, arguments: str, reply: str) -> None:
    module, _, name = function.rpartition(".")
    result = getattr(import_module(f"benchmarks.{module}"), name)(**json.loads(arguments))
    Path(reply).write_text(json.dumps(result, default=lambda array: array.tolist()))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
