"""Lazy images: one channel of one level of a file or array."""

import math
import os
import uuid
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import dask.array as da
import numpy as np

from symfd_dask import validation as check
from symfd_dask.arrays import check_pixels
from symfd_dask.errors import InputError
from symfd_dask.sources.channels import (
    ANY,
    STACKED,
    STAINS,
    Channel,
    choose_channel,
    find_white,
    recorded_as,
    stored_white,
)
from symfd_dask.sources.formats.arrays import GivenArray
from symfd_dask.sources.formats.channel_files import of_paths
from symfd_dask.sources.formats.container import (
    RGB,
    SLAB_BYTES,
    Along,
    Container,
    Series,
    check_size,
    data_bar_warning,
)
from symfd_dask.sources.formats.opening import open_container, shared_container
from symfd_dask.sources.pixel_size import PixelSize, file_size, given_size, z_in_proportion
from symfd_dask.sources.placement import Axis, Placement
from symfd_dask.sources.region import Region, parse_region, split_region
from symfd_dask.sources.stacks import Stack
from symfd_dask.sources.windows import lazy_windows
from symfd_dask.storage.locations import normalise, redact
from symfd_dask.tiling import Plane, Tiling, Window, corner_of, shape_of, shifted
from symfd_dask.units import counted

_CHUNK = {2: 2048, 3: 128}
_SQUARE_TOLERANCE = 0.01
_MASK_NAMES = ("label", "labels", "mask", "segmentation")
_READ_TOGETHER = 4  # channels


class Source:
    """A container that travels to other processes as its location, and reopens there."""

    def __init__(self, source: Any, slices: bool = False) -> None:
        if (
            isinstance(source, list | tuple)
            and source
            and all(isinstance(path, str | os.PathLike) for path in source)
        ):
            source = of_paths(list(map(normalise, source))) if source[1:] else source[0]
        self.location = normalise(source) if isinstance(source, str | os.PathLike) else None
        self.slices = slices  # whether the location is a folder or pattern of planes
        self.opening = uuid.uuid4().hex
        self.whites: dict[int, float] = {}  # of the series whose stains were asked for
        self._container: Container | None = None
        if self.location:
            self._container = open_container(self.location, slices)
        elif slices:
            raise InputError("slices is for a folder or a glob pattern, not for an array.")
        elif isinstance(source, Container):
            self._container = source
        else:
            array = source.data if hasattr(source, "dims") else source  # xarray
            array = array if hasattr(array, "shape") and hasattr(array, "dtype") else np.asarray(array)
            check_pixels(array.shape, np.dtype(array.dtype))
            self._container = GivenArray(array)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_container": None} if self.location else {})

    @property
    def name(self) -> str:
        """For messages."""
        return redact(self.location or "the array")

    @property
    def locations(self) -> list[str]:
        """Every file and store that holds some of the pixels."""
        return [*filter(None, [self.location]), *self.container.companions]

    @property
    def container(self) -> Container:
        return self._container or shared_container(str(self.location), self.slices, self.opening)


@dataclass(frozen=True)
class SourceRecord:
    """What a result remembers of its source, in JSON values."""

    path: str | None
    series: int
    level: int
    channel: str | int | None
    region: list[list[int]]
    shape: list[int]
    dtype: str
    reading: list[str]
    identity: dict[str, Any]
    series_identity: dict[str, Any] | None = None  # None in a result that does not say
    planes: dict[str, list[int]] = field(default_factory=dict)  # the ranges that some axes were cut to
    project: str | None = None
    slices: bool = False


