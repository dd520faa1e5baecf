"""The command line's grammar. Building it imports neither Dask nor numba."""

import argparse
import dataclasses
import re
import sys
from typing import Any, NoReturn

from symfd_dask._version import __version__
from symfd_dask.errors import InputError, suggestion
from symfd_dask.measures.detectors import FEATURES
from symfd_dask.measures.detectors.base import PLANAR_FIELDS
from symfd_dask.units import LENGTH_UNITS

_PURPOSES = {
    "edges": "find edges, with their orientation and height",
    "ridges": "find lines, with their orientation, width and height",
    "blobs": "find spots, with their width and height",
    "sheets": "find thin walls in a volume, with their normal, thickness and height",
}
_REGION, _REGION_WITH_Z = "Y0:Y1,X0:X1", "[Z0:Z1,]Y0:Y1,X0:X1"
SELECTING = ("where", "table", "regions", "border", "ring", "source")
_SWITCHES = ("drop_end_scales", "separate", "outlines", "meshes")
_OTHERWISE_GIVEN = ("channel", "z_step", "spacing", "dimensions", "model")  # by the input, --3d or --config


class _Parser(argparse.ArgumentParser):
    commands: dict[str, "_Parser"]

    def __init__(self, **options: Any) -> None:
        # Abbreviations would break whenever a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def build_parser() -> _Parser:
    parser = _Parser(prog="symfd", description="Find edges, ridges and blobs in images and volumes of any size.")
    parser.add_argument("--version", action="version", version=f"symfd-dask {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for feature, purpose in _PURPOSES.items():
        _add_detection(commands.add_parser(feature, help=purpose, description=purpose.capitalize() + "."), feature)
    _add_others(commands)
    parser.commands = commands.choices
    return parser


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = build_parser()
    words = _in_lower_case(sys.argv[1:] if arguments is None else arguments)
    options, unknown = parser.parse_known_args(_with_switches_set(words) if FEATURES.keys() & words[:1] else words)
    if unknown:
        command = parser.commands[options.command]
        flag = next((word.partition("=")[0] for word in unknown if word.startswith("--")), None)
        if flag is None:
            command.error(f"unexpected arguments: {' '.join(unknown)}")
        raise InputError(
            f"'symfd {options.command}' has no flag {flag}. {suggestion(flag, command._option_string_actions)}"
        )
    return options


def _in_lower_case(words: list[str]) -> list[str]:
    """The command's name and the flags, but not their values."""
    end = words.index("--") if "--" in words else len(words)
    flags = [
        re.sub(r"^--[\w-]+(?==|$)", lambda flag: flag[0].lower().replace("_", "-"), word) for word in words[1:end]
    ]
    return [word.lower() for word in words[: min(end, 1)]] + flags + words[end:]


def _with_switches_set(words: list[str]) -> list[str]:
    """So that one without a value does not take the input for it."""
    switches, words = {f"--{name.replace('_', '-')}" for name in _SWITCHES}, list(words)
    for at, word in enumerate(words[:-1]):
        if word in switches and not re.fullmatch(r"true|false|auto|yes|no|\d", words[at + 1].strip().lower()):
            words[at] += "=true"
    return words


def field_names(feature: str) -> list[str]:
    """The detector's fields that have a flag of their name."""
    idle = _OTHERWISE_GIVEN + (PLANAR_FIELDS if feature == "sheets" else ())
    return [field.name for field in dataclasses.fields(FEATURES[feature]) if field.name not in idle]


def _add_detection(parser: Any, feature: str) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="an image or URL; or several, a folder or a glob. For a file for each channel: 'a_{DAPI,GFP}.tif'",
    )
    parser.add_argument("output", metavar="OUTPUT", help="the result, such as out.ome.zarr; for several, a folder")

    add = parser.add_argument_group("detector", "Flags override --config, which overrides --preset.").add_argument
    add("--preset", metavar="NAME", help="start from a preset; 'symfd presets' lists them")
    add("--config", metavar="FILE", help="a TOML file, or a .mat file of the MATLAB toolbox")
    _add_3d(
        add, "take a stack as one volume, and not plane by plane" if feature != "sheets" else argparse.SUPPRESS
    )
    for field in dataclasses.fields(FEATURES[feature]):
        if field.name in field_names(feature):
            switch = {"nargs": "?", "const": "true"} if field.name in _SWITCHES else {}
            add(
                f"--{field.name.replace('_', '-')}", default=argparse.SUPPRESS,
                metavar="true|false" if switch else "X",
                help=f"{field.metadata['help']} (default: {field.default})", **switch,
            )  # fmt: skip

    add = parser.add_argument_group("input").add_argument
    add(
        "--channel",
        metavar="C",
        help="index or name; for colour also luminance (default), hematoxylin, eosin, dab",
    )
    _add_choice_of_image(add)
    _add_stack(add)
    add("--region", metavar=_REGION_WITH_Z, help="a crop, in that level's pixels")
    add(
        "--planes",
        metavar="START:STOP",
        help="a range along z, from 0 and without STOP; or one for each axis, as in 2:3,: for one time",
    )
    add("--project", type=str.lower, choices=("max",), help="make one plane of a stack, from its largest values")
    add(
        "--mask",
        metavar="FILE",
        help="work only inside an image's non-zero pixels, drawn polygons, a result's outlines, or 'tissue'; "
        "or a folder with one for each image",
    )
    add(
        "--boundary",
        default="symmetric",
        help="beyond the border: symmetric (default), reflect, wrap, edge, constant",
    )

    add = parser.add_argument_group("work").add_argument
    add("--workers", type=int, metavar="N", help="threads (default: every core that memory allows)")
    add("--memory", metavar="SIZE", help="budget of the whole local run, such as 2GB; or of a worker yet to start")
    add(
        "--tile",
        type=int,
        metavar="N",
        help="side of a tile (default: chosen to fit); multiples of 512 are fastest, and of 128 in a volume",
    )
    add(
        "--scheduler",
        metavar="ADDRESS|FILE|local",
        help="run on the Dask cluster with this scheduler, or start one on this machine",
    )
    add("--part", metavar="I/N", help="do one of N shares of the work; a last run without it finishes the result")
    add("--engine", default="fast", help="fast (default), or numpy, the slow reference")
    add("--dry-run", action="store_true", help="print the plan, and write nothing")

    add = parser.add_argument_group("output").add_argument
    add(
        "--maps",
        metavar="NAMES",
        help="maps to store besides the measure, such as width,height; or none (default: all)",
    )
    add(
        "--compact",
        action="store_true",
        help="round the maps, to under half of their size; the objects stay exact",
    )
    add("--no-objects", action="store_true", help="store no masks and tables")
    add(
        "--zarr-format",
        type=int,
        default=2,
        choices=(2, 3),
        help="2 for OME-Zarr 0.4 (default); 3 for 0.5 with shards",
    )
    add(
        "--preview",
        metavar="FILE.png",
        help="also draw the result over the image; for a batch, FILE-NAME.png, or a folder",
    )
    add("--overwrite", action="store_true", help="start again instead of resuming")
    _add_unit(add, "of the totals that are printed, and of a batch's summary.csv")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("--quiet", action="store_true", help="show no progress")


