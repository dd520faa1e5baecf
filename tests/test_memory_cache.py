import numpy as np

from symfd_dask.memory_cache import RecentArrays


def test_what_was_used_longest_ago_goes():
    kept = RecentArrays(200)
    for key in "aabac":
        kept.put(key, np.zeros(10))
    assert [key for key in "cba" if kept.get(key) is not None] == ["c", "a"]
    assert kept.get_or_make("d", lambda: np.ones(10)) is kept.get_or_make("d", None)
    assert [key for key in "acd" if kept.get(key) is not None] == ["a", "d"]
