"""Regions, masks and marks as QuPath, ImageJ, a GIS and cellpose save them."""

import json
import struct
import warnings
import zipfile

import matplotlib.image
import mrcfile
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapefile
import shapely
import tifffile
from PIL import Image
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi, roiwrite
from support import SPOTS, collection, lattice, polygon, save_json, write_geotiff

import symfd_dask as sfd
from symfd_dask.fitting.inputs import open_marked
from symfd_dask.sources.companions import files_named
from symfd_dask.sources.marks.opening import open_marks
from symfd_dask.sources.masks.opening import open_mask

IMAGE = lattice((96, 96))  # 6 × 6 discs
WHOLE = np.s_[0:96, 0:96]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return sfd.run(IMAGE, tmp_path_factory.mktemp("spots") / "spots.zarr", SPOTS)


def figures(result, regions):
    return {row.region: (row.area, row.count) for row in sfd.summarize(result, regions).itertuples()}


def inside(path, image=IMAGE, plane=()):
    return open_mask(path, sfd.open_image(image)).inside(plane, WHOLE)


VERSIONS = {
    "0.2": lambda kind: ({}, {"id": f"Path{kind.capitalize()}Object"}),
    "0.2 through a GIS": lambda kind: ({"id": f"Path{kind.capitalize()}Object"}, {}),
    "0.3": lambda kind: ({"object_type": kind}, {}),
    "0.4 and later": lambda kind: ({"objectType": kind}, {"id": "0cfe4d9c-4b3a-4f0b-9d44-0c6f1d0f7a11"}),
}


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("nested", [False, True])
def test_every_qupaths_cells_are_passed_over_and_its_children_are_read(result, tmp_path, version, nested):
    def item(box, kind, name, children=()):
        properties, more = VERSIONS[version](kind)
        properties |= {"classification": {"name": name}} | ({"childObjects": children} if children else {})
        return polygon(*box, properties, **more)

    cells = [item((x, 60, x + 12, 90), "cell", "Tumor") for x in (0, 30, 70)]
    inner = [
        item((0, 0, 48, 48), "annotation", "Tumor", cells * nested),
        item((48, 0, 96, 16), "annotation", "Ignore*"),
    ]
    outer = item((0, 0, 96, 64), "annotation", "Tissue", inner * nested)
    path = save_json(tmp_path / "a.geojson", [outer] if nested else [outer, *inner, *cells])
    assert figures(result, path) == {"Tissue": (96 * 64 - 48 * 16, 21), "Tumor": (48 * 48, 9)}
    assert inside(path).sum() == 96 * 64 - 48 * 16


def test_a_hierarchy_under_its_root_and_detections_alone(result, tmp_path):
    cells = [polygon(x, 0, x + 32, 16, {"objectType": "cell", "classification": {"name": "T"}}) for x in (0, 32)]
    root = {"type": "Feature", "geometry": None, "properties": {"objectType": "root", "childObjects": cells}}
    assert figures(result, save_json(tmp_path / "a.json", {"root": root})) == {"T 1": (512, 2), "T 2": (512, 2)}


@pytest.mark.parametrize(
    "spelled",
    [
        lambda name: {"classification": json.dumps({"name": name, "color": [200, 0, 0]})},
        lambda name: {"classification": json.dumps({"color": [200, 0, 0], "names": [name]})},
        lambda name: {"classification": str({"color": np.array([200, 0, 0], "i4"), "name": name})},
        lambda name: {"classification": f"color: 200,0,0, name: {name}"},
        lambda name: {"classifica": f'{{ "name": "{name}", "color": [ 200, 0'},
        lambda name: {"classification.name": name, "classification.color": "200,0,0"},
        lambda name: {"classification": name, "name": None},
    ],
)
def test_classes_that_a_gis_has_turned_into_text(result, tmp_path, spelled):
    features = [polygon(0, 0, 48, 48, spelled("Tumor")), polygon(0, 0, 16, 16, spelled("Ignore*"))]
    assert figures(result, save_json(tmp_path / "a.geojson", features)) == {"Tumor": (48 * 48 - 256, 8)}


def box_roi(kind, left, top, right, bottom, **more):
    return ImagejRoi(roitype=kind, left=left, top=top, right=right, bottom=bottom, **more)