def _add_choice_of_image(add: Any) -> None:
    add("--series", metavar="S", help="which image of the file, by index, name or well (default: the main one)")
    add("--level", type=int, metavar="L", help="which level of its pyramid (default: 0, the finest)")
    add("--pixel-size", metavar="SIZE", help="size of a level-0 pixel, such as 0.25um, in place of the file's")


def _add_3d(add: Any, purpose: str) -> None:
    add("--3d", dest="dimensions", action="store_const", const=3, help=purpose)


def _add_stack(add: Any) -> None:
    add("--z-step", metavar="SIZE", help="distance between a stack's planes, such as 2um, in place of the file's")
    add("--slices", action="store_true", help="take a folder or a quoted pattern as the planes of one stack")


def _add_unit(add: Any, purpose: str) -> None:
    add("--unit", metavar="|".join(LENGTH_UNITS), help=purpose)


def _add_selection(add: Any, regions_purpose: str) -> None:
    add(
        "--where", metavar="TEST", help="keep only the objects that pass, as in 'length_um > 10 and not on_border'"
    )
    add(
        "--table",
        type=str.lower,
        choices=("curves", "points", "fibres", "nodes", "meshes", "surfaces"),
        help="which objects (default: the curves, blobs or surfaces)",
    )
    add(
        "--regions",
        metavar="FILE",
        help=f"{regions_purpose}: GeoJSON, ImageJ ROIs, a shapefile, a GeoPackage, a label image or a result; or "
        "a folder with one for each result",
    )
    add("--border", metavar="NAME", help="the one region to whose border distances and angles are measured")
    add("--ring", metavar="WIDTH", help="measure intensities in a ring around each blob too, such as 2um")
    add("--source", metavar="PATH", help="the source, if it has moved")


