"""The synthetic files of the tutorials on studies."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from symfd_dask.evaluation import geometry
from symfd_dask.evaluation.specimens import GLASS, HEMATOXYLIN, draw_line, fibre_path

_DAB = np.array([0.27, 0.57, 0.78])
EPSG, CORNER = 32632, (412_000, 5_153_000)  # of the map: its system, and its first pixel's east and north


class Picture(NamedTuple):
    pixels: np.ndarray
    micrometres: float  # a pixel
    is_map: bool = False


Files = dict[str, Picture | dict[str, Any] | str]  # pictures, GeoJSON and text, by their paths


def _noisy(rng: np.random.Generator, clean: np.ndarray, noise: float) -> np.ndarray:
    smooth = ndimage.gaussian_filter(clean, 0.7, axes=(0, 1))
    return rng.normal(smooth, noise).clip(0, 255).round().astype(np.uint8)


def _drawing(polygons: dict[str, Any], **members: Any) -> dict[str, Any]:
    """From each name's (x, y) vertices."""
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Polygon", "coordinates": [np.round([*ring, ring[0]], 2).tolist()]},
            "properties": {"name": name},
        }
        for name, ring in polygons.items()
    ]
    return {"type": "FeatureCollection", **members, "features": features}


def _sheet(conditions: dict[str, str]) -> str:
    return "image,condition\n" + "".join(f"{image},{condition}\n" for image, condition in conditions.items())


def foci() -> Files:
    """Six wells, with a file for each of two dyes. A nucleus has 2 foci on average, or 8 if it was irradiated."""
    rng, size, files = np.random.default_rng(0), 384, Files()
    conditions = {
        f"{row}{column}": name for row, name in (("A", "control"), ("B", "irradiated")) for column in "123"
    }
    for well, condition in conditions.items():
        nuclei, spots = np.zeros((2, size, size))
        for centre in geometry.scatter(rng, size, 14, 72, 36):
            draw_line(
                nuclei,
                fibre_path(rng, centre, rng.uniform(0, np.pi), rng.uniform(2, 14), False),
                46,
                rng.uniform(90, 150),
            )
            inside = geometry.scatter(rng, 30, 20, 7, 0)[: rng.poisson(2 if condition == "control" else 8)]
            spots += geometry.discs(
                centre + inside - 15, np.full(len(inside), 4), rng.uniform(80, 160, len(inside)), size
            )
        files[f"wells/{well}_DAPI.tif"] = Picture(_noisy(rng, 12 + nuclei, 5), 0.2)
        files[f"wells/{well}_gH2AX.tif"] = Picture(_noisy(rng, 12 + 0.15 * nuclei + spots, 5), 0.2)
    return files | {"conditions.csv": _sheet(conditions)}


def stain() -> Files:
    """Nuclei in hematoxylin. Brown with DAB are 60 % of those in the tumour, and 10 % of those in the stroma."""
    rng, size = np.random.default_rng(0), 640
    blue, brown = np.zeros((2, size, size))
    for centre in geometry.scatter(rng, size, 500, 21, 10):
        path = fibre_path(rng, centre, rng.uniform(0, np.pi), rng.uniform(1, 5), False)
        is_positive = rng.random() < (0.6 if centre[1] < size / 2 else 0.1)
        draw_line(blue, path, 12, rng.uniform(0.35, 0.55) / (1 + is_positive))
        draw_line(brown, path, 12, rng.uniform(0.35, 0.8) if is_positive else rng.uniform(0, 0.06))
    pixels = _noisy(rng, GLASS * 10 ** -((0.04 + blue)[..., None] * HEMATOXYLIN + brown[..., None] * _DAB), 2)
    regions = {
        "Tumour": [(20, 30), (300, 20), (315, 330), (295, 620), (25, 610)],
        "Stroma": [(335, 25), (620, 35), (615, 615), (330, 620), (345, 330)],
    }
    return {"slide.tif": Picture(pixels, 0.5), "regions.geojson": _drawing(regions)}


def collagen() -> Files:
    """Eight tumours. The fibres run along the border of those in situ, and away from the invasive ones."""
    rng, size, files = np.random.default_rng(0), 448, Files()
    conditions = {f"mouse{number}": "in situ" if number < 5 else "invasive" for number in range(1, 9)}
    for mouse, condition in conditions.items():
        fibres, centre, radius = np.zeros((size, size)), rng.uniform(0.45, 0.55, 2) * size, rng.uniform(70, 90)
        turn = rng.normal(0.2 if condition == "in situ" else 1.1, 0.12)  # from the border
        for middle in geometry.scatter(rng, size, 150, 30, 15):
            down, right = middle - centre
            if (apart := np.hypot(down, right) - radius) > 20:
                direction = np.arctan2(down, right) + np.pi / 2 + rng.normal(turn, 0.15 + (apart / 130) ** 2)
                draw_line(
                    fibres, fibre_path(rng, middle, direction, rng.uniform(30, 45), False), 4, rng.uniform(70, 140)
                )
        angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
        outline = centre[::-1] + 0.5 + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        files[f"images/{mouse}.tif"] = Picture(_noisy(rng, 25 + fibres, 9), 0.5)
        files[f"tumours/{mouse}.geojson"] = _drawing({"Tumour": outline})
    return files | {"conditions.csv": _sheet(conditions)}


def fractures() -> Files:
    """An outcrop from the air. Both of its rocks have a set that strikes 30°, and the western one also 120°."""
    rng, size, pixel = np.random.default_rng(0), 768, 0.05
    cracks = np.zeros((size, size))
    for strike, count, east in ((30, 34, size), (120, 26, 0.42 * size)):
        for middle in rng.uniform(0, (size, east), (count, 2)):
            path = fibre_path(rng, middle, np.radians(rng.normal(strike - 90, 4)), rng.uniform(60, 240), False)
            draw_line(cracks, path, rng.uniform(2.5, 4), rng.uniform(50, 90))
    rock = (
        165 + 12 * geometry.surface(rng, size, 30) + ndimage.gaussian_filter(rng.normal(0, 14, cracks.shape), 1.5)
    )
    units = {
        "Limestone": [(15, 15), (400, 15), (350, 753), (15, 753)],
        "Sandstone": [(400, 15), (753, 15), (753, 753), (350, 753)],
    }
    on_map = {name: CORNER + np.multiply(ring, (pixel, -pixel)) for name, ring in units.items()}
    system = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{EPSG}"}}
    return {
        "outcrop.tif": Picture(_noisy(rng, rock - cracks, 4), pixel * 1e6, True),
        "rocks.geojson": _drawing(on_map, crs=system),
    }


STUDIES = {"foci": foci, "stain": stain, "collagen": collagen, "fractures": fractures}
