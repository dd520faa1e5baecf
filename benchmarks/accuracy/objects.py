"""Whole fibres on synthetic tangles, and outlines on real nuclei beside a threshold and watershed."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

import symfd_dask as sfd
from benchmarks.accuracy.labelled import cases
from benchmarks.report import table
from symfd_dask.evaluation.fibres import make_fibres, whole_share
from symfd_dask.evaluation.overlap import centre_f1, outline_f1

NUCLEI = {"nuclei-he": ("hematoxylin", 14, 36), "nuclei-fluorescence": (None, 8, 40)}
_WATERSHEDS = list(itertools.product((1, 2, 3), (0.7, 0.85, 1.0), (4, 7), (0.3, 0.7)))


def fibres() -> None:
    detectors = {
        "Widths and polarity given": sfd.Ridges(min_width=3, max_width=7, polarity="bright"),
        "`fibres`": sfd.preset("fibres"),
    }
    rows = []
    for (name, detector), wavy in itertools.product(detectors.items(), (False, True)):
        shares = []
        for image, paths in (make_fibres(seed=seed, wavy=wavy) for seed in range(12)):
            objects = sfd.extract(sfd.detect(image, detector))
            points = objects.points.merge(objects.curves[["curve", "fibre"]])
            on_paths = np.transpose([KDTree(path).query(points[["y", "x"]])[0] <= 2.5 for path in paths])
            nearest = {
                curve: on_paths[own].sum(0).argmax() for curve, own in points.groupby("curve").indices.items()
            }
            points["told"] = points["curve"].map(nearest)
            shares.append([whole_share(paths, points, column) for column in ("curve", "fibre", "told")])
        rows.append([name, "wavy" if wavy else "arcs", *(f"{share:.0%}" for share in np.mean(shares, 0))])
    table(
        "Fibres that come out whole",
        ["Detector", "Fibres", "As a curve", "As a fibre", "If each curve were told its fibre"],
        rows,
    )


def threshold_and_watershed(image: np.ndarray, narrowest: float, *settings: float) -> np.ndarray:
    sigma, share_of_otsu, spacing, least_area = settings
    smooth = ndimage.gaussian_filter(image.astype(np.float32), sigma)
    mask = ndimage.binary_fill_holes(smooth > share_of_otsu * threshold_otsu(smooth))
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), 1.5)
    peaks = mask & (depth == ndimage.maximum_filter(depth, 2 * int(spacing) + 1))
    labels = watershed(-depth, ndimage.label(peaks)[0], mask=mask)
    return np.where(np.bincount(labels.ravel())[labels] < least_area * narrowest**2, 0, labels)


def label_scores(labels: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    centres = np.reshape(ndimage.center_of_mass(labels > 0, labels, np.unique(labels)[1:]), (-1, 2))
    return centre_f1(*centres.T, truth), outline_f1(labels, truth)


def outlines(data: Path) -> None:
    rows = []
    for name, (channel, narrowest, widest) in NUCLEI.items():
        pairs = [
            (sfd.open_image(image, channel=channel).data.compute(), truth) for image, truth in cases(data, name)
        ]
        detector, ours = sfd.Blobs(min_width=narrowest, max_width=widest, polarity="bright", outlines=True), []
        for image, truth in pairs:
            objects = sfd.extract(sfd.detect(image, detector))
            ours.append(
                [centre_f1(objects.points["y"], objects.points["x"], truth), outline_f1(objects.outlines, truth)]
            )
        peers = [
            np.mean(
                [label_scores(threshold_and_watershed(image, narrowest, *own), truth) for image, truth in pairs], 0
            )
            for own in _WATERSHEDS
        ]
        scores = np.mean(ours, 0), max(peers, key=lambda both: both[1])
        rows.append(
            [f"`{name}`", f"{narrowest} to {widest}", *("{:.3f} / {:.3f}".format(*both) for both in scores)]
        )
    table("F1 of centres / outlines", ["Set", "Widths", "`outlines=True`", "Threshold and watershed"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with labelled/; docs/accuracy.md describes it")
    data = parser.parse_args().data
    fibres()
    if data:
        outlines(data)
