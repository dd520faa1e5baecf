"""Images with known truth, and comparisons that several test files share."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import zarr
from scipy import ndimage
from scipy.spatial import KDTree

import symfd_dask as sfd

NORTH_UP = rasterio.Affine(2, 0, 500_000, 0, -2, 4_000_000)
# Small banks keep the tests quick.
RIDGES = sfd.Ridges(min_width=3, max_width=6, orientations=8, scales_per_octave=2, min_contrast=10)
EDGES = sfd.Edges(min_width=4, max_width=8, orientations=8, min_contrast=10)
BLOBS = sfd.Blobs(min_width=5, max_width=10, min_contrast=10)
_IN_CUBES = {"dimensions": 3, "z_step": 1, "min_contrast": 10}
FILAMENTS = sfd.Ridges(min_width=3, max_width=8, polarity="bright", **_IN_CUBES)
BALLS = sfd.Blobs(min_width=6, max_width=14, polarity="bright", **_IN_CUBES)
SHEETS = sfd.Sheets(min_width=3, max_width=7, polarity="bright", **_IN_CUBES)
SURFACES = sfd.Edges(min_width=4, max_width=8, **_IN_CUBES)
IN_VOLUMES = {"filaments": FILAMENTS, "balls": BALLS, "sheets": SHEETS, "surfaces": SURFACES}


def across(size, angle):
    """Each pixel's signed distance from the line through the centre whose tangent has this angle."""
    y, x = np.indices((size, size)) - size // 2
    return y * np.cos(angle) - x * np.sin(angle)


def step(distance):
    """A step from 0 to 1 as pixels of unit width see it."""
    return np.clip(distance + 0.5, 0, 1)


def discs(shape, centres, width, height=100):
    y, x = np.indices(shape)
    return height * np.max([step(width / 2 - np.hypot(y - cy, x - cx)) for cy, cx in centres], 0)


def texture(shape, seed=0):
    """An 8-bit image full of edges, ridges and blobs."""
    sigma = (0,) * (len(shape) - 2) + (2, 2)
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return np.clip(128 + 300 * field, 0, 255).astype(np.uint8)


def sponge(shape, seed=0, z_step=1):
    """An 8-bit volume full of filaments, blobs, sheets and surfaces."""
    sigma = (0,) * (len(shape) - 3) + (2.5 / z_step, 2.5, 2.5)
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return np.clip(128 + 35 * field / field.std(), 0, 255).astype(np.uint8)


def strokes(shape, paths, width=4, height=100):
    """Bright lines through the (y, x) vertices of each path."""
    image, pixels = np.zeros(shape), np.indices(shape).reshape(2, -1).T
    for path, own in zip(paths, np.broadcast_to(height, len(paths)), strict=True):
        along = np.append(0, np.cumsum(np.hypot(*np.diff(path, axis=0).T)))
        dense = [np.interp(np.arange(0, along[-1], 0.2), along, values) for values in np.transpose(path)]
        distance = KDTree(np.transpose(dense)).query(pixels, distance_upper_bound=width)[0]
        image = np.maximum(image, own * step(width / 2 - distance.reshape(shape)))
    return image


def ellipses(shape, rows, height=100):
    """Each row is (y, x, long axis, short axis, angle)."""
    y, x = (np.indices([4 * size for size in shape]) - 1.5) / 4
    inside = np.zeros(y.shape, bool)
    for cy, cx, long, short, angle in rows:
        turned = (x - cx + 1j * (y - cy)) * np.exp(-1j * angle)
        inside |= np.hypot(turned.real / long, turned.imag / short) < 0.5
    return height * inside.reshape(shape[0], 4, shape[1], 4).mean((1, 3))


def turn(first, second):
    """The difference of two tangent angles, in degrees."""
    return np.abs((np.degrees(first - second) + 90) % 180 - 90)


def assert_same_maps(first, second):
    first, second = first.compute().as_dict(), second.compute().as_dict()
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], name)


def assert_same_objects(first, second, same_grid=True):
    first, second = first.compute(), second.compute()
    for labels in ("mask", "filled", "outlines"):
        np.testing.assert_array_equal(getattr(first, labels), getattr(second, labels), labels)
    for table in ("points", "curves", "fibres", "nodes", "meshes", "surfaces"):
        if table in ("meshes", "surfaces") and getattr(first, table) is getattr(second, table) is None:
            continue
        # Over another grid of objects, a fibre's sums are added in another order.
        exact = same_grid or table != "fibres"
        pd.testing.assert_frame_equal(getattr(first, table), getattr(second, table), check_exact=exact)


