"""Manifests of earlier format versions, as the current one has them. Their arrays and tables stay."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from symfd_dask.results.multiscale import Multiscale
from symfd_dask.tiling import Plane, Window

FORMAT_VERSION = 3
_MRC_SUFFIXES = (".mrc", ".mrcs", ".map", ".ccp4", ".st", ".ali", ".rec")


def migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """`format_version` stays that of the stored manifest until it is saved."""
    version = manifest["format_version"]
    if version < 2:
        manifest = _from_version_1(manifest)
    if version < 3:
        manifest = _from_version_2(manifest)
    return manifest


def are_labels_of_format_2(attributes: dict[str, Any]) -> bool:
    """These have no attribute of ours, and are known by how their pyramid says that it was made."""
    return "of each 2 x 2 pixels, the one whose first channel is largest" in repr(attributes)


def _from_version_2(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 3 has checksums and the clean graph, and notes an MRC source, whose rows other programs reverse."""
    path, placement = str(manifest["source"]["path"]).lower().removesuffix(".gz"), manifest["placement"]
    is_mrc = placement["size_source"] == "the MRC header" or path.endswith(_MRC_SUFFIXES)
    return manifest | {
        "checksums": False,
        "placement": placement | {"flipped_elsewhere": is_mrc},
        "parameters": [member | {"graph": "raw"} for member in manifest["parameters"]],
    }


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


def map_may_be_blank(maps: Multiscale, level: int, plane: Plane, channel: int, window: Window) -> bool:
    """The measure is always stored, and the other maps wherever it is positive."""
    return channel > 0 and not maps.read(level, plane, window, 0).any()


def labels_may_be_blank(
    has_objects: Callable[[tuple[int, ...]], bool],
    labels: Multiscale,
    level: int,
    plane: Plane,
    channel: int,
    window: Window,
) -> bool:
    """Each level keeps every label of the one below, and the last is one chunk."""
    if level == labels.levels - 1:
        return not has_objects(plane)
    halved = tuple(slice(-(-span.start // 2), span.stop // 2) for span in window)
    return not replace(labels, may_be_blank=None).read(level + 1, plane, halved, channel).any()
