"""How quickly the viewer answers. It needs the viewer extra, and a display such as xvfb-run's."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import napari
import numpy as np

import symfd_dask as sfd
from benchmarks.images import samples, write_tiled_tiff
from benchmarks.report import machine, table
from symfd_dask.viewer.plugin import panel_of

_VIEW, _ROUNDS = 1024, 7
_DETECTORS = {"ridges": sfd.Ridges(), "edges": sfd.Edges(), "blobs": sfd.Blobs()}


def _seconds(work: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def _retype(panel: Any, name: str, value: float) -> tuple[float, float]:
    """Seconds until the canvas has drawn the new maps, and until the objects are there too."""
    field, session, drawn = panel.tuning.form.fields[name], panel.session, []
    earlier, canvas = session.live, session.viewer.window._qt_viewer.canvas.native  # noqa: SLF001

    def notice() -> None:
        if session.live is not earlier:
            drawn.append(time.perf_counter())

    canvas.frameSwapped.connect(notice)
    field.setText(str(value))
    field.setModified(True)
    started = time.perf_counter()
    field.editingFinished.emit()
    session.wait()
    ended = time.perf_counter()
    while not drawn:
        session.wait()
    canvas.frameSwapped.disconnect(notice)
    return drawn[0] - started, max(ended, drawn[0]) - started


def tuning(viewer: Any, source: Path) -> None:
    panel, rows = panel_of(viewer), []
    panel.session.open(source)
    for name, detector in _DETECTORS.items():
        panel.session.offer(name, detector)
        viewer.scene.camera.center = 2100, 1900
        while viewer.canvas.size[0] != viewer.canvas.size[1]:
            *_, width, height = viewer.window.geometry()
            viewer.window.resize(width + viewer.canvas.size[0] - viewer.canvas.size[1], height)
            time.sleep(0.1)
            panel.session.wait()
        viewer.scene.camera.zoom = viewer.canvas.size[0] / (_VIEW - 1)
        panel.session.wait()
        look = panel.session.live[1]
        pixels, used = sfd.open_image(source, region=look.region).data.compute(), look.maps.detector
        assert pixels.shape == (_VIEW, _VIEW), pixels.shape
        rounds = [
            (
                _seconds(sfd.detect, pixels, used),
                *_retype(panel, "threshold", 0.11 + turn / 100),
                *_retype(panel, "min_contrast", round(used.min_contrast * (1.01 + turn / 100), 3)),
            )
            for turn in range(_ROUNDS)
        ]
        detect, *others = map(median, np.transpose(rounds))
        rows.append([name, f"{detect:.2f}", *(f"{own / detect:.2f}×" for own in others)])
    header = ["Defaults", "`detect`, s", "New threshold", "With objects", "New contrast", "With objects"]
    table(f"A view of {_VIEW}² pixels", header, rows)


def opening(viewer: Any, sources: list[Path]) -> None:
    session, rows = panel_of(viewer).session, []

    def open_one(result: sfd.Result) -> None:
        session.open(result.path)
        viewer.screenshot(flash=False)

    def zoom_in() -> None:
        viewer.scene.camera.zoom = 1
        session.wait()

    results = [sfd.run(source, source.with_suffix(".zarr"), sfd.Ridges(), compact=True) for source in sources]
    rounds = []
    for result in results * 3:
        viewer.layers.clear()
        session.wait()
        seconds = _seconds(open_one, result)
        session.wait()
        rounds.append((seconds, _seconds(zoom_in)))
    for result, best in zip(results, np.reshape(rounds, (3, -1, 2)).min(0), strict=True):
        rows.append([f"{result.maps.measure.shape[0]}²", f"{result.summary['objects']:,}", *best.round(1)])
    table("Opening a result", ["Image", "Curves", "Until it is drawn, s", "Zooming in to its objects, s"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with paper/ and files/; docs/accuracy.md describes it")
    parser.add_argument("--side", type=int, default=32768, help="of the large result, or 0 for none")
    options = parser.parse_args()
    machine("napari", "pyside6-essentials")
    with tempfile.TemporaryDirectory() as folder:
        sources = [Path(folder, f"{side}.tif") for side in (4096, options.side) if side]
        for source in sources:
            write_tiled_tiff(source, samples(options.data)["tissue"], int(source.stem))
        window = napari.Viewer()
        window.window.resize(1500, 860)
        tuning(window, sources[0])
        if options.side:
            opening(window, sources)
        window.close()