def test_imagejs_areas(result, tmp_path):
    ring = [0, 0, 0, 1, 48, 0, 1, 48, 48, 1, 0, 48, 4, 0, 16, 16, 1, 32, 16, 1, 32, 32, 1, 16, 32, 4]
    arch = [0, 0, 96, 2, 48, 0, 96, 96, 4]  # a parabola's segment is two thirds of its box
    rois = [
        box_roi(ROI_TYPE.RECT, 0, 0, 48, 32, name="box"),
        box_roi(ROI_TYPE.RECT, 0, 0, 96, 96, name="rounded", rounded_rect_arc_size=40),
        box_roi(ROI_TYPE.OVAL, 16, 0, 80, 96, name="oval"),
        ImagejRoi.frompoints([[0.0, 0.0], [96.0, 0.0], [0.0, 48.0]], name="triangle"),
        *(
            box_roi(
                ROI_TYPE.RECT,
                0,
                0,
                96,
                96,
                name=name,
                shape_roi_size=len(path),
                multi_coordinates=np.float32(path),
            )
            for name, path in (("ring", ring), ("arch", arch))
        ),
        ImagejRoi(roitype=ROI_TYPE.LINE, x2=50, y2=50, name="line"),
    ]
    roiwrite(tmp_path / "RoiSet.zip", rois)
    with pytest.warns(UserWarning, match="holds lines"):
        found = figures(result, tmp_path / "RoiSet.zip")
    assert (found["box"], found["ring"]) == ((48 * 32, 6), (48 * 48 - 256, 8))
    areas = [96**2 - (4 - np.pi) * 400, np.pi * 32 * 48, 96 * 24, 96 * 32]
    assert [found[name][0] for name in ("rounded", "oval", "triangle", "arch")] == pytest.approx(areas, rel=0.004)


def test_a_roi_written_from_the_formats_description(tmp_path):
    (tmp_path / "a.roi").write_bytes(b"Iout" + struct.pack(">hBx4h", 228, 1, 10, 20, 30, 70) + bytes(48))
    expected = np.zeros((96, 96), bool)
    expected[10:30, 20:70] = True
    np.testing.assert_array_equal(inside(tmp_path / "a.roi"), expected)


def test_imagejs_points_and_lines_lie_on_the_pixels_centres(tmp_path):
    points, line = ImagejRoi.frompoints([[8, 24], [40, 8]]), ImagejRoi.frompoints([[0, 50], [20, 50]])
    points.roitype, line.roitype = ROI_TYPE.POINT, ROI_TYPE.POLYLINE
    line.options |= ROI_OPTIONS.SPLINE_FIT
    roiwrite(tmp_path / "a.zip", [points, line], name=["points", "line"])
    with pytest.warns(UserWarning, match="splines"):
        sheet = open_marks(tmp_path / "a.zip", sfd.open_image(IMAGE)).read((), WHOLE)
    assert np.argwhere(sheet.points).tolist() == [[8, 40], [24, 8]]
    assert np.argwhere(sheet.lines).tolist() == [[50, x] for x in range(21)]


@pytest.mark.parametrize(
    ("position", "planes"),
    [
        ({}, [0, 1, 2, 3]),
        ({"position": 2}, [1]),
        ({"z_position": 2}, [1, 3]),
        ({"z_position": 1, "t_position": 2}, [2]),
    ],
)
def test_imagejs_positions(tmp_path, position, planes):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((2, 2, 96, 96), "u1"), imagej=True, metadata={"axes": "TZYX"})
    box_roi(ROI_TYPE.RECT, 0, 0, 9, 9, **position).tofile(tmp_path / "a.roi")
    with warnings.catch_warnings(record=True, action="always") as told:
        held = [inside(tmp_path / "a.roi", tmp_path / "a.tif", plane).any() for plane in np.ndindex(2, 2)]
    assert np.flatnonzero(held).tolist() == planes
    assert any("Remove Positions" in str(own.message) for own in told) == bool(position)
    assert inside(tmp_path / "a.roi").sum() == 81  # on a projection


def plots(system):
    """Two plots of the test map, the first with a hole, in another coordinate system."""
    to_system = pyproj.Transformer.from_crs("EPSG:32618", system, always_xy=True).transform
    pixels = [shapely.box(0, 0, 48, 48) - shapely.box(16, 16, 32, 32), shapely.box(48, 0, 96, 32)]
    return [
        shapely.transform(own, lambda xy: np.c_[to_system(*(xy * (2, -2) + (500_000, 4_000_000)).T)])
        for own in pixels
    ]


