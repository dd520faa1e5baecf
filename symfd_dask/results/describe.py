"""What a path holds: an input's series, or a result's parameters and state."""

from collections.abc import Sequence
from typing import Any

from symfd_dask.errors import DamagedResultError
from symfd_dask.results.manifest import CLAIMED, read_manifest
from symfd_dask.results.result import Result
from symfd_dask.results.store import Store
from symfd_dask.sources import projections
from symfd_dask.sources.formats.container import Series, check_size, data_bar_warning
from symfd_dask.sources.formats.opening import is_zarr, open_container
from symfd_dask.sources.pixel_size import file_size
from symfd_dask.sources.placement import Axis
from symfd_dask.storage.files import beside
from symfd_dask.storage.locations import PathLike, normalise, redact


def is_result(location: str) -> bool:
    """Finished or not, and whole or not."""
    named = location.lower().endswith(".zarr")
    if not (named or is_zarr(location) or beside(location, [f"/{CLAIMED}"], any_case=False)):
        return False
    try:
        return read_manifest(location) is not None
    except DamagedResultError:
        return True


def describe(path: PathLike, *, slices: bool = False) -> dict[str, Any]:
    """Describe an image or a result, as `symfd info` does.

    Parameters
    ----------
    path : path or URL
        An image or a result, finished or not.
    slices : bool
        As for `open_image`.

    Returns
    -------
    dict
        Of JSON values. Its "kind" is "image" or "result".
    """
    location = normalise(path)
    if not slices and is_result(location) and (manifest := read_manifest(location)):
        return _describe_result(Store(location, manifest))
    container = open_container(location, slices)
    check_size(redact(location), container.series[container.main].shape(0))
    return {
        "kind": "image",
        "path": redact(location),
        "default_series": container.main,
        "series": [_describe_series(series) for series in container.series],
    }


def _describe_series(series: Series) -> dict[str, Any]:
    height, width = series.shape(0)[-2:]
    size = file_size(series, (0, height), (0, width))
    coordinates = series.coordinates | series.levels[0].coordinates
    stacked = [axis for axis, count in zip(series.plane_axes, series.shape(0), strict=False) if count > 1]
    return {
        "name": series.name,
        "path": series.path,
        "axes": [*series.plane_axes, "y", "x"],
        "dtype": series.shown_dtype.name,
        "channels": list(series.channels or [""]),
        "colour": series.colour,
        "pixel_size": size.sides and list(size.sides),
        "unit": size.unit,
        "pixel_size_source": size.source,
        "steps": _steps(coordinates, stacked),
        "epsg": series.georeference and projections.epsg_of(series.georeference),
        "crs": series.georeference and projections.name_of(series.georeference, short=True),
        "reading": list(series.reading),
        "warnings": list(
            filter(
                None,
                [
                    series.problem and f"It {series.problem}",
                    *series.warnings,
                    size.warning,
                    data_bar_warning(series, 0, height),
                ],
            )
        ),
        "levels": [
            {"shape": list(series.shape(index)), "downsample": level.downsample[1]}
            for index, level in enumerate(series.levels)
        ],
    }


def _steps(coordinates: dict[str, Axis], axes: Sequence[str]) -> dict[str, list[Any]]:
    return {name: [coordinates[name].step, coordinates[name].unit] for name in axes if name in coordinates}


def _describe_result(store: Store) -> dict[str, Any]:
    manifest, result = store.manifest, Result(store)
    total = len(store.maps.tiling(0))
    place, mask = store.placement, manifest.options.mask
    stored = manifest.to_json()
    recorded = ("feature", "format_version", "package_version", "source", "parameters", "options", "tile")
    return {
        "kind": "result",
        "path": result.path,
        "complete": result.complete,
        "checksums": manifest.checksums and (manifest.objects is None or manifest.objects.checksums),
        "tiles_total": total,
        "tiles_done": store.tiles_done,
        "pixel_size": store.placement.pixel_size and list(store.placement.pixel_size),
        "unit": store.placement.unit,
        "pixel_size_source": place.size_source,
        "steps": _steps(place.coordinates, place.plane_axes),
        "crs": place.georeference and projections.name_of(place.georeference, short=True),
        "mask": manifest.mask_path or (mask["kind"] if isinstance(mask, dict) else mask),
        "objects": manifest.found,
    } | {key: stored[key] for key in recorded}
