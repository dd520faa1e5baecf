import numpy as np
import pytest
from scipy.special import eval_hermitenorm

import symfd_dask as sfd
from symfd_dask.molecules import support
from symfd_dask.molecules.wavelets import wavelet


@pytest.mark.parametrize(
    ("name", "even_width", "odd_width", "ridge_peak", "edge_response"),
    [
        ("gauss1", 2.615, 4.896, 0.500, 0.500),
        ("gauss2", 2.000, 4.248, 0.500, 0.319),
        ("gauss3", 1.684, 3.464, 0.435, 0.264),
        ("gauss4", 1.483, 3.018, 0.393, 0.227),
        ("morlet", 0.524, 1.048, 0.208, 0.108),
    ],
)
def test_wavelet_constants(name, even_width, odd_width, ridge_peak, edge_response):
    pair = wavelet(name)
    found = [pair.width(odd=False), pair.width(odd=True), pair.ridge_response.values.max(), pair.edge_response]
    assert found == pytest.approx([even_width, odd_width, ridge_peak, edge_response], abs=2.5e-3)


@pytest.mark.parametrize("order", [5, 6, 11, 16])
def test_any_order_crosses_zero_at_a_root_of_its_hermite_polynomial(order):
    crossing = wavelet(f"gauss{order}").width(odd=order % 2 == 1) / 2
    assert eval_hermitenorm(order, crossing - 1e-3) * eval_hermitenorm(order, crossing + 1e-3) < 0


def test_the_mexican_hat_responds_to_discs_as_calculus_says():
    radius = np.linspace(0, 6, 50)
    expected = radius**2 * np.exp(1 - radius**2 / 2) / 4
    np.testing.assert_allclose(wavelet("gauss2").disc_response(radius), expected, atol=1e-4)


DETECTORS = [
    sfd.Edges(),
    sfd.Edges(wavelet="gauss2", steering="shear", orientations=8),
    sfd.Ridges(wavelet="gauss1", min_width=1, max_width=4),
    sfd.Ridges(wavelet="morlet", orientations=5),
    sfd.Blobs(generator="tensor", min_width=2, max_width=8),
    sfd.Blobs(),
]


@pytest.mark.parametrize("detector", DETECTORS)
def test_kernels_are_symmetric_zero_mean_and_within_the_halo(detector):
    bank = detector.bank
    for family in bank.families:
        for scale in (0, -1):
            for kernel in support.kernels(family.molecules(scale), family.radius):
                assert len(kernel) <= 2 * detector.halo + 1
                assert abs(kernel.sum()) < 1e-9
                sign = -1 if family.generator.odd else 1
                np.testing.assert_allclose(kernel[::-1, ::-1], sign * kernel, atol=1e-12)
                if family is bank.primary and not scale:
                    assert np.abs(kernel).sum() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("detector", DETECTORS)
def test_flipped_kernels_equal_those_sampled_in_their_own_direction(detector):
    for family in detector.bank.families:
        molecules, taper = family.molecules(0), support._taper(family.radius, 1)
        for molecule, kernel in zip(molecules, support.kernels(molecules, family.radius), strict=True):
            np.testing.assert_allclose(kernel, support._truncated(molecule, family.radius, 1, taper), atol=1e-9)


def test_the_halo_follows_the_widest_molecule():
    # σ is 5 for the primary molecules, and an octave more for the opposing ones.
    assert sfd.Ridges(max_width=10, wavelet="gauss2", scale_offset=1).halo == 80
    assert sfd.Ridges(max_width=10, wavelet="gauss2", scale_offset=1, support=10).halo == 100
    assert sfd.Ridges(max_width=10, length=392, alpha=0).halo == 500
