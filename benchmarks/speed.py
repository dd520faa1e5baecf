"""Our speed and memory beside the peers', as in docs/performance.md."""

import argparse
import math
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import symfd_dask as sfd
from benchmarks.accuracy.fitted import FITTED_SETS, fit_to, spread
from benchmarks.images import samples, tiled, write_tiled_tiff
from benchmarks.measuring import Measurement, compare
from benchmarks.report import machine, table

SIDE, FILE_SIDE = 1536, 4096
PAPER_RIDGES = sfd.Ridges(
    wavelet="gauss2", max_width=10, min_width=3.149, length=15, orientations=16, scales_per_octave=6,
    scale_offset=1, min_contrast=20, threshold=0.2, alpha=0.2, polarity="bright",
)  # fmt: skip


def _sigmas(detector: Any, width_per_sigma: float) -> np.ndarray:
    """The Gaussian scales that match each of a detector's widths."""
    return detector.bank.width(np.arange(detector.bank.scales)) / width_per_sigma


def _find(image: np.ndarray, detector: Any) -> None:
    sfd.extract(sfd.detect(image, detector))


def _frangi(image: np.ndarray, **options: Any) -> np.ndarray:
    from skimage.filters import frangi

    return frangi(image.astype(np.float32), _sigmas(PAPER_RIDGES, 2), black_ridges=False, **options)


def _sato(image: np.ndarray) -> None:
    from skimage.filters import sato

    sato(image.astype(np.float32), _sigmas(PAPER_RIDGES, 2), black_ridges=False)


def _diplib_frangi(image: np.ndarray) -> None:
    import diplib

    diplib.SetNumberOfThreads(1)
    pixels = diplib.Image(image.astype(np.float32))
    diplib.Supremum([diplib.FrangiVesselness(pixels, [sigma]) for sigma in _sigmas(PAPER_RIDGES, 2)])


def _opencv_hessian(image: np.ndarray) -> None:
    """The strongest curvature across a bright line, over the scales. It has no angle, width or height."""
    import cv2

    cv2.setNumThreads(1)
    pixels, strongest = image.astype(np.float32), np.zeros(image.shape, np.float32)
    for sigma in _sigmas(PAPER_RIDGES, 2).tolist():
        blurred = cv2.GaussianBlur(pixels, (0, 0), sigma)
        xx, xy, yy = (cv2.Sobel(blurred, cv2.CV_32F, *order, scale=sigma**2) for order in ((2, 0), (1, 1), (0, 2)))
        np.maximum(strongest, cv2.magnitude(xx - yy, 2 * xy) - xx - yy, out=strongest)


def _blob_log(image: np.ndarray) -> None:
    from skimage.feature import blob_log

    sigmas = _sigmas(sfd.Blobs(), math.sqrt(8))
    blob_log(image.astype(np.float32), sigmas[-1], sigmas[0], len(sigmas), threshold=40, log_scale=True)


def _phase_congruency(image: np.ndarray) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import phasepack

        phasepack.phasecong(image.astype(np.float32))


def _fitted_races(data: Path, rounds: int) -> None:
    """Fits to each set; and one of its other images, repeated, through the last detector."""
    rows = []
    for labelled in FITTED_SETS:
        cases, seconds, fitted = labelled.cases(data), [], None
        for marked, is_again in ((spread(cases[::2], 1), False), (cases[::2], False), (cases[::2], True)):
            started = time.perf_counter()
            fitted = fit_to(marked, start=fitted if is_again else None)
            seconds.append(f"{time.perf_counter() - started:.0f}")
        image = tiled(cases[1].image, SIDE)
        shared = ("min_width", "max_width", "polarity", "min_contrast", "channel")
        plain = type(fitted)(**{name: getattr(fitted, name) for name in shared})
        runs = compare({"fitted": (1, _find, (image, fitted)), "plain": (1, _find, (image, plain))}, rounds)
        ratio = f"{runs['fitted'].seconds / runs['plain'].seconds:.1f}×"
        rows.append([f"`{labelled.name}`", *seconds, ratio if fitted.model else f"{ratio}, without a model"])
    header = [
        "Set",
        "Fit to one image, s",
        "To half of the set",
        "Again, with `start`",
        "Time over a plain detector",
    ]
    table("Fitting, and the fitted detector", header, rows)


def _run(path: Path, workers: int) -> None:
    sfd.run(path, f"{path}.{workers}.zarr", PAPER_RIDGES, workers=workers, objects=False, overwrite=True)


def _whole_run(path: Path) -> None:
    sfd.run(path, tempfile.mkdtemp(dir=path.parent), sfd.Ridges(), workers=1)


