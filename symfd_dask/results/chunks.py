"""Windows of a zarr 2 array, read and written in the calling thread.

zarr-python sends every chunk through one event loop and a pool of its own. For a run's many small
chunks that cost more than compressing them, and it ignored the number of workers.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import zarr

from symfd_dask.storage.files import Folder
from symfd_dask.tiling import Window, overlap, within


class ChunkFiles:
    """For arrays whose chunks are single (y, x) squares. Indices are one integer for each leading axis."""

    def __init__(self, folder: Folder, array: zarr.Array) -> None:
        self._folder, self._metadata = folder, array.metadata
        self.shape, self.dtype, self._side = array.shape, array.dtype, array.chunks[-1]
        self._codec, self._fill = array.metadata.compressor, array.fill_value

    def _chunks(self, leading: tuple[int, ...], window: Window) -> Iterator[tuple[str, Window, Window]]:
        """Each chunk's key, and its share of the window as an index into the window and into itself."""
        side = self._side
        for at in itertools.product(*(range(part.start // side, -(-part.stop // side)) for part in window)):
            whole = slice(at[0] * side, (at[0] + 1) * side), slice(at[1] * side, (at[1] + 1) * side)
            shared = overlap(whole, window)
            yield self._metadata.encode_chunk_key((*leading, *at)), within(shared, window), within(shared, whole)

    def read(self, leading: tuple[int, ...], window: Window, out: np.ndarray) -> None:
        chunk = np.empty((self._side, self._side), self.dtype)
        for key, in_window, in_chunk in self._chunks(leading, window):
            content = self._folder.read(key)
            if content is None:
                out[in_window] = self._fill
            else:
                self._codec.decode(content, chunk)
                out[in_window] = chunk[in_chunk]

    def write(self, leading: tuple[int, ...], window: Window, pixels: np.ndarray) -> None:
        """The window must hold its chunks whole. Those that hold only the fill value are not stored."""
        chunk = np.empty((self._side, self._side), self.dtype)
        blank = np.array(self._fill, self.dtype).view(bits := f"u{self.dtype.itemsize}")
        for key, in_window, in_chunk in self._chunks(leading, window):
            if pixels[in_window].shape != chunk.shape:
                chunk[:] = self._fill
            chunk[in_chunk] = pixels[in_window]
            if (chunk.view(bits) != blank).any():
                self._folder.write(key, self._codec.encode(chunk))
