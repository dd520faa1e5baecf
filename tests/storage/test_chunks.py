"""Windows of chunks, of which only some of Blosc's blocks are decoded, against zarr's own reading."""

import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from symfd_dask.storage.chunks import ChunkFiles, Layout
from symfd_dask.storage.files import Folder

SIDE = 700
spans = st.lists(st.integers(0, SIDE), min_size=2, max_size=2, unique=True).map(lambda ends: slice(*sorted(ends)))


@pytest.fixture(scope="module", params=[("lz4", 1, 0), ("lz4", 5, 0), ("zstd", 3, 0), ("lz4", 1, 50_000)], ids=str)
def stored(request, tmp_path_factory):
    """A channel that compresses, and one that Blosc can only copy."""
    name, level, block = request.param
    folder, random = tmp_path_factory.mktemp("chunks"), np.random.default_rng(0)
    codec = numcodecs.Blosc(name, level, numcodecs.Blosc.NOSHUFFLE, block)
    values = random.integers(0, 2**32, (2, SIDE, SIDE), np.uint32)
    values[0] *= random.random((SIDE, SIDE)) < 0.2
    array = zarr.create_array(folder, data=values, chunks=(1, 512, 512), compressors=codec, zarr_format=2)
    return ChunkFiles(Folder(str(folder)), array, Layout(0, None)), array


@given(spans, spans)
def test_any_window_is_what_zarr_reads(stored, rows, columns):
    files, array = stored
    np.testing.assert_array_equal(files.read((), [0, 1], (rows, columns)), array[:, rows, columns])