def _whole_runs(images: dict[str, np.ndarray], rounds: int) -> None:
    rows = []
    for name, sample in images.items():
        with tempfile.TemporaryDirectory() as folder:
            write_tiled_tiff(path := Path(folder, "image.tif"), sample, FILE_SIDE)
            race = {"ours": (1, _whole_run, (path,)), "frangi": (1, _frangi, (tiled(sample, SIDE),))}
            runs = compare(race, rounds).values()
        ours, frangi = (run.seconds / side**2 * 1e9 for run, side in zip(runs, (FILE_SIDE, SIDE), strict=True))
        rows.append([name, f"{ours:,.0f}", f"{frangi:,.0f}", f"{frangi / ours:.1f}×"])
    header = ["Image", "File to tables, ns/pixel", "`frangi` in memory", "Speed over it"]
    table(f"Default ridges of a {FILE_SIDE}² JPEG-tiled TIFF, one core", header, rows)


def _frangi_to_zarr(path: Path) -> None:
    image = sfd.open_image(path).data.rechunk(1024)
    depth = math.ceil(4 * _sigmas(PAPER_RIDGES, 2)[0])
    vesselness = image.map_overlap(
        _frangi, depth, "reflect", dtype=np.float32, meta=np.empty((0, 0), np.float32), gamma=15
    )
    vesselness.to_zarr(f"{path}.frangi.zarr", mode="w", compute=False).compute(scheduler="threads", num_workers=2)


def _rows(image_name: str, results: dict[str, Measurement], side: int) -> list[list[str]]:
    ours = next(iter(results.values())).seconds
    return [
        [
            image_name,
            name,
            f"{run.seconds:.2f}",
            f"{side**2 / run.seconds / 1e6:.2f}",
            f"{run.peak_bytes / 1e6:.0f}",
            f"{run.seconds / ours:.{1 + (run.seconds < ours)}f}×",
        ]
        for name, run in results.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with paper/ and files/; docs/accuracy.md describes it")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", choices=("runs", "ridges", "blobs", "edges", "fitted", "files"))
    options = parser.parse_args()
    machine("scikit-image", "diplib", "opencv-python-headless", "phasepack", "dask", "zarr")
    header = ["Image", "Method", "Seconds", "Mpx/s", "Peak MB", "Time over ours"]
    images = samples(options.data)
    if options.only in (None, "runs"):
        _whole_runs(images, options.rounds)
    races: dict[str, dict[str, tuple[Any, ...]]] = {
        "ridges": {
            "symfd-dask, the paper's 352 filters": (sfd.detect, PAPER_RIDGES),
            "scikit-image `frangi`": (_frangi,),
            "scikit-image `sato`": (_sato,),
            "DIPlib Frangi": (_diplib_frangi,),
            "OpenCV Hessian": (_opencv_hessian,),
        },
        "blobs": {
            "symfd-dask, default, with `extract`": (_find, sfd.Blobs()),
            "scikit-image `blob_log`": (_blob_log,),
        },
        "edges": {"symfd-dask, default": (sfd.detect, sfd.Edges()), "phasepack `phasecong`": (_phase_congruency,)},
    }
    for feature, race in races.items():
        if options.only in (None, feature):
            rows = []
            for name, sample in images.items():
                contenders = {
                    label: (1, work, (tiled(sample, SIDE), *rest)) for label, (work, *rest) in race.items()
                }
                rows += _rows(name, compare(contenders, options.rounds), SIDE)
            table(f"{feature.capitalize()}: {SIDE}² pixels in memory, one core", header, rows)

    if options.only in (None, "fitted") and options.data:
        _fitted_races(options.data, options.rounds)

    if options.only in (None, "files"):
        rows, shares = [], []
        for name, sample in images.items():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "image.tif"
                write_tiled_tiff(path, sample, FILE_SIDE)
                in_memory = (1, sfd.detect, (sfd.open_image(path).data.compute(), PAPER_RIDGES))
                contenders = {
                    "symfd-dask `run`, two cores": (2, _run, (path, 2)),
                    "symfd-dask in memory, one core": in_memory,
                }
                results = compare(contenders, options.rounds)
                shares.append(
                    [name, f"{results[list(results)[1]].seconds / 2 / next(iter(results.values())).seconds:.0%}"]
                )
                results |= compare(
                    {"`frangi` under `map_overlap` to zarr, two cores": (2, _frangi_to_zarr, (path,))}, 1
                )
            rows += _rows(name, results, FILE_SIDE)
        table(f"From a {FILE_SIDE}² JPEG-tiled TIFF to finished maps, with the paper's ridge bank", header, rows)
        table("That run's rate, as a share of twice the one-core rate in memory", ["Image", "Share"], shares)


if __name__ == "__main__":
    main()
