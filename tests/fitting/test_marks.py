"""What marks mean, in each form that they come in, and which are refused."""

import json

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as Picture
from rasterio import features, transform, warp
from scipy import ndimage
from scipy.spatial import KDTree
from support import NORTH_UP, collection, drawn, write_geotiff

import symfd_dask as sfd
from benchmarks.decoys import among_decoys
from symfd_dask.fitting.examples import read_examples
from symfd_dask.fitting.inputs import open_marked
from symfd_dask.fitting.windows import choose_sites
from symfd_dask.sources.marks.opening import open_marks

LINES, OVALS = among_decoys("ridges", 0, 256), among_decoys("blobs", 0, 256)
BOX = [(20, 30), (20, 200), (120, 200), (120, 30)]


def examples(image, marks, feature, regions=None, **opening):
    marked = open_marked(image, marks, regions, feature, **opening)
    return read_examples(marked, choose_sites(marked), feature, any(own.marks.has_rejections for own in marked))


def places(*arguments, **options):
    return np.vstack([own.marks + own.corner for own in examples(*arguments, **options)])


def assert_close(found, expected, distance):
    assert (
        max(KDTree(one).query(other)[0].max() for one, other in ((found, expected), (expected, found))) <= distance
    )


def as_lines(paths, name=None):
    return [drawn("LineString", [*path[::10], path[-1]], name) for path in paths]


def test_lines_lie_on_the_centrelines_however_they_come(tmp_path):
    mask = LINES.labels > 0
    Picture.fromarray(mask).save(tmp_path / "bits.png")
    Picture.fromarray(mask.astype(np.uint8) * 255).convert("RGB").save(tmp_path / "white.png")
    Picture.fromarray(ndimage.gaussian_filter(255.0 * mask, 0.8).astype(np.uint8)).save(tmp_path / "soft.png")
    (tmp_path / "a.json").write_text(json.dumps(as_lines(LINES.wanted), indent=2), "utf-16")
    forms = [mask, LINES.labels, collection(as_lines(LINES.wanted)), as_lines(LINES.wanted), *tmp_path.iterdir()]
    for marks in forms:
        assert_close(places(LINES.image, marks, "ridges"), np.vstack(LINES.wanted), 3.5)


def test_blobs_are_at_their_centres_however_they_come():
    centres = np.array([path[:-1].mean(0) for path in OVALS.wanted])
    dots = np.zeros_like(OVALS.image)
    dots[*centres.round().astype(int).T] = 1
    drawings = [[drawn(kind, path[::8]) for path in OVALS.wanted] for kind in ("Polygon", "LineString")]
    for marks in (OVALS.labels, OVALS.labels > 0, dots, [drawn("MultiPoint", centres)], *drawings):
        found = places(OVALS.image, marks, "blobs")
        assert len(found) == len(centres)
        assert_close(found, centres, 1)


def test_the_edges_of_areas_are_their_borders():
    for marks in (OVALS.labels, [drawn("Polygon", path) for path in OVALS.wanted]):
        assert_close(places(OVALS.image, marks, "edges"), np.vstack(OVALS.wanted), 2)


@given(st.lists(st.tuples(st.floats(-20, 80), st.floats(-20, 80)), min_size=3, max_size=7))
def test_a_polygon_covers_the_pixels_that_gdal_gives_it(corners):
    shape = drawn("Polygon", np.array([(10, 10), (12, 50), *corners, (10, 10)]) + np.array([0.0137, 0.0071]))
    sheet = open_marks(shape, sfd.open_image(np.zeros((64, 60)))).read((), np.s_[0:64, 0:60])
    assert np.count_nonzero((sheet.areas > 0) != features.rasterize([shape["geometry"]], (64, 60))) <= 1


