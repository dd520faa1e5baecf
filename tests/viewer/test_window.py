"""The real viewer, driven by its widgets and the mouse. These need the viewer extra and a display."""

import gc
import json
import os
import re
import shlex
import threading

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage
from support import (
    BLOBS,
    RIDGES,
    assert_same_result,
    collection,
    discs,
    drawn,
    strokes,
    texture,
    write_geotiff,
    write_ngff,
)

import symfd_dask as sfd
from benchmarks.decoys import among_decoys
from symfd_dask.cli.main import main

if not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
    pytest.skip("There is no display.", allow_module_level=True)
napari = pytest.importorskip("napari")

from qtpy.QtCore import QEvent, QPoint, Qt  # noqa: E402
from qtpy.QtGui import QOpenGLContext  # noqa: E402
from qtpy.QtTest import QTest  # noqa: E402
from qtpy.QtWidgets import QApplication  # noqa: E402

from symfd_dask.viewer import geometry, layers, marks, plugin, pyramids, running, shelf, tuning  # noqa: E402
from symfd_dask.viewer.command import command_words  # noqa: E402
from symfd_dask.viewer.exporting import FORMATS  # noqa: E402

LEFT = Qt.MouseButton.LeftButton


class User:
    def __init__(self, viewer):
        self.viewer, self.layers = viewer, viewer.layers
        self.open_panel()

    def open_panel(self):
        self.panel = plugin.panel_of(self.viewer)
        self.session, self.form = self.panel.session, self.panel.tuning.form
        self.session.wait()

    def close_panel(self):
        self.viewer.window.remove_dock_widget(self.panel)
        self.panel.deleteLater()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)

    @property
    def message(self):
        return self.panel.message.text()

    def open(self, path, detector=None):
        if detector:
            self.session.offer("test", detector)
        self.session.action(lambda: self.session.open(path))()
        self.session.wait()

    def type(self, widget, text, wait=True):
        widget = self.form.fields[widget] if isinstance(widget, str) else widget
        widget.selectAll()
        QTest.keyClicks(widget, text)
        QTest.keyClick(widget, Qt.Key.Key_Return)
        if wait:
            self.session.wait()

    def choose(self, box, text):
        box.setCurrentText(text)
        box.activated.emit(box.currentIndex())
        self.session.wait()

    def press(self, button):
        assert button.isEnabled()
        button.click()
        self.session.wait()

    def world(self, y, x):
        place = geometry.placing(self.session.subject.placement, planes=False)
        return np.multiply((y, x), place["scale"]) + place["translate"]

    def look_at(self, y, x, zoom):
        camera = self.viewer.scene.camera
        camera.center, camera.zoom = self.world(y, x), zoom / abs((self.world(1, 1) - self.world(0, 0))[0])
        self.session.wait()

    def _on_canvas(self, y, x):
        camera = self.viewer.scene.camera
        row, column = (self.world(y, x) - camera.center[-2:]) * camera.zoom + np.divide(self.viewer.canvas.size, 2)
        return QPoint(round(column), round(row))

    def drag(self, *path):
        """One place is a click."""
        canvas, places = self.viewer.window._qt_viewer.canvas.native, [self._on_canvas(*own) for own in path]
        QTest.mouseMove(canvas, places[0])
        QTest.mousePress(canvas, LEFT, pos=places[0], delay=600)  # so that two make no double click
        for place in places[1:]:
            QTest.qWait(12)  # napari drops quicker moves
            QTest.mouseMove(canvas, place)
        QTest.qWait(12)
        QTest.mouseRelease(canvas, LEFT, pos=places[-1])
        self.session.wait()

    def point_at(self, y, x):
        self.viewer.cursor.position = (*self.viewer.dims.point[:-2], *self.world(y, x))
        self.session.wait()
        return self.panel.inspecting.readout.text()

    def assert_shows(self, maps):
        """The live layers are the whole image's maps, there where they lie."""
        plane, look = self.session.live
        kept, place = maps.measure > maps.detector.threshold, (*plane, *look.region)
        if seed := maps.detector.seed_threshold:
            kept = ndimage.binary_propagation(kept & (maps.measure > seed), np.ones((3, 3)), kept)
        for name, values in maps.as_dict().items():
            shown = np.squeeze(self.layers[f"live {name}"].data)
            assert_shown(shown, values[place], kept[place], look.objects.mask, maps.detector)
        return look.region