def _add_study(add: Any) -> None:
    _add_unit(add, "of the physical columns (default: um, or m on a map)")
    add("--groups", metavar="FILE.csv", help="a sheet with the images' names, whose other columns are added")
    add("--workers", type=int, metavar="N", help="threads (default: every core)")
    add("--scheduler", metavar="ADDRESS|FILE|local", help="run on a Dask cluster")


def _add_others(commands: Any) -> None:
    def command(name: str, purpose: str) -> Any:
        return commands.add_parser(
            name, help=purpose, description=purpose[0].upper() + purpose[1:] + "."
        ).add_argument

    add = command("info", "describe an image or a result")
    add("path", metavar="PATH")
    add("--slices", action="store_true", help="take a folder or a quoted pattern as the planes of one stack")
    add("--verify", action="store_true", help="check every file of a result, or of a batch's results, for damage")
    add("--json", action="store_true", help="print one JSON object")

    add = command("preview", "draw a result over its source")
    add("result", metavar="RESULT", help="a result, or the folder of a batch")
    add("file", metavar="FILE.png", help="for a batch, each picture is FILE-NAME.png; or give a folder")
    add("--region", metavar=_REGION_WITH_Z, help="show this part, in full detail if it is small")
    add(
        "--show",
        metavar="NAMES",
        help="some of measure,orientation,elevation,width,height,curvature,mesh,fibre (default: all but fibre; "
        "of a volume, only one)",
    )
    add(
        "--plane",
        metavar="I[,J]",
        help="which plane of a stack, or which time of a volume (default: the middle one)",
    )
    _add_selection(add, "to draw, and to select by")
    add("--molecules", action="store_true", help="draw the detector's molecules instead")
    add("--overwrite", action="store_true", help="replace an existing file")

    add = command("export", "write a result as a table, as shapes for other programs, as an image or as a film")
    add("results", nargs="+", metavar="RESULT", help="several, or a batch's folder, give one merged table")
    add(
        "file",
        metavar="FILE",
        help="ending in .csv, .parquet, .geojson, .gpkg, .zip (ImageJ ROIs), .swc, .ome.tif, .tif or .mp4",
    )
    _add_selection(add, "add each object's region, and its distance and angle to the nearest border")
    add(
        "--intensities",
        action="store_true",
        help="add each channel's mean; for areas also its sum, maximum and deviation",
    )
    _add_study(add)
    add("--outlines", action="store_true", help="for shapes: blobs as their outlines, or else as circles")
    add(
        "--labels", nargs="?", const=True, default=False, metavar="NAME",
        help="for TIFF: labels in place of the maps; outlines, filled or centres (default: the first that it has)",
    )  # fmt: skip
    add("--show", metavar="NAME", help="for a film: colour by this map, curvature or fibre")
    add("--fps", metavar="X", help="for a film: frames a second (default: the source's own, or 10)")
    add("--overwrite", action="store_true", help="replace an existing file")
    add("--quiet", action="store_true", help="show no progress")

    add = command("summarize", "count and measure the objects of each image, named region or grid cell")
    add("results", nargs="+", metavar="RESULT", help="one or more results, or the folder of a batch")
    add(
        "file",
        metavar="FILE",
        help="ending in .csv, .parquet, .geojson or .gpkg; for a heat map, .ome.zarr or .tif",
    )
    _add_selection(add, "give a row for each of these")
    add("--per-image", action="store_true", help="give a row for the whole image, although there are --regions")
    add("--grid", metavar="SIZE", help="side of square or cubic cells, in pixels or units (100um)")
    add("--min-fibre-length", default="0", metavar="X", help="count only fibres of this length or more")
    add("--mean", metavar="COLUMNS", help="add the objects' mean of these, such as area_um2,mean_dab")
    add("--histogram", metavar="COLUMNS", help="give these columns' histograms instead, such as width_um,angle")
    add("--bins", metavar="N|START:STOP:STEP", help="about how many bins they have, or exactly which")
    _add_study(add)
    add(
        "--preview",
        metavar="FILE.png",
        help="also draw density, alignment, directions and widths; or the groups, or the histograms",
    )
    add("--by", metavar="COLUMN", help="the sheet's column by which the picture compares")
    add("--overwrite", action="store_true", help="replace existing files")
    add("--quiet", action="store_true", help="show no progress and no table")

    add = command("fit", "find the detector that reproduces some marks, and save it for --config")
    add("feature", type=str.lower, choices=tuple(FEATURES), help="what is marked")
    add("images", nargs="+", metavar="IMAGE", help="one or more images, a folder or a glob")
    add(
        "--marks",
        nargs="+",
        action="extend",
        required=True,
        metavar="FILE",
        help="a drawing, a mask or a label image for each image; or a folder of such files, named after them",
    )
    add("--output", required=True, metavar="FILE", help="the detector, such as cracks.toml")
    add(
        "--regions",
        nargs="+",
        action="extend",
        metavar="FILE",
        help=f"where the marks are complete, given as the marks are, or as {_REGION} (default: everywhere)",
    )
    add(
        "--not-this",
        nargs="+",
        action="extend",
        metavar="CLASS",
        help="classes or mask values that mark what is not wanted (default: 'not this' and the like)",
    )
    add("--partial", action="store_true", help="only some features are marked; let only their surroundings count")
    add("--start", metavar="FILE", help="an earlier fit, whose model is trained further in a fraction of the time")
    _add_3d(add, argparse.SUPPRESS)  # to be refused plainly
    add("--no-learn", action="store_true", help="find a plain detector's fields, and train no model")
    add("--channel", metavar="C", help="index or name (default: the one that suits the marks best)")
    _add_choice_of_image(add)
    add("--overwrite", action="store_true", help="replace an existing file")
    add("--json", action="store_true", help="print the report as one JSON object")
    add("--quiet", action="store_true", help="show no progress")

    add = command("view", "tune, mark and inspect in napari")
    add("path", nargs="?", metavar="IMAGE|RESULT")
    add("--preset", metavar="NAME", help="start from a preset")
    add("--config", metavar="FILE", help="start from a saved detector")
    add("--channel", metavar="C", help="index or name")
    _add_choice_of_image(add)
    _add_3d(add, "take a stack as one volume")
    _add_stack(add)
    add("--source", metavar="PATH", help="a result's source, if it has moved")

    add = command("presets", "list the presets")
    add("name", nargs="?", metavar="NAME", help="print this one as TOML, to edit and pass to --config")

    add = command("demo", "run the whole pipeline on a sample image, and save a picture")
    add("folder", nargs="?", default="symfd-demo", metavar="FOLDER", help="where to write (default: symfd-demo)")
    add(
        "--study",
        type=str.lower,
        choices=("foci", "stain", "collagen", "fractures"),
        help="only write the files for that tutorial",
    )
    add("--overwrite", action="store_true", help="replace files of the same names that the demo did not write")