def test_marks_follow_a_level_a_region_and_a_map(tmp_path):
    centres = np.array([path[:-1].mean(0) for path in OVALS.wanted])
    with tifffile.TiffWriter(tmp_path / "pyramid.tif") as file:
        file.write(OVALS.image, subifds=1, tile=(64, 64))
        file.write(OVALS.image[::2, ::2], subfiletype=1, tile=(64, 64))
    for marks in ([drawn("MultiPoint", centres)], OVALS.labels):
        assert_close(places(tmp_path / "pyramid.tif", marks, "blobs", level=1), (centres + 0.5) / 2 - 0.5, 1)
    part = sfd.open_image(OVALS.image, region="100:,50:")
    inside = centres[(centres > (99.5, 49.5)).all(1)]
    assert_close(places(part, [drawn("MultiPoint", centres)], "blobs"), inside - (100, 50), 1)

    east, north = transform.xy(NORTH_UP, *centres.T)
    degrees = {
        "type": "MultiPoint",
        "coordinates": np.transpose(warp.transform(32618, 4326, east, north)).tolist(),
    }
    assert_close(places(write_geotiff(tmp_path / "map.tif", OVALS.image), degrees, "blobs"), centres, 1)
    with pytest.raises(sfd.InputError, match=r"outside|coordinate system"):
        places(OVALS.image, degrees, "blobs")


def test_qgis_counts_y_upwards_on_a_plain_picture():
    flipped = {
        "type": "MultiLineString",
        "coordinates": [((p[:, ::-1] + 0.5) * (1, -1)).tolist() for p in LINES.wanted],
    }
    with pytest.warns(UserWarning, match="QGIS"):
        assert_close(places(LINES.image, flipped, "ridges"), np.vstack(LINES.wanted), 1.5)


def test_only_a_region_counts_however_it_is_given():
    inside = np.zeros(OVALS.image.shape, bool)
    inside[20:121, 30:201] = True
    box = np.array(BOX) + np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) / 2
    outlines = [drawn("Polygon", path) for path in OVALS.wanted]
    for marks, region in [
        *((outlines, own) for own in ("20:121,30:201", np.s_[20:121, 30:201], inside, drawn("Polygon", box))),
        *(([*outlines, drawn("Polygon", box, name)], None) for name in ("Region*", "ROI", None)),
    ]:
        [example] = examples(OVALS.image, marks, "blobs", region)
        np.testing.assert_array_equal(example.counted, inside)
        assert len(example.places) == len(outlines)


def test_with_strokes_only_their_surroundings_count():
    marks = as_lines(LINES.wanted[:1]) + as_lines(LINES.decoys[:1], "Ignore*")
    example = examples(LINES.image, marks, "ridges")[0].settled(4)
    on = [example.counted[*path.round().astype(int).T].mean() for path in (*LINES.wanted[:2], LINES.decoys[0])]
    assert on == pytest.approx([1, 0, 1], abs=0.05)
    assert_close(example.marks, LINES.wanted[0], 1.5)


def test_files_are_paired_by_name_whatever_their_order(tmp_path):
    (tmp_path / "marks").mkdir()
    for name, scene in (("a", OVALS), ("b", among_decoys("blobs", 1, 128))):
        tifffile.imwrite(tmp_path / f"{name}.tif", scene.image)
        tifffile.imwrite(tmp_path / "marks" / f"{name}.tif", scene.labels)
    found = examples(
        [tmp_path / "a.tif", tmp_path / "b.tif"], [tmp_path / f"marks/{n}.tif" for n in "ba"], "blobs"
    )
    assert len(found[0].marks) == len(OVALS.wanted) > len(found[1].marks)


def test_several_classes_and_stray_marks_get_a_warning():
    with pytest.warns(UserWarning, match="classes .*[Cc]rack, [Jj]oint"):
        places(LINES.image, as_lines(LINES.wanted, "Crack") + as_lines(LINES.decoys, "Joint"), "ridges")
    with pytest.warns(UserWarning, match="1 of the .* lie outside"):
        places(LINES.image, as_lines([*LINES.wanted, LINES.wanted[0] + 900]), "ridges")


UTM = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32618"}}


