"""The manual's tables on volumes: accuracy beside tuned peers, clean solids, speed, and a gigavoxel."""

import argparse
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.morphology import remove_small_objects, skeletonize
from skimage.segmentation import find_boundaries

import symfd_dask as sfd
from benchmarks import solids
from benchmarks.measuring import compare
from benchmarks.report import machine, table
from benchmarks.scaling import measured_command

_PARTS = ("labelled", "solids", "speed", "size")
# Each set's detector, with its z step and widths in x pixels; and how far a point may lie from the truth.
_SETS = {
    "axons": (sfd.Ridges, 3.03, 3, 9, "bright", 4),
    "capillaries": (sfd.Ridges, 5, 5, 16, "bright", 6),
    "embryos": (sfd.Blobs, 2.18, 9, 22, "bright", 0),
    "plant-nuclei": (sfd.Blobs, 2.24, 18, 40, "bright", 0),
    "neuropil": (sfd.Sheets, 1, 2.5, 7, "dark", 2),
}
_ACROSS = {"sheets": 1, "ridges": 2, "blobs": 3}
_SHARES = np.geomspace(0.01, 0.6, 12)  # of a peer's strong response, as thresholds


def _detector(name: str) -> Any:
    kind, z_step, narrowest, widest, polarity, _ = _SETS[name]
    return kind(dimensions=3, z_step=z_step, min_width=narrowest, max_width=widest, polarity=polarity)


def _f1(name: str, found: np.ndarray, labels: np.ndarray) -> float:
    """A label counts its first centre. Points of lines and sheets count within reach of the other set."""
    steps, reach = np.array([_SETS[name][1], 1, 1]), _SETS[name][5]
    if not len(found):
        return 0.0
    if not reach:
        hit = set(labels[*np.rint(found).astype(int).T].tolist()) - {0}
        return 2 * len(hit) / (len(found) + len(np.unique(labels[labels > 0])))
    if name == "capillaries":  # its labels are a mask, which is thinned on cubes of two x pixels
        cubes = ndimage.zoom(np.float32(labels > 0), steps / 2, order=1, mode="nearest", grid_mode=True)
        truth = 2 * np.argwhere(skeletonize(cubes > 0.5)) + 1 - steps / 2
    elif name == "neuropil":  # between its cells, or where two of them touch
        touching = find_boundaries(labels, mode="inner") & ~ndimage.binary_dilation(labels == 0)
        truth = np.argwhere(touching | (labels == 0)) * steps
    else:
        truth = np.argwhere(labels) * steps
    right, recalled = (
        (KDTree(one).query(other)[0] <= reach).mean()
        for one, other in ((truth, found * steps), (found * steps, truth))
    )
    return float(2 * right * recalled / (right + recalled or 1))


def _hessian_filter(image: np.ndarray, detector: Any) -> tuple[np.ndarray, np.ndarray]:
    """Sato's sheet or tube filter, or the Laplacian of Gaussian, at four scales; and the normal's axis."""
    across, steps = _ACROSS[detector.feature], np.array([detector.z_step, 1, 1])
    signed = image.astype(np.float32) * (1 if detector.polarity == "dark" else -1)
    best, axes = np.zeros(image.shape, np.float32), np.zeros(image.shape, np.int8)
    for sigma in np.geomspace(detector.min_width, detector.max_width, 4) / (2 * across**0.5):
        slopes = np.gradient(ndimage.gaussian_filter(signed, sigma / steps), *steps)
        hessian = np.moveaxis([np.gradient(slope, *steps) for slope in slopes], (0, 1), (-2, -1)) * sigma**2
        if across == 3:
            response = np.trace(hessian, axis1=-2, axis2=-1)
        elif across == 2:
            response = np.sqrt(np.linalg.eigvalsh(hessian)[..., 1:].clip(0).prod(-1))
        else:
            values, vectors = np.linalg.eigh(hessian)
            response = values[..., 2] - np.abs(values[..., 1])
            axes = np.where(response > best, np.abs(vectors[..., 2]).argmax(-1), axes)
        best = np.maximum(best, response)
    return best, axes


def _peers_objects(response: np.ndarray, axes: np.ndarray, detector: Any) -> Iterator[np.ndarray]:
    """For each threshold."""
    if detector.feature == "blobs":
        sides = 2 * np.ceil(0.3 * detector.min_width / np.array([detector.z_step, 1, 1])).astype(int) + 1
        peaks = response == ndimage.maximum_filter(response, sides)
    else:
        peaks = response == np.choose(axes, [ndimage.maximum_filter1d(response, 3, axis) for axis in range(3)])
    for share in _SHARES:
        above = response > share * np.quantile(response, 0.9995)
        kept = skeletonize(above) if detector.feature == "ridges" else above & peaks
        if detector.feature != "blobs":
            kept = remove_small_objects(kept, max_size=15 if detector.feature == "ridges" else 100, connectivity=3)
        yield np.argwhere(kept)


