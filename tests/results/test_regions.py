"""Results as masks and regions, and the polygons that are exported."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely
import tifffile
from support import EDGES, RIDGES, SPOTS, discs, lattice, polygon, save_json, texture, write_geotiff

import symfd_dask as sfd
from symfd_dask.cli.main import main
from symfd_dask.objects.steps import Extractor

NUCLEI = sfd.Blobs(min_width=30, max_width=60, polarity="bright", outlines=True, min_contrast=20)
FOCI = sfd.Blobs(min_width=3, max_width=7, polarity="bright", min_contrast=20)
LEFT, RIGHT, SHAPE = (42, 40), (42, 110), (85, 151)


def cells(centres):
    """Nuclei 44 wide; and foci, three in each with two at its rim, and one outside."""
    foci = [(y + down, x + right) for y, x in centres for down, right in ((0, 0), (-18, 0), (0, 18))]
    return np.stack([discs(SHAPE, centres, 44) if centres else np.zeros(SHAPE), discs(SHAPE, [*foci, (8, 75)], 4)])


@pytest.mark.parametrize("options", [{}, {"region": "5:,9:"}, {"level": 1, "region": "3:,:"}, {"maps": "none"}])
def test_a_result_means_its_outlines_as_a_mask_and_as_regions(tmp_path, out, options):
    nuclei, foci = cells([LEFT, RIGHT]).astype("f4")
    with tifffile.TiffWriter(tmp_path / "nuclei.tif", ome=True) as tiff:
        tiff.write(nuclei, subifds=1)
        tiff.write(nuclei[:84, :150].reshape(42, 2, 75, 2).mean((1, 3)), subfiletype=1)
    factor = 2 ** options.get("level", 0)
    detector = NUCLEI.replace(min_width=30 / factor, max_width=60 / factor)
    found = sfd.run(tmp_path / "nuclei.tif", tmp_path / "nuclei.zarr", detector, **options)
    areas = (found.objects.points.compute()["area"] * factor**2).tolist()
    assert sfd.run(foci, out, FOCI, mask=found.path).summary["objects"] == 6
    assert sfd.run(foci, out, FOCI, mask=found).summary["tiles_computed"] == 0
    assert sfd.summarize(out)["area"].item() == sum(areas)
    sfd.export(found, tmp_path / "nuclei.geojson", outlines=True)
    unmasked = sfd.run(foci, tmp_path / "foci.zarr", FOCI)
    for regions in (found, found.path, tmp_path / "nuclei.geojson"):
        table = sfd.summarize(unmasked, regions)
        assert table[["region", "count", "area"]].to_numpy().tolist() == [["1", 3, areas[0]], ["2", 3, areas[1]]]


def test_each_outline_of_a_stack_has_one_row(tmp_path, out):
    nuclei, foci = np.stack([cells([LEFT]), cells([]), cells([LEFT, RIGHT])], 1)
    result, regions = sfd.run(foci, out, FOCI), sfd.run(nuclei, tmp_path / "nuclei.zarr", NUCLEI)
    table = sfd.summarize(result, regions)
    assert table[["region", "axis_0", "count"]].to_numpy().tolist() == [["1", 0, 3], ["2", 2, 3], ["3", 2, 3]]
    figure = sfd.plotting.plot_summary(result, regions, plane=2, source=foci)
    assert [text.get_text() for text in figure.axes[0].texts] == ["2", "3"]


def test_in_a_batch_each_image_gets_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, centres in {"day1/a": [LEFT], "day2/a": [LEFT, RIGHT], "day2/empty": []}.items():
        Path(name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(f"{name}.tif", cells(centres).astype("f4"), imagej=True, metadata={"axes": "CYX"})
    for folder in ("day2", "day1"):  # so that their names differ from those of one run
        sfd.run_batch(folder, "nuclei", NUCLEI, channel=0)
    masked = sfd.run_batch("day*/*.tif", "masked", FOCI, channel=1, mask="nuclei")
    assert masked["objects"].tolist()[:2] == [3, 6]
    assert "no objects" in masked["error"][2]
    sfd.run_batch("day*/*.tif", "foci", FOCI, channel=1)
    with pytest.warns(UserWarning, match="found nothing: empty"):
        table = sfd.summarize("foci", "nuclei")
    assert table.groupby("image")["count"].agg(list).to_dict() == {"day1_a.tif": [3], "day2_a.tif": [3, 3]}
    assert main(["summarize", "foci", "nuclei/a.ome.zarr/a.csv", "--regions", "nuclei"]) == 2


def test_a_result_without_outlines_says_what_counts(tmp_path, out):
    image = lattice((48, 48))
    result = sfd.run(image, out, SPOTS)
    with pytest.warns(UserWarning, match="no outlines.*--outlines"):
        assert sfd.summarize(result, result)["count"].tolist() == [1] * 9
    with pytest.raises(sfd.InputError, match="edges without a width"):
        sfd.summarize(result, sfd.run(image, tmp_path / "edges.zarr", EDGES))


def exported(path):
    features = json.loads(path.read_text())["features"]
    geometries = [shapely.geometry.shape(own["geometry"]) for own in features]
    assert shapely.is_valid(geometries).all()
    return geometries, [own["properties"] for own in features]


def on_plane(feature, z):
    return feature | {"geometry": feature["geometry"] | {"plane": {"c": -1, "z": z, "t": 0}}}


BOW_TIE = {"type": "Polygon", "coordinates": [[[5, 5], [90, 70], [90, 5], [5, 70]]]}
ZONES = {
    "overlapping": [polygon(5, 5, 70, 70, {"name": "a"}), polygon(50, 50, 150, 150, {"name": "a"})],
    "ignored": [
        polygon(5, 5, 90, 90, {"name": "a"}),
        polygon(50, 50, 70, 70, {"classification": {"name": "Ignore*"}}),
    ],
    "on two planes": [polygon(5, 5, 40, 40, {"name": "a"}), on_plane(polygon(30, 30, 80, 80, {"name": "a"}), 1)],
    "crossing itself": [{"type": "Feature", "geometry": BOW_TIE}],
    "labels": np.random.default_rng(0).integers(3, size=(20, 20)),
    "grid": 33.3,
}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    image = texture((2, 100, 100)).astype("f4")
    image[0, 20:30, 20:60] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Extractor, "tile", 64)
        mask = np.indices((100, 100)).sum(0) > 35
        return sfd.run(image, tmp_path_factory.mktemp("stack") / "a.zarr", RIDGES, mask=mask, region="3:,:95")


@pytest.mark.filterwarnings("ignore:.*first plane")
@pytest.mark.parametrize("case", ZONES)
def test_a_summarys_polygons_are_valid_and_exactly_what_was_measured(stack, tmp_path, case):
    zones = save_json(tmp_path / "in.geojson", own) if isinstance(own := ZONES[case], list) else own
    table = sfd.summarize(stack, **{"grid" if case == "grid" else "regions": zones}, output=tmp_path / "a.geojson")
    geometries, properties = exported(tmp_path / "a.geojson")
    assert shapely.area(geometries).tolist() == table["area"].tolist()
    assert [own["measurements"]["area"] for own in properties] == table["area"].tolist()
    again = sfd.summarize(stack, tmp_path / "a.geojson")
    np.testing.assert_allclose(again[["area", "count", "total_length"]], table[["area", "count", "total_length"]])


def test_exported_outlines_have_their_area_on_the_map(tmp_path, out):
    source = write_geotiff(tmp_path / "map.tif", texture((90, 90)))
    sfd.export(sfd.run(source, out, SPOTS.replace(outlines=True)), tmp_path / "a.geojson", outlines=True)
    geometries, properties = exported(tmp_path / "a.geojson")
    assert len(geometries) > 10
    assert shapely.area(geometries).tolist() == [own["area_m2"] for own in properties]


def test_lines_are_valid_and_nodes_have_their_kind(stack, tmp_path):
    for table in ("curves", "fibres", "nodes"):
        sfd.export(stack, tmp_path / f"{table}.geojson", table=table)
        properties = exported(tmp_path / f"{table}.geojson")[1]
    assert [own["kind"] for own in properties] == stack.objects.nodes.compute()["kind"].tolist()


def test_thousands_of_regions_give_what_their_grid_does_and_one_line_in_its_picture(stack, tmp_path):
    boxes = [polygon(x, y + 3, x + 2, y + 5) for y in range(0, 97, 2) for x in range(0, 95, 2)]
    with pytest.warns(UserWarning, match="No pixel"):
        table = sfd.summarize(stack, save_json(tmp_path / "a.geojson", boxes))
        figure = sfd.plotting.plot_summary(stack, tmp_path / "a.geojson")
    columns = ["area", "count", "total_length", "junctions"]
    np.testing.assert_allclose(table[columns], sfd.summarize(stack, grid=2)[columns])
    assert len(figure.axes[0].lines) == 1


def test_a_summary_is_no_film(stack, tmp_path):
    with pytest.raises(sfd.InputError, match="must end in"):
        sfd.summarize(stack, grid=32, output=tmp_path / "a.mp4")
