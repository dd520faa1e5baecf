"""Input and output through a local stand-in for S3."""

import os
import uuid

import fsspec
import pytest
import s3fs
import tifffile
import zarr
from moto.server import ThreadedMotoServer
from support import RIDGES, assert_same_maps, assert_same_objects, run_python, texture

import symfd_dask as sfd
from symfd_dask.storage.locations import redact


@pytest.fixture(scope="module")
def storage():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {"endpoint_url": "http://{}:{}".format(*server.get_host_and_port()), "key": "test", "secret": "test"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setitem(fsspec.config.conf, "s3", options)
        yield s3fs.S3FileSystem(use_listings_cache=False)
    server.stop()


@pytest.fixture
def bucket(storage):
    name = uuid.uuid4().hex
    storage.mkdir(name)
    return name


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_run_from_and_to_s3_resumes_and_keeps_no_credential(storage, bucket, slide, zarr_format):
    storage.put_file(str(slide), f"{bucket}/slide.tif")
    source, output = (f"s3://AKIDEXAMPLE:hunter%2F2@{bucket}/{name}" for name in ("slide.tif", "out.zarr"))
    options = {"region": ":300,:200", "tile": 256, "zarr_format": zarr_format}
    sfd.run(source, output, RIDGES, part="1/2", **options)
    result = sfd.run(source, output, RIDGES, **options)
    assert (result.summary["tiles_reused"], result.summary["tiles_computed"]) == (1, 1)

    expected = sfd.detect(sfd.open_image(slide, region=options["region"]), RIDGES).compute()
    reopened = sfd.open_result(f"s3://{bucket}/out.zarr")
    assert_same_maps(reopened.maps, expected)
    assert_same_objects(reopened.objects, sfd.extract(expected))
    written = b"".join(storage.cat(storage.find(f"{bucket}/out.zarr")).values()) + repr(result.summary).encode()
    assert f"s3://{bucket}/slide.tif".encode() in written
    assert b"hunter" not in written
    assert b"AKIDEXAMPLE" not in written
    sfd.export(result, f"s3://{bucket}/curves.csv")
    assert storage.cat_file(f"{bucket}/curves.csv").startswith(b"curve,")


def test_zarr_input_batches_and_guards_on_s3(storage, bucket, tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=texture((40, 50)), chunks=(32, 32))
    storage.put(str(tmp_path / "a.zarr"), f"{bucket}/in/a.zarr", recursive=True)
    assert sfd.run_batch(f"s3://{bucket}/in", f"s3://{bucket}/out", RIDGES)["status"].tolist() == ["ok"]
    assert_same_maps(sfd.open_result(f"s3://{bucket}/out/a.ome.zarr").maps, sfd.detect(texture((40, 50)), RIDGES))
    with pytest.raises(sfd.InputError, match="not a symfd result"):
        sfd.run(texture((9, 9)), f"s3://{bucket}/in", RIDGES, overwrite=True)
    with pytest.raises(sfd.InputError, match=f"s3://{bucket}/none.tif does not exist"):
        sfd.open_image(f"s3://name:hunter2@{bucket}/none.tif")


def test_brackets_are_part_of_a_name_and_touch_no_other_result(storage, bucket, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", texture((40, 50)))
    storage.put_file(str(tmp_path / "a.tif"), f"{bucket}/Exp [1]/me@lab.tif")
    assert sfd.run_batch(f"s3://{bucket}/Exp [1]/*.tif", tmp_path / "out", RIDGES)["status"].tolist() == ["ok"]
    sfd.run(texture((40, 50)), f"s3://{bucket}/out1", RIDGES, zarr_format=3)
    before = storage.find(f"{bucket}/out1")
    for _ in range(2):
        assert sfd.run(
            0 * texture((40, 50)), f"s3://{bucket}/out[1]", RIDGES, zarr_format=3, overwrite=True
        ).complete
    assert storage.find(f"{bucket}/out1") == before


@pytest.mark.slow
def test_missing_credentials_are_named(storage, bucket, slide, tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")} | {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": fsspec.config.conf["s3"]["endpoint_url"],
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_CONFIG_FILE": os.devnull,
    }
    code = "import sys; from symfd_dask.cli.main import main; print([main(w.split('|')) for w in sys.argv[1:]])"
    words = [
        f"info|s3://{bucket}/a.tif",
        f"ridges|s3://{bucket}/a.tif|{tmp_path}/out",
        f"ridges|{slide}|s3://{bucket}/out",
    ]
    done = run_python(code, *words, env=environment)
    assert (done.stdout, done.stderr.count("no AWS credentials"), done.stderr.count("\n")) == ("[2, 2, 2]\n", 3, 3)


@pytest.mark.parametrize("url", ["https://me:p@ss@example.org/a.tif", "https://example.org/a.tif?sig=x@y&k=1#z"])
def test_redaction(url):
    assert redact(f"Cannot read {url} now") == "Cannot read https://example.org/a.tif now"
