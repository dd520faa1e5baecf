from pathlib import Path

import numpy as np
import pytest
import scipy.io

import symfd_dask as sfd

TEXT = '# Fäden\nfeature = "ridges"\nmax-width = "5µm"\nmin_width = "1um"\npolarity = "dark"\n'
TOOLBOX = {
    "feature": "edges", "generator": "SFDMexicanHatVsGauss", "maxFeatureWidth": 16, "maxFeatureLength": 12,
    "minFeatureWidth": 4, "scalesPerOctave": 2, "nOrientations": 16, "alpha": 0.5, "minContrast": 15,
    "evenOddScaleOffset": 1, "scalesUsedForMostSignificantSearch": "highest", "onlyPositiveOrNegativeFeatures": 0,
    "orientationOperator": "shear", "thinningThreshold": 0.2, "minComponentLength": 50,
}  # fmt: skip


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_toml_as_any_editor_saves_it(tmp_path, encoding, newline):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert sfd.load_config(tmp_path / "a.toml") == sfd.Ridges(min_width="1um", max_width="5µm", polarity="dark")


def test_quoted_numbers_capitals_and_a_stray_byte(tmp_path):
    text = 'feature = "Blobs"\nmin_contrast = "12"\nmin_width = "1µm"\n'
    (tmp_path / "a.toml").write_bytes(text.encode() + b"# caf\xe9")
    assert sfd.load_config(tmp_path / "a.toml") == sfd.Blobs(min_contrast=12, min_width="1µm")


def test_decimal_commas_and_any_letter_case(tmp_path):
    (tmp_path / "a.toml").write_text(
        'Preset = "Retina"\nThreshold = 0,25 # ......................\nMax_Width = "7,5"'
    )
    assert sfd.load_config(tmp_path / "a.toml", "Ridges") == sfd.preset("RETINA").replace(
        threshold=0.25, max_width=7.5
    )
    assert sfd.Blobs(polarity="Dark", wavelet="Gauss2", min_contrast="Auto") == sfd.Blobs(
        polarity="dark", wavelet="gauss2"
    )


def test_a_config_of_format_version_3():
    found = sfd.load_config(Path(__file__).parent / "fixtures" / "config-3.toml")
    assert found == sfd.Ridges(min_width=2, max_width=8, polarity="dark", graph="raw", meshes=True)


def test_a_config_of_format_version_1():
    found = sfd.load_config(Path(__file__).parent / "fixtures" / "config-1.toml")
    assert (found.feature, found.max_width, found.min_contrast, found.channel) == (
        "blobs",
        "10.5um",
        0.15,
        "hematoxylin",
    )


def test_presets_and_several_detectors(tmp_path):
    (tmp_path / "a.toml").write_text('preset = "retina"\nalpha = 1\n[[detectors]]\n[[detectors]]\nmax_width = 20')
    base = sfd.preset("retina").replace(alpha=1)
    assert sfd.load_config(tmp_path / "a.toml") == sfd.Strongest(base, base.replace(max_width=20))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_widht = 3", "Did you mean 'max_width'"),
        ("max_width = ", "not valid TOML"),
        ('feature = "blobs"', "is for blobs, not ridges"),
        ("max_width = [3]", "max_width"),
        ("detectors = 3", "detectors"),
        ("min_contrast = 1,000", "1000 or 1.000"),
        ("format_version = 4", "Upgrade"),
        pytest.param("a" + ".a" * 20_000 + "=1", "dotted", id="dots"),
        pytest.param("b = {a" + ' . "a"' * 20_000 + "=1}", "dotted", id="quoted dots"),
        pytest.param("#" * 2_000_000, "limit", id="huge"),
    ],
)
def test_mistakes(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(sfd.InputError, match=message):
        sfd.load_config(tmp_path / "a.toml", "ridges")


def test_toolbox_files(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", TOOLBOX)
    assert sfd.load_config(tmp_path / "a.mat") == sfd.Edges(
        wavelet="gauss2", max_width=16, min_width=16 / 2**1.5, length=12, scales_per_octave=2,
        orientations=16, alpha=0.5,
        min_contrast=15, scale_offset=1, search_scales="finest", steering="shear", threshold=0.2, min_length=50,
        graph="raw",
    )  # fmt: skip
    blobs = {
        "feature": "blobs",
        "generator": "SFDDoG1VsDoG1",
        "onlyPositiveOrNegativeFeatures": -1,
        "scalesUsedForMostSignificantSearch": [1, 2],
    }
    scipy.io.savemat(tmp_path / "a.mat", TOOLBOX | blobs)
    found = sfd.load_config(tmp_path / "a.mat")
    assert (found.generator, found.wavelet, found.polarity, found.search_scales) == (
        "tensor",
        "gauss1",
        "dark",
        (0, 1),
    )


@pytest.mark.parametrize(
    ("widest", "narrowest", "per_octave", "scales"), [(16, 4, 2, 4), (8, 2, 4, 9), (32, 8, 4, 9), (10, 3, 6, 11)]
)
def test_the_toolboxs_rounding_of_scales_is_kept(tmp_path, widest, narrowest, per_octave, scales):
    scipy.io.savemat(
        tmp_path / "a.mat",
        TOOLBOX | {"maxFeatureWidth": widest, "minFeatureWidth": narrowest, "scalesPerOctave": per_octave},
    )
    assert sfd.load_config(tmp_path / "a.mat").bank.scales == scales


def test_broken_toolbox_files(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", TOOLBOX | {"minContrst": 3})
    with pytest.raises(sfd.InputError, match="minContrast"):
        sfd.load_config(tmp_path / "a.mat")
    scipy.io.savemat(tmp_path / "a.mat", {"alpha": np.zeros(10**7)}, do_compression=True)
    with pytest.raises(sfd.InputError, match="holds data"):
        sfd.load_config(tmp_path / "a.mat")
    (tmp_path / "a.mat").write_bytes(b"MATLAB 5.0")
    with pytest.raises(sfd.InputError, match="not a readable"):
        sfd.load_config(tmp_path / "a.mat")
