"""What a path holds: an input's series, or a result's parameters and state."""

from typing import Any

from symfd_dask.io.formats.container import Series, check_size
from symfd_dask.io.formats.opening import open_container
from symfd_dask.io.locations import PathLike, normalise, redact
from symfd_dask.io.result import Result
from symfd_dask.io.store import WORK, Store, read_manifest


def describe(path: PathLike) -> dict[str, Any]:
    """Describe an image or a result, finished or not, in JSON values. `symfd info` prints this."""
    location = normalise(path)
    if manifest := read_manifest(location):
        return _describe_result(Store(location, manifest))
    all_series = open_container(location).series
    check_size(redact(location), all_series[0].shape(0))
    return {
        "kind": "image",
        "path": redact(location),
        "series": [_describe_series(series) for series in all_series],
    }


def _describe_series(series: Series) -> dict[str, Any]:
    return {
        "name": series.name,
        "axes": [*series.plane_axes, "y", "x"],
        "dtype": series.dtype.name,
        "channels": list(series.channels or [""]),
        "colour": series.colour,
        "pixel_size": series.pixel_size and list(series.pixel_size),
        "unit": series.unit,
        "epsg": series.georeference and series.georeference.epsg,
        "levels": [
            {"shape": list(series.shape(index)), "downsample": level.downsample[1]}
            for index, level in enumerate(series.levels)
        ],
    }


def _describe_result(store: Store) -> dict[str, Any]:
    manifest, result = store.manifest, Result(store)
    total = len(store.maps.tiling(0))
    marks = store.folder.names(f"{WORK}/progress/{manifest['run_id']}/maps")
    recorded = ("feature", "format_version", "package_version", "source", "parameters", "options", "tile")
    return {
        "kind": "result",
        "path": result.path,
        "complete": result.complete,
        "tiles_total": total,
        "tiles_done": total if manifest["maps_complete"] else sum(map(str.isdecimal, marks)),
        "pixel_size": store.placement.pixel_size and list(store.placement.pixel_size),
        "unit": store.placement.unit,
        "objects": (manifest["objects"] or {}).get("summary"),
    } | {key: manifest[key] for key in recorded}