def labelled(data: Path) -> None:
    rows = []
    for name in _SETS:
        detector, scores = _detector(name), []
        for path in sorted((data / name / "images").iterdir()):
            image, labels = tifffile.imread(path), tifffile.imread(data / name / "truth" / path.name)
            points = sfd.extract(sfd.detect(image, detector)).points[["z", "y", "x"]].to_numpy()
            peers = [_hessian_filter(image, detector)]
            if detector.feature != "sheets":
                sigmas = (
                    detector.min_width / (2 * _ACROSS[detector.feature] ** 0.5) / np.array([detector.z_step, 1, 1])
                )
                smooth = ndimage.gaussian_filter(image.astype(np.float32), sigmas)
                peers.append((smooth - np.median(smooth), peers[0][1]))
            tuned = [max(_f1(name, found, labels) for found in _peers_objects(*peer, detector)) for peer in peers]
            scores.append([_f1(name, points, labels), *tuned])
        figures = [f"{score:.3f}" for score in np.mean(scores, 0)]
        rows.append([f"`{name}`", detector.feature, *figures, *[""] * (3 - len(figures))])
    header = ["Set", "Finds", "symfd, untuned", "Hessian filter, tuned", "Smoothed image, tuned"]
    table("F1 on labelled volumes", header, rows)


def _objects(solid: Any, kind: Any, z_step: int, widths: tuple[float, float], **more: Any) -> Any:
    detector = kind(dimensions=3, z_step=z_step, min_width=widths[0], max_width=widths[1], **more)
    return sfd.extract(sfd.detect(solids.rendered(solid, z_step), detector))


def _errors(z_step: int) -> dict[str, list[float]]:
    directions = [
        solids.unit(*way) for way in ((0, 0, 1), (1, 1, 1), (0.15, 0.4, 1), (1, 0.3, 0.2), (0.5, 1, -0.2))
    ]
    errors: dict[str, list[float]] = {}

    def note(name: str, *found: float) -> None:
        errors.setdefault(name, []).extend(found)

    for width in (4, 5.5, 7):
        for direction in directions:
            rod = _objects(solids.rod(width, direction), sfd.Ridges, z_step, (3, 9)).curves
            ring = _objects(solids.ring(width, 20, direction), sfd.Ridges, z_step, (3, 9)).curves
            slab = _objects(solids.slab(width, direction), sfd.Sheets, z_step, (3, 8)).surfaces
            note("Filament: width, pixels", *rod["width"] - width, *ring["width"] - width)
            note("Filament: direction, degrees", *solids.degrees_between(rod, direction))
            note("Filament: length, %", 100 * (ring["length"].sum() / (40 * np.pi) - 1))
            note("Filament: volume, %", 100 * (ring["volume"].sum() / (10 * np.pi**2 * width**2) - 1))
            note("Sheet: thickness, pixels", *slab["width"] - width)
            note("Sheet: normal, degrees", *solids.degrees_between(slab, direction))
        shell = _objects(solids.shell(width, 20), sfd.Sheets, z_step, (3, 8)).surfaces
        note("Sheet: area, %", 100 * (shell["area"].sum() / (1600 * np.pi) - 1))
    for width in (7, 10, 14, 18):
        for depth in (0, 0.7, 1.5):
            ball = _objects(solids.ball(width, (depth, 0, 0)), sfd.Blobs, z_step, (6, 20), outlines=True).points
            offset = ball[["z", "y", "x"]].to_numpy() * (z_step, 1, 1) - solids.MIDDLE - (depth, 0, 0)
            note("Blob: centre, pixels", *np.linalg.norm(offset, axis=1))
            note("Blob: width, pixels", *ball["width"] - width)
            note("Blob: volume, %", *100 * (ball["volume"] / (np.pi / 6 * width**3) - 1))
        surface = _objects(solids.ball(2 * width + 4), sfd.Edges, z_step, (4, 12)).surfaces
        note("Surface: area, %", 100 * (surface["area"].sum() / (np.pi * (2 * width + 4) ** 2) - 1))
    return errors


