"""Whether a stored result is the same run as the one that is asked for."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

from symfd_dask.errors import InputError
from symfd_dask.results.manifest import Manifest
from symfd_dask.results.metadata import Json
from symfd_dask.sources.channels import from_record
from symfd_dask.sources.image import Image
from symfd_dask.storage.locations import redact

# The maps do not depend on these.
OBJECT_FIELDS = ("threshold", "seed_threshold", "min_length", "separate", "max_gap", "outlines")
_AS_GIVEN = ("channel",)  # what counts is the channel that was read


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:16]


def run_id(manifest: Manifest) -> str:
    """The same for any two runs that write the same bytes, which may therefore share an output."""
    return fingerprint([_deciding(manifest), manifest.tile])


def _deciding(manifest: Manifest) -> Json:
    """Everything that decides the stored maps, by the name that a message would use."""
    source, size = asdict(manifest.source), manifest.placement.full_pixel_size
    values: Json = {"feature": manifest.feature, "number of detectors": len(manifest.parameters)}
    values |= {f"the source's {key}": item for key, item in manifest.source.identity.items()}
    values |= {key: source[key] for key in ("series", "level", "channel", "region", "shape", "dtype", "reading")}
    values["pixel size"] = size and [float(f"{side:.9g}") for side in size]
    values |= {"corrections": manifest.corrections, "zarr_format": manifest.zarr_format}
    for number, part in enumerate(manifest.parameters):
        prefix = f"detector {number + 1}'s " if number else ""
        passed_over = (*OBJECT_FIELDS, *_AS_GIVEN, "model")
        values |= {prefix + key: item for key, item in part.items() if key not in passed_over}
        if model := part.get("model"):
            values[prefix + "model"] = model["checksum"]
    return values | asdict(manifest.options)


def check_same_run(stored: Manifest, wanted: Manifest, image: Image, location: str) -> None:
    """`image` is the wanted one's source."""
    before, now = _deciding(stored), _deciding(wanted)
    if (
        stored.source.series_identity is not None
        and before["series"] == now["series"]
        and before["level"] == now["level"]
    ):
        before["the source's series"], now["the source's series"] = (
            own.source.series_identity for own in (stored, wanted)
        )
    if stored.source.identity == wanted.source.identity and before["series"] == now["series"]:
        try:
            choice = from_record(image.layout, stored.source.channel)
        except InputError as error:
            raise InputError(f"{redact(location)}: {error}") from None
        if len(image.mixture.samples) == 1 and choice == image.mixture.samples[0]:  # which may have gained a name
            before["channel"] = now["channel"]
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
