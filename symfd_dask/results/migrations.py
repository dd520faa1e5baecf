"""Manifests of earlier format versions, as the current one has them. Arrays and tables have not changed."""

from typing import Any

FORMAT_VERSION = 2


def migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """`format_version` stays that of the stored manifest until it is saved."""
    return _from_version_1(manifest) if manifest["format_version"] == 1 else manifest


def _from_version_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 2 gives each axis a start, and records how the source and mask were read and the maps stored."""
    placement = dict(manifest["placement"])
    origin, steps = placement.pop("origin"), placement.pop("plane_steps")
    coordinates = {name: [step, 0.0, unit] for name, (step, unit) in steps.items()}
    if any(origin):
        sides = placement["full_pixel_size"] or (1.0, 1.0)
        coordinates |= {
            name: [side, start, placement["unit"]] for name, side, start in zip("yx", sides, origin, strict=True)
        }
    mask = manifest["options"]["mask"]
    if isinstance(mask, dict) and mask["kind"] == "image":
        mask = mask | {"reading": [], "channel": "any" if mask["channel"] == "luminance" else mask["channel"]}
    return {key: value for key, value in manifest.items() if key != "peak_measure"} | {
        "placement": placement | {"coordinates": coordinates, "size_source": None},
        "source": manifest["source"] | {"reading": []},
        "options": manifest["options"] | {"mask": mask, "compact": False},
        "mask_path": None,
        "corrections": [],
    }
