import os

from support import run_python

from symfd_dask import compiled

PROBE = """
import numpy
from symfd_dask.io.pyramid import halve

halve(numpy.ones((1, 2, 2)))
print(sum(halve.stats.cache_hits.values()))
"""


def test_kernels_are_cached_between_runs(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert [run_python(PROBE, env=environment).stdout for _ in range(2)] == ["0\n", "1\n"]


def test_kernels_work_where_nothing_is_writable(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    double = compiled.kernel(lambda value: 2 * value)
    assert double(21) == 42
    assert double.stats.cache_path is None
