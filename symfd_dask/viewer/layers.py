"""Sources, results and trials as napari's layers: their data and their looks."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps

from symfd_dask.measures.detectors import Detector
from symfd_dask.objects.settings import has_outline_labels, outlines_wanted
from symfd_dask.plotting.colours import COLOUR_MAPS, NODE_STYLES, colour_range, node_types, usual_map
from symfd_dask.results.result import Result
from symfd_dask.results.windows import kept_maps
from symfd_dask.sources.placement import Placement
from symfd_dask.tiling import Plane, Window, whole
from symfd_dask.viewer.geometry import placing
from symfd_dask.viewer.pyramids import Pyramid, fits_in_3d, lazy_level
from symfd_dask.viewer.subject import Subject

LayerData = tuple[Any, dict[str, Any], str]
_ON_TOP = "translucent_no_depth"  # or a volume would hide what lies inside it
_GROUPS = SOURCE, RESULT, LIVE, CASING, MARKS = "source", "result", "live", "casing", "marks"
MOST_OBJECTS = 10_000  # that are drawn at once
_SHOWN_CHANNELS, _LISTED_CHANNELS = 3, 8
_TINTS = ("green", "magenta", "cyan", "yellow", "red", "blue", "bop orange", "gray")


class Tag(NamedTuple):
    """What a layer of ours is. It is kept in the layer, and so outlasts the panel."""

    subject: Subject
    group: str
    role: str
    pyramid: Pyramid | None = None

    def __deepcopy__(self, _: Any) -> None:
        """A duplicate of a layer is the user's own."""


def tag_of(layer: Any) -> Tag | None:
    return layer.metadata.get("symfd")


def find(viewer: Any, subject: Subject | None, group: str, role: str | None = None) -> list[Any]:
    tagged = ((layer, tag_of(layer)) for layer in viewer.layers)
    return [layer for layer, tag in tagged if tag and tag[:2] == (subject, group) and role in (None, tag.role)]


def named(tag: Tag, name: str | None = None) -> dict[str, Any]:
    usual = f"live {tag.role}" if tag.group == LIVE else tag.role
    return {"name": name or usual, "metadata": {"symfd": tag}, "cache": False}


def add(viewer: Any, layers: Iterable[LayerData]) -> list[Any]:
    """Each goes below the groups that come after its own. The tool in use stays."""
    from napari.layers import Layer

    added, active = [], viewer.layers.selection.active
    for data, options, kind in layers:
        later = _GROUPS[_GROUPS.index(options["metadata"]["symfd"].group) + 1 :]
        above = (at for at, layer in enumerate(viewer.layers) if (tag := tag_of(layer)) and tag.group in later)
        added.append(Layer.create(data, options, kind))
        viewer.layers.insert(min(above, default=len(viewer.layers)), added[-1])
    if active is not None and (tag := tag_of(active)) and tag.group == MARKS:
        viewer.layers.selection.active = active
    return added


def remove(viewer: Any, layers: list[Any]) -> None:
    """Together, since napari collects garbage after each removal."""
    if layers:
        enter_canvas(viewer)
        with viewer.layers.batched_update():
            for layer in layers:
                viewer.layers.remove(layer)


def enter_canvas(viewer: Any) -> None:
    """napari frees a removed layer's buffers in whichever OpenGL context is current. In Qt's own, it can crash."""
    viewer.window._qt_viewer.canvas.native.makeCurrent()  # noqa: SLF001


def layers_of(subject: Subject) -> list[LayerData]:
    return source_layers(subject) + result_layers(subject)


def source_layers(subject: Subject) -> list[LayerData]:
    """One in colour, or one for each of the first channels."""
    if subject.whole is None:
        return []
    count = len(subject.whole.channel_names)
    if subject.whole.layout.colour or not count:
        return [channel_layer(subject, None)]
    return [channel_layer(subject, index) for index in range(min(count, _LISTED_CHANNELS))]


def channel_layer(subject: Subject, index: int | None) -> LayerData:
    assert subject.whole
    whole, name, looks = subject.whole, subject.name, dict[str, Any]()
    image = (whole.in_colour() or whole) if index is None else whole.with_channel(index)
    if index is not None:
        name = f"{name}: {whole.channel_names[index]}"
        looks = {"colormap": _TINTS[index % len(_TINTS)], "blending": "additive"}
        looks["visible"] = not _SHOWN_CHANNELS <= index < _LISTED_CHANNELS
    pyramid = Pyramid(image, subject.levels)
    looks |= {"multiscale": True, "rgb": whole.layout.colour, "contrast_limits": pyramid.display_range()}
    tag = Tag(subject, SOURCE, str(index), pyramid)
    return (
        pyramid.volume_levels() if subject.is_volume else pyramid.levels(),
        named(tag, name) | placing(whole.placement) | looks,
        "image",
    )


