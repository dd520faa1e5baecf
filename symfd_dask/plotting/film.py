"""A stack's overlay as a film. One frame is in memory at a time."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from symfd_dask import validation as check
from symfd_dask.errors import InputError, install_hint
from symfd_dask.plotting.colours import COLOUR_MAPS, NAMED_BY_COLOUR, colour_range, shown_unit, usual_map
from symfd_dask.plotting.overlays import add_scale_bar
from symfd_dask.plotting.preview import available_panels, source_layer, source_may_be_gone, table_layer
from symfd_dask.results.result import Result
from symfd_dask.results.windows import kept_maps, points_near
from symfd_dask.sources import image as sources
from symfd_dask.tiling import Plane, some_planes
from symfd_dask.units import seconds_per

_SIDES = 720, 2048  # smaller frames are enlarged, and larger ones come from the pyramid
_LEGEND = 640, 72  # its least width, and its height
_SAMPLED_FRAMES = 8  # for the ranges of colour and brightness, which stay fixed
_DIMMED = 0.8  # so that the overlay stands out
_RATES = 0.1, 240


def write_film(result: Result, path: str, show: str | None, fps: float | None, source: Any) -> None:
    """H.264 in MP4, or MPEG-4 where PyAV lacks that encoder."""
    try:
        import av
    except ImportError:
        raise InputError(f"A film needs PyAV. {install_hint('formats')}") from None
    rate = _own_rate(result) if fps is None else check.number("fps", fps, *_RATES)
    film, codec = _Film(result, show, source), "libx264" if "libx264" in av.codecs_available else "mpeg4"
    with av.open(path, "w", format="mp4", options={"movflags": "faststart"}) as container:
        stream = container.add_stream(codec, Fraction(rate).limit_denominator(1001))
        stream.height, stream.width, stream.pix_fmt = *film.shape, "yuv420p"
        if codec == "libx264":
            stream.options = {"crf": "18", "preset": "veryfast"}
        else:
            stream.bit_rate = int(rate * math.prod(film.shape))
        for frame in film.frames():
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())


def _own_rate(result: Result) -> float:
    step, _, unit = result.store.placement.axis("t")
    seconds = abs(step) * (seconds_per(unit) or 0)
    return 1 / seconds if 1 / 61 <= seconds <= 1 else 10


class _Film:
    def __init__(self, result: Result, show: str | None, source: Any) -> None:
        self._result, self._store = result, result.store
        *self._planes, height, width = self._store.shape
        if not self._planes:
            raise InputError(f"{result.path} has a single plane, and a film needs a stack. Use 'symfd preview'.")
        names = available_panels(self._store)
        self._name = check.choice("show", usual_map(names) if show is None else show, names)
        self._window = slice(0, height), slice(0, width)
        self._level = max(math.ceil(math.log2(max(height, width) / _SIDES[1])), 0)
        self._zoom = math.ceil(_SIDES[0] / max(height, width))
        self._size = [self._zoom * -(-size >> self._level) for size in (height, width)]
        self.shape = [size + size % 2 for size in (self._size[0] + _LEGEND[1], max(self._size[1], _LEGEND[0]))]
        self._source: sources.Image | None = None
        with source_may_be_gone(source):
            self._source = result.open_source(source)

    def frames(self) -> Iterator[np.ndarray]:
        sample = some_planes(self._planes, _SAMPLED_FRAMES)
        values = np.hstack([overlay[np.isfinite(overlay)] for overlay in map(self._overlay, sample)])
        greys = np.hstack([self._background(plane)[::4, ::4].ravel() for plane in sample])
        greys = greys[np.isfinite(greys)]
        black, white = np.quantile(greys, [0.001, 0.999]).tolist() if greys.size else (0, 1)
        norm, colours = Normalize(*colour_range(self._name, values)), colormaps[COLOUR_MAPS[self._name]]
        legend, font = self._legend(norm), ImageFont.load_default(16)
        for plane in np.ndindex(*self._planes):
            frame = np.zeros((*self.shape, 3), np.uint8)
            picture, overlay = frame[: self._size[0], : self._size[1]], self._overlay(plane)
            shade = np.nan_to_num((self._background(plane) - black) / ((white - black) or 1)).clip(0, 1)
            picture[:] = self._enlarged((255 * _DIMMED * shade).astype(np.uint8))
            drawn = np.isfinite(overlay)
            picture[drawn] = colours(norm(overlay[drawn]), bytes=True)[:, :3]
            strip, axes = legend.copy(), self._store.placement.plane_axes
            label = "\n".join(f"{axis} = {at}" for axis, at in zip(axes, plane, strict=True))
            ImageDraw.Draw(strip).multiline_text((10, 10), label, "white", font)
            frame[-_LEGEND[1] :] = np.asarray(strip)
            yield frame

    def _enlarged(self, pixels: np.ndarray) -> np.ndarray:
        return pixels.repeat(self._zoom, 0).repeat(self._zoom, 1)

    def _background(self, plane: Plane) -> np.ndarray:
        """(y, x, 1 or 3) on the level's grid."""
        shape = [size // self._zoom for size in self._size]
        layer = self._source and source_layer(self._result, self._source, plane, self._window, max(shape))
        if not layer:
            return np.zeros((*shape, 1), np.float32)
        pixels = np.atleast_3d(layer.pixels)
        for axis, (start, stop) in enumerate((layer.extent[:2], layer.extent[2:])):
            centres = (np.arange(shape[axis]) + 0.5) * 2**self._level - 0.5
            pixels = pixels.take(
                ((centres - start) / (stop - start) * pixels.shape[axis]).astype(int), axis, mode="clip"
            )
        return pixels

    def _overlay(self, plane: Plane) -> np.ndarray:
        """The values to draw on a frame's pixels, and NaN elsewhere."""
        store, name, whole = self._store, self._name, (slice(None), slice(None))
        if store.manifest.feature == "blobs" and store.manifest.objects:
            ids = self._enlarged(list(store.labels.values())[-1].read(self._level, plane, whole, 0))
            grown = ndimage.maximum_filter(ids, 3)
            rims, values = grown != ndimage.minimum_filter(ids, 3), np.full(ids.shape, np.nan, np.float32)
            partitions = points_near(store, plane, self._window, ["blob", name])
            values[rims] = (
                pd.concat(points for points, _ in partitions).set_index("blob")[name].reindex(grown[rims])
            )
            return values
        if name in store.map_names:
            return self._enlarged(kept_maps(store, self._level, plane, whole)[store.map_names.index(name)])
        return self._enlarged(table_layer(self._result, name, plane, self._window, 2**self._level).pixels)

    def _legend(self, norm: Normalize) -> Image.Image:
        place, width = self._store.placement, self.shape[1]
        figure = Figure(((width + 0.5) / 100, (_LEGEND[1] + 0.5) / 100), 100, facecolor="black")
        factor, _, label = shown_unit(self._name, place.pixel_size, place.unit)
        if self._name not in NAMED_BY_COLOUR:
            scale = ScalarMappable(Normalize(norm.vmin * factor, norm.vmax * factor), COLOUR_MAPS[self._name])
            bar = figure.colorbar(scale, figure.add_axes((0.22, 0.7, 0.45, 0.18)), orientation="horizontal")
            bar.set_label(label, color="white")
            bar.ax.tick_params(colors="white")
        columns = width * 2**self._level / self._zoom
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, columns), ylim=(0, 1), frame_on=False, xticks=[], yticks=[])
        add_scale_bar(axes, (0, 8, 0, columns), place.pixel_size, place.unit)
        (canvas := FigureCanvasAgg(figure)).draw()
        return Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