def assert_shown(shown, values, above, mask, detector):
    """All that is above the thresholds; but of lines, only what lies around those that are kept."""
    if detector.feature != "blobs":
        near = ndimage.distance_transform_edt(~mask) <= 3 * float(detector.max_width)
        near[: (rim := 3 * int(detector.max_width))] = near[-rim:] = near[:, :rim] = near[:, -rim:] = True
        above = above & near & (mask | np.isfinite(shown))
    assert above.any()
    np.testing.assert_array_equal(shown, np.where(above, values, np.nan))


@pytest.fixture(scope="module")
def viewer(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.mktemp("settings")))
        viewer = napari.Viewer()
        viewer.window.resize(1300, 750)
        gc.freeze()  # napari collects garbage whenever a layer is removed
        yield viewer
        viewer.close()


@pytest.fixture
def user(viewer, caplog):
    user = User(viewer)
    QTest.qWait(100)  # for the canvas to get its size
    yield user
    user.session.wait()
    assert not [record.exc_text for record in caplog.get_records("call") if record.exc_info]
    user.close_panel()
    layers.enter_canvas(viewer)
    viewer.layers.clear()
    shelf._OPENED.clear()


@pytest.fixture
def nothing_in_view(monkeypatch):
    """napari is slow to add the layers of a trial."""
    monkeypatch.setattr(tuning, "MOST_PIXELS", 0)


@pytest.fixture(scope="module")
def stained(tmp_path_factory):
    """A slide in colour, with a pyramid and half-micrometre pixels."""
    path, pixels = tmp_path_factory.mktemp("stained") / "it's a slide.tif", sfd.evaluation.make_slide()[0]
    with tifffile.TiffWriter(path, ome=False) as file:
        options = {"tile": (256, 256), "photometric": "rgb", "resolution": (20000, 20000), "resolutionunit": 3}
        file.write(pixels, subifds=1, **options)
        file.write(pixels[::4, ::4], subfiletype=1, **options)
    return path


def test_a_slide_is_tuned_in_view_as_the_whole_run_will_be(user, stained):
    user.open(stained, RIDGES.replace(min_contrast="auto"))
    source = user.layers[stained.name]
    assert source.multiscale and source.rgb and isinstance(source.data[0], da.Array)
    assert source.scale.tolist() == [0.5, 0.5] and str(source.units[0]) == "micrometer"
    np.testing.assert_array_equal(source.data[0], tifffile.imread(stained))

    user.look_at(300, 300, 3)
    user.choose(user.form.channel, "eosin")
    user.type("max_width", "4um")
    image = sfd.open_image(stained)
    detector = RIDGES.replace(min_contrast="auto", channel="eosin", max_width="4um")
    maps = sfd.detect(image, detector).compute()
    before = user.assert_shows(maps)
    user.drag((300, 340), (290, 320), (260, 280), (250, 260))
    rows, columns = after = user.assert_shows(maps)
    assert columns.start > before[1].start + 30 and user.panel.inspecting.coefficients is None
    height, width = np.divide(user.viewer.canvas.size, 3)
    assert (rows.stop - rows.start, columns.stop - columns.start) == pytest.approx((height, width), abs=2)
    np.testing.assert_allclose(user.layers["live width"].translate, user.world(rows.start, columns.start))

    user.form.slider.setValue(30)
    user.session.wait()
    maps = sfd.detect(image, detector.replace(threshold=0.3)).compute()
    user.assert_shows(maps)
    np.testing.assert_array_equal(user.layers["live centres"].data, sfd.extract(maps).mask[after])
    contrast = sfd.detect(image.preferring("eosin").data.compute(), detector.in_pixels(0.5)).detector.min_contrast
    assert f"min_contrast is {contrast:g}" in user.panel.tuning.status.text()
    assert user.message == ""


def test_stale_work_is_dropped_and_none_is_on_the_interfaces_thread(user, slide, monkeypatch):
    user.open(slide, RIDGES)
    looked, gate, look = [], threading.Event(), sfd.Trial.look

    def held(trial, detector, *arguments):
        looked.append((detector.min_contrast, threading.current_thread()))
        assert gate.wait(60)
        return look(trial, detector, *arguments)

    monkeypatch.setattr(sfd.Trial, "look", held)
    for contrast in ("11", "12", "13", "14"):
        user.type("min_contrast", contrast, wait=False)
    gate.set()
    user.session.wait()
    assert [contrast for contrast, _ in looked] == [11, 14]
    assert threading.main_thread() not in dict(looked).values()
    user.assert_shows(sfd.detect(sfd.open_image(slide), RIDGES.replace(min_contrast=14)).compute())


