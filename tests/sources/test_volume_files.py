"""Stacks that ITK, nibabel and h5py write, and folders of slices."""

import gzip
import json
import pickle
import shutil

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import symfd_dask as sfd
from symfd_dask.sources.formats import container
from symfd_dask.sources.formats.raw import RawArray, RawFile
from symfd_dask.sources.listing import list_images
from symfd_dask.storage.stored_array import StoredArray
from symfd_dask.tiling import whole

pytestmark = pytest.mark.filterwarnings("ignore:.*(have no unit|not square)")
SPACING = 0.5, 0.25, 2.0  # x, y, z


def voxels(dtype="u2", shape=(7, 20, 30)):
    return np.random.default_rng(0).integers(-100 if dtype[0] != "u" else 0, 120, shape).astype(dtype)


def opened(source, **options):
    """Its voxels, which must be alike by planes and as a volume; and its steps along z, y and x."""
    image = pickle.loads(pickle.dumps(sfd.open_image(source, **options)))
    found, volume = image.data.compute(), image.as_volume(1 if "z" not in image.plane_axes else None)
    last = tuple(size - 1 for size in volume.shape[:-3])
    np.testing.assert_array_equal(volume.read(last, whole(volume.shape[-3:])), found[last])
    depth = image.placement.coordinates.get("z")
    return found, (depth and depth.step, *(image.pixel_size or ()))


def itk_file(path, values, compress=False, **options):
    image = sitk.GetImageFromArray(values, **options)
    image.SetSpacing((*SPACING, 1.0)[: image.GetDimension()])
    sitk.WriteImage(image, path, compress)
    return path


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i8", "f4"])
@pytest.mark.parametrize(
    ("name", "compress"),
    [("a.nii", False), ("a.nii.gz", True), ("a.hdr", False)]
    + [(f"a.{suffix}", compress) for suffix in ("nrrd", "nhdr", "mha", "mhd") for compress in (False, True)],
)
def test_what_itk_writes(tmp_path, name, compress, dtype):
    found, steps = opened(itk_file(tmp_path / name, voxels(dtype), compress))
    np.testing.assert_array_equal(found, voxels(dtype), strict=True)
    assert steps == (2000, 250, 500)
    assert len(list_images([tmp_path], lambda _: False).images) == 1


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mha"])
def test_itks_channels_times_and_planes(tmp_path, name):
    values = voxels(shape=(7, 20, 30, 2))
    found, _ = opened(itk_file(tmp_path / name, values, isVector=True), channel=1)
    np.testing.assert_array_equal(found, values[..., 1])
    found, _ = opened(itk_file(tmp_path / f"t{name}", values, isVector=False))
    np.testing.assert_array_equal(found, values)
    assert sfd.open_image(tmp_path / f"t{name}").plane_axes == ("t", "z")
    np.testing.assert_array_equal(
        sfd.open_image(itk_file(tmp_path / f"p{name}", values[0, ..., 0])).data, values[0, ..., 0]
    )


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_is_scaled_and_has_its_own_unit(tmp_path, kind):
    image = kind(voxels("f4").T * 0.37, np.diag([*SPACING, 1]), kind.header_class(endianness=">"))
    image.set_data_dtype("i2")
    image.header.set_xyzt_units("micron")
    nibabel.save(image, tmp_path / "a.nii.gz")
    found, steps = opened(tmp_path / "a.nii.gz")
    np.testing.assert_allclose(found, nibabel.load(tmp_path / "a.nii.gz").get_fdata().T, atol=1e-4)
    assert steps == (2, 0.25, 0.5)


def test_steps_without_a_unit_keep_their_proportions(tmp_path):
    path = itk_file(tmp_path / "a.mha", voxels())
    with pytest.warns(UserWarning, match="taken as millimetres"):
        sfd.open_image(path)
    assert opened(path, pixel_size=(0.25, 0.5))[1] == (2, 0.25, 0.5)
    sitk.WriteImage(sitk.GetImageFromArray(voxels()), path)
    assert opened(path)[1] == (None,)


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("a.mhd", "NDims = 3\nDimSize = 30 20 7\nElementType = MET_LONG\nElementByteOrderMSB = True\n"
         "HeaderSize = -1\nElementDataFile = µ data.raw\n"),
        ("a.nhdr", "NRRD0004\ntype: signed int\ndimension: 3\nsizes: 30 20 7\nendian: big\nencoding: raw\n"
         "byte skip: 11\ndata file: ./µ data.raw\n"),
    ],
)  # fmt: skip
@pytest.mark.parametrize(("newline", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "cp1252")])
def test_headers_that_are_written_by_hand(tmp_path, name, header, newline, encoding):
    (tmp_path / name).write_text(header, encoding, newline=newline)
    with pytest.raises(sfd.InputError, match="not beside it"):
        sfd.open_image(tmp_path / name)
    (tmp_path / "µ data.raw").write_bytes(b"eleven more" + voxels("i4").astype(">i4").tobytes())
    np.testing.assert_array_equal(opened(tmp_path / name)[0], voxels("i4"))


