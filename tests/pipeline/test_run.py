import json

import dask.array as da
import numpy as np
import pytest
import tifffile
from support import BLOBS, RIDGES, assert_same_maps, assert_same_objects, assert_same_result, discs, texture

import symfd_dask as sfd


def test_the_stored_result_equals_the_one_in_memory(slide, undisturbed):
    result, maps = sfd.open_result(undisturbed), sfd.detect(sfd.open_image(slide), RIDGES).compute()
    assert_same_maps(result.maps, maps)
    objects = sfd.extract(maps)
    assert_same_objects(result.objects, objects)
    assert result.summary["objects"] == len(objects.curves)
    assert result.summary["total_length"] == pytest.approx(objects.curves["length"].sum())
    assert result.summary["median_width"] == pytest.approx(objects.curves["width"].median(), abs=0.01)


@pytest.mark.parametrize(
    ("tile", "boundary", "zarr_format"),
    [(100, "wrap", 2), (150, "constant", 3), (512, "reflect", 3), (37, "edge", 2)],
)
def test_any_tile_and_boundary(out, tile, boundary, zarr_format):
    image = np.where(texture((130, 300), 1) > 190, np.nan, texture((130, 300)))
    detector = RIDGES.replace(min_contrast="auto")
    result = sfd.run(
        da.from_array(image, 64),
        out,
        detector,
        tile=tile,
        boundary=boundary,
        zarr_format=zarr_format,
        objects=False,
    )
    assert_same_maps(result.maps, sfd.detect(image, detector, boundary=boundary))
    assert result.objects is None


def test_the_pyramid_is_the_same_when_tiles_write_its_first_level(slide, undisturbed, out):
    sfd.run(slide, out, RIDGES, tile=1024)
    assert_same_result(out, undisturbed)


def test_blank_tiles_are_skipped_without_changing_anything(out):
    image = np.random.default_rng(0).integers(240, 244, (256, 1024)).astype(np.uint8)
    image[:, :100] = texture((256, 100))
    result = sfd.run(image, out, RIDGES, tile=256)
    assert (result.summary["tiles_computed"], result.summary["tiles_skipped"]) == (1, 3)
    assert_same_maps(result.maps, sfd.detect(image, RIDGES))


def assert_masked(result, image, inside):
    np.testing.assert_array_equal(result.maps.measure, sfd.detect(image, RIDGES).measure * inside)
    assert result.objects.mask.compute().any()
    assert not (result.objects.mask.compute() & ~inside).any()


@pytest.mark.parametrize("factor", [0.25, 1, 2])
def test_a_mask_image_at_any_resolution(tmp_path, out, factor):
    image, inside = texture((200, 800)), np.zeros((200, 800), bool)
    inside[40:120, 100:300] = True
    mask = inside[::4, ::4] if factor < 1 else inside.repeat(factor, 0).repeat(factor, 1)
    tifffile.imwrite(tmp_path / "mask.tif", mask.astype(np.uint8) * 255)
    result = sfd.run(image, out, RIDGES, mask=tmp_path / "mask.tif", tile=256)
    assert result.summary["tiles_skipped"] == 2
    assert_masked(result, image, inside)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_geojson_mask_with_a_hole_over_a_region(tmp_path, out, encoding):
    rings = [[[20, 10], [120, 10], [20, 110.4], [20, 10]], [[30, 20], [50, 20], [50, 40], [30, 40], [30, 20]]]
    document = [{"type": "Feature", "geometry": {"type": "MultiPolygon", "coordinates": [rings]}}]
    (tmp_path / "mask.geojson").write_text(json.dumps(document), encoding)
    y, x = np.indices((150, 150)) + 0.5
    inside = (
        (y > 10) & (x > 20) & ((x - 20) / 100 + (y - 10) / 100.4 < 1) & ~((abs(y - 30) < 10) & (abs(x - 40) < 10))
    )
    result = sfd.run(texture((150, 150)), out, RIDGES, mask=tmp_path / "mask.geojson", region="15:,25:")
    assert_masked(result, texture((150, 150))[15:, 25:], inside[15:, 25:])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "not valid JSON"),
        ('{"type": "Point", "coordinates": [1, 2]}', "no Polygon"),
        ('{"type": "Polygon", "coordinates": [[[1, NaN], [2, 2], [3, 1]]]}', "finite"),
        ('{"type": "Polygon", "coordinates": [[[900, 900], [990, 900], [900, 990]]]}', "lies on the image"),
    ],
)
def test_bad_masks(tmp_path, out, content, message):
    (tmp_path / "mask.json").write_text(content)
    with pytest.raises(sfd.InputError, match=message):
        sfd.run(texture((50, 50)), out, RIDGES, mask=tmp_path / "mask.json")
    with pytest.raises(sfd.InputError, match="shape"):
        sfd.run(texture((50, 50)), out, RIDGES, mask=np.ones((20, 60)))
    assert not out.exists()


@pytest.mark.parametrize("bright", [True, False])
def test_the_tissue_mask_keeps_all_tissue_and_skips_noisy_glass(out, bright):
    image = np.random.default_rng(0).normal(235, 4, (300, 1300))
    image[50:250, 20:220] = texture((200, 200)) * 0.7
    image = image if bright else 255 - image
    result = sfd.run(image, out, RIDGES, mask="tissue", tile=256)
    assert result.summary["tiles_skipped"] >= 10
    np.testing.assert_array_equal(
        result.maps.measure[50:250, 20:220], sfd.detect(image, RIDGES).measure[50:250, 20:220]
    )


BAR = np.pad(np.full((5, 60), 100), ((40, 40), (20, 20)))


@pytest.mark.parametrize(
    ("image", "detector", "cause"),
    [
        (BAR, RIDGES.replace(min_contrast=500), "--min-contrast"),
        (BAR / 255, RIDGES, "--min-contrast"),
        (BAR, RIDGES.replace(threshold=0.99), "--threshold"),
        (BAR, RIDGES.replace(min_length=500), "--min-length"),
        (discs((99, 99), [(50, 50)], 8), BLOBS.replace(polarity="dark"), "--polarity"),
        (np.zeros((50, 50)), RIDGES, "flat"),
        (np.eye(3, 40) * 30, RIDGES.replace(min_width=6), "only 3 × 40 pixels"),
    ],
)
def test_when_nothing_is_found_the_likely_cause_is_named(out, image, detector, cause):
    summary = sfd.run(image, out, detector).summary
    assert summary["objects"] == 0
    assert cause in summary["hint"]
