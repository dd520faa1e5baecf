import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
from support import texture

import symfd_dask as sfd


@pytest.mark.parametrize(
    ("kind", "values", "named"),
    [
        (sfd.Ridges, {"min_width": 9, "max_width": 4}, "min_width"),
        (sfd.Ridges, {"min_width": "9um", "max_width": "4000nm"}, "min_width"),
        (sfd.Ridges, {"max_width": float("nan")}, "max_width"),
        (sfd.Ridges, {"max_width": 1e9}, "max_width"),
        (sfd.Ridges, {"max_width": 1000}, "halo .* max_width"),
        (sfd.Ridges, {"max_width": "5 parsecs"}, "max_width"),
        (sfd.Ridges, {"min_width": 0}, "min_width"),
        (sfd.Ridges, {"min_contrast": -1}, "min_contrast"),
        (sfd.Ridges, {"min_contrast": float("inf")}, "min_contrast"),
        (sfd.Ridges, {"orientations": 10**9}, "orientations"),
        (sfd.Ridges, {"orientations": 7.5}, "orientations"),
        (sfd.Ridges, {"orientations": 180, "scales_per_octave": 32}, "scales_per_octave"),
        (sfd.Ridges, {"polarity": "up"}, "polarity"),
        (sfd.Ridges, {"search_scales": [99]}, "search_scales"),
        (sfd.Ridges, {"threshold": True}, "threshold"),
        (sfd.Edges, {"wavelet": "gauss0"}, "wavelet"),
        (sfd.Edges, {"alpha": 2}, "alpha"),
        (sfd.Edges, {"support": 0}, "support"),
        (sfd.Blobs, {"symmetry": 4}, "symmetry"),
        (sfd.Blobs, {"generator": "tensor", "symmetry": 5}, "orientations"),
    ],
)
def test_invalid_parameters_are_refused_by_name(kind, values, named):
    with pytest.raises(sfd.InputError, match=named):
        kind(**values)


def test_a_bank_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2000")
    with pytest.raises(sfd.InputError, match=r"memory.*max_width"):
        sfd.detect(np.zeros((8, 8)), sfd.Ridges(min_width=1, max_width=200))


@pytest.mark.parametrize("name", sfd.presets())
def test_presets_are_frozen_hashable_and_picklable(name):
    detector = sfd.preset(name).in_pixels(0.5)
    assert detector.halo > 0
    assert {pickle.loads(pickle.dumps(detector))} == {detector}
    assert len(pickle.dumps(detector)) < 2000
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(detector, dataclasses.fields(detector)[0].name, 1)


def test_physical_lengths():
    detector = sfd.Ridges(min_width="1500 nm", max_width="5µm", min_length="0.01mm")
    assert detector.in_pixels(0.5) == sfd.Ridges(min_width=3, max_width=10, min_length=20)
    assert sfd.Edges(max_width="6m").in_pixels((0.25, 1), "meter").max_width == 12
    with pytest.raises(sfd.InputError, match="pixel size"):
        sfd.detect(np.zeros((8, 8)), detector)


def test_mistaken_names_get_a_suggestion():
    with pytest.raises(sfd.InputError, match="'max_width'"):
        sfd.Ridges().replace(max_widht=3)
    with pytest.raises(sfd.InputError, match="'retina'"):
        sfd.preset("retna")
    with pytest.raises(sfd.InputError, match="same feature"):
        sfd.Strongest(sfd.Ridges(), sfd.Edges())


def test_a_presets_channel_applies_only_to_colour_and_yields_to_the_caller():
    colour = np.stack([texture((40, 40), seed) for seed in range(3)], -1)

    def measure(image):
        return np.asarray(sfd.detect(image, sfd.preset("retina")).measure)

    np.testing.assert_array_equal(measure(sfd.open_image(colour)), measure(colour[..., 1]))
    np.testing.assert_array_equal(measure(colour), measure(colour[..., 1]))
    with pytest.warns(UserWarning, match="3 pixels wide"):
        sfd.detect(colour, sfd.Blobs(min_contrast=999))
    with pytest.warns(UserWarning, match="no colour"):
        sfd.detect(sfd.open_image(colour[..., 1]), sfd.Blobs(channel="dab"))
    np.testing.assert_array_equal(measure(sfd.open_image(colour, channel="red")), measure(colour[..., 0]))
    np.testing.assert_array_equal(measure(sfd.open_image(colour[..., 2])), measure(colour[..., 2]))


def test_detectors_that_the_first_release_pickled():
    stored = pickle.loads((Path(__file__).parent / "fixtures" / "detectors-0.1.pickle").read_bytes())
    blobs = sfd.Strongest(sfd.Blobs(), sfd.Blobs(max_width=30))
    assert stored == [sfd.Ridges(min_width="1um", max_width="5um"), sfd.Edges(), blobs]
    assert stored[2].halo == blobs.halo
