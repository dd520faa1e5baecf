"""The demo: a noisy sample image, the real pipeline and a picture; and the tutorials' images."""

import io
import json
import os
from typing import Any

import numpy as np
import tifffile

import symfd_dask as sfd
from symfd_dask.cli.messages import place, run_summary
from symfd_dask.evaluation import studies
from symfd_dask.sources.georeference import Georeference
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import normalise
from symfd_dask.storage.output_file import check_output_file
from symfd_dask.units import counted

_PIXEL = 0.5  # micrometres
_PROJECTED = (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1)  # GeoTIFF's keys, but for the system's code


def _as_tiff(image: np.ndarray, micrometres: float = _PIXEL, is_map: bool = False) -> bytes:
    content, placed = (
        io.BytesIO(),
        dict[str, Any](resolution=(10_000 / micrometres,) * 2, resolutionunit="CENTIMETER"),
    )
    if is_map:
        metres, (east, north) = micrometres / 1e6, studies.CORNER
        placed = {
            "extratags": Georeference((metres, 0, east, 0, -metres, north), (*_PROJECTED, studies.EPSG)).to_tags()
        }
    tifffile.imwrite(content, image, tile=(256, 256), software="symfd demo", **placed)
    return content.getvalue()


def _stack_as_tiff() -> bytes:
    """As Fiji saves one, with planes two pixels apart."""
    content, metadata = io.BytesIO(), {"axes": "ZYX", "spacing": 0.8, "unit": "um"}
    tifffile.imwrite(
        content, sfd.evaluation.make_stack()[0], imagej=True, resolution=(2.5, 2.5), metadata=metadata
    )
    return content.getvalue()


def _write(folder_name: str, files: dict[str, bytes], overwrite: bool) -> None:
    """All or none. A file that is there already must be the same."""
    folder = Folder(normalise(folder_name))
    for name, content in files.items():
        check_output_file(os.path.join(folder_name, name), overwrite or folder.read(name) == content, [])
    for name, content in files.items():
        folder.write(name, content)


def write_study(folder_name: str, study: str, overwrite: bool) -> str:
    files = {
        name: _as_tiff(*own)
        if isinstance(own, studies.Picture)
        else (own if isinstance(own, str) else json.dumps(own)).encode()
        for name, own in studies.STUDIES[study]().items()
    }
    _write(folder := os.path.join(folder_name, study), files, overwrite)
    return f"Wrote {counted(len(files), 'file')} into {place(folder)}."


def run_demo(folder_name: str, overwrite: bool) -> str:
    folder = Folder(normalise(folder_name))
    sample, output, picture = (
        os.path.join(folder_name, name) for name in ("sample.tif", "ridges.ome.zarr", "ridges.png")
    )
    slide, regions = sfd.evaluation.make_slide()
    files = {
        "sample.tif": _as_tiff(sfd.evaluation.make_scene("simple-ridges", noise="medium", seed=1).image),
        "slide.tif": _as_tiff(slide),
        "network.tif": _as_tiff(sfd.evaluation.make_network()[0]),
        "stack.tif": _stack_as_tiff(),
        "regions.geojson": json.dumps(regions).encode(),
    }
    earlier = folder.read("sample.tif") == files["sample.tif"]  # an earlier demo's folder
    check_output_file(picture, overwrite or earlier, [])
    _write(folder_name, files, overwrite)
    overwrite = overwrite or earlier

    detector = sfd.Ridges(min_width=3, max_width=10, polarity="bright")
    result = sfd.run(sample, output, detector, overwrite=overwrite, progress=True)
    sfd.plotting.preview(result, picture, overwrite=overwrite)
    return (
        f"{run_summary(result.summary)}\nPicture: {place(picture)}\n\nThe same for an image of yours:\n"
        "  symfd ridges IMAGE out.ome.zarr --min-width 3 --max-width 10 --polarity bright --preview out.png"
    )
