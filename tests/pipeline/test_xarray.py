import dask
import numpy as np
import pytest
import xarray as xr
from support import RIDGES, assert_same_maps, texture, write_geotiff, write_ngff

import symfd_dask as sfd

STACK = texture((2, 60, 50))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_data_array_keeps_its_axes_and_gives_the_pixel_size(lazy):
    coordinates = {"y": ("y", 900 - 500.0 * np.arange(60), {"units": "nm"}), "time": ["a", "b"]}
    coordinates["x"] = ("x", 3 + 0.5 * np.arange(50), {"units": "µm"})
    array = xr.DataArray(STACK, coordinates, ("time", "y", "x"))
    given = array.transpose("y", "x", "time")
    maps = sfd.detect(given.chunk(32) if lazy else given, RIDGES.replace(min_width="1.5um", max_width="3um"))
    assert_same_maps(maps, sfd.detect(STACK, RIDGES))
    dataset = maps.to_xarray()
    assert dask.is_dask_collection(dataset) == lazy
    assert dataset.coords.to_dataset().identical(array.coords.to_dataset())
    assert {"time", "length_um"} < set(sfd.extract(maps).curves.columns)


def test_uneven_coordinates_give_no_size_and_a_dataset_is_refused():
    axes = {name: (name, np.arange(size) ** 2, {"units": "um"}) for name, size in zip("yx", (60, 50), strict=True)}
    array = xr.DataArray(STACK[0], axes, ("y", "x"), name="image")
    assert sfd.detect(array, RIDGES).pixel_size is None
    with pytest.raises(sfd.InputError, match="one variable"):
        sfd.detect(array.to_dataset(), RIDGES)


def test_a_files_maps_lie_where_it_does(tmp_path, out):
    units = ["second", "micrometer", "micrometer"]
    source = write_ngff(tmp_path / "a.zarr", texture((2, 600, 50)), "tyx", [4, 0.5, 0.5], [1, 10, 20], units)
    result = sfd.run(source, out, RIDGES, region="20:,:", objects=False)
    for maps in (result.maps, sfd.detect(sfd.open_image(source, region="20:,:"), RIDGES)):
        dataset = maps.to_xarray()
        assert [dataset[axis][:2].values.tolist() for axis in "tyx"] == [[1, 5], [20, 20.5], [20, 20.5]]
        assert [dataset[axis].units for axis in "tyx"] == units
    assert result.maps_at(1).to_xarray().y[:2].values.tolist() == [20.25, 21.25]
    on_map = sfd.detect(sfd.open_image(write_geotiff(tmp_path / "a.tif", STACK[0])), RIDGES).to_xarray()
    assert (on_map.map_x[0], on_map.map_y[0], on_map.x[1]) == (500_001, 3_999_999, 2)
    assert sfd.detect(STACK, RIDGES).to_xarray().width.dims == ("axis_0", "y", "x")


def test_names_that_could_mislead():
    dataset = sfd.detect(
        xr.DataArray(STACK[0], {"height": np.arange(60)}, ("height", "width")), RIDGES
    ).to_xarray()
    assert dataset.height.dims == ("height_coordinate", "width_coordinate")
    with pytest.warns(UserWarning, match="Transpose it"):
        sfd.detect(xr.DataArray(STACK[0], dims=("x", "y")), RIDGES)
