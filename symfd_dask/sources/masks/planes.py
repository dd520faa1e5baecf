"""Which plane of a mask or a label image lies on each plane of the source."""

from typing import NamedTuple

from symfd_dask.errors import InputError
from symfd_dask.sources.placement import Placement
from symfd_dask.tiling import Plane


class _Link(NamedTuple):
    """One of the mask's axes. It may be cut to a range, and along z be of another level."""

    axis: int  # the source's
    ratio: float  # of the source's step to its own
    first: int
    size: int
    uncut: int


class MaskPlanes:
    """Along an axis that the mask lacks, or in which it has only one plane, that serves all."""

    def __init__(
        self, name: str, own: Placement, own_shape: tuple[int, ...], source: Placement, shape: tuple[int, ...]
    ) -> None:
        self._source, sizes, whole = source, own_shape[:-2], source.uncut(shape)[:-2]
        mismatch = InputError(
            f"{name} has the planes {sizes}. It must have one, which serves them all, or those of the "
            f"image, {whole}."
        )
        self._links: list[_Link | None] = [None] * len(sizes)
        stacked = [at for at, size in enumerate(sizes) if size > 1]
        partners = _partners([own.plane_axes[at] for at in stacked], source.plane_axes)
        if len(partners) != len(stacked):
            raise mismatch
        for at, axis in zip(stacked, partners, strict=True):
            uncut = own.uncut(own_shape)[at]
            is_deep = source.plane_axes[axis] == "z" and uncut != whole[axis]
            step, own_step = (source.z_downsample, own.z_downsample) if is_deep else (1, 1)
            if abs(uncut * own_step - whole[axis] * step) >= max(step, own_step):
                raise mismatch
            self._links[at] = _Link(axis, step / own_step, own.first_plane(own.plane_axes[at]), sizes[at], uncut)
        self.are_several = bool(stacked)
        # Whether the two number their planes alike.
        self.are_the_sources = (
            partners == sorted(partners) and sizes == shape[:-2] and own.cut_planes == source.cut_planes
        )

    def on(self, plane: Plane) -> Plane | None:
        """None beyond the range that the mask was cut to."""
        plane, own = self._source.source_plane(plane), []
        for link in self._links:
            at = min(int((plane[link.axis] + 0.5) * link.ratio), link.uncut - 1) - link.first if link else 0
            if link and not 0 <= at < link.size:
                return None
            own.append(at)
        return tuple(own)


def _partners(own: list[str], source: tuple[str, ...]) -> list[int]:
    """By name, or else in order; a plain stack goes along z. Empty if none of those fits."""
    if set(own) <= set(source):
        return [source.index(name) for name in own]
    if len(own) == len(source):
        return list(range(len(own)))
    return [source.index("z")] if len(own) == 1 and "z" in source else []
