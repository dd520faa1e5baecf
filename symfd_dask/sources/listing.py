"""Which images a folder or a pattern stands for, and what else is there."""

import contextlib
import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from fsspec.utils import glob_translate

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.channel_files import BRACES, channel_files, has_channel_files, with_braces
from symfd_dask.sources.formats.ndtiff import stacks_folder
from symfd_dask.sources.formats.opening import holds_dicom, is_image, is_zarr, open_container
from symfd_dask.storage.files import Folder, resolve
from symfd_dask.storage.locations import PathLike, is_url, is_web, normalise, redact

# A file with one of these is run even if it is broken, so that the batch reports it. Longer ones come first.
SUFFIXES = (
    ".ome.tif", ".ome.tiff", ".ome.zarr", ".ome.btf", ".tif", ".tiff", ".btf", ".tf2", ".tf8", ".svs", ".ndpi",
    ".qptiff", ".scn", ".zarr", ".png", ".jpg", ".jpeg", ".bmp", ".npy", ".bif", ".mrxs", ".vms", ".dcm", ".nd2",
    ".czi", ".lif", ".mrc", ".jp2", ".avi", ".mp4", ".mov", ".companion.ome", ".nii", ".nii.gz", ".nrrd",
    ".nhdr", ".mha", ".mhd", ".h5", ".hdf5", ".ims",
)  # fmt: skip
_SIDECAR = re.compile(
    r".*\.(msk|ovr|aux\.xml|prj|wld|(?:tf|pg|jg|bp|j2|tiff?|png|jpe?g|bmp)w)", re.IGNORECASE | re.DOTALL
)
# Files that stand for others too, indexes first.
_SETS = (
    ".vms", ".vmu", ".mrxs", ".companion.ome", ".ome.tif", ".ome.tiff", ".ome.btf", ".dcm", "ndtiffstack.tif",
    ".xml", ".nhdr", ".mhd",
)  # fmt: skip


@dataclass
class Listing:
    images: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # with the reason

    def describe_left_out(self) -> str:
        by_reason: dict[str, list[str]] = {}
        for path, reason in self.left_out.items():
            by_reason.setdefault(reason, []).append(os.path.basename(redact(path)))
        return (
            "Left out: " + "; ".join(f"{', '.join(names)} ({reason})" for reason, names in by_reason.items()) + "."
        )


def is_batch(source: PathLike) -> bool:
    """Whether a path is a folder of images or a pattern, rather than one image."""
    location = normalise(source)
    if is_web(location):
        return False
    if has_channel_files(location):
        return is_batch(_first_channel(location))
    try:
        filesystem, path = resolve(location)
        if filesystem.exists(path):
            return filesystem.isdir(path) and not is_zarr(location)
    except OSError:
        return False  # opening it will say why
    return glob.has_magic(_with_plain_folders(location)[1])


def _first_channel(location: str) -> str:
    return next(iter(channel_files(location).values()))


def is_there(location: str) -> bool:
    """A URL is taken to be."""
    return is_url(location) or os.path.exists(
        _first_channel(location) if has_channel_files(location) else location
    )


def is_one_dicom_series(location: str) -> bool:
    return holds_dicom(location) and len(list_images([location], is_zarr).images) == 1


def list_images(sources: Iterable[PathLike], is_passed_over: Callable[[str], bool]) -> Listing:
    """Named files are taken as they are. Hidden files, and those that are `is_passed_over`, go unmentioned."""
    listing = Listing()
    for location in map(normalise, sources):
        if not is_batch(location):
            listing.images.append(location)
            continue
        pattern = _first_channel(location) if has_channel_files(location) else location
        found = _sorted_out([match for match in matches(pattern) if not is_passed_over(match)])
        if pattern != location:
            found.images = [with_braces(location, path) for path in found.images]
        if not found.images:
            rest = f" {found.describe_left_out()}" if found.left_out else ""
            raise InputError(f"No images were found in {redact(location)}.{rest}")
        listing.images += found.images
        listing.left_out |= found.left_out
    if not listing.images:
        raise InputError("No inputs were given.")
    images = dict.fromkeys(listing.images)
    return Listing(list(images), {path: why for path, why in listing.left_out.items() if path not in images})


