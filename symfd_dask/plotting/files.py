"""Naming and saving pictures."""

import hashlib
import os
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure
from PIL.PngImagePlugin import PngImageFile

from symfd_dask.errors import InputError
from symfd_dask.storage.locations import PathLike, normalise, redact
from symfd_dask.storage.output_file import Inputs, check_output_file, output_file

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def picture_paths(path: PathLike, names: Iterable[str]) -> dict[str, str]:
    """One for each of many images: FOLDER gives FOLDER/NAME.png, and FILE.png gives FILE-NAME.png."""
    location = normalise(path)
    stem, suffix = os.path.splitext(location)
    if suffix.lower() in PICTURE_SUFFIXES:
        return {name: f"{stem}-{name}{suffix}" for name in names}
    return {name: f"{location}/{name}.png" for name in names}


def check_picture_path(path: PathLike, overwrite: bool, inputs: Inputs) -> str:
    if not os.fspath(path).lower().endswith(PICTURE_SUFFIXES):
        raise InputError(f"A picture's name must end in one of {', '.join(PICTURE_SUFFIXES)}.")
    return check_output_file(path, overwrite, inputs)


def is_preview_of(path: PathLike, result: PathLike) -> bool:
    """Whether a file is an earlier preview of this result, which the result's own run may redraw."""
    try:
        with PngImageFile(path) as picture:
            return picture.info.get("Comment") == signature(redact(normalise(result)))
    except (OSError, SyntaxError):
        return False


def signature(result_path: str) -> str:
    return f"symfd-dask preview {hashlib.sha256(os.fsencode(result_path)).hexdigest()[:16]}"


def save_figure(figure: Figure, location: str, comment: str | None = None) -> None:
    kind = location.rpartition(".")[2].lower()
    options: dict[str, Any] = {"bbox_inches": "tight"} if figure.get_layout_engine() else {}
    if kind == "png":  # stronger compression would take longer than the drawing
        options |= {"metadata": {"Comment": comment}, "pil_kwargs": {"compress_level": 1}}
    with output_file(location) as partial:
        figure.savefig(partial, format=kind, **options)
