"""Many inputs, one result each, and a table of how they went."""

import os
import sys
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Detector
from symfd_dask.pipeline.connecting import connected
from symfd_dask.pipeline.execution import Run, Writing
from symfd_dask.pipeline.many import run_all
from symfd_dask.pipeline.planning import Limits
from symfd_dask.pipeline.request import Request
from symfd_dask.pipeline.sharing import forget_parts, own_images
from symfd_dask.results.companions import is_folder_of_files, masks_for, result_names, warn_of_orphans
from symfd_dask.results.describe import is_result
from symfd_dask.results.manifest import WORK
from symfd_dask.sources.companions import without_cellposes_files
from symfd_dask.sources.formats.opening import is_zarr
from symfd_dask.sources.listing import Listing, list_images
from symfd_dask.storage.csv_file import write_csv
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import Locations, PathLike, normalise, redact
from symfd_dask.storage.output_file import output_file
from symfd_dask.storage.text import terminal_safe

SUMMARY = "summary.csv"
_FIGURES = {
    "objects": "Int64", "total_length": float, "median_width": float, "min_contrast": float,
    "tiles_total": "Int64", "tiles_computed": "Int64", "tiles_reused": "Int64", "tiles_skipped": "Int64",
    "seconds": float,
}  # fmt: skip
_COLUMNS = ["input", "output", "status", *_FIGURES, "error"]


def find_inputs(sources: PathLike | Iterable[PathLike], mask: Any = None) -> Listing:
    """The images that some paths, folders and patterns name, with a warning of what is left out."""
    listing = list_images([sources] if isinstance(sources, str | os.PathLike) else sources, _is_ours)
    if is_folder_of_files(mask):
        images = without_cellposes_files(listing.images)
        listing.left_out |= dict.fromkeys(
            sorted(set(listing.images) - set(images)), "a mask or picture of cellpose"
        )
        listing.images = images
    if listing.left_out:
        warnings.warn(listing.describe_left_out(), stacklevel=3)
    return listing


def _is_ours(location: str) -> bool:
    """Results among the inputs are passed over."""
    if location.endswith(f"/{SUMMARY}"):
        return True
    begun = location.endswith(".ome.zarr") and Folder(location).exists(WORK)  # by another part, just now
    return begun or is_result(location)


def run_batch(
    inputs: PathLike | Iterable[PathLike], output: PathLike, detector: Detector, **options: Any
) -> pd.DataFrame:
    """Run a detector on many images. A bad one is recorded, and does not stop the others.

    Parameters
    ----------
    inputs : folder, glob pattern, or several paths
    output : folder
        It gets NAME.ome.zarr for each input and, unless `part` is given, summary.csv.
    detector : Edges, Ridges, Blobs or Strongest
    **options
        As for `run`. With more images than parts, `part` shares out whole images. `mask` may be a folder
        with a file or a result for each image.

    Returns
    -------
    DataFrame
        The summary: a row for each input, whose `status` is "ok", "partial" or "failed". Its
        `attrs["left_out"]` gives the other files of a folder, each with the reason.
    """
    mask = options.pop("mask", None)
    listing, folder = find_inputs(inputs, mask), Folder(normalise(output))
    sources, names = listing.images, [f"{name}.ome.zarr" for name in result_names(listing.images, folder.location)]
    writing = Writing.of(**_taken(options, "objects", "zarr_format", "part", "overwrite"))
    limits, share = Limits.of(**_taken(options, "tile", "workers", "memory")), writing.share
    client, progress = options.pop("client", None), options.pop("progress", False)
    _check_folder(folder, sources)
    masks = masks_for(sources, mask) if is_folder_of_files(mask) else [mask] * len(sources)
    own = share and own_images(folder, names, share)
    if own is not None:
        writing = replace(writing, share=None)

    def prepare(source: str, name: str, mask: Any) -> Run:
        return Run(
            Request.of(source, detector, mask=mask, **options), f"{folder.location}/{name}", writing, limits
        )

    rows = {
        name: {"input": redact(source), "output": name, "status": "partial"}
        for source, name in zip(sources, names, strict=True)
    }
    todo = {
        name: partial(prepare, source, name, own_mask)
        for source, name, own_mask in zip(sources, names, masks, strict=True)
        if own is None or name in own
    }
    with connected(client, limits, progress) as cluster:
        for number, (name, outcome) in enumerate(run_all(todo, cluster, progress), 1):
            rows[name] |= outcome
            if progress:
                print(
                    f"[{number}/{len(todo)}] {terminal_safe(rows[name]['input'])}: {outcome['status']}",
                    file=sys.stderr,
                )
    summary = pd.DataFrame(list(rows.values()), columns=_COLUMNS).astype(_FIGURES)
    if not share:
        forget_parts(folder)
        warn_of_orphans(folder.location, names)
        with output_file(f"{folder.location}/{SUMMARY}") as path:
            write_csv([summary], path)
    summary.attrs["left_out"] = {redact(path): reason for path, reason in listing.left_out.items()}
    return summary


def _taken(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


def _check_folder(folder: Folder, sources: list[str]) -> None:
    name = redact(folder.location)
    if folder.filesystem.isfile(folder.path()) or folder.exists(WORK) or is_zarr(folder.location):
        raise InputError(f"Several inputs need a folder for their results, and {name} is a file or an image.")
    if Locations(sources).overlap(f"{folder.location}/{SUMMARY}"):
        raise InputError(f"The output {name} lies inside an input. Choose another folder.")
    earlier = folder.read(SUMMARY)
    if earlier is not None and not earlier.removeprefix(b"\xef\xbb\xbf").startswith(b"input,output,status"):
        raise InputError(f"{name} has a {SUMMARY} that symfd did not write. Move it, or choose another folder.")
