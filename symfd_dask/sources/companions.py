"""The files of masks, regions or marks that go with some images, by their names."""

import re
from collections import defaultdict

from symfd_dask.errors import InputError
from symfd_dask.sources.listing import matches, short_names
from symfd_dask.storage.locations import PathLike, normalise, redact

_DRAWING_SUFFIXES = (".gz", ".zip", ".geojson", ".json", ".roi", ".shp", ".gpkg")
_SIDECAR = re.compile(r".*\.(shx|dbf|prj|cpg|qix|qmd|qml|sbn|sbx|shp\.xml|gpkg-\w+)", re.IGNORECASE | re.DOTALL)
# What may follow an image's name. Cellpose writes the first two, and the third besides them.
_CELLPOSE_MASKS, _CELLPOSE_ROIS = r"_(cp_masks.*|masks)", r"_rois"
_CELLPOSE_OTHERS = r"_(cp_output.*|(cp_)?outlines.*|flows.*|dp|seg|cellprob)"
_MASK, _ANY_WORD = r"[-_. ]+(mask|labels?)", r"[-_. ]+[a-z]+\d?"
_OF_AN_IMAGE = re.compile(r"_(img|image)$")  # cellpose trains on NAME_img.tif and NAME_masks.tif


def image_name(path: str) -> str:
    """A file's name without its suffixes, in lower case."""
    stem = short_names([path])[0].lower()
    for suffix in _DRAWING_SUFFIXES:
        stem = stem.removesuffix(suffix)
    return short_names([stem])[0]  # QuPath keeps the image's suffix


def _before(added: str, stem: str) -> str | None:
    match = re.fullmatch(rf"(.+?)(?:\.ome)?{added}", stem, re.DOTALL)
    return match[1] if match else None


def files_named(names: list[str], files: list[str]) -> list[list[str]]:
    """For each image, the best of those with its name. A plain image comes late, as it may be a copy of it."""
    stems = {path: image_name(path) for path in files if not _SIDECAR.fullmatch(path)}
    drawings = {path: stem for path, stem in stems.items() if path.lower().endswith(_DRAWING_SUFFIXES)}
    plain = [image_name(name) for name in names]
    images, found = set(plain), [list[str]() for _ in names]
    ranks = [(added, stems) for added in (_CELLPOSE_MASKS, _CELLPOSE_ROIS, _MASK, "", _ANY_WORD)]
    for added, candidates in [("", drawings), *ranks]:
        by_name = defaultdict(list)
        for path, stem in candidates.items():
            if not added or stem not in images:
                by_name[_before(added, stem)].append(path)
        found = [
            matches or by_name[name] or (by_name[_OF_AN_IMAGE.sub("", name)] if added else [])
            for matches, name in zip(found, plain, strict=True)
        ]
    return [_narrowed(matches, name) for matches, name in zip(found, names, strict=True)]


def _narrowed(files: list[str], name: str) -> list[str]:
    """Of a.tif.geojson and a.png.geojson, the one with the image's suffix. Cellpose may save a mask twice."""
    if len(files) > 1 and len({image_name(path) for path in files}) == 1:
        if _before(_CELLPOSE_MASKS, image_name(files[0])):
            return files[:1]
        return [path for path in files if f"/{name.lower()}." in path.lower().replace("\\", "/")] or files
    return [path for path in files if not _before(_CELLPOSE_OTHERS, image_name(path))] or files


def without_cellposes_files(images: list[str]) -> list[str]:
    """It saves its masks and pictures beside the images that they are of."""
    names = {name for path in images for name in (image_name(path), _OF_AN_IMAGE.sub("", image_name(path)))}
    return [
        path
        for path in images
        if not any(_before(added, image_name(path)) in names for added in (_CELLPOSE_MASKS, _CELLPOSE_OTHERS))
    ]


def named_after(names: list[str], folder: PathLike, what: str, passed_over: set[str] | None = None) -> list[str]:
    """For each name, the one file of a folder or pattern that has it."""
    files = [path for path in matches(normalise(folder)) if path not in (passed_over or ())]
    found = files_named(names, files)
    for name, candidates in zip(names, found, strict=True):
        if len(candidates) != 1:
            raise InputError(
                f"{redact(normalise(folder))} needs one file of {what}, such as {name}.geojson, and has "
                f"{len(candidates)} for {name}."
            )
    chosen = [candidates[0] for candidates in found]
    if len(set(chosen)) < len(chosen):
        twice = next(path for path in chosen if chosen.count(path) > 1)
        sharing = ", ".join(name for name, path in zip(names, chosen, strict=True) if path == twice)
        raise InputError(f"{redact(twice)} could belong to each of {sharing}. Name a file after each, in full.")
    return chosen