def write_layer(path, geometries, names, system, layer="plots"):
    kind, names = geometries[0].geom_type, [np.array(names, object)]
    pyogrio.raw.write(
        str(path), shapely.to_wkb(geometries), names, ["name"], layer=layer, geometry_type=kind, crs=system
    )


@pytest.mark.parametrize("system", ["EPSG:32618", "EPSG:4326"])
@pytest.mark.parametrize("name", ["plots.shp", "plots.dbf", "plots.zip", "plots.gpkg"])
def test_shapefiles_and_geopackages(tmp_path, out, system, name):
    with shapefile.Writer(tmp_path / "plots") as writer:
        writer.field("id", "N"), writer.field("Parcelle", "C")
        for number, (geometry, text) in enumerate(zip(plots(system), ["Forêt", "Pré"], strict=True)):
            writer.shape(geometry.__geo_interface__), writer.record(number, text)
    (tmp_path / "plots.prj").write_text(pyproj.CRS(system).to_wkt("WKT1_ESRI"))
    (tmp_path / "plots.cpg").write_text("UTF-8")
    parts = list(tmp_path.glob("plots.*"))
    with zipfile.ZipFile(tmp_path / "plots.zip", "w") as archive:
        for part in parts:
            archive.write(part, f"survey/{part.name}")
    write_layer(tmp_path / "plots.gpkg", [shapely.Point(0, 0)], ["well"], "EPSG:3857", "wells")
    write_layer(tmp_path / "plots.gpkg", plots(system), ["Forêt", "Pré"], system)
    source = write_geotiff(tmp_path / "map.tif", IMAGE)
    result = sfd.run(source, out, SPOTS, mask=tmp_path / name)
    assert result.summary["objects"] == 14
    assert figures(result, tmp_path / name) == {"Forêt": (48 * 48 - 256, 8), "Pré": (48 * 32, 6)}


def test_layers_that_qgis_drew_below_a_plain_picture(result, tmp_path):
    for name, box in (("a", (0, -32, 48, 0)), ("b", (48, -96, 96, -80))):
        write_layer(tmp_path / "a.gpkg", [shapely.box(*box)], [name], "EPSG:3857", name)
    with pytest.warns(UserWarning, match="count up"), pytest.warns(UserWarning, match="several layers"):
        assert figures(result, tmp_path / "a.gpkg") == {"a": (48 * 32, 6), "b": (48 * 16, 3)}


def test_a_shapefile_without_its_parts_is_named(result, tmp_path):
    write_layer(tmp_path / "a.shp", [shapely.box(0, 0, 9, 9)], ["a"], "EPSG:3857")
    (tmp_path / "a.shx").unlink()
    with pytest.raises(sfd.InputError, match=r"shapefile that lacks its \.shx"):
        sfd.summarize(result, tmp_path / "a.shp")


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.json", '{"type": "instances", "images": [], "annotations": []}', "COCO"),
        ("a.json", '{"shapes": [], "imagePath": "a.png"}', "labelme"),
        ("a.json", '{"type": "Topology", "arcs": [], "objects": {}}', "TopoJSON"),
        ("a.json", '{"geometryType": "esriGeometryPolygon", "features": []}', "Esri"),
        ("a.xml", '<?xml version="1.0"?>\n<ASAP_Annotations>', "ASAP"),
        ("a.xml", '<Annotations MicronsPerPixel="0.5"><Annotation><Regions>', "Aperio"),
        ("a.txt", '<?xml version="1.0"?><kml xmlns="">', "KML"),
        ("a.qpdata", "\xac\xed", "Export objects as GeoJSON"),
        ("a_cp_outlines.txt", "1,2,3,4", "_cp_masks.png"),
        ("a.csv", "x,y", "CSV"),
    ],
)
def test_other_kinds_are_named(result, tmp_path, name, content, kind):
    (path := tmp_path / name).write_text(content, "latin-1")
    for use in (lambda: sfd.summarize(result, path), lambda: inside(path), lambda: sfd.fit(IMAGE, path, "blobs")):
        with pytest.raises(sfd.InputError, match=kind):
            use()


