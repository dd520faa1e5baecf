"""What a run records about itself, and whether a stored result is the same run."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

from symfd_dask._version import __version__
from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Detector, to_parameters
from symfd_dask.pipeline.request import Request
from symfd_dask.results.migrations import FORMAT_VERSION
from symfd_dask.storage.locations import redact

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
        "mask_path": redact(request.mask.locations[0]) if request.mask and request.mask.locations else None,
        "corrections": _corrections(detector),
        "source": image.record(),
        "placement": asdict(image.placement),
        "tile": tile,
        "zarr_format": zarr_format,
        "maps_complete": False,
        "objects": None,
    }
    return json.loads(json.dumps(manifest))


def _corrections(detector: Detector) -> list[str]:
    """Those to the method that change this detector's maps, so that earlier tiles are not mixed with them."""
    return ["tied directions"] * any(getattr(part, "twin_step", 0) for part in detector.parts)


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
    size = manifest["placement"]["full_pixel_size"]
    values |= {"pixel size": size and [float(f"{side:.9g}") for side in size], "reading": source["reading"]}
    values |= {key: manifest[key] for key in ("corrections", "zarr_format")}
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
    if not source_changed and {"reading", "dtype", "corrections"} & set(changed):
        cause = "was started with its source read, or measured, differently"
    differences = "; ".join(f"{key} was {before.get(key)} and is now {now.get(key)}" for key in changed[:6])
    raise InputError(
        f"{redact(location)} {cause}: {differences}. Choose another output, or start again with --overwrite."
    )