def test_mistakes_are_messages(user, slide, tmp_path):
    user.press(user.panel.running.run)
    assert user.message == "Open an image first."
    (tmp_path / "<b>no.tif").write_text("no image")
    user.open(tmp_path / "<b>no.tif")
    assert "<b>no.tif" in user.message and not user.layers
    user.open(slide, RIDGES)
    user.look_at(300, 300, 6)
    assert user.point_at(300, 300) and len(user.layers["live objects"].data)
    user.type("min_width", "8")
    assert "min_width (8.0) is above max_width" in user.message and user.session.live is None
    assert np.isnan(user.layers["live width"].data).all() and not len(user.layers["live objects"].data)
    assert user.panel.inspecting.readout.text() == ""
    user.press(user.panel.running.run)
    assert "is above max_width" in user.message
    user.type("max_width", "12")
    assert user.message == ""
    user.assert_shows(sfd.detect(sfd.open_image(slide), RIDGES.replace(min_width=8, max_width=12)).compute())
    user.press(user.panel.summing.summarize)
    assert "needs a finished result" in user.message


def test_a_huge_image_is_read_only_in_view(user):
    reads = []

    def block(block_id):
        reads.append(block_id)
        return texture((256, 256))

    pixels = da.map_blocks(block, chunks=((256,) * 200,) * 2, meta=np.empty((0, 0), np.uint8))
    user.session.offer("test", RIDGES)
    levels = [pixels, np.zeros((800, 800), np.uint8)]
    user.viewer.add_image(levels, contrast_limits=(0, 255), scale=(2, 2), translate=(100, -50), units="nm")
    user.session.wait()
    assert user.panel.tuning.status.text().startswith("Zoomed too far out") and len(reads) < 10
    user.look_at(25_728, 25_728, 4)
    rows, columns = user.session.live[1].region
    assert rows.start < 25_728 < rows.stop and len(set(reads)) < 40
    assert user.session.subject.image.pixel_size == pytest.approx((0.002, 0.002))
    np.testing.assert_allclose(user.layers["live width"].translate, (100 + 2 * rows.start, 2 * columns.start - 50))


def test_a_result_lies_over_its_source_and_can_be_inspected(user, slide, tmp_path):
    result = sfd.run(slide, tmp_path / "a.ome.zarr", RIDGES, region="100:700,50:500")
    user.viewer.open(result.path, plugin="symfd-dask")
    user.session.wait()
    names = [layer.name for layer in user.layers]
    assert names == ["slide.tif", "measure", "orientation", "width", "height", "centres", "objects", "nodes"]
    maps, angles = result.maps.compute(), user.layers["orientation"]
    assert_shown(
        np.asarray(angles.data[0]),
        maps.orientation,
        maps.measure > 0.1,
        result.objects.mask.compute(),
        maps.detector,
    )
    np.testing.assert_allclose(angles.translate, user.layers["slide.tif"].data_to_world((100, 50)))
    np.testing.assert_allclose(*angles.colormap.map(np.array([0.0, 1.0])))
    assert user.session.detector == result.detector and user.session.live is None

    user.look_at(400, 250, 6)
    shown, curves = user.layers["objects"].features, result.objects.curves.compute().set_index("curve")
    assert 0 < len(shown) < len(curves) / 4
    np.testing.assert_array_equal(shown["length"], curves["length"][shown["curve"]])
    shown = shown[maps.measure[shown["y"].astype(int), shown["x"].astype(int)] > 0.1]  # not in a closed gap
    own = shown.iloc[np.hypot(shown["y"] - 300, shown["x"] - 200).argmin()]
    y, x = int(own["y"]), int(own["x"])
    readout = user.point_at(y + 100, x + 50)
    assert f"measure {maps.measure[y, x]:.3g}, angle {np.degrees(maps.orientation[y, x]):.1f}°" in readout
    assert f"({maps.width[y, x] / 2:.3g} µm), height {maps.height[y, x]:.3g}\ncurve {own['curve']}:" in readout

    user.drag((y + 100, x + 50))
    expected = sfd.coefficients(sfd.open_image(slide), RIDGES).at(y + 100, x + 50)
    np.testing.assert_array_equal(user.panel.inspecting.coefficients.even, expected.even)
    assert not user.panel.inspecting.picture.pixmap().isNull()

    user.type("threshold", "0.3")
    assert user.layers["live orientation"].visible and not angles.visible
    user.panel.tuning.live.click()
    assert angles.visible and "live orientation" not in user.layers


