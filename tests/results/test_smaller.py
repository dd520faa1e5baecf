"""Results with rounded maps, or none."""

import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from support import BLOBS, RIDGES, assert_same_objects, texture

import symfd_dask as sfd
from symfd_dask.cli.main import main
from symfd_dask.pipeline.maps import rounded


def size(path, pattern="**/*"):
    return sum(file.stat().st_size for file in path.glob(pattern) if file.is_file())


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_compact_maps_keep_their_bounds_and_the_objects(slide, undisturbed, out, zarr_format):
    sfd.run(slide, out, RIDGES, compact=True, zarr_format=zarr_format, tile=256, part="1/2")
    result = sfd.run(slide, out, RIDGES, compact=True, zarr_format=zarr_format)
    exact = sfd.open_result(undisturbed)
    assert_same_objects(result.objects, exact.objects)
    maps, truth = result.maps.compute(), exact.maps.compute()
    np.testing.assert_array_equal(maps.measure > 0, truth.measure > 0)
    for name, bounds in {
        "measure": (0, 2e-3),
        "orientation": (0, 2e-3),
        "width": (4e-3, 0),
        "height": (4e-3, 0),
    }.items():
        np.testing.assert_allclose(getattr(maps, name), getattr(truth, name), *bounds)
    assert size(out, "[0-9]/**/*") < size(undisturbed, "[0-9]/**/*") / 2
    assert not (out / ".symfd" / "progress").exists()


@given(st.floats(width=32, allow_nan=False, allow_infinity=False), st.floats(-1.5707963, 1.5707963))
def test_the_bounds_hold_for_any_value(height, angle):
    exact = np.array([[height], [angle]], np.float32)
    [short_height], [short_angle] = rounded(exact, ("height", "orientation")).tolist()
    assert short_height == pytest.approx(height, rel=4e-3, abs=0)
    assert abs(short_angle - angle) < 2e-3
    assert abs(short_angle) < np.pi / 2


def test_no_maps_leaves_whole_tables_labels_and_a_preview(slide, undisturbed, out, tmp_path, capsys):
    result = sfd.run(slide, out, RIDGES, maps="none")
    assert_same_objects(result.objects, sfd.open_result(undisturbed).objects)
    assert {path.name for path in out.iterdir() if path.is_dir()} == {".symfd", "labels", "objects"}
    assert "multiscales" not in zarr.open(out).attrs
    for words in (["info", out], ["preview", out, tmp_path / "a.png"], ["export", out, tmp_path / "a.csv"]):
        assert main(list(map(str, words))) == 0
    assert len(pd.read_csv(tmp_path / "a.csv")) == result.summary["objects"]
    for wanting_maps in (lambda: result.maps, lambda: sfd.export(out, tmp_path / "a.tif")):
        with pytest.raises(sfd.InputError, match="--maps none"):
            wanting_maps()


@pytest.mark.parametrize("options", [{"compact": True}, {"maps": "None"}])
def test_new_object_settings_measure_again_for_exact_values(out, options):
    image = texture((120, 120))
    if "compact" in options:
        sfd.run(image, out, BLOBS, objects=False, part="1/1", **options)
    for threshold, computed in ((0.1, 1), (0.1, 0), (0.3, 1)):
        result = sfd.run(image, out, BLOBS.replace(threshold=threshold), **options)
        assert result.summary["tiles_computed"] == computed
        assert_same_objects(result.objects, sfd.extract(sfd.detect(image, BLOBS), threshold=threshold))


def test_what_cannot_be_meant_is_refused(slide, undisturbed, out):
    for options, message in (
        ({"maps": "none", "objects": False}, "nothing"),
        ({"maps": "none,width"}, "not both"),
    ):
        with pytest.raises(sfd.InputError, match=message):
            sfd.run(slide, out, RIDGES, **options)
    with pytest.raises(sfd.InputError, match="compact was False"):
        sfd.run(slide, undisturbed, RIDGES, compact=True)