@dataclass(frozen=True, eq=False)
class Image:
    """An opened image, from `open_image`. Nothing is read until it is needed, and it can be pickled.

    Attributes
    ----------
    shape : tuple of int
        (..., y, x), without a channel axis.
    series, level : int
        Which image of the file, and which level of its pyramid.
    """

    shape: tuple[int, ...]
    series: int
    level: int
    source: Source = field(repr=False)
    layout: Series = field(repr=False)
    as_opened: Series = field(repr=False)
    mixture: Channel = field(repr=False)
    placement: Placement = field(repr=False)
    _channel_was_chosen: bool = field(repr=False)
    lies_at: Placement | None = field(default=None, repr=False)  # a result's labels do, on its source
    _stored_z: str | None = field(default=None, repr=False)  # of a volume, what the source calls its z
    _projected: tuple[str, slice] | None = field(default=None, repr=False)  # the source's axis, and its range

    @cached_property
    def data(self) -> da.Array:
        """The pixels, as a lazy (..., y, x) array. Missing pixels are NaN."""
        # The same file gives the same name, so that a run on these pixels can be resumed.
        source = (
            (
                self.source.location,
                self.source.container.identity() | self.source.container.identity_of(self.series, self.level),
            )
            if self.source.location
            else self.source.opening
        )
        where: tuple[Any, ...] = (source, self.series, self.level, self.mixture, self.placement.offset, self.shape)
        where += self.layout.reading
        if self.placement.cut_planes or self._projected or self._stored_z:
            where += self.placement.cut_planes, self._projected, self.plane_axes
        name = f"image-{uuid.uuid5(uuid.NAMESPACE_OID, repr(where)).hex}"
        dimensions = 2 if self._stored_z is None else 3
        chunks, locations = (
            Tiling.regular(self.shape, _CHUNK[dimensions], dimensions).chunks,
            tuple(self.source.locations),
        )
        return lazy_windows(replace(self).read, chunks, self.dtype, name, locations, dimensions=dimensions)

    @property
    def dtype(self) -> np.dtype:
        """The stored type, or a float type where channels are mixed or pixels may be missing."""
        dtype = self.mixture.dtype(self.layout.shown_dtype)
        return np.result_type(dtype, np.float32) if self.layout.has_holes else dtype

    @property
    def channel(self) -> str | None:
        """The chosen channel's name; None if the image has only one."""
        return self.mixture.name

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        """This level's (y, x) pixel size in `unit`, if known."""
        return self.placement.pixel_size

    @property
    def unit(self) -> str | None:
        """The unit of `pixel_size`: "micrometer", or "meter" if it is georeferenced."""
        return self.placement.unit

    @property
    def plane_axes(self) -> tuple[str, ...]:
        """The names of the leading axes, such as ("t", "z")."""
        return self.placement.plane_axes

    @property
    def stack(self) -> Stack:
        return Stack(self.shape[:-2], self.placement, redact(self.source.location or "The array"))

    def _with_stack(self, stack: Stack, **changes: Any) -> "Image":
        return replace(self, shape=(*stack.sizes, *self.shape[-2:]), placement=stack.placement, **changes)

    def cut(self, planes: Any, depths: slice | None) -> "Image":
        return self._with_stack(self.stack.cut(planes, depths))

    def projected(self) -> "Image":
        stack, axis, span = self.stack.projected()
        return self._with_stack(stack, _projected=(axis, span))

    @property
    def is_projection(self) -> bool:
        return self._projected is not None

    def _z_downsample(self, purpose: str) -> int:
        stored = self._stored_axis(self.stack.depth_axis(purpose))
        first, own = (self.layout.shape(level)[self.layout.plane_axes.index(stored)] for level in (0, self.level))
        return max(round(first / own), 1)

    def with_z_step(self, z_step: Any) -> "Image":
        return self._with_stack(self.stack.with_z_step(z_step, self._z_downsample("z_step")))

    def as_volume(self, z_step: Any = None) -> "Image":
        """With z as its last plane axis. A detector's `z_step` applies unless it was opened with one."""
        image = self if z_step is None or self.placement.z_step_is_given else self.with_z_step(z_step)
        stack, depth = image.stack.as_volume()
        stack = stack._replace(placement=replace(stack.placement, z_downsample=self._z_downsample("a volume")))
        return self._with_stack(stack, _stored_z=self._stored_axis(depth))

    @property
    def deep_axis(self) -> Along | None:
        """The one of its `plane_axes` along which a chunk holds several planes, and how many."""
        deep, stored = self.layout.levels[self.level].deep, list(map(self._stored_axis, self.plane_axes))
        if deep is None or (axis := self.layout.plane_axes[deep.axis]) not in stored:
            return None
        return Along(stored.index(axis), deep.planes)

    def _stored_axis(self, axis: str) -> str:
        return self._stored_z if axis == "z" and self._stored_z else axis

    def read(self, plane: Plane, window: Window) -> np.ndarray:
        """A window of three slices spans the last of the `plane_axes` too."""
        first = self.placement.source_plane((*plane, *corner_of(window[:-2])))
        positions = dict(zip(map(self._stored_axis, self.plane_axes), first, strict=True))
        if len(window) > 2:
            return self._read_stack(
                positions, self._stored_axis(self.plane_axes[-1]), shape_of(window)[0], window[1:]
            )
        if self._projected is None:
            return self._read(positions, window)
        axis, span = self._projected
        step = max(SLAB_BYTES // (4 * math.prod(shape_of(window)) * len(self.mixture.samples)), 1)
        slabs = (
            self._read_stack(positions | {axis: start}, axis, min(step, span.stop - start), window)
            for start in range(span.start, span.stop, step)
        )
        return reduce(np.fmax, (np.fmax.reduce(slab, -3) for slab in slabs))

    def _read_stack(self, positions: dict[str, int], axis: str, count: int, window: Window) -> np.ndarray:
        """So many planes along one of the source's axes."""
        if (
            self.layout.masked or self.layout.nodata_colour or self.layout.display == "palette"
        ):  # these vary by plane
            return np.stack(
                [self._read(positions | {axis: positions[axis] + at}, window) for at in range(count)], -3
            )
        return self._read(positions, window, Along(self.layout.plane_axes.index(axis), count))

    def _read(self, positions: dict[str, int], window: Window, along: Along | None = None) -> np.ndarray:
        layout, container = self.layout, self.source.container
        if not container.series[self.series].reads_like(self.as_opened):
            raise InputError(
                f"{redact(str(self.source.location))} reads differently on this worker. Workers need the same "
                "version and extras of symfd-dask, and the same files beside the image."
            )
        window = shifted(window, self.placement.offset)
        place = self.series, self.level, tuple(positions.get(axis, 0) for axis in layout.plane_axes)
        wanted = layout.stored_samples(self.mixture.samples)
        alpha = [] if layout.alpha is None else layout.stored_samples([layout.alpha])
        if along:
            stored = container.read_stack(*place, wanted + alpha, window, along)
        else:
            stored = container.read(*place, wanted + alpha, window)
        samples = stored[: len(wanted)]

        missing: Any = stored[-1] == 0 if alpha else np.False_
        if layout.nodata is not None:
            with np.errstate(over="ignore"):
                nodata = samples.dtype.type(layout.nodata) if samples.dtype.kind == "f" else layout.nodata
            missing = missing | (samples == nodata).all(0)
        if colour := layout.nodata_colour:
            bands = container.read(*place, list(range(len(colour))), window)
            missing = missing | (bands == np.reshape(colour, (-1, 1, 1))).all(0)
        if layout.masked:
            missing = missing | ~container.read_valid(*place, wanted, window)
        if layout.display == "palette" and wanted[0] == 0:
            samples = container.palette(self.series, place[2])[list(self.mixture.samples)].take(
                samples[0], 1, mode="clip"
            )
        elif layout.display == "inverted" and wanted == [0]:
            samples = _inverted(samples, layout.bits)
        with np.errstate(invalid="ignore", over="ignore"):
            pixels = self.mixture.combine(samples)
        pixels = pixels.astype(self.dtype, copy=False)
        return np.where(missing, np.nan, pixels) if missing.any() else pixels

    @property
    def channel_names(self) -> tuple[str, ...]:
        """Of a file with several channels: each one's name if that tells it apart, and else its index."""
        names = [name.strip().encode("utf-8", "backslashreplace").decode() for name in self.layout.channels]
        taken = [*names, "", "intensity", *map(str, range(len(names)))]
        chosen = tuple(name if taken.count(name) == 1 else str(index) for index, name in enumerate(names))
        return chosen if len(chosen) > 1 else ()

    def read_channels(self, plane: Plane, window: Window) -> Iterator[np.ndarray]:
        """Each of `channel_names`."""
        count = len(self.channel_names)
        for first in range(0, count, _READ_TOGETHER):
            samples = tuple(range(first, min(first + _READ_TOGETHER, count)))
            pixels = replace(self, mixture=Channel(STACKED, samples)).read(plane, window)
            yield from pixels.reshape(len(samples), *shape_of(window))

    def in_colour(self) -> "Image | None":
        """If it has colour: an image whose reads give red, green and blue along a first axis."""
        if not self.layout.colour:
            return None
        names = [name.strip().lower() for name in self.layout.channels]
        samples = tuple(map(names.index, RGB)) if set(RGB) <= set(names) else (0, 1, 2)
        return replace(self, mixture=Channel(STACKED, samples))

    def intensities(self) -> dict[str, da.Array]:
        """The chosen channel as "intensity", and then each of `channel_names`, as lazy arrays."""
        channels = (replace(self, mixture=Channel(name, (at,))) for at, name in enumerate(self.channel_names))
        return {"intensity": self.data} | {str(image.channel): image.data for image in channels}

    @property
    def may_miss_pixels(self) -> bool:
        return self.layout.has_holes or self.layout.dtype.kind == "f"

    def as_mask(self) -> "Image":
        """The stored values, whatever their display; of the chosen channel, or else of any."""
        layout = self.layout
        if layout.display == "palette":
            alpha = layout.alpha and layout.stored_samples([layout.alpha])[0]
            layout = replace(layout, channels=("",), colour=False, alpha=alpha)
        layout, count = replace(layout, display="plain"), len(layout.channels)
        if count > 1:
            channel = self.mixture if self._channel_was_chosen else Channel(ANY, tuple(range(count)))
        else:
            channel = Channel(None, (0,))
        return replace(self, layout=layout, mixture=channel)

    @property
    def has_chosen_channel(self) -> bool:
        return self._channel_was_chosen

    def with_channel(self, choice: int | str | None) -> "Image":
        return replace(self, mixture=self._with_white(choose_channel(self.layout, choice)))

    def _with_white(self, channel: Channel) -> Channel:
        """A stain of a deep image reads a sample of it, once."""
        if not channel.is_stain:
            return channel
        if self.series not in self.source.whites:
            colours = replace(self, mixture=Channel(STACKED, channel.samples))
            coarsest = colours.whole_level(self.layout.levels_with_planes_of(self.level)[-1])
            self.source.whites[self.series], doubt = find_white(self.layout, coarsest.shape, coarsest.read)
            if doubt:
                warnings.warn(f"{redact(self.source.location or 'The array')}: {doubt}", stacklevel=4)
        return replace(channel, white=self.source.whites[self.series])

    def choosing(self, choice: int | str | None) -> "Image":
        """As if it had been opened with this channel."""
        return replace(self.with_channel(choice), _channel_was_chosen=True)

    def preferring(self, choice: int | str | None) -> "Image":
        """With a detector's channel, which applies only if there are several and the caller chose none."""
        if choice is None or self._channel_was_chosen:
            return self
        if len(self.layout.channels) < 2:
            if choice in STAINS and self.dtype.kind != "f":
                warnings.warn(
                    f"The detector is for the optical density of {choice}, but the image has no colour, so its "
                    "values are used as they are. Check --polarity and --min-contrast.",
                    stacklevel=3,
                )
            return self
        return self.with_channel(choice)

    def whole_level(self, level: int) -> "Image":
        """The same channel at another level, without the region."""
        planes, size = self.shape[:-2], self.layout.shape(level)[-2:]
        if level not in self.layout.levels_with_planes_of(self.level):
            sizes = dict(zip(self.layout.plane_axes, self.layout.shape(level), strict=False))
            planes = tuple(sizes[self._stored_axis(axis)] for axis in self.plane_axes)
        chosen = self.layout.levels[level]
        placement = replace(self.placement, downsample=chosen.downsample, shift=chosen.shift, offset=(0, 0))
        return replace(self, shape=(*planes, *size), level=level, placement=placement)

    def record(self) -> SourceRecord:
        (top, left), reading = self.placement.offset, list(self.layout.reading)
        planes = {
            self._stored_axis(axis): [self.placement.first_plane(axis), self.placement.first_plane(axis) + size]
            for axis, size in zip(self.plane_axes, self.shape, strict=False)
            if axis in self.placement.cut_planes
        }
        if self._projected:
            planes[self._projected[0]] = [self._projected[1].start, self._projected[1].stop]
        if self.mixture.is_stain and self.mixture.white != stored_white(self.layout):
            reading.append(f"white is {self.mixture.white:g}")
        return SourceRecord(
            path=self.source.location and redact(self.source.location),
            series=self.series,
            level=self.level,
            channel=recorded_as(self.layout, self.mixture),
            region=[[top, top + self.shape[-2]], [left, left + self.shape[-1]]],
            shape=list(self.shape),
            dtype=self.layout.shown_dtype.name,
            reading=reading,
            identity=self.source.container.identity(),
            series_identity=self.source.container.identity_of(self.series, self.level),
            planes=planes,
            slices=self.source.slices,
            project="max" if self._projected else None,
        )


def _inverted(values: np.ndarray, bits: int | None) -> np.ndarray:
    if values.dtype.kind == "u":
        return 2 ** (bits or 8 * values.itemsize) - 1 - values
    return ~values if values.dtype.kind == "i" else -values


def open_image(
    source: Any,
    *,
    series: int | str | None = None,
    level: int = 0,
    channel: int | str | None = None,
    region: Region | None = None,
    pixel_size: Any = None,
    z_step: float | str | None = None,
    planes: Any = None,
    project: str | None = None,
    slices: bool = False,
) -> Image:
    """Open a file, URL or array without reading its pixels.

    Parameters
    ----------
    source : path, URL, or NumPy, Dask or zarr array
        An array's last two axes are the image, except that (M, N, 3) and (M, N, 4) are colour. A list of
        paths, or one with braces as in "well_{DAPI,GFP}.tif", has a file for each channel.
    series : int or str, optional
        Which image of the file, by index or name. The default is the first or, of a slide, its scan.
    level : int
        Which level of its pyramid; 0 is the finest, and -1 the coarsest.
    channel : int or str, optional
        An index or name; for colour also "luminance" (the default), "hematoxylin", "eosin" or "dab".
    region : "Y0:Y1,X0:X1" or two slices, optional
        A crop, in the chosen level's pixels. For a stack it may begin with Z0:Z1.
    pixel_size : float, str or (y, x) pair, optional
        The size of a level-0 pixel, in place of the file's: text such as "250nm", or a number of
        micrometres (of metres, if it is georeferenced).
    z_step : float or str, optional
        The distance between a stack's planes, in place of the file's: text such as "2um", or a number of
        micrometres. If the pixel size is not known, a number of x pixels.
    planes : "START:STOP" or slice, optional
        A range of a stack's planes, along z if it has several axes; or a range for each, as in "0:3,10:20".
    project : {"max"}, optional
        Make one plane of a stack: each pixel's largest value along z.
    slices : bool
        Take a folder or a glob pattern as the planes of one stack, in the order of the numbers in their names.

    Returns
    -------
    Image
        For `detect` or `run`.

    Examples
    --------
    >>> open_image(np.zeros((600, 800, 3)), channel="green", region="0:100,0:200").shape
    (100, 200)
    """
    depths, region = split_region(region)
    image = _opened(Source(source, check.flag("slices", slices)), series, level, region, pixel_size)
    image = image.cut(planes, depths)
    if z_step is not None:
        image = image.with_z_step(z_step)
    if project is not None:
        check.choice("project", project, ("max",))
        image = image.projected()
    return image.with_channel(None) if channel is None else image.choosing(channel)


def open_preferring(source: Any, choice: int | str | None, **options: Any) -> Image:
    """As `open_image`, with a detector's channel unless `options` name one."""
    if choice is None or options.get("channel") is not None:
        return open_image(source, **options)
    options["channel"] = 0
    return replace(open_image(source, **options), _channel_was_chosen=False).preferring(choice)


def open_mask_image(source: Any) -> Image:
    """An image whose pixels are not zero where a mask's stored values are not."""
    if isinstance(source, Image):
        return source.as_mask()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(not square|on the ground|pyproj|pixel size|data bar)")
        return _opened(opened := Source(source), _mask_series(opened), 0, None, None).with_channel(0).as_mask()


def _mask_series(opened: Source) -> int | None:
    """HDF5 often holds an image and its labels. A slide's "label" is only its sticker."""
    if not str(opened.location).lower().endswith((".h5", ".hdf5", ".hdf")):
        return None
    names = (series.name.rpartition("/")[2].lower() for series in opened.container.series)
    return next((at for at, name in enumerate(names) if name in _MASK_NAMES), None)


def _opened(opened: Source, series: Any, level: Any, region: Region | None, pixel_size: Any) -> Image:
    name, container = redact(opened.location or "The array"), opened.container
    number = container.main if series is None else _choose_series(container.series, series, name)
    layout = container.series[number]
    check_size(name, layout.shape(0))
    if layout.problem:
        raise InputError(f"{name} {layout.problem}")
    level = choose_level(layout, level, name)
    *planes, height, width = layout.shape(level)
    check_pixels((*planes, height, width), layout.dtype)
    check_size(name, layout.shape(level), layout.levels[level].chunk_values * layout.dtype.itemsize)
    rows, columns = parse_region(region, (height, width))
    # Formats that always have five axes pad with axes of one plane; an array's own axes stay.
    kept = {axis: size for axis, size in zip(layout.plane_axes, planes, strict=True) if size > 1 or "axis" in axis}
    factors = layout.levels[level].downsample
    size = file_size(
        layout, *((span.start * by, span.stop * by) for span, by in zip((rows, columns), factors, strict=True))
    )
    size = size if pixel_size is None else given_size(pixel_size, size)
    full_height, full_width = layout.shape(0)[-2:]
    coordinates = layout.coordinates | layout.levels[level].coordinates
    if pixel_size is not None:
        coordinates |= z_in_proportion(layout, coordinates, size)
    placement = Placement(
        full_shape=(full_height, full_width),
        downsample=factors,
        shift=layout.levels[level].shift,
        offset=(rows.start, columns.start),
        full_pixel_size=size.sides,
        unit=size.unit,
        size_source=size.source,
        plane_axes=tuple(kept),
        coordinates={axis: coordinates[axis] for axis in kept if axis in coordinates}
        | _own_frame(coordinates, None if pixel_size is None else size),
        georeference=layout.georeference,
        flipped_elsewhere=layout.flipped_elsewhere,
    )
    doubts = [*layout.warnings, size.warning, _passed_over(container, name) if series is None else None]
    doubts.append(data_bar_warning(layout, level, rows.stop))
    if size.sides and not math.isclose(*size.sides, rel_tol=_SQUARE_TOLERANCE):
        doubts.append(
            f"The pixels are not square ({size.sides[0]:.4g} × {size.sides[1]:.4g} {size.unit}). Detection "
            "treats them as square; the columns that end in a unit or in _physical, and azimuths, do not."
        )
    for doubt in filter(None, doubts):
        warnings.warn(doubt if name in doubt or not opened.location else f"{name}: {doubt}", stacklevel=3)
    shape = (*kept.values(), rows.stop - rows.start, columns.stop - columns.start)
    return Image(shape, number, level, opened, layout, layout, Channel(None, (0,)), placement, False)


def choose_level(layout: Series, level: Any, name: str) -> int:
    count = len(layout.levels)
    has = f" ({name} has {counted(count, 'level')})"
    return check.integer("level", level, -count, count - 1, also=has) % count


def _own_frame(coordinates: dict[str, Axis], given: PixelSize | None) -> dict[str, Axis]:
    """The source's y and x, if it has its own. A given size stretches them about their origin."""
    frame = {axis: coordinates[axis] for axis in "yx" if axis in coordinates}
    if not (frame and given and given.sides):
        return frame
    return {
        name: Axis(math.copysign(side, axis.step), axis.start * side / abs(axis.step), given.unit)
        for (name, axis), side in zip(frame.items(), given.sides, strict=True)
    }


def _passed_over(container: Container, name: str) -> str | None:
    """A warning if other series may matter as much as the one that is read unasked."""
    main = container.series[container.main]
    area = math.prod(main.shape(0)[-2:])
    others = [other for other in container.series if other is not main and not other.is_aside]
    rivals = [other for other in others if other.name or math.prod(other.shape(0)[-2:]) >= area / 2]
    if main.whole or not rivals:
        return None
    return f"{name} holds {len(rivals) + 1} images; reading series {container.main} only. Choose with --series."


def _choose_series(all_series: list[Series], choice: int | str, name: str) -> int:
    wanted = str(choice).strip().lower()
    paths, names = ([getattr(series, key).strip().lower() for series in all_series] for key in ("path", "name"))
    if wanted.isdecimal() and int(wanted) < len(all_series):
        if isinstance(choice, str) and wanted in names and wanted not in (names[int(wanted)], paths[int(wanted)]):
            warnings.warn(
                f"Series {wanted} is taken as an index, from 0. The one that is called {wanted!r} has the index "
                f"{names.index(wanted)}.",
                stacklevel=4,
            )
        return int(wanted)
    for texts in (paths, names) if wanted else ():
        if len(matching := [index for index, spelled in enumerate(texts) if spelled == wanted]) > 1:
            raise InputError(
                f"{name} has {len(matching)} series called {choice!r}. Choose one by its index: "
                f"{', '.join(map(str, matching[:20]))}."
            )
        if matching:
            return matching[0]
        # A well's name, as "A/2" or "A2", stands for its first field.
        wells = [path.rpartition("/")[0] for path in texts]
        for spelled in (wells, [well.replace("/", "") for well in wells]):
            if wanted in spelled:
                return spelled.index(wanted)
    options = ", ".join(
        f"{index} {series.path or series.name}".strip() for index, series in enumerate(all_series[:20])
    )
    raise InputError(f"{name} has no series {choice!r}. Choose from: {options}.")