@pytest.mark.parametrize(
    ("name", "compress"), [("a.nii", 0), ("a.nii.gz", 1), ("a.nrrd", 1), ("a.mha", 0), ("a.mha", 1)]
)
def test_a_cut_file_is_refused(tmp_path, name, compress):
    path = itk_file(tmp_path / name, voxels(), bool(compress))
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(sfd.InputError, match="truncated or damaged"):
        opened(path)


def test_a_packed_file_that_declares_too_much_is_refused_unread(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((3000, 3000, 3000))
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(sfd.InputError, match="too short for its declared size"):
        sfd.open_image(tmp_path / "a.nii.gz")


@given(st.data(), st.sampled_from([(3, 4, 5), (2, 3, 9000), (2, 90, 100, 3)]), st.booleans())
def test_any_window_of_a_raw_array(tmp_path_factory, data, shape, fortran):
    values, path = voxels(shape=shape), tmp_path_factory.mktemp("raw") / "a"
    path.write_bytes(b"abc" + values.tobytes("F" if fortran else "C"))
    starts = [data.draw(st.integers(0, size - 1)) for size in shape]
    index = tuple(data.draw(st.sampled_from([at, slice(at, at + 2), slice(at, None)])) for at in starts)
    np.testing.assert_array_equal(
        RawArray(RawFile(str(path)), 3, shape, values.dtype, fortran)[index], values[index]
    )


def dicom_series(folder, values, depths, series="1.2.3", tilt=0.0):
    """With names and instance numbers that are not in the slices' order."""
    folder.mkdir(exist_ok=True)
    writer = sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for at, (plane, depth) in enumerate(zip(values, depths, strict=True)):
        image = sitk.GetImageFromArray(plane[None])
        image.SetSpacing((*SPACING[:2], 1))
        tags = {
            "0008|0060": "CT",
            "0020|000e": series,
            "0020|0013": str(at * 3 % 7),
            "0020|0037": "1\\0\\0\\0\\1\\0",
        }
        tags |= {"0020|0032": f"0\\{depth * tilt}\\{depth}", "0028|1052": "-1024", "0028|1053": "1"}
        for tag, value in tags.items():
            image.SetMetaData(tag, value)
        writer.SetFileName(folder / "new.dcm")
        writer.Execute(image)
        (folder / "new.dcm").rename(folder / f"IM{series[-1]}{at * 5 % 7}")
    return folder


def test_a_dicom_series_is_sorted_in_space_and_rescaled(tmp_path):
    folder = dicom_series(tmp_path / "ct", voxels("i2"), 2.0 * np.arange(7) - 5)
    (folder / "notes.txt").write_text("a scan")
    shutil.copy(folder / "IM30", folder / "IM30 copy")
    for source in (folder, folder / "IM33"):
        found, steps = opened(source)
        np.testing.assert_array_equal(found, voxels("i2"))
        assert steps == (2000, 250, 500)
    (folder / "IM30 copy").unlink()
    theirs = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(folder))
    np.testing.assert_array_equal(found, sitk.GetArrayFromImage(theirs))

    dicom_series(folder, voxels("i2")[:3], [0, 1, 2], "1.2.4")
    assert [sfd.open_image(path).shape[0] for path in list_images([folder], lambda _: False).images] == [7, 3]
    with pytest.raises(sfd.InputError, match="Open it by itself"):
        sfd.open_image(folder)


def test_missing_and_tilted_dicom_slices_are_told(tmp_path):
    with pytest.warns(UserWarning, match="from 2 to 4 mm apart"):
        sfd.open_image(dicom_series(tmp_path / "a", voxels("i2")[:4], [0, 2, 4, 8]))
    with pytest.warns(UserWarning, match="sheared by 11°"):
        sfd.open_image(dicom_series(tmp_path / "b", voxels("i2")[:3], [0, 2, 4], tilt=0.2))


def test_dicom_with_all_frames_in_one_file(tmp_path):
    found, steps = opened(itk_file(tmp_path / "a.dcm", voxels()))
    np.testing.assert_array_equal(found, voxels())
    assert steps == (2000, 250, 500)


