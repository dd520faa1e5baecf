import threading

import numba
import numpy as np
import pytest
from support import RIDGES

from symfd_dask import disk_cache
from symfd_dask.measures.planar.fast import basis


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.fixture
def calls():
    return []


@pytest.fixture
def filled(folder, calls):
    @disk_cache.cached_on_disk
    def filled(value):
        calls.append(value)
        return np.full(1000, value)

    return filled


def test_a_stored_bank_is_the_built_one_and_no_other(folder, monkeypatch):
    built = basis.compress(RIDGES.bank.primary, 0.002)
    other = basis.compress(RIDGES.replace(alpha=0.21).bank.primary, 0.002)
    assert not np.array_equal(other.weights, built.weights)
    monkeypatch.setattr(basis, "kernels", None)
    stored = basis.compress(RIDGES.replace(threshold=0.5).bank.primary, 0.002)
    assert stored is not built
    np.testing.assert_equal(vars(stored), vars(built))


@pytest.mark.parametrize("damage", [lambda own: own[:-9], lambda own: own[:-99] + b"x" + own[-98:], lambda _: b""])
def test_a_damaged_file_is_made_again(filled, calls, folder, damage):
    filled(7)
    [path] = folder.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [set(filled(7)), set(filled(7)), calls] == [{7}, {7}, [7, 7]]


def test_what_was_used_longest_ago_goes(filled, calls, folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 20_000)
    for value in (1, 2, 1, 3, 1, 2):
        filled(value)
        for path in folder.rglob("*.nbc"):  # the clock of a file system may be coarse
            disk_cache.os.utime(path, (path.stat().st_mtime - 10,) * 2)
    assert calls == [1, 2, 3, 2] and len(list(folder.rglob("*.nbc"))) == 2


def test_many_fill_and_empty_it_at_once(filled, folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 20_000)
    right = []

    def work():
        right.extend(set(filled(turn % 5)) == {turn % 5} for turn in range(40))

    threads = [threading.Thread(target=work) for _ in range(6)]
    for act in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            act(thread)
    assert right == [True] * 240 and not list(folder.rglob("*.partial"))


@pytest.mark.parametrize(
    "refused", ["numba.core.caching._CacheLocator.ensure_cache_path", "pathlib.Path.write_bytes"]
)
def test_nothing_need_be_writable(filled, calls, monkeypatch, refused):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(refused, refuse)
    assert [set(filled(3)), set(filled(3)), calls] == [{3}, {3}, [3, 3]]
