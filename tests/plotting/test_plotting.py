from unittest import mock

import numpy as np
import pytest
from PIL import Image
from support import BLOBS, EDGES, RIDGES, discs, strokes, texture

import symfd_dask as sfd
from symfd_dask.results.multiscale import Multiscale


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def test_an_overview_reads_a_reduced_level(undisturbed, tmp_path):
    with mock.patch.object(Multiscale, "read", autospec=True, side_effect=Multiscale.read) as read:
        figure = sfd.plotting.preview(undisturbed, tmp_path / "a.png")
    assert {call.args[1] for call in read.call_args_list} == {1}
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
    shown = overlay.get_array().filled(0)
    np.testing.assert_array_equal(shown, measure * (shown > 0))
    curves = sfd.open_result(undisturbed).objects.mask[100:180, 40:150].compute()
    assert shown[curves & (measure > RIDGES.threshold)].all() and not shown[measure <= RIDGES.threshold].any()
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


def test_overlays_lie_on_the_colour_image(out):
    image, _ = sfd.evaluation.make_slide()
    image, detector = image[:200, :260], sfd.Blobs(min_width=6, max_width=16, polarity="bright", outlines=True)
    result = sfd.run(image, out, detector, channel="hematoxylin")
    panels = {axes.get_title(): axes for axes in sfd.plotting.preview(result, source=image).axes}
    bare, width = panels["image"], panels["width"]
    np.testing.assert_allclose(
        bare.images[0].get_array()[..., :3] / 255, image / np.quantile(image, 0.999), atol=0.03
    )
    rims, labels = ~width.images[1].get_array().mask, result.objects.outlines.compute()
    assert 0.2 < rims[labels > 0].mean() < 0.7
    assert not rims[labels == 0].any()


def test_a_summary_is_drawn_for_labels_a_grid_and_edges(out):
    image, labels = texture((120, 140)), np.indices((120, 140))[1] // 50
    figure = sfd.plotting.plot_summary(sfd.run(image, out, RIDGES), labels, source=image)
    assert [text.get_text() for text in figure.axes[0].texts] == ["1", "2"]
    np.testing.assert_allclose(figure.axes[0].texts[0].get_position(), (74.5, 59.5), atol=1)
    edges = sfd.run(image, out, sfd.Edges(min_contrast=10), overwrite=True)
    density = sfd.plotting.plot_summary(edges, grid=40, source=image).axes[1].images[1].get_array()
    np.testing.assert_array_equal(density.ravel(), sfd.summarize(edges, grid=40)["length_density"])


def test_each_fibre_has_one_colour(out):
    image = strokes((100, 100), [[(50, 5), (50, 95)], [(5, 50), (95, 50)]])
    result = sfd.run(image, out, RIDGES.replace(polarity="bright"))
    drawn = sfd.plotting.preview(result, source=image, show="fibre").axes[0].images[1].get_array()
    assert drawn[50, 20] == drawn[50, 80] != drawn[20, 50] == drawn[80, 50]
