"""Pairing each image with its marks and regions, and the channels that they all have."""

import os
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.pipeline.batch import find_inputs
from symfd_dask.results.outlines import outlines_if_result
from symfd_dask.sources.channels import STAINS
from symfd_dask.sources.companions import files_named, named_after, without_cellposes_files
from symfd_dask.sources.formats.container import RGB
from symfd_dask.sources.image import Image, open_preferring
from symfd_dask.sources.listing import is_batch, short_names
from symfd_dask.sources.marks.opening import Marks, is_drawing, open_marks, open_regions, warn_if_planeless
from symfd_dask.storage.locations import normalise
from symfd_dask.units import micrometres_per

Channel = str | int | None
_MOST_CHANNELS = 64
_PLAIN_NAME = re.compile(r"(?!(true|false|none|nan|inf|infinity)$)[a-z][ -~]*", re.IGNORECASE | re.ASCII)


class Marked(NamedTuple):
    image: Image
    marks: Marks
    regions: Marks | None


def open_marked(
    images: Any, marks: Any, regions: Any, feature: str, not_this: Any = None, **opening: Any
) -> list[Marked]:
    """`opening` goes to `open_image`."""
    sources: list[Any] = []
    for item in _as_list(images):
        sources += (
            without_cellposes_files(find_inputs(item).images) if _is_path(item) and is_batch(item) else [item]
        )
    if not sources:
        raise InputError("No images were given.")
    marked = []
    for source, annotation, region in zip(
        sources, _paired(sources, marks, "marks"), _paired(sources, regions, "regions"), strict=True
    ):
        image = _opened(source, opening)
        limits = None if region is None else open_regions(outlines_if_result(region), image)
        opened = open_marks(
            outlines_if_result(annotation),
            image,
            feature == "edges",
            [] if not_this is None else _as_list(not_this),
        )
        warn_if_planeless(opened, image)
        marked.append(Marked(image, opened, limits))
    classes = sorted({name for annotated in marked for name in annotated.marks.categories})
    if len(classes) > 1 and (feature != "blobs" or not classes[0].isdecimal() or _all_have_two(marked)):
        warnings.warn(
            f"The marks have the classes {', '.join(classes[:6])}, and all count as {feature}. For what is not "
            "wanted, name its class with --not-this.",
            stacklevel=3,
        )
    return marked


def _all_have_two(marked: list[Marked]) -> bool:
    """Among label images, one may just happen to hold two blobs."""
    return all(len(annotated.marks.categories) == 2 for annotated in marked)


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _as_list(items: Any) -> list[Any]:
    is_rectangle = isinstance(items, tuple) and len(items) == 2 and all(isinstance(item, slice) for item in items)
    if not isinstance(items, list | tuple) or is_rectangle:
        return [items]
    # A bare list of features is one drawing, and a list of collections is several.
    return (
        [items]
        if is_drawing(items) and all(isinstance(item, dict) and "features" not in item for item in items)
        else list(items)
    )


def _paired(sources: list[Any], items: Any, what: str) -> list[Any]:
    """In order; but by name, if the files are named after the images."""
    if items is None and what == "regions":
        return [None] * len(sources)
    listed = _as_list(items)
    if len(listed) == 1 and isinstance(items, list) and len(items) == len(sources):  # a geometry for each
        listed = items
    names = short_names([normalise(source) for source in sources]) if all(map(_is_path, sources)) else []
    if (
        names
        and len(listed) == 1
        and _is_path(listed[0])
        and ":" not in os.path.basename(listed[0])
        and is_batch(listed[0])
    ):
        return named_after(names, listed[0], f"{what} for each image", set(map(normalise, sources)))
    if len(listed) != len(sources):
        raise InputError(
            f"There are {len(sources)} images, but {what} for {len(listed)}. Give an item for each image, or a "
            "folder of files that are named after the images."
        )
    files = [os.fspath(item) for item in listed if _is_path(item)]
    by_name = files_named(names, files)
    if (
        names
        and sorted(path for matches in by_name for path in matches) == sorted(files)
        and len(files) == len(listed)
        and all(by_name)
    ):
        return [matches[0] for matches in by_name]
    for name, matches, item in zip(names, by_name, listed, strict=False):
        if matches and _is_path(item) and os.fspath(item) not in matches:
            raise InputError(
                f"In order, {name} would get {os.path.basename(item)} as its {what}, but "
                f"{os.path.basename(matches[0])} is named after it. Name every file after its image."
            )
    return listed


def _opened(source: Any, opening: dict[str, Any]) -> Image:
    given = {name: value for name, value in opening.items() if value is not None}
    if not isinstance(source, Image):
        return open_preferring(source, 0, **given)
    if given:
        raise InputError(f"The image is already open; pass {', '.join(given)} to open_image instead.")
    return source


def common_channels(images: list[Image]) -> list[Channel]:
    """Those that are worth trying, as a detector names them. Images of one channel go with any."""
    offers = [channels_of(image) for image in images if image.channel_names]
    common: list[Channel] = (
        [name for name in offers[0] if all(name in offer for offer in offers)] if offers else [None]
    )
    if len(offers) < len(images) and not any(image.has_chosen_channel for image in images):
        common = [name for name in common if name not in STAINS]  # which a grey image has nothing like
    if not common:
        raise InputError("The images have no channel in common. Choose one with --channel.")
    if len(common) > _MOST_CHANNELS:
        raise InputError(f"The images have more than {_MOST_CHANNELS} channels. Choose one with --channel.")
    return common


def channels_of(image: Image) -> list[Channel]:
    """By its name where a config file keeps that as it is, and else by its index."""
    names = [name.lower() for name in image.channel_names]
    found: list[Channel] = [
        name if _PLAIN_NAME.fullmatch(name) and names.count(name) == 1 else index
        for index, name in enumerate(names)
    ]
    if image.has_chosen_channel:
        return [found[image.mixture.samples[0]] if len(image.mixture.samples) == 1 else image.channel]
    return ["luminance", *(name for name in found if name in RGB), *STAINS] if image.layout.colour else found


def pixel_size_um(images: list[Image]) -> float:
    """The typical one, or 0 if it is not known."""
    sizes = [
        float(np.sqrt(np.prod(image.pixel_size))) * scale
        for image in images
        if image.pixel_size and (scale := micrometres_per(image.unit))
    ]
    if sizes and max(sizes) > 1.25 * min(sizes):
        warnings.warn(
            f"The images' pixels are from {min(sizes):.3g} to {max(sizes):.3g} um, but one range of widths in "
            "pixels must serve them all. Choose levels of one size, or fit a detector for each.",
            stacklevel=3,
        )
    return float(f"{np.median(sizes):.6g}") if len(sizes) == len(images) else 0.0
