"""Whether an absent chunk is blank or lost, in a result of format 1 or 2, which has no checksums."""

from collections.abc import Callable
from dataclasses import replace

from symfd_dask.results.multiscale import Multiscale
from symfd_dask.tiling import Plane, Window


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
