"""What extraction gives, and the extractor for each kind of object."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import pandas as pd

from symfd_dask.arrays import as_delayed
from symfd_dask.objects.blobs.centres import BlobExtractor
from symfd_dask.objects.blobs.learned import LearnedOutlineExtractor
from symfd_dask.objects.blobs.outlines import OutlineExtractor
from symfd_dask.objects.blobs.volume.extractor import BallExtractor
from symfd_dask.objects.curves.extractor import CurveExtractor
from symfd_dask.objects.curves.volume.extractor import FilamentExtractor
from symfd_dask.objects.meshes.extractor import MeshExtractor
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import Extractor
from symfd_dask.objects.surfaces import SurfaceExtractor
from symfd_dask.objects.tables import TABLES


@dataclass(frozen=True, eq=False)
class Objects:
    """Curves or blobs, as NumPy arrays and pandas tables or as their lazy Dask counterparts.

    Attributes
    ----------
    mask : bool array
        Thinned curves, or blob centres.
    filled : bool array or None
        Ridges and blobs painted at their measured width. Edges have none.
    points : DataFrame
        A row for each curve pixel, in order along its curve, or for each blob.
    curves : DataFrame
        A row for each curve between two ends or junctions. It is empty for blobs, as are the next two.
    fibres, nodes : DataFrame
        A row for each whole fibre, and for each end or junction. A result of version 0.1 has None until
        its command is run again.
    outlines : uint32 array or None
        Each blob's id on its pixels, with `Blobs(outlines=True)`; or each mesh's.
    meshes : DataFrame or None
        A row for each area that the curves enclose, with `meshes=True`.
    surfaces : DataFrame or None
        In a volume, a row for each connected sheet or surface. `mask` and `points` are then their middle voxels.
    """

    mask: Any
    filled: Any
    points: Any
    curves: Any
    fibres: Any = None
    nodes: Any = None
    outlines: Any = None
    meshes: Any = None
    surfaces: Any = None

    @classmethod
    def of(cls, labels: dict[str, Any], tables: dict[str, Any]) -> "Objects":
        filled = labels["filled"] > 0 if "filled" in labels else None
        return cls(labels["centres"] > 0, filled, **tables, outlines=labels.get("outlines"))

    def compute(self, **options: Any) -> "Objects":
        """Compute all masks and tables in one pass.

        Parameters
        ----------
        **options
            For `dask.compute`.

        Returns
        -------
        Objects
            Of NumPy arrays and pandas tables.
        """
        lazy = {name: item for name, item in vars(self).items() if dask.is_dask_collection(item)}
        # As delayed values, arrays and tables share their common tasks.
        delayed = {
            name: item.to_delayed(optimize_graph=False) if name in TABLES else as_delayed(item)
            for name, item in lazy.items()
        }
        [found] = dask.compute(delayed, **options)
        found |= {name: pd.concat(found[name], ignore_index=True) for name in TABLES if name in found}
        return replace(self, **found) if found else self


# By the number of spatial axes, and the kind.
EXTRACTORS: dict[tuple[int, str], type[Extractor]] = {
    (2, "edges"): CurveExtractor,
    (2, "ridges"): CurveExtractor,
    (2, "meshes"): MeshExtractor,
    (2, "blobs"): BlobExtractor,
    (2, "outlines"): OutlineExtractor,
    (2, "learned outlines"): LearnedOutlineExtractor,
    (3, "ridges"): FilamentExtractor,
    (3, "blobs"): BallExtractor,
    (3, "outlines"): BallExtractor,
    (3, "edges"): SurfaceExtractor,
    (3, "sheets"): SurfaceExtractor,
}


def extractor_for(settings: Settings, shape: Sequence[int], tile: int | None = None) -> Extractor:
    kind = "outlines" if settings.outlines else "meshes" if settings.meshes else settings.feature
    if settings.outlines and settings.learned:
        kind = "learned outlines"
    return EXTRACTORS[settings.dimensions, kind](settings, shape, tile)
