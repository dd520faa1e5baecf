"""Many inputs, one result each, and a table of how they went."""

import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Detector
from symfd_dask.pipeline.planning import check_resources
from symfd_dask.pipeline.request import check_writing
from symfd_dask.pipeline.run import run
from symfd_dask.pipeline.schedulers import connected
from symfd_dask.results.store import WORK, read_manifest
from symfd_dask.sources.formats.opening import is_zarr
from symfd_dask.sources.listing import SUFFIXES, Listing, list_images
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import PathLike, normalise, overlaps, redact
from symfd_dask.storage.text import spreadsheet_safe, terminal_safe

SUMMARY = "summary.csv"
_FIGURES = {
    "objects": "Int64", "total_length": float, "median_width": float, "min_contrast": float,
    "tiles_total": "Int64", "tiles_computed": "Int64", "tiles_reused": "Int64", "tiles_skipped": "Int64",
    "seconds": float,
}  # fmt: skip
_COLUMNS = ["input", "output", "status", *_FIGURES, "error"]


def find_inputs(sources: PathLike | Iterable[PathLike]) -> Listing:
    """The images that some paths, folders and patterns name, with a warning of what is left out."""
    listing = list_images([sources] if isinstance(sources, str | os.PathLike) else sources, _is_ours)
    if listing.left_out:
        warnings.warn(listing.describe_left_out(), stacklevel=3)
    return listing


def _is_ours(location: str) -> bool:
    """Results among the inputs are passed over."""
    return location.endswith(f"/{SUMMARY}") or (is_zarr(location) and read_manifest(location) is not None)


def result_names(inputs: list[str]) -> list[str]:
    """Each input's name without its suffix; with as much more of its path as tells it from the others."""
    paths = [redact(source).replace(os.sep, "/").split("/") for source in inputs]

    def stem(name: str) -> str:
        return next((name[: -len(suffix)] for suffix in SUFFIXES if name.lower().endswith(suffix)), name)

    names = [stem(path[-1]) for path in paths]
    for depth in range(1, max(map(len, paths)) + 1):
        counts = Counter(name.lower() for name in names)
        pairs = zip(names, paths, strict=True)
        names = ["_".join(path[-depth:]) if counts[name.lower()] > 1 else name for name, path in pairs]
    return [f"{name}.ome.zarr" for name in names]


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
        As for `run`.

    Returns
    -------
    DataFrame
        The summary: a row for each input, whose `status` is "ok", "partial" or "failed". Its
        `attrs["left_out"]` gives the other files of a folder, each with the reason.
    """
    listing, folder = find_inputs(inputs), Folder(normalise(output))
    sources = listing.images
    check_writing(options.get("part"), options.get("overwrite", False), options.get("zarr_format", 2))
    check_resources(options.get("tile"), options.get("workers"), options.get("memory"))
    _check_folder(folder, sources)
    rows = []
    with connected(options.pop("client", None)) as client:
        for number, (source, name) in enumerate(zip(sources, result_names(sources), strict=True), 1):
            if options.get("progress"):
                print(f"[{number}/{len(sources)}] {terminal_safe(redact(source))}", file=sys.stderr)
            row: dict[str, Any] = {"input": redact(source), "output": name}
            try:
                result = run(source, f"{folder.location}/{name}", detector, client=client, **options)
                row |= {key: result.summary.get(key) for key in _FIGURES}
                row["status"] = "ok" if result.complete else "partial"
            except Exception as error:  # whatever is wrong with one image must not cost the others
                row |= {"status": "failed", "error": redact(str(error) or type(error).__name__)}
            rows.append(row)
    summary = pd.DataFrame(rows, columns=_COLUMNS).astype(_FIGURES)
    if options.get("part") is None:
        safe = summary.map(lambda value: spreadsheet_safe(value) if isinstance(value, str) else value).astype(
            _FIGURES
        )
        folder.write(SUMMARY, safe.to_csv(index=False).encode("utf-8", "backslashreplace"))
    summary.attrs["left_out"] = {redact(path): reason for path, reason in listing.left_out.items()}
    return summary


def _check_folder(folder: Folder, sources: list[str]) -> None:
    name = redact(folder.location)
    if folder.filesystem.isfile(folder.path()) or folder.exists(WORK) or is_zarr(folder.location):
        raise InputError(f"Several inputs need a folder for their results, and {name} is a file or an image.")
    if any(overlaps(source, f"{folder.location}/{SUMMARY}") for source in sources):
        raise InputError(f"The output {name} lies inside an input. Choose another folder.")
    earlier = folder.read(SUMMARY)
    if earlier is not None and not earlier.removeprefix(b"\xef\xbb\xbf").startswith(b"input,output,status"):
        raise InputError(f"{name} has a {SUMMARY} that symfd did not write. Move it, or choose another folder.")