def test_a_stack_with_channels(user, tmp_path):
    pixels = texture((3, 2, 120, 160))
    path = write_ngff(
        tmp_path / "a.zarr",
        pixels,
        "tcyx",
        [2.5, 1, 0.5, 0.5],
        [1, 0, 40, 7],
        ["second", None] + ["micrometer"] * 2,
    )
    user.open(path, BLOBS.replace(outlines=True))
    user.choose(user.form.channel, "1")
    user.viewer.dims.set_current_step(0, 2)
    user.session.wait()
    maps = sfd.detect(sfd.open_image(path, channel=1), BLOBS.replace(outlines=True)).compute()
    user.assert_shows(maps)
    objects = sfd.extract(maps)
    assert user.session.live[0] == (2,)
    np.testing.assert_array_equal(user.layers["live outlines"].data[0] > 0, objects.outlines[2] > 0)
    assert sorted(user.layers["live objects"].features["area"]) == sorted(objects.points.query("t == 2")["area"])
    user.press(user.panel.marking.tools["Point"])
    user.drag((50, 70))
    [point] = user.session.marks.geojson(marks.POINTS)["features"]
    assert point["geometry"]["plane"]["t"] == 2
    assert point["geometry"]["coordinates"] == pytest.approx([70.5, 50.5], abs=0.5)


