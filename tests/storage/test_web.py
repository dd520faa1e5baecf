"""Inputs on a web server on this machine, which misbehaves as real ones do."""

import http.server
import itertools
import json
import re
import socket
import threading
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import tifffile
import vendors
from PIL import Image
from support import EDGES, assert_same_maps, colours, pixels, run_python, texture, write_ngff

import symfd_dask as sfd
from symfd_dask.storage.locations import overlaps, redact

pytestmark = pytest.mark.usefixtures("quick_retries")

GREY = texture((600, 700))


@pytest.fixture
def serve(tmp_path):
    """Serves `tmp_path` without listings. `status(request)` may answer with an error instead."""
    servers = []

    def start(status=lambda _: None, ranges=True, lengths=True, absent=404):
        class Handler(http.server.BaseHTTPRequestHandler):
            def log_message(self, *_):
                pass

            def do_GET(self):
                path = tmp_path / unquote(self.path.partition("?")[0]).lstrip("/")
                if code := status(self) or (None if path.is_file() else absent):
                    return self.send_error(code)
                body = path.read_bytes()
                span = ranges and re.match(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
                self.send_response(206 if span else 200)
                if span:
                    first = int(span[1]) if span[1] else len(body) - int(span[2])
                    last = min(int(span[2]), len(body) - 1) if span[1] and span[2] else len(body) - 1
                    self.send_header("Content-Range", f"bytes {first}-{last}/{len(body)}")
                    body = body[first : last + 1]
                if lengths:
                    self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        servers.append(http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        servers[-1].handle_error = lambda *_: None
        threading.Thread(target=servers[-1].serve_forever, args=[0.01], daemon=True).start()
        return f"http://127.0.0.1:{servers[-1].server_port}"

    tifffile.imwrite(tmp_path / "a.tif", GREY, tile=(256, 256))
    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize("code", [401, 403, 429, 500, 503])
def test_a_refusal_is_named(serve, code):
    with pytest.raises(sfd.InputError, match=f"answered {code}") as raised:
        sfd.open_image(serve(lambda _: code).replace("://", "://me:hunter2@") + "/a.tif?key=hunter2")
    assert "hunter2" not in str(raised.value)


def test_a_missing_file_and_a_server_that_is_down(serve):
    with pytest.raises(sfd.InputError, match="does not exist"):
        sfd.open_image(serve() + "/none.tif")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(sfd.InputError, match="connection failed"):
            sfd.open_image(f"http://127.0.0.1:{closed.getsockname()[1]}/a.tif")


@pytest.mark.parametrize(("ranges", "lengths"), [(False, True), (True, False), (False, False)])
def test_servers_without_ranges_or_lengths(serve, ranges, lengths):
    np.testing.assert_array_equal(pixels(serve(ranges=ranges, lengths=lengths) + "/a.tif"), GREY)


def test_a_large_file_that_comes_only_whole_is_refused(serve, monkeypatch):
    monkeypatch.setattr("symfd_dask.storage.web.MAX_WHOLE_BYTES", 1000)
    with pytest.raises(sfd.InputError, match="Range requests"):
        sfd.open_image(serve(ranges=False) + "/a.tif")


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_every_step_gets_past_a_passing_fault(serve, tmp_path, out, name):
    write_ngff(tmp_path / "a.zarr", GREY, "yx", [1, 1])
    turns = {}

    def every_other(request):
        return next(turns.setdefault((request.path, request.headers.get("Range")), itertools.cycle([503, None])))

    result = sfd.run(f"{serve(every_other)}/{name}", out, EDGES, region=":99,:99", workers=1)
    assert_same_maps(result.maps, sfd.detect(GREY[:99, :99], EDGES))


def test_a_lasting_fault_within_the_header_is_not_taken_for_damage(serve, tmp_path):
    with tifffile.TiffWriter(tmp_path / "b.tif") as tiff:
        for _ in range(2):
            tiff.write(GREY, metadata=None)
    url = serve(lambda request: None if request.headers["Range"].startswith("bytes=0-") else 503)
    with pytest.raises(sfd.InputError, match="answered 503"):
        sfd.open_image(f"{url}/b.tif")


@pytest.mark.parametrize("absent", [404, 403])
def test_zarr_and_results_need_no_listing(serve, tmp_path, absent):
    store, url = write_ngff(tmp_path / "a.zarr", GREY, "yx", [1, 1]), serve(absent=absent)
    metadata = json.loads((store / "0" / ".zarray").read_text())
    del metadata["dimension_separator"]
    (store / "0" / ".zarray").write_text(json.dumps(metadata))
    np.testing.assert_array_equal(pixels(f"{url}/a.zarr"), GREY)
    np.testing.assert_array_equal(pixels(f"{url}/a.tif"), GREY)
    result = sfd.run(np.tile(GREY[:99], 2), tmp_path / "out.zarr", EDGES)
    sfd.export(f"{url}/out.zarr", tmp_path / "a.csv")
    assert len(pd.read_csv(tmp_path / "a.csv")) == result.summary["objects"]


@pytest.mark.parametrize("suffix", ["jp2", "lif", "avi", "png"])
def test_other_formats_and_their_sidecars(serve, tmp_path, suffix):
    image, path = colours((48, 64)), tmp_path / f"b.{suffix}"
    writers = {
        "lif": lambda _: vendors.write_lif(path, {"photo": image}),
        "avi": lambda _: vendors.write_video(path, image[None], "rawvideo", "bgr24"),
    }
    writers.get(suffix, Image.fromarray(image).save)(path)
    (tmp_path / "b.png.aux.xml").write_text(
        "<PAMDataset><PAMRasterBand><NoDataValue>128</NoDataValue></PAMRasterBand></PAMDataset>"
    )
    np.testing.assert_array_equal(pixels(f"{serve()}/{path.name}", channel=0), pixels(path, channel=0))


def test_an_at_sign_or_bracket_in_a_path_is_no_login(serve, tmp_path, out):
    (tmp_path / "a.tif").rename(tmp_path / "scan[1]@2x.tif")
    url = serve() + "/scan[1]@2x.tif"
    sfd.run(url.replace("http", "HTTP"), out, EDGES, region=":30,:30")
    assert sfd.describe(out)["source"]["path"] == url
    assert not overlaps("s3://in/team@example.org/x.zarr", "s3://out/team@example.org/x.zarr")
    assert redact("s3://KEY:12/se#cret@bucket/a@b#1.tif") == "s3://bucket/a@b#1.tif"


def test_a_link_with_a_query_names_one_file(serve, tmp_path):
    np.testing.assert_array_equal(pixels(serve() + "/a.tif?token=1"), GREY)
    with pytest.raises(sfd.InputError, match="store of many files"):
        sfd.open_image(serve() + "/a.zarr?token=1")


@pytest.mark.slow
def test_two_jpeg_2000_files_at_once_end_cleanly(serve, tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.jp2")
    code = "import sys, symfd_dask as sfd; [i.data.compute() for i in [sfd.open_image(sys.argv[1]) for _ in 'ab']]"
    finished = run_python(code, serve() + "/a.jp2")
    assert (finished.returncode, finished.stderr) == (0, "")


def test_links_that_differ_only_in_their_queries_get_a_result_each(serve, tmp_path):
    url = serve()
    summary = sfd.run_batch(
        [f"{url}/a.tif?id={number}" for number in (1, 2)], tmp_path / "out", EDGES, region=":30,:30"
    )
    assert summary["status"].tolist() == ["ok", "ok"]
    assert summary["output"].is_unique