def assert_same_result(first, second):
    """Every level of every array, and all tables."""
    results = [sfd.open_result(path) for path in (first, second)]
    assert_same_objects(*(result.objects for result in results))
    for prefix in ("", "labels/centres/", "labels/filled/"):
        for level in range(results[0].levels):
            np.testing.assert_array_equal(*(zarr.open(f"{path}/{prefix}{level}")[:] for path in (first, second)))


def command(*arguments):
    return [sys.executable, "-m", "symfd_dask", *map(str, arguments)]


def run_python(code, *arguments, **options):
    words = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300, **options)


def colours(shape):
    return np.stack([texture(shape, seed) for seed in range(3)], -1)


def pixels(source, **options):
    """An image's pixels, after pickling, which must be the same through a window that lines up with nothing."""
    data = pickle.loads(pickle.dumps(sfd.open_image(source, **options))).data
    whole = data.compute(scheduler="synchronous")
    assert whole.dtype == data.dtype
    np.testing.assert_array_equal(data[..., 5:37, 7:50].compute(scheduler="synchronous"), whole[..., 5:37, 7:50])
    return whole


def rgb(source, **options):
    return np.stack([pixels(source, channel=channel, **options) for channel in range(3)], -1)


def write_geotiff(path, image, transform=NORTH_UP, crs="EPSG:32618", tags=(), mask=None, **options):
    height, width = image.shape
    with rasterio.open(path, "w", "GTiff", width, height, 1, crs, transform, image.dtype, **options) as file:
        file.write(image, 1)
        file.update_tags(**dict(tags))
        if mask is not None:
            file.write_mask(mask)
    return path


def write_ngff(path, image, axes, scale, translation=None, units=None, **described):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array("0", data=image, chunk_key_encoding={"name": "v2", "separator": "/"})
    steps = [
        {"type": "scale", "scale": scale},
        {"type": "translation", "translation": translation or [0] * len(axes)},
    ]
    kinds = {"t": "time", "c": "channel"}
    listed = [
        {"name": name, "type": kinds.get(name, "space")} | ({"unit": unit} if unit else {})
        for name, unit in zip(axes, units or [None] * len(axes), strict=True)
    ]
    datasets = [{"path": "0", "coordinateTransformations": steps}]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": listed, "datasets": datasets} | described]
    return path


def without_modules(*names):
    """Code that makes some imports fail, as if they were not installed."""
    return f"import sys; sys.modules.update(dict.fromkeys({names!r}))\n"


def drawn(kind, places, name=None):
    """A GeoJSON feature as QuPath writes it, from (y, x) with 0 at the first pixel's centre."""
    coordinates = (np.asarray(places, float)[..., ::-1] + 0.5).tolist()
    geometry = {"type": kind, "coordinates": [coordinates] if kind == "Polygon" else coordinates}
    classes = {"classification": {"name": name, "color": [200, 0, 0]}} if name else {}
    return {"type": "Feature", "geometry": geometry, "properties": {"objectType": "annotation", **classes}}


def collection(features):
    return {"type": "FeatureCollection", "features": list(features)}


def fitted(feature, version=1):
    """A stored detector whose model has that version, fitted to `among_decoys` with the seeds 0 and 1.

    The feature "colour" stands for ridges, fitted to those of `in_two_colours`.
    """
    name = f"config-{version + 1}-fitted-{feature}.toml"
    return sfd.load_config(Path(__file__).parent / "measures" / "fixtures" / name)


def polygon(left, top, right, bottom, properties=None, **more):
    """A GeoJSON feature of a box, in the coordinates of the file."""
    ring = [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]
    geometry = {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Feature", "geometry": geometry, "properties": properties or {}, **more}


def save_json(path, document):
    path.write_text(json.dumps(collection(document) if isinstance(document, list) else document))
    return path


def lattice(shape, spacing=16):
    """Discs 8 wide, one in the middle of each square of this side."""
    y, x = np.indices(shape) % spacing - spacing // 2
    return (30 + 120 * (np.hypot(y, x) < 4.2)).astype(np.uint8)


SPOTS = sfd.Blobs(min_width=6, max_width=12, polarity="bright", min_contrast=20)
