"""Making a detector and an image agree on a volume's voxels."""

import warnings
from dataclasses import fields

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Detector
from symfd_dask.measures.detectors.base import PLANAR_FIELDS
from symfd_dask.sources.image import Image
from symfd_dask.sources.pixel_size import placeholder_unit
from symfd_dask.units import symbol

_USUAL_STEPS, _POSSIBLE_STEPS = (0.3, 30), (0.05, 500)  # in x pixels


def suited(image: Image, detector: Detector) -> tuple[Image, Detector]:
    """The image, with z last if it is to be a volume; and the detector in its pixels."""
    first = detector.members[0]
    if detector.dimensions == 2:
        return image, detector.in_pixels(image.pixel_size, image.unit)
    if image.is_projection:
        raise InputError("A projection is no volume. Give either --project, or --3d (dimensions=3).")
    image = image.as_volume(first.z_step)
    if image.shape[-3] == 1 and "z" in image.placement.cut_planes:
        raise InputError(
            "The range of planes leaves a single one along z, which is no volume. To choose a time, give a range "
            "for each axis, as in --planes 3:4,:"
        )
    if voxel := image.placement.voxel_shape:
        _check_z_step(image, voxel[0])
        detector = detector.replace(spacing=tuple(float(f"{side:.7g}") for side in voxel))
    elif first.spacing is None:
        warnings.warn(
            f"The z step of {image.source.name} is not known, so its voxels are taken as cubes, and the tables "
            "get no physical units. Give it with --z-step (z_step).",
            stacklevel=4,
        )
    idle = [
        field.name
        for field in fields(first)
        if field.name in PLANAR_FIELDS and getattr(first, field.name) != field.default
    ]
    if idle:
        warnings.warn(f"These have no effect in three dimensions: {', '.join(idle)}.", stacklevel=4)
    return image, detector.in_pixels(image.pixel_size, image.unit)


def _check_z_step(image: Image, in_pixels: float) -> None:
    place, name = image.placement, image.source.name
    step = place.axis("z")
    said = f"The z step of {name} is {in_pixels:.4g} x pixels"
    said += f" ({abs(step.step):.4g} {symbol(step.unit)})" if step.unit else ""
    remedy = "give --z-step with its unit, such as 2um"
    if not _POSSIBLE_STEPS[0] <= in_pixels <= _POSSIBLE_STEPS[1]:
        raise InputError(f"{said}, which cannot be right. Check --pixel-size, and {remedy}.")
    is_placeholder = in_pixels != 1 and step.unit and placeholder_unit(abs(step.step))
    if not place.z_step_is_given and (is_placeholder or not _USUAL_STEPS[0] <= in_pixels <= _USUAL_STEPS[1]):
        why = "programs write that when they do not know it" if is_placeholder else "that is unusual"
        warnings.warn(f"{said}; {why}. To correct or confirm it, {remedy}.", stacklevel=5)


def planes_hint(image: Image, detector: Detector) -> str | None:
    """For a run that goes through a z-stack plane by plane."""
    sizes = dict(zip(image.plane_axes, image.shape, strict=False))
    if detector.dimensions == 3 or not sizes or (depth := image.stack.depth_axis("")) == "t" or sizes[depth] == 1:
        return None
    return (
        f"The {sizes[depth]:,} planes were measured one by one, so these totals are sums over planes, and an "
        "object counts in each plane that shows it. For objects in three dimensions, use --3d (dimensions=3)."
    )
