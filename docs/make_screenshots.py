"""Redraw the manual's screenshots in the real viewer. It needs the viewer and test extras, and a display.

xvfb-run -s "-screen 0 1600x1000x24" python docs/make_screenshots.py
"""

import json
import tempfile
from pathlib import Path

import napari
import numpy as np
import skimage.data
import tifffile
from PIL import Image
from qtpy.QtTest import QTest

import symfd_dask as sfd
from benchmarks.decoys import among_decoys
from symfd_dask.viewer import marks
from symfd_dask.viewer.plugin import panel_of

viewer = napari.Viewer(title="symfd")
panel = panel_of(viewer)
session, camera = panel.session, viewer.scene.camera
viewer.window.resize(1440, 880)


def begin(path: Path | str, tab: int) -> None:
    viewer.layers.clear()
    session.wait()
    session.open(path)
    session.wait()
    panel.tabs.setCurrentIndex(tab)


def save(name: str) -> None:
    session.wait()
    QTest.qWait(500)
    picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
    picture.save(Path(__file__).parent / "pictures" / name, quality=80)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    tifffile.imwrite(folder / "retina.tif", skimage.data.retina())
    begin(folder / "retina.tif", 0)
    session.offer("retina", sfd.preset("retina").replace(min_width=4, max_width=16, length=32))
    camera.center, camera.zoom = (620, 430), 1.1
    session.wait()
    nearest = viewer.layers["live objects"].features.nlargest(1, "length").iloc[0]
    viewer.cursor.position = nearest["y"], nearest["x"]
    save("viewer-tune.jpg")

    slide, regions = sfd.evaluation.make_slide()
    tifffile.imwrite(folder / "slide.tif", slide, resolution=(20000, 20000), resolutionunit=3)
    (folder / "regions.geojson").write_text(json.dumps(regions))
    result = sfd.run(folder / "slide.tif", folder / "slide.ome.zarr", sfd.preset("fibres"), channel="eosin")
    begin(result.path, 4)
    panel.summing.load(folder / "regions.geojson")
    panel.summing.sum_up()
    save("viewer-regions.jpg")

    camera.zoom, viewer.layers[marks.REGIONS].visible = 6, False
    session.wait()
    nearest = viewer.layers["objects"].features.nlargest(1, "length").iloc[0]
    viewer.cursor.position = camera.center = nearest["y"] / 2, nearest["x"] / 2
    panel.inspecting.inspect(viewer.cursor.position)
    session.say("")
    save("viewer-inspect.jpg")

    scene = among_decoys("ridges", 0, 512)
    tifffile.imwrite(folder / "lines.tif", scene.image)
    session.offer("default ridges", sfd.Ridges())
    begin(folder / "lines.tif", 2)
    for role, paths in ((marks.FEATURE, scene.wanted[:8]), (marks.NOT_THIS, scene.decoys[:4])):
        session.marks.layer(role).add([np.clip(path[::40], 0, 511) for path in paths], shape_type="path")
    panel.marking.fit.click()
    session.wait()
    save("viewer-mark.jpg")

    metadata = {"axes": "ZYX", "spacing": 0.8, "unit": "um"}
    volume = sfd.evaluation.make_stack()[0]
    tifffile.imwrite(folder / "stack.tif", volume, imagej=True, resolution=(2.5, 2.5), metadata=metadata)
    detector = sfd.Ridges(dimensions=3, max_width=8, polarity="bright")
    begin(sfd.run(folder / "stack.tif", folder / "stack.ome.zarr", detector).path, 0)
    camera.angles = -20, 25, 15
    save("viewer-volume.jpg")
viewer.close()
