"""What differs between the curves of a plane and those of a volume, once they are linked pixels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symfd_dask.objects.components import Members
from symfd_dask.objects.curves import following, tables
from symfd_dask.objects.curves.volume import following as volume_following
from symfd_dask.objects.curves.volume import tables as volume_tables
from symfd_dask.objects.pixels import Pixels
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import Columns
from symfd_dask.tiling import Plane


class Geometry(NamedTuple):
    """`tables` and `following` describe these."""

    tabulate: Callable[[Pixels, Settings, Plane], tuple[Columns, Columns, Columns]]
    no_curves: Callable[[Settings], tuple[Columns, Columns]]
    sum_count: Callable[[Settings], int]
    with_links: Callable[[np.ndarray, np.ndarray, Settings], np.ndarray]
    fibres_table: Callable[[Members, int, tuple[int, ...], Settings], Columns]
    link_ends: Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Settings], np.ndarray]
    reach: Callable[[Settings], int]


def geometry_of(settings: Settings) -> Geometry:
    sums, links = (tables, following) if settings.dimensions == 2 else (volume_tables, volume_following)
    return Geometry(
        sums.tabulate,
        sums.no_curves,
        sums.sum_count,
        sums.with_links,
        sums.fibres_table,
        links.link_ends,
        links.reach,
    )


def reach(settings: Settings) -> int:
    return geometry_of(settings).reach(settings)