def test_a_mask_that_masks_nothing_is_warned_of(tmp_path, out):
    left = np.indices((96, 96))[1] < 48
    tifffile.imwrite(tmp_path / "classes.tif", np.where(left, 1, 2).astype("u1"))
    matplotlib.image.imsave(tmp_path / "coloured.png", left)
    save_json(tmp_path / "all.geojson", [polygon(-5, -5, 60, 99), polygon(50, 0, 96, 96)])
    for name in ("classes.tif", "coloured.png", "all.geojson"):
        with pytest.warns(UserWarning, match="masks nothing"):
            inside(tmp_path / name)
    with pytest.warns(UserWarning, match="masks nothing"):
        sfd.run(np.ones((40, 40)), out, SPOTS, mask="tissue")
    with warnings.catch_warnings(action="error"):
        inside(left), inside(save_json(tmp_path / "most.geojson", [polygon(0, 0, 96, 95)]))


def test_qupath_and_fiji_see_an_mrc_file_upside_down(tmp_path, out):
    pixels = IMAGE.astype("f4")
    pixels[32:] = 30
    mrcfile.write(tmp_path / "a.mrc", pixels)
    result = sfd.run(tmp_path / "a.mrc", out, SPOTS)
    box_roi(ROI_TYPE.RECT, 0, 64, 96, 96, name="a").tofile(tmp_path / "a.roi")
    save_json(tmp_path / "a.geojson", [polygon(0, 64, 96, 96, {"objectType": "annotation", "name": "a"})])
    for name in ("a.roi", "a.geojson"):
        with pytest.warns(UserWarning, match="upside down"):
            assert figures(result, tmp_path / name) == {"a": (96 * 32, 12)}
    with pytest.warns(UserWarning, match="mirrored to fit QuPath"):
        sfd.export(result, tmp_path / "blobs.geojson")
    features = json.loads((tmp_path / "blobs.geojson").read_text())["features"]
    assert {round(own["geometry"]["coordinates"][1] - 0.5) for own in features} == {95 - 8, 95 - 24}


@pytest.mark.parametrize(
    ("names", "files", "expected"),
    [
        (["a1", "a10"], ["a10_cp_masks.png", "a1_cp_masks.png", "a1_flows.tif", "a1_seg.npy"], [[1], [0]]),
        (["a"], ["a.ome_cp_masks.png", "a.ome_cp_masks.tif", "a.ome_rois.zip", "a.ome_cp_output.png"], [[0]]),
        (
            ["a", "b", "c"],
            ["a.tif", "a_cp_masks.png", "b.tif", "b_mask.png", "c.zip", "c_masks.tif"],
            [[1], [3], [4]],
        ),
        (["000_img"], ["000_masks.png", "001_masks.png"], [[0]]),
        (["a", "a_b"], ["a_b.png", "a_mask.png", "a_dP.tif"], [[1], [0]]),
        (["a"], ["a.dbf", "a.prj", "a.shp", "a.shx"], [[2]]),
        (["a.png", "a.tif"], ["a.png.geojson", "a.tif.geojson"], [[0], [1]]),
        (["ctrl"], ["ctrl_treated_cp_masks.png", "ctrl_2.png"], [[]]),
    ],
)
def test_files_are_matched_to_images_by_name(names, files, expected):
    paths = [f"/masks/{name}" for name in files]
    assert files_named(names, paths) == [[paths[at] for at in own] for own in expected]


def test_cellposes_masks_find_their_images_in_a_list_or_beside_them(tmp_path):
    for name in ("img1", "img2", "img10"):
        tifffile.imwrite(tmp_path / f"{name}.tif", IMAGE)
        Image.fromarray(IMAGE // 100).save(tmp_path / f"{name}_cp_masks.png")
    images, masks = (sorted(map(str, tmp_path.glob(pattern))) for pattern in ("*.tif", "*.png"))
    for given in ((images, masks), (tmp_path, tmp_path)):
        pairs = [(own.image.source.location, own.marks.locations[0]) for own in open_marked(*given, None, "blobs")]
        assert pairs == [(image, image.replace(".tif", "_cp_masks.png")) for image in images]
    with pytest.raises(sfd.InputError, match="is named after it"):
        open_marked(images, [*masks[:2], collection([])], None, "blobs")
