"""Which of a source's planes make an image: a range of them, their projection, or all as one volume."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.sources.placement import Axis, Placement
from symfd_dask.sources.region import parse_ranges
from symfd_dask.units import micrometres_per, parse_length

_PLANES_FORM = "a range such as 10:20, or one for each axis of the stack"


class Stack(NamedTuple):
    """An image's planes. Its `placement` names their axes."""

    sizes: tuple[int, ...]
    placement: Placement
    name: str  # of the source, for messages

    def depth_axis(self, purpose: str) -> str:
        """The one called z, or else the last that is not time, or else time."""
        axes = self.placement.plane_axes
        if not axes:
            raise InputError(
                f"{self.name} is a single plane, but {purpose} needs a stack. If each file of its folder is a "
                "plane, give the folder with --slices. If its channels are planes, save it with the axes ZYX."
            )
        return "z" if "z" in axes else next((axis for axis in reversed(axes) if axis != "t"), "t")

    def cut(self, planes: Any, depths: slice | None) -> "Stack":
        """To what `planes` says, or to the range along z that a region has."""
        if planes is None and depths is None:
            return self
        if planes is not None and depths is not None:
            raise InputError("Give the range of planes either in region or in planes, not in both.")
        depth, axes = self.depth_axis("a range of planes"), self.placement.plane_axes
        spans = (
            [depths]
            if depths
            else parse_ranges([planes] if isinstance(planes, slice) else planes, "planes", _PLANES_FORM)
        )
        if len(spans) not in (1, len(axes)):
            raise InputError(f"planes must be {_PLANES_FORM} ({', '.join(axes)}), not {planes!r}.")
        sizes, cut_planes = dict(zip(axes, self.sizes, strict=True)), {}
        for axis, span in zip(axes if spans[1:] else [depth], spans, strict=True):
            kept = range(sizes[axis])[span]
            if not kept:
                raise InputError(f"The range along {axis} holds no plane of {self.name}, which has {sizes[axis]}.")
            if len(kept) < sizes[axis]:
                cut_planes[axis], sizes[axis] = [kept.start, sizes[axis]], len(kept)
        return self._replace(sizes=tuple(sizes.values()), placement=replace(self.placement, cut_planes=cut_planes))

    def projected(self) -> tuple["Stack", str, slice]:
        """Without its depth; with that axis, and its range in the source."""
        place, depth = self.placement, self.depth_axis("a projection")
        sizes = dict(zip(place.plane_axes, self.sizes, strict=True))
        span = slice(place.first_plane(depth), place.first_plane(depth) + sizes.pop(depth))
        place = replace(_renamed(place, depth, None), plane_axes=tuple(sizes))
        return Stack(tuple(sizes.values()), place, self.name), depth, span

    def with_z_step(self, z_step: Any, factor: float) -> "Stack":
        """`factor` is how much farther apart the level's planes are than the first level's."""
        place, depth = self.placement, self.depth_axis("z_step")
        if isinstance(step := check.length("z_step", z_step, 1e-9, math.inf), str):
            if not (unit := micrometres_per(place.unit)):
                raise InputError(
                    f"z_step is {step!r}, but the pixel size of {self.name} is not known. Give --pixel-size too, "
                    "or the z step as a number of x pixels."
                )
            step = parse_length(step, "z_step")[0] / unit
        elif not place.pixel_size or (isinstance(z_step, str) and z_step.strip()[-1].isalpha()):  # in pixels
            step *= abs(place.full_axis("x").step)
        coordinates = place.coordinates | {depth: Axis(step * factor, 0.0, place.unit)}
        return self._replace(placement=replace(place, coordinates=coordinates, z_step_is_given=True))

    def as_volume(self) -> tuple["Stack", str]:
        """With its depth last, and called z; and with what the source calls that."""
        place, depth = self.placement, self.depth_axis("detection in three dimensions")
        if depth == "t" and not place.z_step_is_given:
            raise InputError(
                f"The planes of {self.name} are points in time. If they are a z-stack, give --z-step."
            )
        sizes = dict(zip(place.plane_axes, self.sizes, strict=True))
        sizes["z"] = sizes.pop(depth)
        place = replace(_renamed(place, depth, "z"), plane_axes=tuple(sizes))
        return Stack(tuple(sizes.values()), place, self.name), depth


def _renamed(place: Placement, axis: str, name: str | None) -> Placement:
    """With what it knows of a plane axis under another name, or without it."""

    def moved(values: dict[str, Any]) -> dict[str, Any]:
        kept = {key: value for key, value in values.items() if key != axis}
        return kept | {name: values[axis]} if name and axis in values else kept

    return replace(place, coordinates=moved(place.coordinates), cut_planes=moved(place.cut_planes))