def short_names(inputs: list[str]) -> list[str]:
    """Each input's name without its suffix; with as much more of its path as tells it from the others."""
    paths = [_without_braces(redact(source)).replace(os.sep, "/").split("/") for source in inputs]

    def stem(name: str) -> str:
        return next(
            (name[: -len(suffix)] for suffix in (*SUFFIXES, ".xml") if name.lower().endswith(suffix)), name
        )

    names = [stem(path[-1]) for path in paths]
    for depth in range(1, max(map(len, paths)) + 1):
        counts = Counter(name.lower() for name in names)
        pairs = zip(names, paths, strict=True)
        names = ["_".join(path[-depth:]) if counts[name.lower()] > 1 else name for name, path in pairs]
    seen = Counter[str]()
    for index, name in enumerate(names):  # links may differ only in their queries
        seen[name.lower()] += 1
        if seen[name.lower()] > 1:
            names[index] += f"_{seen[name.lower()]}"
    return names


def _without_braces(location: str) -> str:
    """well_{DAPI,GFP}.tif is called well.tif, and well/{DAPI,GFP}.tif too."""
    if not has_channel_files(location):
        return location
    before, _, after = BRACES.split(location)
    if before.endswith(("/", os.sep)) and not after.startswith("."):
        return before + after.lstrip("-_ /\\")
    return before.rstrip("-_. /\\") + after


def _with_plain_folders(pattern: str) -> tuple[str, str]:
    """The longest start of a pattern that is a folder as it stands, brackets and all, and the rest."""
    folder = pattern
    while glob.has_magic(folder) and not Folder(folder).exists():
        folder = folder.rpartition("/")[0] if is_url(folder) else os.path.dirname(folder)
    return folder, pattern[len(folder) :]


def matches(location: str) -> list[str]:
    """What is in a folder, or fits a pattern."""
    folder = Folder(location)
    if folder.exists():
        return [f"{location}/{name}" for name in folder.names() if name[0] != "."]
    start, rest = _with_plain_folders(location)
    # Brackets that match nothing as a choice of letters are part of a name.
    for pattern in (rest, rest.replace("[", "[[]")):
        if is_url(location):
            inner = Folder(start)
            found = inner.filesystem.find(
                inner.path(), withdirs=True, maxdepth=None if "**" in rest else rest.count("/")
            )
            tails = (path[len(inner.path()) :] for path in found)
            fitting = [
                start + tail for tail in tails if re.fullmatch(glob_translate(pattern), tail) and "/." not in tail
            ]
        else:
            fitting = glob.glob(glob.escape(start) + pattern, recursive=True)
        if fitting:
            break
    return sorted(fitting)


def _sorted_out(paths: list[str]) -> Listing:
    listing = Listing()
    for path in paths:
        if is_batch(path) and not stacks_folder(path):
            listing.left_out[path] = "a folder"
        elif _SIDECAR.fullmatch(path):
            listing.left_out[path] = "a sidecar"
        elif path.lower().endswith(SUFFIXES) or _looks_like_image(path):
            listing.images.append(path)
        else:
            listing.left_out[path] = "no known image format"
    _drop_members(listing)
    return listing


def _looks_like_image(path: str) -> bool:
    try:
        return (is_url(path) or os.path.isfile(path) or os.path.isdir(path)) and is_image(path)
    except InputError:
        return True  # running it will say why


def _drop_members(listing: Listing) -> None:
    """An image that lies in several files is run once."""
    real = {os.path.realpath(path): path for path in listing.images}
    sets = [path for suffix in _SETS for path in listing.images if path.lower().endswith(suffix)]
    sets += [
        path for path in listing.images if not path.lower().endswith(SUFFIXES + _SETS)
    ]  # as DICOM's often are
    for path in sets:
        if path in listing.left_out or is_url(path):
            continue
        with contextlib.suppress(InputError):
            for member in map(os.path.realpath, open_container(path).members):
                if member in real and real[member] != path:
                    listing.left_out[real[member]] = f"part of {os.path.basename(path)}"
    listing.images = [path for path in listing.images if path not in listing.left_out]