@pytest.mark.filterwarnings("ignore:.*holds 3 images")
def test_plain_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["label"], file["table"], file["words"] = voxels("u1"), np.arange(5), [["a"], ["b"]]
        raw = file.create_dataset("volumes/raw", data=voxels(">u2"), chunks=(4, 8, 8), compression="gzip")
        raw.attrs["element_size_um"] = SPACING[::-1]
        file["export"] = voxels(shape=(30, 20, 7, 2))
        file["export"].attrs["axistags"] = json.dumps({"axes": [{"key": axis} for axis in "xyzc"]})
    found, steps = opened(tmp_path / "a.h5")
    np.testing.assert_array_equal(found, voxels(">u2"))
    assert steps == (2, 0.25, 0.5)
    found, _ = opened(tmp_path / "a.h5", series="export", channel=1)
    np.testing.assert_array_equal(found, voxels(shape=(30, 20, 7, 2))[..., 1].T)


@pytest.mark.filterwarnings("ignore:.*holds 2 images")
def test_big_data_viewer(tmp_path):
    values, setups = 40_000 + voxels(shape=(2, 3, 8, 20, 30)), ""
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for setup, (channel, tile) in enumerate([(0, 0), (1, 0), (0, 1)]):
            file[f"s{setup:02}/resolutions"] = [[1.0, 1, 1], [2, 2, 2]]
            for time, level in np.ndindex(2, 2):
                cells = values[time, setup, :: level + 1, :: level + 1, :: level + 1]
                file[f"t{time:05}/s{setup:02}/{level}/cells"] = cells.astype("i2")
            setups += (
                f"<ViewSetup><id>{setup}</id><voxelSize><unit>µm</unit><size>0.5 0.25 2</size></voxelSize>"
                f"<attributes><channel>{channel}</channel><tile>{tile}</tile></attributes></ViewSetup>"
            )
    names = "<Attributes><Channel><id>1</id><name>GFP</name></Channel></Attributes>"
    (tmp_path / "a.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?><SpimData version="0.2"><SequenceDescription><ImageLoader>'
        f"<hdf5>a.h5</hdf5></ImageLoader><ViewSetups>{setups}{names}</ViewSetups></SequenceDescription></SpimData>",
        "utf-8",
    )
    for name in ("a.xml", "a.h5"):
        found, steps = opened(tmp_path / name, channel="GFP")
        np.testing.assert_array_equal(found, values[:, 1], strict=True)
        assert steps == (2, 0.25, 0.5)
    found, steps = opened(tmp_path / "a.xml", series=1, level=1)
    np.testing.assert_array_equal(found, values[:, 2, ::2, ::2, ::2])
    assert steps == (4, 0.5, 1)
    assert list_images([tmp_path], lambda _: False).images == [str(tmp_path / "a.xml")]


def test_imaris(tmp_path):
    def letters(group, **values):
        for name, value in values.items():
            file.require_group(group).attrs[name] = np.frombuffer(str(value).encode(), "S1")

    values = voxels(shape=(2, 2, 7, 20, 30))
    with h5py.File(tmp_path / "a.ims", "w") as file:
        for level, time, channel in np.ndindex(2, 2, 2):
            own = values[time, channel, :, :: level + 1, :: level + 1]
            group = f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel {channel}"
            letters(group, **{f"ImageSize{axis}": size for axis, size in zip("ZYX", own.shape, strict=True)})
            file[group].create_dataset("Data", data=np.pad(own, [(0, 9)] * 3), chunks=(8, 8, 8))
        letters("DataSetInfo/Image", Unit="nm", ExtMin0=-5000, ExtMax0=10000, ExtMin1=0, ExtMax1=5000)
        letters("DataSetInfo/Image", ExtMin2=1000, ExtMax2=15000)
        letters("DataSetInfo/Channel 1", Name="Tubulin")
        letters("DataSetInfo/TimeInfo", TimePoint1="2020-01-01 10:00:00.000", TimePoint2="2020-01-01 10:00:02.500")
    found, steps = opened(tmp_path / "a.ims", channel="tubulin")
    np.testing.assert_array_equal(found, values[:, 1])
    assert steps == pytest.approx((2, 0.25, 0.5))
    assert sfd.open_image(tmp_path / "a.ims", channel=0).placement.coordinates["t"].step == 2.5
    np.testing.assert_array_equal(opened(tmp_path / "a.ims", channel=0, level=1)[0], values[:, 0, :, ::2, ::2])