@pytest.mark.parametrize(
    ("feature", "marks", "cause"),
    [
        ("ridges", as_lines(path + 5000 for path in LINES.wanted), "outside"),
        ("ridges", as_lines(path / 1e4 + (48, 11) for path in LINES.wanted), "coordinate system"),
        ("ridges", collection(as_lines(path + 5e5 for path in LINES.wanted)) | {"crs": UTM}, "32618"),
        ("ridges", [drawn("MultiPoint", BOX)], "has points, but ridges are marked by lines"),
        ("ridges", OVALS.labels, "round areas"),
        ("blobs", as_lines(LINES.wanted), "has lines, but blobs"),
        ("blobs", LINES.labels, "marks lines, not blobs"),
        ("blobs", OVALS.labels == 0, "mark the background"),
        ("blobs", OVALS.labels[:100], r"100.*256|256.*100"),
        ("blobs", OVALS.labels * 0, "no feature is marked"),
        ("blobs", collection([]), "no feature is marked"),
        ("ridges", as_lines(LINES.decoys, "not this"), "no feature is marked"),
        ("blobs", [OVALS.labels] * 2, "1 image.*marks for 2"),
        ("blobs", OVALS.image, "looks like a photograph"),
        ("blobs", np.array(BOX), "seems to hold coordinates"),
        ("blobs", {"shapes": [{"points": BOX}]}, "not GeoJSON"),
        ("blobs", 3, "must be GeoJSON"),
    ],
)
def test_bad_marks_are_refused_with_the_cause(feature, marks, cause):
    with pytest.raises(sfd.InputError, match=cause):
        sfd.fit([LINES.image], marks, feature)


def test_marks_on_a_flat_image_are_refused():
    with pytest.raises(sfd.InputError, match="flat"):
        sfd.fit(LINES.image * 0, LINES.labels)


def test_one_odd_image_among_several_is_only_doubted():
    stub = np.pad(np.ones((4, 6), bool), [(100, 152), (100, 150)])
    with pytest.warns(UserWarning, match="Unlike the others.*round areas"):
        assert len(examples([LINES.image] * 3, [LINES.labels, stub, LINES.labels], "ridges")) == 3


def test_other_classes_and_values_can_say_not_this():
    painted = (LINES.labels > 0).astype(np.uint8)
    painted[*LINES.decoys[0].round().astype(int).T] = 2
    for marks in (painted, as_lines(LINES.wanted, "Negative") + as_lines(LINES.decoys[:1], "Tar")):
        [example] = examples(LINES.image, marks, "ridges", not_this=[2, "tar"])
        assert_close(example.marks, np.vstack(LINES.wanted), 3.5)
        assert_close(np.argwhere(example.rejected), LINES.decoys[0], 1.5)
    with pytest.warns(UserWarning, match="Negative are taken as not wanted"):
        places(LINES.image, as_lines(LINES.wanted) + as_lines(LINES.decoys, "Negative"), "ridges")


@pytest.mark.parametrize(
    ("name", "rejects"),
    [
        ("not this-1", True),
        ("Not this (2)", True),
        ("background_03", True),
        ("not this-1-1", True),
        ("no 3", False),
    ],
)
def test_a_number_may_follow_not_this(name, rejects):
    [example] = examples(LINES.image, as_lines(LINES.wanted) + as_lines(LINES.decoys[:1], name), "ridges")
    assert example.rejected.any() == rejects


@pytest.mark.parametrize("content", [b"", b"PK\5\6" + bytes(18)])
def test_an_empty_file_is_called_so(tmp_path, content):
    (tmp_path / "marks.zip").write_bytes(content)
    with pytest.raises(sfd.InputError, match="is empty"):
        places(LINES.image, tmp_path / "marks.zip", "ridges")


def test_a_black_brush_on_a_layer_and_a_name_with_a_suffix(tmp_path):
    layer = np.zeros((256, 256, 4), np.uint8)
    layer[..., 3] = 255 * (LINES.labels > 0)
    for name, pixels in {"a": LINES.image, "b": OVALS.image, "a_mask": layer, "b_mask": layer * 0}.items():
        Picture.fromarray(pixels).save(tmp_path / f"{name}.png")
    marks = [tmp_path / "b_mask.png", tmp_path / "a_mask.png"]
    first, _ = examples([tmp_path / "a.png", tmp_path / "b.png"], marks, "ridges")
    assert_close(first.marks, np.vstack(LINES.wanted), 3.5)


def test_the_nuclei_of_qupaths_cells_count():
    cells = [
        drawn("Polygon", 2 * path - path.mean(0)) | {"nucleusGeometry": drawn("Polygon", path)["geometry"]}
        for path in OVALS.wanted
    ]
    [example] = examples(OVALS.image, cells, "blobs")
    assert np.mean((example.truth.outlines > 0) != (OVALS.labels > 0)) < 0.005


def test_marks_without_planes_on_a_stack_get_a_warning():
    with pytest.warns(UserWarning, match="mark the image's first"):
        [example] = examples(np.stack([OVALS.image] * 2), OVALS.labels, "blobs")
    assert example.site.tile.plane == (0,)
