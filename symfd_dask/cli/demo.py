"""The demo: a noisy sample image, the real pipeline and a picture; and the tutorials' images."""

import io
import json
import os

import numpy as np
import tifffile

import symfd_dask as sfd
from symfd_dask.cli.messages import place, run_summary
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import normalise
from symfd_dask.storage.output_file import check_output_file

_PIXELS_PER_CENTIMETRE = 20_000  # half a micrometre each


def _as_tiff(image: np.ndarray) -> bytes:
    content = io.BytesIO()
    tifffile.imwrite(
        content, image, tile=(256, 256), resolution=(_PIXELS_PER_CENTIMETRE,) * 2, resolutionunit="CENTIMETER",
        software="symfd demo",
    )  # fmt: skip
    return content.getvalue()


def _stack_as_tiff() -> bytes:
    """As Fiji saves one, with planes two pixels apart."""
    content, metadata = io.BytesIO(), {"axes": "ZYX", "spacing": 0.8, "unit": "um"}
    tifffile.imwrite(
        content, sfd.evaluation.make_stack()[0], imagej=True, resolution=(2.5, 2.5), metadata=metadata
    )
    return content.getvalue()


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
    for name, content in files.items():
        check_output_file(os.path.join(folder_name, name), overwrite or folder.read(name) == content, [])
    check_output_file(picture, overwrite := overwrite or earlier, [])
    for name, content in files.items():
        folder.write(name, content)

    detector = sfd.Ridges(min_width=3, max_width=10, polarity="bright")
    result = sfd.run(sample, output, detector, overwrite=overwrite, progress=True)
    sfd.plotting.preview(result, picture, overwrite=overwrite)
    return (
        f"{run_summary(result.summary)}\nPicture: {place(picture)}\n\nThe same for an image of yours:\n"
        "  symfd ridges IMAGE out.ome.zarr --min-width 3 --max-width 10 --polarity bright --preview out.png"
    )