def slices(folder, values, names):
    folder.mkdir(exist_ok=True)
    for plane, name in zip(values, names, strict=True):
        Image.fromarray(plane).save(folder / name)
    return folder


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_slices_are_in_natural_order(tmp_path, suffix):
    values = voxels(shape=(12, 20, 30))
    folder = slices(tmp_path / "a", values, [f"scan2_z{at}_{999 - at}.{suffix}" for at in range(12)])
    (folder / "scan.log").write_text("settings")
    for source in (folder, folder / f"*.{suffix}"):
        found, steps = opened(source, slices=True, pixel_size=0.5, z_step="2um")
        np.testing.assert_array_equal(found, values)
        assert steps == (2, 0.5, 0.5)
    with pytest.raises(sfd.InputError, match="add --slices"):
        sfd.open_image(folder)


def test_slices_that_are_no_one_stack_are_told(tmp_path):
    values = voxels(shape=(6, 20, 30))
    for names, words in (
        ([f"z{at // 2}_c{at % 2}.tif" for at in range(6)], "No one number"),
        ([f"{('red', 'green')[at % 2]}{at // 2}.tif" for at in range(6)], "named in several ways"),
    ):
        with pytest.raises(sfd.InputError, match=words):
            sfd.open_image(slices(tmp_path / words, values, names), slices=True)
    folder = slices(tmp_path / "a", values, ["1.tif", "2.tif", "3.tif", "5.tif", "6.tif", "overview.tif"])
    with pytest.warns(UserWarning) as caught:
        assert sfd.open_image(folder, slices=True).shape[0] == 5
    assert "left out: overview.tif" in str(caught[0].message)
    assert "gap after 3.tif" in str(caught[1].message)
    (folder / "overview.tif").rename(folder / "4.tif")
    Image.fromarray(values[0, 1:]).save(folder / "3.tif")
    with pytest.raises(
        sfd.InputError, match=r"3\.tif is 19 × 30 pixels of uint16, but the first slice is 20 × 30"
    ):
        opened(folder, slices=True)


@pytest.mark.parametrize("room", [2**26, 7 * 10 * 2 * 24])
def test_rows_that_decode_whole_are_kept_for_the_next_windows(tmp_path, monkeypatch, room):
    monkeypatch.setattr(container, "SLAB_BYTES", room)
    tifffile.imwrite(tmp_path / "a.tif", voxels(), compression="zlib", metadata={"axes": "ZYX"})
    image, reads = sfd.open_image(tmp_path / "a.tif"), []
    read = image.source.container.read
    monkeypatch.setattr(image.source.container, "read", lambda *place: reads.append(place) or read(*place))
    for left in range(0, 30, 5):
        window = np.s_[0:7, 5:15, left : min(left + 8, 30)]
        np.testing.assert_array_equal(image.read((), window), voxels()[window])
    assert len(reads) == 7 * (1 if room == 2**26 else 3)


def test_a_deep_chunk_is_read_once_for_its_planes(tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "a.zarr", data=voxels(shape=(16, 80, 80)), chunks=(8, 40, 40))
    reads, read = [], StoredArray.__getitem__
    monkeypatch.setattr(StoredArray, "__getitem__", lambda self, index: reads.append(index) or read(self, index))
    detector = sfd.Ridges(min_contrast=10)
    sfd.run(tmp_path / "a.zarr", tmp_path / "out.zarr", detector, tile=256, workers=1, objects=False)
    assert len(reads) == 2


def test_ranges_of_planes_and_their_projection(tmp_path):
    values = voxels(shape=(3, 7, 20, 30))
    tifffile.imwrite(tmp_path / "a.tif", values, imagej=True, metadata={"axes": "TZYX"})
    for options, expected in (
        ({"planes": "2:5"}, values[:, 2:5]),
        ({"planes": "1:3,5:"}, values[1:3, 5:]),
        ({"region": "2:5,3:10,4:20"}, values[:, 2:5, 3:10, 4:20]),
        ({"project": "max"}, values.max(1)),
        ({"project": "max", "planes": "2:5", "region": "3:10,4:20"}, values[:, 2:5, 3:10, 4:20].max(1)),
    ):
        np.testing.assert_array_equal(sfd.open_image(tmp_path / "a.tif", **options).data, expected)
    with pytest.raises(sfd.InputError, match="holds no plane"):
        sfd.open_image(tmp_path / "a.tif", planes="7:9")
    with pytest.raises(sfd.InputError, match="single plane"):
        sfd.open_image(values[0, 0], project="max")