def clean_solids() -> None:
    errors = [_errors(z_step) for z_step in (1, 2, 3)]
    rows = [[name, *(f"{np.abs(own[name]).max():.2f}" for own in errors)] for name in errors[0]]
    table("The largest error on clean solids", ["What", "z step 1", "z step 2", "z step 3"], rows)


def _objectness(image: np.ndarray, detector: Any) -> np.ndarray:
    import SimpleITK as sitk

    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    volume, best = sitk.GetImageFromArray(image.astype(np.float32)), np.zeros(image.shape, np.float32)
    volume.SetSpacing((1, 1, detector.z_step))
    for sigma in np.geomspace(detector.min_width, detector.max_width, 4) / 8**0.5:
        tubes = sitk.ObjectnessMeasure(sitk.SmoothingRecursiveGaussian(volume, sigma), objectDimension=1)
        np.maximum(best, sigma**2 * sitk.GetArrayFromImage(tubes), out=best)
    return best


def _find(image: np.ndarray, detector: Any) -> None:
    sfd.extract(sfd.detect(image, detector))


def speed(data: Path | None) -> None:
    stack = sfd.Ridges(dimensions=3, z_step=1, min_width=3, max_width=8, polarity="bright")
    cases = {
        "The demo's stack, in cubes and with noise 30": (sfd.evaluation.make_stack(noise=30, z_step=1)[0], stack)
    }
    for name in ("axons", "capillaries") if data else ():
        assert data
        cases[f"`{name}`"] = tifffile.imread(next((data / name / "images").iterdir())), _detector(name)
    rows = []
    for name, case in cases.items():
        works = {"maps": sfd.detect, "tables": _find, "peer": _objectness}
        maps, tables, peer = (
            run.seconds for run in compare({key: (1, work, case) for key, work in works.items()}, 2).values()
        )
        times = (f"{seconds / case[0].size * 1e9:,.0f}" for seconds in (maps, tables, peer))
        rows.append([name, *times, f"{peer / maps:.1f}×", f"{peer / tables:.1f}×"])
    header = "Volume|Maps, ns/voxel|With tables|SimpleITK|Speed of the maps|With tables"
    table("Filaments on one core, beside SimpleITK's objectness", header.split("|"), rows)


def write_volume(path: Path, shape: tuple[int, ...]) -> None:
    """The demo's stack, again and again."""
    sample = np.pad(sfd.evaluation.make_stack(z_step=1)[0], [(0, 32), (0, 0), (0, 0)], "symmetric")
    array = zarr.create_array(path, shape=shape, chunks=(128,) * 3, dtype=sample.dtype, compressors=None)
    for corner in np.ndindex(*(size // side for size, side in zip(shape, sample.shape, strict=True))):
        array[tuple(slice(at * side, (at + 1) * side) for at, side in zip(corner, sample.shape, strict=True))] = (
            sample
        )


def size(folder: Path, shapes: list[tuple[int, ...]]) -> None:
    flags = "--3d", "--z-step", 1, "--min-width", 3, "--max-width", 8, "--polarity", "bright", "--memory", "2GB"
    source, output, rows = folder / "volume.zarr", folder / "result.zarr", []
    for shape in [(128, 256, 256), *shapes]:  # the first compiles the kernels
        write_volume(source, shape)
        run, voxels = measured_command("ridges", source, output, *flags), np.prod(shape, dtype=float)
        figures = f"{run['wall']:,.0f}", f"{run['wall'] / voxels * 1e9:.0f}", f"{run['peak'] / 1e6:,.0f}"
        rows.append([" × ".join(map(str, shape)), *figures, f"{sfd.open_result(output).summary['objects']:,}"])
        for path in (source, output):
            shutil.rmtree(path)
    header = ["Volume", "Seconds", "ns/voxel", "Peak MB", "Curves"]
    table("Filaments from file to tables, on two workers under --memory 2GB", header, rows[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with volumes/; docs/accuracy.md describes it")
    parser.add_argument("--folder", type=Path, help="for 14 GB of files (default: the temporary folder)")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="some of the measurements")
    options = parser.parse_args()
    machine("scikit-image", "SimpleITK")
    warnings.simplefilter("ignore")
    data = options.data and options.data / "volumes"
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        parts = {
            "labelled": partial(labelled, data),
            "solids": clean_solids,
            "speed": partial(speed, data),
            "size": partial(size, Path(folder), [(1024, 1024, 1024), (2560, 2048, 2048)]),
        }
        for part in options.only:
            if data or part != "labelled":
                parts[part]()


if __name__ == "__main__":
    main()
