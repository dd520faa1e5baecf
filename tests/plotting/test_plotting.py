from unittest import mock

import numpy as np
import pytest
from PIL import Image
from support import BLOBS, EDGES, RIDGES, discs, texture

import symfd_dask as sfd
from symfd_dask.results.multiscale import Multiscale


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def test_an_overview_reads_a_reduced_level(undisturbed, tmp_path):
    with mock.patch.object(Multiscale, "read", autospec=True, side_effect=Multiscale.read) as read:
        figure = sfd.plotting.preview(undisturbed, tmp_path / "a.png")
    assert [call.args[1] for call in read.call_args_list] == [1]
    drawn = panels(figure)
    assert list(drawn) == ["image", "measure", "orientation", "width", "height", "curvature"]
    colours = drawn["orientation"].images[-1].cmap
    np.testing.assert_allclose(colours(0.0), colours(1.0), atol=0.1)
    assert drawn["width"].images[-1].colorbar.ax.get_ylabel() == "width (µm)"
    assert drawn["width"].artists[0].txt_label.get_text() == "50 µm"
    assert np.asarray(Image.open(tmp_path / "a.png")).std() > 20


def test_a_region_shows_every_pixel_over_the_same_pixels_of_the_source(undisturbed, slide):
    axes = panels(sfd.plotting.preview(undisturbed, region="100:180,40:150", show="measure"))["measure"]
    source, overlay = axes.images
    measure = sfd.open_result(undisturbed).maps.measure[100:180, 40:150].compute()
    np.testing.assert_array_equal(overlay.get_array().filled(0), measure * (measure > RIDGES.threshold))
    np.testing.assert_array_equal(source.get_array(), sfd.open_image(slide).data[100:180, 40:150])
    assert list(source.get_extent()) == list(overlay.get_extent()) == [39.5, 149.5, 179.5, 99.5]


def test_blobs_are_circles_of_their_width(out):
    image, detector = discs((60, 90), [(30, 50)], 8), BLOBS.replace(polarity="bright")
    stack = np.stack([image, 0 * image])
    stored = sfd.plotting.preview(sfd.run(stack, out, detector, region="10:,20:"), source=stack, plane=0)
    for figure in (stored, sfd.plotting.plot_maps(image, sfd.detect(image, detector))):
        [circles] = panels(figure)["width"].collections
        assert [*circles.get_offsets()[0], *circles.get_widths()] == pytest.approx([50, 30, 8], abs=0.2)


def test_a_result_without_its_source_or_any_object_is_still_drawn(out, tmp_path):
    with pytest.warns(UserWarning, match="without the source"):
        figure = sfd.plotting.preview(sfd.run(np.zeros((1, 5)), out, EDGES), tmp_path / "a.png")
    assert list(panels(figure)) == ["measure", "orientation", "height", "curvature"]


def test_mistakes(undisturbed, tmp_path):
    for options, message in (
        ({"show": "colour"}, "show"),
        ({"plane": 1}, "plane"),
        ({"path": tmp_path / "a.doc"}, ".png"),
        ({"source": texture((9, 9))}, "region|shape"),
    ):
        with pytest.raises(sfd.InputError, match=message):
            sfd.plotting.preview(undisturbed, **options)


@pytest.mark.parametrize(
    ("detector", "count"), [(RIDGES, 2 * 3), (BLOBS, 5 * 4), (sfd.preset("retina-paper"), 4 * 8)]
)
def test_molecules(detector, count):
    figure = sfd.plotting.plot_molecules(detector)
    assert len(figure.axes) == count
    kernel = figure.axes[0].images[0].get_array()
    assert kernel[len(kernel) // 2, len(kernel) // 2] == kernel.max() > 0


def test_a_region_far_from_the_first_tile_shows_all_of_its_curves(undisturbed):
    axes = panels(sfd.plotting.preview(undisturbed, region="1000:1100,0:100", show="curvature"))["curvature"]
    points = sfd.open_result(undisturbed).objects.points.compute().dropna(subset="curvature")
    assert axes.images[-1].get_array().count() == ((points["y"] >= 1000) & (points["x"] < 100)).sum() > 100
