"""A damaged cache of compiled kernels costs a compilation, and nothing else."""

import numba
import pytest

from pymc_cmf.kernels.compiling import kernel


def compiled():
    def double(value):
        return 2 * value

    return kernel(double)


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept", [0, 30])
def test_a_file_that_was_cut_short_is_written_again(files, kept, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compiled()(1) == 2
    (path,) = tmp_path.rglob(files)
    path.write_bytes(path.read_bytes()[:kept])
    assert compiled()(2) == 4
    assert (again := compiled())(3) == 6
    assert again.stats.cache_hits