def result_layers(subject: Subject) -> list[LayerData]:
    if not (result := subject.finished):
        return []
    store, layers, place = result.store, list[LayerData](), subject.result_placement
    shapes, dimensions = [store.maps.tiling(level).shape for level in range(store.maps.levels)], len(store.axes)
    if dimensions == 3:
        shapes = shapes[: list(map(fits_in_3d, shapes)).index(True) + 1]
    last, middle = len(shapes) - 1, tuple(size // 2 for size in store.shape[:-dimensions])

    def keywords(role: str) -> dict[str, Any]:
        return named(Tag(subject, RESULT, role)) | placing(place) | {"multiscale": True}

    def levels_of(read: Callable[..., np.ndarray], dtype: Any) -> list[Any]:
        return [
            lazy_level(partial(read, at), shape, dtype, dimensions=dimensions) for at, shape in enumerate(shapes)
        ]

    for index, name in enumerate(store.map_names):
        levels = levels_of(partial(_kept, result, index), np.float32)
        looks = map_looks(name, result.detector, store.map_names, levels[-1][middle])
        layers.append((levels, keywords(name) | looks, "image"))
    if store.manifest.objects:
        name = labels_shown(result.detector)
        dtype = store.labels[name].read(last, middle, whole((1,) * dimensions)).dtype
        levels = levels_of(partial(_labels, result, name), dtype)
        visible = name == "outlines" or not store.map_names
        looks = {"opacity": 1, "visible": visible, "multiscale": len(levels) > 1}  # napari's labels need two
        layers.append((levels if looks["multiscale"] else levels[0], keywords(name) | looks, "labels"))
        layers.append(objects_layer(Tag(subject, RESULT, "objects"), place))
        if store.manifest.object_table == "curves":
            layers.append(objects_layer(Tag(subject, RESULT, "nodes"), place))
    return layers


def _kept(result: Result, index: int, level: int, plane: Plane, window: Window) -> np.ndarray:
    return kept_maps(result.store, level, plane, window)[index]


def _labels(result: Result, name: str, level: int, plane: Plane, window: Window) -> np.ndarray:
    return result.store.labels[name].read(level, plane, window, 0)


def labels_shown(detector: Detector) -> str:
    return "outlines" if has_outline_labels(detector) else "centres"


def map_looks(name: str, detector: Detector, names: tuple[str, ...], sample: Any) -> dict[str, Any]:
    """Only one map is visible at first, and none under the outlines of blobs. `detector` is in pixels."""
    colours = colormaps[COLOUR_MAPS[name]](np.linspace(0, 1, 256))
    if name == "orientation":
        colours[-1] = colours[0]
    return {
        "colormap": {"name": f"symfd {name}", "colors": colours, "nan_color": (0, 0, 0, 0)},
        "contrast_limits": map_range(name, detector, sample),
        "visible": name == usual_map(names, detector.dimensions) and not outlines_wanted(detector),
        "rgb": False,
        "blending": _ON_TOP,
        "interpolation3d": "nearest",  # any other would spread the NaNs into thin lines
    }


def map_range(name: str, detector: Detector, sample: Any) -> tuple[float, float]:
    if name == "width":
        low = min(float(member.min_width) for member in detector.members)
        return low, max(1.1 * low, *(float(member.max_width) for member in detector.members))
    low, high = colour_range(name, np.asarray(sample) if name == "height" else np.empty(0))
    return low, max(high, low + 1e-6)


def objects_layer(tag: Tag, place: Placement) -> LayerData:
    looks = {"border_width": 0.1, "antialiasing": 0.5, "blending": _ON_TOP}
    return None, named(tag) | placing(place) | looks | {"ndim": len(place.plane_axes) + 2}, "points"


def set_objects(layer: Any, table: pd.DataFrame | None, plane: Plane = ()) -> None:
    """A blob is a circle of its width, unless it has an outline. A curve is a dot at its middle, and a node has
    its type's colour.
    """
    if table is None or not len(table):
        if len(layer.data):
            layer.data = np.empty((0, layer.ndim))
        return
    circles = "blob" in table and "width" in table and not {"area", "volume"} & set(table)
    layer.data = np.column_stack([np.tile(plane, (len(table), 1)), table[list("zyx"[len(plane) - layer.ndim :])]])
    layer.features = table.reset_index(drop=True)
    layer.size = table["width"].fillna(2).to_numpy() if circles else 3
    layer.face_color, layer.border_color = ("transparent", "yellow") if circles else ("white", "black")
    if "node" in table:
        layer.size, layer.face_color = 5, [NODE_STYLES[name][2] for name in node_types(table)]
    layer.selected_data = set()
    layer.editable = False
