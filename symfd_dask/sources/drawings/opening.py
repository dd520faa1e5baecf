"""Which reader opens a drawing, by its content; and the names of those kinds that are not read."""

import gzip
import io
import re
import zipfile
import zlib
from typing import Any

from symfd_dask.errors import InputError
from symfd_dask.sources.drawings.geojson import parse_json, read_geojson
from symfd_dask.sources.drawings.gis import SHAPEFILE_PARTS, read_layers, read_shapefiles
from symfd_dask.sources.drawings.shapes import Drawing
from symfd_dask.storage.files import beside, is_clutter
from symfd_dask.storage.locations import is_url, redact
from symfd_dask.storage.text import decode_text, read_small_file
from symfd_dask.units import format_bytes

MAX_BYTES = 256 * 10**6  # unpacked
_ROI, _SHAPEFILE, _SQLITE = b"Iout", b"\0\0\x27\x0a", b"SQLite format 3\0"
_EMPTY_ZIP = b"PK\5\6"
_REMEDY = "Save it as GeoJSON, ImageJ ROIs, a shapefile, a GeoPackage or a label image."
_BY_START = {
    r".*<kml\b": "KML",
    r".*<(\w+:)?FeatureCollection\b": "GML",
    r".*<ASAP_Annotations\b": "ASAP's XML",
    r".*<Annotations\b.*<Region": "Aperio ImageScope's XML",
    r".*<ndpviewstate\b": "Hamamatsu's NDPA",
    r".*<annotations>.*<(meta|version)>": "CVAT's XML",
    r".*<annotation\b.*<(folder|filename|object)>": "Pascal VOC's XML",
    r".*<CellCounter_Marker_File\b": "the XML of ImageJ's Cell Counter",
    r".*<svg\b": "SVG",
    r"\s*<": "XML",
    r"\s*(0\s+SECTION|999\s)": "DXF",
    r"fgb\x03": "FlatGeobuf",
    r"PAR1": "Parquet",
    r"(?i)\s*(SRID=\d+;)?(MULTI)?(POLYGON|LINESTRING|POINT)\s*[(Z]": "WKT",
}
_BY_SUFFIX = {
    ".qpdata": "QuPath's own data file; in QuPath, use File > Export objects as GeoJSON",
    ".qpproj": "a QuPath project; in QuPath, use File > Export objects as GeoJSON",
    "_outlines.txt": "cellpose's text outlines; give its _cp_masks.png or _rois.zip",
    ".csv": "a CSV table",
    ".ilp": "an ilastik project",
    ".kml": "KML",
    ".kmz": "KMZ",
}
_BY_MEMBERS = {
    ("images", "annotations"): "COCO JSON",
    ("shapes", "imagePath"): "labelme's JSON",
    ("arcs", "objects"): "TopoJSON",
    ("geometryType", "features"): "Esri's JSON",
    ("_via_settings",): "the JSON of the VGG Image Annotator",
}


def read_drawing(
    source: str | dict[str, Any] | list[Any], kinds: tuple[str, ...] = ("polygon",), nuclei: bool = False
) -> Drawing:
    """From a file, or GeoJSON in memory. `kinds` choose among layers, and QuPath's cells may give `nuclei`."""
    if not isinstance(source, str):
        return _from_json(source, "The GeoJSON", nuclei)
    name, content = redact(source), read_small_file(source, MAX_BYTES)
    if content.startswith(_SQLITE):  # by its path, GDAL also sees the edits that QGIS has yet to merge
        return read_layers(content if is_url(source) else source, name, "GeoPackage", kinds)
    if source.lower().endswith(SHAPEFILE_PARTS) or content.startswith(_SHAPEFILE):
        paths = filter(None, (beside(source[:-4], [suffix]) for suffix in SHAPEFILE_PARTS))
        files = {f"layer{path[-4:]}": read_small_file(path, MAX_BYTES) for path in paths}
        files = files if "layer.shp" in map(str.lower, files) else {}
    else:
        files = _unpacked(content, source)
    return _from_files(files, content, name, kinds, nuclei)


def _from_files(
    files: dict[str, bytes], content: bytes, name: str, kinds: tuple[str, ...], nuclei: bool
) -> Drawing:
    """What a file holds or, for a shapefile, what lies beside it. `content` is its own."""
    if any(file.lower().endswith(".shp") for file in files):
        return read_shapefiles(files, name, kinds)
    if rois := {
        file: content
        for file, content in files.items()
        if content.startswith(_ROI) or file.lower().endswith(".roi")
    }:
        from symfd_dask.sources.drawings.imagej import read_rois

        return read_rois(rois, name)
    if content.startswith(b"PK\3\4"):
        wanted = {file: content for file, content in files.items() if file.lower().endswith(("json", ".gpkg"))}
        if len(wanted) > 1:
            raise InputError(f"{name} is a zip file with {len(wanted)} GeoJSON files; it must have one.")
        files = wanted or files
    file, content = next(iter(files.items()), (name, content))
    if content.startswith(_SQLITE):
        return read_layers(content, name, "GeoPackage", kinds)
    start = decode_text(content[:4096]).lstrip()
    kind = next((kind for suffix, kind in _BY_SUFFIX.items() if file.lower().endswith(suffix)), None)
    kind = kind or next((kind for pattern, kind in _BY_START.items() if re.match(pattern, start, re.DOTALL)), None)
    if (
        (not start or start.startswith(("{", "[")))
        and decode_text(content).strip()
        and not file.endswith(".qpproj")
    ):
        return _from_json(parse_json(content, name), name, nuclei)
    if kind:
        raise _not_read(name, kind)
    if not content.strip() or content.startswith(_EMPTY_ZIP):
        raise InputError(f"{name} is empty.")
    raise InputError(
        f"{name} is neither an image of a known format nor GeoJSON, ImageJ ROIs, a shapefile or a GeoPackage."
    )


def _from_json(document: Any, name: str, nuclei: bool) -> Drawing:
    for members, kind in _BY_MEMBERS.items():
        if isinstance(document, dict) and set(members) <= set(document):
            raise _not_read(name, kind)
    return read_geojson(document, name, nuclei)


def _not_read(name: str, kind: str) -> InputError:
    what, _, remedy = kind.partition("; ")
    remedy = f"{remedy[0].upper()}{remedy[1:]}." if remedy else _REMEDY
    return InputError(f"{name} is {what}, not GeoJSON or another drawing that can be read. {remedy}")


def _unpacked(content: bytes, location: str) -> dict[str, bytes]:
    """The files in a zip or gzip file, or else the file itself."""
    name, room = redact(location), MAX_BYTES
    try:
        if content.startswith(b"\x1f\x8b"):
            files = {name.removesuffix(".gz"): gzip.GzipFile(fileobj=io.BytesIO(content)).read(room + 1)}
        elif content.startswith(b"PK\3\4"):
            archive, files = zipfile.ZipFile(io.BytesIO(content)), {}
            for item in archive.infolist():
                if room >= 0 and not (item.is_dir() or any(map(is_clutter, item.filename.split("/")))):
                    key = item.filename if item.filename not in files else f"{len(files)}/{item.filename}"
                    files[key] = archive.open(item).read(room + 1)
                    room -= len(files[key])
        else:
            files = {name: content}
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is truncated or damaged ({error}). Copy or save it again.") from None
    if sum(map(len, files.values())) > MAX_BYTES:
        raise InputError(f"{name} unpacks to more than the limit of {format_bytes(MAX_BYTES)}.")
    return files