def test_marking_and_fitting(user, tmp_path, monkeypatch, short_training):
    scene, tab = among_decoys("ridges", 0, 256), user.panel.marking
    tifffile.imwrite(tmp_path / "a.tif", scene.image)
    user.open(tmp_path / "a.tif", RIDGES)
    user.press(tab.fit)
    assert "Mark some wanted features first" in user.message
    user.press(tab.tools["Point"])
    user.drag((30, 40))
    user.press(tab.fit)
    assert "points" in user.message and len(user.layers[marks.POINTS].data) == 1
    user.layers.remove(marks.POINTS)

    for tool, paths in (("Line", scene.wanted[:3]), ("Not this", scene.decoys[:2])):
        user.press(tab.tools[tool])
        for path in paths:
            path = path[((path > 5) & (path < 250)).all(1)]
            user.drag(*path[:: len(path) // 12])
    assert (len(user.layers[marks.FEATURE].data), len(user.layers[marks.NOT_THIS].data)) == (3, 2)
    user.press(tab.fit)
    detector = user.session.detector
    assert detector.model and detector.polarity == "dark" and "Fitted ridges" in tab.report.text()
    user.assert_shows(sfd.detect(scene.image, detector))
    assert user.layers.selection.active.name == marks.NOT_THIS  # ready for a correction

    tab.fit.click()
    assert tab.go_on.isEnabled() and not tab.progress.isHidden()
    user.press(tab.cancel)
    assert "cancelled" in user.message and user.session.detector == detector and tab.fit.isEnabled()

    user.press(user.panel.running.copy)
    assert "Save it first" in user.message
    monkeypatch.setenv("HOME", str(tmp_path))
    shelf.rescue_work()
    assert [sfd.load_config(path) for path in tmp_path.glob("symfd-unsaved/*.toml")] == [detector]
    user.panel.running.save(tmp_path / "mine.toml")
    user.press(user.panel.running.copy)
    assert sfd.load_config(tmp_path / "mine.toml") == detector
    assert QApplication.clipboard().text().endswith(f"--config={tmp_path / 'mine.toml'}")


def test_each_image_keeps_its_detector_when_the_panel_closes(user, stained, slide, nothing_in_view):
    user.open(stained, RIDGES)
    user.choose(user.form.channel, "eosin")
    user.panel.inspecting.inspect(user.world(300, 300))
    user.session.wait()
    assert user.panel.inspecting.coefficients
    user.open(slide)
    assert user.panel.inspecting.coefficients is None and user.panel.inspecting.picture.pixmap().isNull()
    user.session.offer("blobs", BLOBS)
    user.choose(user.panel.image, stained.name)
    assert user.session.detector == RIDGES.replace(channel="eosin") and user.form.channel.currentText() == "eosin"
    user.type("max_width", "7")
    user.close_panel()
    user.open_panel()
    assert user.form.fields["max_width"].text() == "7" and user.session.detector.channel == "eosin"
    user.choose(user.panel.image, "slide.tif")
    assert user.session.detector == BLOBS and user.panel.marking.fit.text() == "Fit blobs"


def test_layers_are_freed_in_the_canvases_own_context(user, slide, nothing_in_view):
    user.open(slide, RIDGES)
    canvas, contexts = user.viewer.window._qt_viewer.canvas.native, []
    canvas.doneCurrent()
    callback = user.layers.events.removed.connect(lambda _: contexts.append(QOpenGLContext.currentContext()))
    user.layers.remove("slide.tif")
    user.layers.events.removed.disconnect(callback)
    assert contexts == [canvas.context()]


def test_marks_survive_files_and_quitting(user, slide, tmp_path, monkeypatch, capsys):
    box = [(20, 30), (20, 200), (120, 200), (120, 30), (20, 30)]
    holed = drawn("Polygon", np.add(box, 300), "feature")
    holed["geometry"]["coordinates"].append([[360, 360], [380, 360], [380, 380], [360, 360]])
    features = [
        drawn("LineString", [(40, 50), (60, 70), (90, 70)], "feature"), holed, drawn("Point", (50, 50), "feature"),
        drawn("LineString", [(200, 5), (220, 9)], "not this"), drawn("Point", (9, 9), "not this"),
        drawn("Polygon", box, "region"),
    ]  # fmt: skip
    (tmp_path / "in.geojson").write_text(json.dumps(collection(features)))
    monkeypatch.setattr(tuning, "MOST_PIXELS", 60 * 60)  # only the map is worth a trial
    user.open(slide, RIDGES)
    user.panel.marking.load(tmp_path / "in.geojson")
    user.panel.marking.save(tmp_path / "out.geojson")
    saved = json.loads((tmp_path / "out.geojson").read_text())["features"]
    for own, other in zip(saved, features, strict=True):
        assert own["geometry"] == other["geometry"]
        assert own["properties"]["classification"]["name"] == other["properties"]["classification"]["name"]

    monkeypatch.setenv("HOME", str(tmp_path))
    shelf.rescue_work()
    assert not (tmp_path / "symfd-unsaved").exists()
    user.layers[marks.POINTS].add([7, 8])
    user.open(write_geotiff(tmp_path / "map.tif", texture((60, 60))))  # its metres would not go with micrometres
    assert marks.POINTS not in user.layers and user.session.live[1].kept.shape == (60, 60)
    user.choose(user.panel.image, "slide.tif")
    assert user.session.marks.count(*marks.FOR_FITTING) == 7 and user.message == ""
    assert [layer.name for layer in user.layers][:: len(user.layers) - 1] == ["slide.tif", marks.COMPLETE]
    user.layers.clear()  # as File → Exit does first
    shelf.rescue_work()
    [rescued] = (tmp_path / "symfd-unsaved").iterdir()
    assert len(json.loads(rescued.read_text())["features"]) == 7 and str(rescued) in capsys.readouterr().err


def test_an_image_without_a_pyramid_fills_in(user, tmp_path, monkeypatch):
    monkeypatch.setattr(pyramids, "_AT_ONCE", 0)
    tifffile.imwrite(
        tmp_path / "a.tif", np.full((4000, 4000, 3), 200, np.uint8), tile=(512, 512), compression="zlib"
    )
    user.open(tmp_path / "a.tif")
    QTest.qWait(200)
    picture = user.viewer.screenshot(flash=False)
    assert picture[len(picture) // 2, picture.shape[1] // 2].tolist() == [200, 200, 200, 255]


def test_running_cancelling_and_the_command(user, stained, tmp_path, monkeypatch):
    detector = RIDGES.replace(channel="eosin", min_contrast=0.05)
    tab, output = user.panel.running, tmp_path / "$a b.ome.zarr"
    user.open(stained, detector)
    user.look_at(300, 300, 4)
    user.type(tab.output, str(output))
    cancelled, summaries = threading.Event(), []

    def run_in_small_tiles(*arguments, progress, **options):
        def held(*state):
            progress(*state)
            assert cancelled.wait(60)

        result = sfd.run(*arguments, progress=held, tile=256, workers=1, **options)
        summaries.append(result.summary)
        return result

    monkeypatch.setattr(running, "run", run_in_small_tiles)
    tab.run.click()
    while tab.progress.value() < 1 and user.session.busy:
        QTest.qWait(5)
    assert tab.progress.text().startswith("maps: 1 of")
    tab.cancel.click()
    cancelled.set()
    user.session.wait()
    assert user.message.startswith("Cancelled") and not (left := sfd.describe(output))["complete"]
    user.press(tab.run)
    [summary] = summaries
    assert summary["tiles_reused"] == left["tiles_done"] >= 2 and summary["objects"] > 100
    maps = sfd.detect(sfd.open_image(stained), detector).compute()
    shown = np.asarray(user.layers["width"].data[0])
    assert_shown(shown, maps.width, maps.measure > 0.1, sfd.extract(maps).mask, maps.detector)

    user.type("min_contrast", "0.2")
    user.press(tab.run)
    assert "--overwrite" in user.message and "width" in user.layers
    user.type("min_contrast", "0.05")
    user.type(tab.output, str(tmp_path / "again.ome.zarr"))
    user.press(tab.copy)
    assert main([*shlex.split(QApplication.clipboard().text())[1:], "--quiet"]) == 0
    assert_same_result(output, tmp_path / "again.ome.zarr")


def test_regions_go_to_the_summary(user, tmp_path):
    centres = [(y, x) for y in range(20, 200, 40) for x in range(20, 250, 40)]
    tifffile.imwrite(tmp_path / "a.tif", discs((200, 250), centres, 8).astype(np.uint8))
    user.open(sfd.run(tmp_path / "a.tif", tmp_path / "a.ome.zarr", BLOBS.replace(polarity="bright")).path)
    tab = user.panel.summing
    assert len(user.layers["objects"].data) == len(centres)
    for name, corners in (("=left", [(2, 2), (40, 40), (80, 120)]), (None, [(120, 160), (130, 180), (160, 240)])):
        user.press(tab.tools["Box"])
        user.drag(*corners)
        if name:
            user.type(tab.name, name)
    user.press(tab.summarize)
    assert tab.summary[["region", "count"]].to_numpy().tolist() == [["=left", 6], ["region 2", 2]]
    assert tab.table.item(0, 0).text() == "=left"
    tab.save(tmp_path / "regions.geojson")
    pd.testing.assert_frame_equal(
        tab.summary, sfd.summarize(tmp_path / "a.ome.zarr", tmp_path / "regions.geojson")
    )
    user.layers.remove(marks.REGIONS)
    tab.load(tmp_path / "regions.geojson")
    assert user.layers[marks.REGIONS].features["name"].tolist() == ["=left", "region 2"]


def test_the_command_opens_the_window(viewer, user, slide, monkeypatch):
    monkeypatch.setattr(napari, "Viewer", lambda **_: viewer)
    monkeypatch.setattr(napari, "run", user.session.wait)
    assert main(["view", str(slide), "--preset", "flame-ridges", "--pixel-size", "2um"]) == 0
    assert user.layers["slide.tif"].scale.tolist() == [2, 2]
    user.assert_shows(sfd.detect(sfd.open_image(slide), sfd.preset("flame-ridges")).compute())


def test_from_a_picture_without_a_size_to_files_in_millimetres(user, tmp_path, out):
    tifffile.imwrite(
        source := tmp_path / "a.tif", strokes((200, 300), [[(50, 50), (50, 250)], [(150, 50), (150, 100)]])
    )
    user.open(source, RIDGES.replace(polarity="bright"))
    user.session.marks.layer(marks.REGIONS).add(
        [[(10, 10), (10, 290), (100, 290), (100, 10)]], shape_type="polygon"
    )
    drawn_before, exporting, legend = (
        user.session.marks.geojson(marks.REGIONS),
        user.panel.exporting,
        user.panel.legend,
    )
    user.press(exporting.save)
    assert "finished result" in user.message
    user.type(user.form.sizes["pixel_size"], "0.1mm")
    assert user.session.marks.geojson(marks.REGIONS) == drawn_before
    assert re.search(r"length (19\.\d|20(\.\d)?) mm, width 0\.[34]\d* mm", user.point_at(50, 100))
    user.layers["live width"].visible = True
    QTest.qWait(150)
    assert [label.text() for label in (legend.name, legend.low, legend.high)] == ["width (mm)", "0.3", "0.6"]
    assert "free end" in legend.keys.text()

    user.type(user.panel.running.output, str(out))
    user.press(user.panel.running.run)
    user.type(exporting.where, "length_mm > 10")
    user.choose(exporting.unit, "mm")
    exporting.intensities.click()
    for name, (suffix, _) in list(FORMATS.items())[:5]:
        user.choose(exporting.format, name)
        exporting.write(tmp_path / "lines")
        user.session.wait()
        assert (tmp_path / f"lines{suffix}").exists(), user.message
    [row] = pd.read_csv(tmp_path / "lines.csv").itertuples()
    assert row.region == "region 1" and (row.length_mm, row.distance_mm, row.mean_intensity) == pytest.approx(
        (20, -4, 100), 0.03
    )
    user.press(user.panel.summing.summarize)
    assert user.panel.summing.summary["count_selected"].tolist() == [1]


def test_a_mark_stands_out_from_an_overlay_of_its_own_colour(user, slide):
    user.open(slide, RIDGES)
    user.look_at(200, 200, 2)
    overlay = user.layers["live measure"]
    overlay.colormap, overlay.visible = {"name": "lime", "colors": ["lime"] * 2, "nan_color": "lime"}, True
    user.layers["live orientation"].visible = user.layers["live nodes"].visible = user.layers[
        "live objects"
    ].visible = False
    user.session.marks.layer(marks.FEATURE).add([[(200, 100), (200, 300)]], shape_type="path")
    user.session.wait()
    QTest.qWait(200)
    picture = user.viewer.screenshot(flash=False)[..., :3]
    across = picture[len(picture) // 2 - 9 : len(picture) // 2 + 9, picture.shape[1] // 2].max(1) < 40
    assert np.count_nonzero(np.diff(across)) == 4  # lime, black, lime, black, lime


@pytest.fixture
def stack(tmp_path, viewer):
    volume = sfd.evaluation.make_stack()[0][10:40, 64:192, :160]
    yield write_ngff(tmp_path / "stack.zarr", volume, "zyx", [1, 0.5, 0.5], units=["micrometer"] * 3)
    viewer.dims.ndisplay = 2


def coloured_pixels(viewer):
    return int((np.ptp(viewer.screenshot(flash=False)[..., :3].astype(int), axis=2) > 60).sum())


def test_a_volume_is_tuned_in_view_and_run(user, stack, out):
    user.open(stack, sfd.Ridges(max_width=8, polarity="bright"))
    user.press(user.form.volume)
    assert user.session.detector.dimensions == 3 and not user.form.fields["alpha"].isEnabled()
    maps, look = sfd.detect(sfd.open_image(stack), user.session.detector).compute(), user.session.live[1]
    assert len(look.region) == 3 and len(look.objects.curves)
    np.testing.assert_array_equal(look.maps.measure, maps.measure[look.region])
    z, y, x = look.objects.points.loc[look.objects.points["measure"].idxmax(), ["z", "y", "x"]]
    user.viewer.dims.set_point(0, z)
    assert "elevation" in user.point_at(y, x)

    words = command_words(user.session.subject, user.session.detector, out, None)
    assert main(words[1:]) == 0
    np.testing.assert_array_equal(sfd.open_result(out).maps.measure, maps.measure)


def test_a_volumes_result_opens_in_three_dimensions(user, stack, out):
    result = sfd.run(stack, out, sfd.Ridges(dimensions=3, max_width=8, polarity="bright"))
    user.open(out)
    assert user.viewer.dims.ndisplay == 3
    assert list(user.layers["measure"].scale) == [1, 0.5, 0.5]
    nodes = result.objects.nodes.compute()[["z", "y", "x"]]
    np.testing.assert_array_equal(user.layers["nodes"].data, nodes)
    user.layers["nodes"].visible = False
    assert coloured_pixels(user.viewer) > 500
