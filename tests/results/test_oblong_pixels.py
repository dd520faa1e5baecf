"""Shapes and directions on the specimen or the ground, where a pixel is twice as high as it is wide."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
from support import SPOTS, lattice, step, turn, write_geotiff

import symfd_dask as sfd
from symfd_dask.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*not square")
SIZE = (2.0, 1.0)
LINES = sfd.Ridges(min_width=3, max_width=11, polarity="bright", min_contrast=15)
OVALS = sfd.Blobs(min_width=14, max_width=40, polarity="bright", min_contrast=15, outlines=True)


def on_the_ground(shape):
    y, x = np.indices(shape) * np.reshape(SIZE, (2, 1, 1))
    return x + 1j * y


def bars(degrees):
    """Each is 200 long and 8 wide, in a square of 240."""
    places, image = on_the_ground((120, 240 * len(degrees))), 0
    for number, angle in enumerate(np.radians(degrees)):
        turned = (places - (120 + 240 * number + 120j)) * np.exp(-1j * angle)
        image += step(4 - np.hypot(turned.imag, np.clip(np.abs(turned.real) - 100, 0, None)))
    return (150 * image).astype("f4")


def test_directions_and_alignment(out):
    degrees = [0, 30, 60, -60, -30, 90]
    result = sfd.run(bars(degrees), out, LINES, pixel_size=SIZE)
    objects = result.objects.compute()
    for table, column in ((objects.curves, "start_x"), (objects.fibres, "x")):
        assert turn(table.sort_values(column)["orientation_physical"], np.radians(degrees)).max() < 1.5
    points = objects.points.query("320 < x < 400")
    assert np.median(turn(points["orientation_physical"], np.radians(30))) < 2
    assert np.median(turn(points["orientation"], np.arctan(np.tan(np.radians(30)) / 2))) < 2
    assert sfd.summarize(result)["alignment"].item() < 0.05
    assert turn(sfd.summarize(result, grid=240)["orientation_physical"], np.radians(degrees)).max() < 1.5


def test_a_half_circle_is_as_crooked_as_on_the_specimen(out):
    places = on_the_ground((100, 240)) - (120 + 60j)
    image = 150 * step(4 - np.abs(np.abs(places) - 100)) * (places.imag >= 0)
    result = sfd.run(image, out, LINES, pixel_size=SIZE)
    assert result.objects.curves.compute()["tortuosity_physical"].item() == pytest.approx(np.pi / 2, rel=0.04)
    for table in (result.objects.fibres.compute(), sfd.summarize(result)):
        assert table["straightness_physical"].item() == pytest.approx(2 / np.pi, rel=0.04)
        assert table["straightness"].item() > 0.8


def test_outlines_shapes(out):
    places = on_the_ground((60, 200))
    turned = (places - (140 + 60j)) * np.exp(-1j * np.radians(60))
    image = 150.0 * ((np.abs(places - (50 + 60j)) < 16) | (np.hypot(turned.real / 24, turned.imag / 12) < 1))
    result = sfd.run(image, out, OVALS, pixel_size=SIZE)
    disc, oval = result.objects.points.compute().sort_values("x").itertuples()
    assert disc.eccentricity > 0.8 and disc.eccentricity_physical < 0.4
    assert disc.circularity < disc.circularity_physical > 0.9
    assert oval.eccentricity_physical == pytest.approx(np.sqrt(0.75), abs=0.03)
    assert turn(oval.orientation_physical, np.radians(60)) < 3
    assert sfd.summarize(result, grid=100)["orientation_physical"][1] == pytest.approx(
        oval.orientation_physical, abs=1e-5
    )


@pytest.mark.parametrize("rotation", [0, 20])
def test_azimuths_and_the_rose_are_those_of_the_ground(tmp_path, out, rotation):
    """Bars at 20° and 60° below the rows' direction have their mean at 40°."""
    transform = (
        rasterio.Affine.translation(5e5, 4e6) @ rasterio.Affine.rotation(-rotation) @ rasterio.Affine.scale(1, -2)
    )
    result = sfd.run(write_geotiff(tmp_path / "a.tif", bars([20, 60]), transform), out, LINES)
    azimuths = np.array([110, 150]) + rotation
    assert sorted(result.objects.curves.compute()["azimuth"]) == pytest.approx(azimuths, abs=1.5)
    [row] = sfd.summarize(result).itertuples()
    assert (row.azimuth, row.alignment) == pytest.approx((130 + rotation, np.cos(np.radians(40))), rel=0.02)
    [rose] = [axes for axes in sfd.plotting.plot_summary(result).axes if axes.name == "polar"]
    assert (rose.get_theta_offset(), rose.get_theta_direction()) == (np.pi / 2, -1)
    assert rose.get_xticklabels()[0].get_text() == "N"
    angles, shares = rose.patches[0].get_xy().T
    assert set(np.degrees(angles[shares > 0.3]).round() % 180) == {*(azimuths - 5), *(azimuths + 5)}


def test_square_pixels_fill_the_twins_of_a_merged_table(tmp_path):
    results = [
        sfd.run(bars([30]), tmp_path / f"{size[0]}.zarr", LINES, pixel_size=size) for size in (SIZE, (1, 1))
    ]
    assert "orientation_physical" not in results[1].objects.curves
    sfd.export(results, tmp_path / "a.csv")
    for table in (pd.read_csv(tmp_path / "a.csv"), sfd.summarize(results)):
        assert table["orientation_physical"][1] == table["orientation"][1] < table["orientation_physical"][0]


def test_earlier_objects_are_warned_of_and_gain_their_twins(out):
    sfd.run(bars([30]), out, LINES, pixel_size=SIZE)
    attributes = json.loads((out / ".zattrs").read_text())
    attributes["symfd"]["objects"] |= {"id": "of 0.2", "checksums": False}
    (out / ".zattrs").write_text(json.dumps(attributes))
    with pytest.warns(UserWarning, match="lack their physical"):
        assert "straightness_physical" not in sfd.summarize(out)
    assert sfd.run(bars([30]), out, LINES, pixel_size=SIZE).summary["tiles_computed"] == 0
    assert "straightness_physical" in sfd.summarize(out)


def test_the_shortest_fibre_and_the_printed_length_go_by_the_specimen(tmp_path, out, capsys):
    """Both bars are 200 µm long, and the upright one is 100 pixels."""
    np.save(tmp_path / "a.npy", bars([0, 90]))
    flags = ["--pixel-size", "2um,1um", "--min-width", "3", "--max-width", "11", "--polarity", "bright"]
    assert main(["ridges", str(tmp_path / "a.npy"), str(out), *flags, "--min-contrast", "15"]) == 0
    assert "um)" not in capsys.readouterr().out.replace("µ", "u")
    counts = [sfd.summarize(out, min_fibre_length=length)["fibres"].item() for length in ("180um", "240um", 150)]
    assert counts == [2, 0, 1]


def test_round_blobs_have_no_rose(out):
    result = sfd.run(lattice((64, 64)), out, SPOTS.replace(outlines=True))
    assert result.objects.points.compute()["orientation"].isna().all()
    assert "polar" not in [axes.name for axes in sfd.plotting.plot_summary(result).axes]
