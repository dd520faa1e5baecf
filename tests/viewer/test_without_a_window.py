"""What the viewer does with neither napari nor a display."""

import shlex
import shutil
import time

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from support import RIDGES, colours, run_python, texture, without_modules

import symfd_dask as sfd
from symfd_dask.cli.main import main
from symfd_dask.viewer import pyramids
from symfd_dask.viewer.command import command_words, quoted
from symfd_dask.viewer.layers import layers_of
from symfd_dask.viewer.plugin import reader_for
from symfd_dask.viewer.subject import open_subject


@pytest.mark.slow
def test_the_core_imports_neither_napari_nor_qt():
    code = "import sys, symfd_dask as sfd, symfd_dask.cli.commands\n[getattr(sfd, name) for name in sfd.__all__]\n"
    assert run_python(code + "print({'napari', 'qtpy', 'PySide6'} & set(sys.modules))").stdout == "set()\n"


@pytest.mark.slow
def test_view_says_what_is_missing(slide, capsys):
    done = run_python(
        without_modules("napari") + "from symfd_dask.cli.main import console; console()", "view", slide
    )
    assert done.returncode == 2 and 'pip install "symfd-dask[viewer]"' in done.stderr
    for words, cause in (([f"{slide}.gone"], "does not exist"), ([str(slide.parent)], "Choose one image")):
        assert main(["view", *words]) == 2
        assert cause in capsys.readouterr().err


def test_the_reader_takes_only_images_and_results(slide, undisturbed):
    assert reader_for(str(slide)) and reader_for(str(undisturbed))
    assert not any(map(reader_for, (__file__, f"{slide}.gone", [str(slide)] * 2)))


def test_a_result_without_its_source(slide, tmp_path):
    moved = shutil.copy(slide, tmp_path / "a.tif")
    sfd.run(moved, tmp_path / "a.ome.zarr", RIDGES, region="0:100,0:100", pixel_size=3)
    moved.unlink()
    alone = open_subject(tmp_path / "a.ome.zarr")
    assert "--source" in alone.remarks[0] and layers_of(alone)[0][1]["name"] == "measure"
    source, measure, *_ = layers_of(open_subject(tmp_path / "a.ome.zarr", slide))
    assert source[0][0].shape == (1100, 530) and source[1]["scale"] == measure[1]["scale"] == [3, 3]


def test_missing_levels_are_made_in_the_background(tmp_path, monkeypatch):
    for name, value in {"_COARSEST": 32, "_TILE": 64, "_AT_ONCE": 0}.items():
        monkeypatch.setattr(pyramids, name, value)
    tifffile.imwrite(tmp_path / "a.tif", pixels := colours((256, 200)), tile=(32, 32))
    [(levels, keywords, _)] = layers_of(open_subject(tmp_path / "a.tif"))
    assert [level.shape for level in levels] == [(256, 200, 3), (128, 100, 3), (64, 50, 3), (32, 25, 3)]
    np.testing.assert_array_equal(levels[0][5:90, 70:, 1], pixels[5:90, 70:, 1])
    pyramid = keywords["metadata"]["symfd"].pyramid
    assert not levels[3][:8, :8].compute().any()
    levels[3].compute()
    while pyramid.busy:
        time.sleep(0.01)
    assert pyramid.take_news() and not pyramid.take_news()
    np.testing.assert_array_equal(levels[3], np.rint(pixels.reshape(32, 8, 25, 8, 3).mean((1, 3))))


@pytest.mark.parametrize("name", ["retina", "colonies-paper", "membranes", "nuclei"])
def test_the_command_spells_the_detector(name, tmp_path, capsys):
    tifffile.imwrite(tmp_path / "-a 'b'.tif", texture((40, 40, 3)))
    subject, detector = open_subject(tmp_path / "-a 'b'.tif", pixel_size="1um"), sfd.preset(name)
    detector = detector.replace(search_scales=(0, 1), channel=subject.own_channel(detector.channel))
    text = quoted(command_words(subject, detector, str(tmp_path / "$(x).zarr"), None), powershell=False)
    assert main([*shlex.split(text)[1:], "--quiet"]) == 0
    stored = sfd.open_result(tmp_path / "$(x).zarr")
    assert stored.open_source().channel == detector.channel
    assert stored.detector == detector.in_pixels(1).replace(
        channel=None, min_contrast=stored.detector.min_contrast
    )


@given(st.text())
def test_powershell_gets_one_literal_word(word):
    text = quoted(["symfd", f"-{word}"], powershell=True).removeprefix("symfd ")
    inner = text[1:-1]
    for quote in "'‘’‚‛":
        assert quote not in inner.replace(quote * 2, "")
        inner = inner.replace(quote * 2, quote)
    assert (text[0], inner, text[-1]) == ("'", f"-{word}", "'")
