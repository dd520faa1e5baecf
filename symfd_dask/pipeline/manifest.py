"""What a run records about itself, and whether a stored result is the same run."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

from symfd_dask._version import __version__
from symfd_dask.errors import InputError
from symfd_dask.io.locations import redact
from symfd_dask.io.store import FORMAT_VERSION
from symfd_dask.measures.detectors import Detector, to_parameters
from symfd_dask.pipeline.request import Request

OBJECT_FIELDS = ("threshold", "min_length", "separate")  # the maps do not depend on these
_AS_GIVEN = ("channel",)  # what counts is the channel that was read


def new_manifest(request: Request, detector: Detector, tile: int, zarr_format: int) -> dict[str, Any]:
    image = request.image
    manifest = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "feature": detector.feature,
        "parameters": to_parameters(detector),
        "options": request.options,
        "inputs": [redact(location) for location in request.inputs],
        "source": image._record(),
        "placement": asdict(image._placement),
        "tile": tile,
        "zarr_format": zarr_format,
        "maps_complete": False,
        "objects": None,
    }
    return json.loads(json.dumps(manifest))


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def run_id(manifest: dict[str, Any]) -> str:
    """The same for any two runs that write the same bytes, which may therefore share an output."""
    return fingerprint([_deciding(manifest), manifest["tile"]])


def _deciding(manifest: dict[str, Any]) -> dict[str, Any]:
    """Everything that decides the stored maps, by the name that a message would use."""
    source, parts = manifest["source"], manifest["parameters"]
    values = {"feature": manifest["feature"], "number of detectors": len(parts)}
    values |= {f"the source's {key}": item for key, item in source["identity"].items()}
    values |= {key: source[key] for key in ("series", "level", "channel", "region", "shape", "dtype")}
    values |= {"pixel size": manifest["placement"]["full_pixel_size"], "zarr_format": manifest["zarr_format"]}
    for number, part in enumerate(parts):
        prefix = f"detector {number + 1}'s " if number else ""
        values |= {prefix + key: item for key, item in part.items() if key not in OBJECT_FIELDS + _AS_GIVEN}
    return values | manifest["options"]


def check_same_run(stored: dict[str, Any], wanted: dict[str, Any], location: str) -> None:
    before, now = _deciding(stored), _deciding(wanted)
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if not changed:
        return
    if "feature" in changed:
        changed = ["feature"]
    source_changed = any(key.startswith("the source's") for key in changed)
    cause = "was made from another source, or its source has changed" if source_changed else "has other parameters"
    differences = "; ".join(f"{key} was {before.get(key)} and is now {now.get(key)}" for key in changed[:6])
    raise InputError(
        f"{redact(location)} {cause}: {differences}. Choose another output, or start again with --overwrite."
    )
