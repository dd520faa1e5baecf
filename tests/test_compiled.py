import gc
import os
import shutil
from pathlib import Path

import numba
import numpy as np
import pytest
from support import RIDGES, run_python, texture

import symfd_dask as sfd
from symfd_dask import compiled

PROBE = """
import numpy
from symfd_dask.objects.pixels import _join_pixels, first_pixels

print(first_pixels(numpy.full((2, 8), 0, numpy.int32)).sum(), sum(_join_pixels.stats.cache_hits.values()))
"""
IMPORTED_HELPER = """
from symfd_dask.compiled import kernel
from symfd_dask.measures import simd

@kernel
def lanes():
    return simd.BLOCK

print(lanes(), sum(lanes.stats.cache_hits.values()))
"""
DETECTION = """
import sys, numpy, symfd_dask as sfd

maps = sfd.detect(numpy.load(sys.argv[1]), sfd.load_config(sys.argv[2]))
numpy.save(sys.argv[1], maps.measure)
print(len(sfd.extract(maps).points))
"""
OLDEST_CPU = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "+sse2"}


@pytest.mark.slow
def test_kernels_are_cached_for_each_cpu(tmp_path):
    native = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    other = native | OLDEST_CPU
    printed = [run_python(PROBE, env=environment).stdout for environment in (native, other, native)]
    assert printed == ["0 0\n", "0 0\n", "0 1\n"]
    assert len(list(tmp_path.rglob("*_join_pixels*"))) == 2


@pytest.mark.slow
def test_a_cpu_without_wide_vectors_finds_the_same(tmp_path):
    np.save(path := tmp_path / "pixels.npy", image := texture((150, 170)))
    sfd.save_config(RIDGES, config := tmp_path / "ridges.toml")
    environment = os.environ | OLDEST_CPU | {"NUMBA_CACHE_DIR": str(tmp_path)}
    points, maps = int(run_python(DETECTION, path, config, env=environment).stdout), sfd.detect(image, RIDGES)
    assert np.mean(np.abs(np.load(path) - maps.measure) > 1e-4) < 0.001
    assert points == pytest.approx(len(sfd.extract(maps).points), 0.01) and points > 1000


@pytest.mark.slow
def test_a_change_to_an_imported_file_compiles_the_kernel_again(tmp_path):
    package = tmp_path / "symfd_dask"
    shutil.copytree(Path(compiled.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "probe.py").write_text(IMPORTED_HELPER)
    printed = [run_python("import symfd_dask.probe", cwd=tmp_path).stdout for _ in range(2)]
    simd = package / "measures" / "simd.py"
    simd.write_text(simd.read_text("utf-8").replace("LANES = 8", "LANES = 16"), "utf-8")
    assert [*printed, run_python("import symfd_dask.probe", cwd=tmp_path).stdout] == ["16 0\n", "16 1\n", "32 0\n"]


def test_kernels_work_where_nothing_is_writable(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    double = compiled.kernel(lambda value: 2 * value)
    assert double(21) == 42
    assert double.stats.cache_path is None


def test_the_first_compilation_is_told_once():
    told, (first, second) = [], (compiled.helper(function) for function in (lambda: 1, lambda: 2))
    first.compile(())
    with compiled.before_compiling(lambda: told.append(True)):
        first.compile(())
        assert not told
        second.compile(())
        compiled.helper(lambda: 3).compile(())
    assert told == [True]


def test_a_users_own_numba_code_compiles_as_ever_even_after_a_kernel_has_failed():
    with pytest.raises(numba.TypingError):
        compiled.kernel(lambda values: values.no_such_thing)(np.ones(3))
    assert compiled.kernel(lambda values: np.sort(values)[0])(np.array([2.0, 1.0])) == 1
    assert gc.isenabled()
    assert numba.njit(lambda values: np.sort(values)[-1])(np.array([2.0, 1.0])) == 2
