"""Ready-made detectors: the paper's applications, and our own best for each."""

from collections.abc import Callable

from symfd_dask.errors import InputError, suggestion
from symfd_dask.measures.detectors import Blobs, Detector, Edges, Ridges, Strongest


def _retina_bank(min_width: float, max_width: float) -> Ridges:
    return Ridges(
        wavelet="gauss1", min_width=min_width, max_width=max_width, length=3 * max_width, alpha=1,
        scales_per_octave=4, orientations=16, scale_offset=0, min_contrast=2, polarity="dark",
        drop_end_scales=True, threshold=0.1, min_length=10, channel="green", graph="raw",
    )  # fmt: skip


def _paper_colonies(max_width: float, min_contrast: float) -> Blobs:
    return Blobs(
        generator="tensor", wavelet="gauss1", min_width=max_width / 2, max_width=max_width, length=max_width,
        scales_per_octave=3, orientations=16, scale_offset=-1, min_contrast=min_contrast, threshold=0.03,
        polarity="dark", channel="blue", graph="raw",
    )  # fmt: skip


# Each is made when asked for, since checking it computes its wavelet.
_PRESETS: dict[str, tuple[str, Callable[[], Detector]]] = {
    "retina": (
        "Vessels in fundus photographs of about 600 pixels",
        lambda: Ridges(
            wavelet="gauss2", min_width=2, max_width=6, length=12, alpha=0.3, scales_per_octave=2, orientations=12,
            scale_offset=0.5, min_contrast=2, polarity="dark", threshold=0.1, min_length=10, channel="green",
        ),
    ),
    "retina-paper": (
        "The paper's two banks for vessel widths and orientations",
        lambda: Strongest(_retina_bank(2, 8), _retina_bank(6, 24)),
    ),
    "colonies": (
        "Colonies on an 8-bit plate photograph of about 1500 pixels",
        lambda: Blobs(min_width=7, max_width=18, polarity="dark", min_contrast=45, threshold=0.35, channel="blue"),
    ),
    "colonies-paper": (
        "The paper's colony counter for high-definition photographs",
        lambda: _paper_colonies(20, 15),
    ),
    "colonies-webcam": (
        "Colonies on an 8-bit webcam picture of about 1000 pixels",
        lambda: Blobs(min_width=5, max_width=12.7, polarity="dark", min_contrast=24, threshold=0.35,
                      channel="blue"),
    ),
    "colonies-webcam-paper": ("The paper's colony counter for webcam pictures", lambda: _paper_colonies(8, 6)),
    "flame-edges": (
        "Flame fronts in OH laser-induced fluorescence, as in the authors' toolbox",
        lambda: Edges(
            wavelet="gauss1", min_width=6.25, max_width=25, length=10, alpha=0.2, scales_per_octave=2,
            orientations=8, scale_offset=1, min_contrast=10, threshold=0.1, min_length=15,
        ),
    ),
    "flame-ridges": (
        "Flame fronts in CH laser-induced fluorescence, as in the authors' toolbox",
        lambda: Ridges(
            wavelet="gauss2", min_width=1.25, max_width=10, length=10, alpha=0.2, scales_per_octave=2,
            orientations=8, scale_offset=1, min_contrast=17, polarity="dark", threshold=0.1, min_length=15,
        ),
    ),
    "fibres": (
        "Collagen in second-harmonic or fluorescence images, 2.5 to 10 pixels wide",
        lambda: Ridges(min_width=2.5, max_width=10, scale_offset=0, scales_per_octave=3, polarity="bright",
                       threshold=0.05, min_length=20),
    ),
    "cracks": (
        "Dark cracks in photographs of pavement or concrete, up to 8 pixels wide",
        lambda: Ridges(
            min_width=2.5, max_width=8, length=22, alpha=0.3, scales_per_octave=2, orientations=12,
            scale_offset=1.5, polarity="dark", threshold=0.03, seed_threshold=0.4, min_length=35,
        ),
    ),
    "membranes": (
        "Cell membranes in electron micrographs, 4 to 9 pixels wide",
        lambda: Ridges(
            min_width=4, max_width=9, length=20, alpha=0.3, scales_per_octave=2, orientations=12, scale_offset=0,
            polarity="dark", threshold=0.03, seed_threshold=0.65, min_length=10,
        ),
    ),
    "grains": (
        "Grains with dark, etched boundaries 2 to 8 pixels wide, as meshes",
        lambda: Ridges(min_width=2, max_width=8, scale_offset=0, polarity="dark", threshold=0.05, meshes=True),
    ),
    "nuclei": (
        "Nuclei on H&E slides with a known pixel size, and their outlines",
        lambda: Blobs(min_width="4um", max_width="9um", polarity="bright", threshold=0.2, outlines=True,
                      channel="hematoxylin"),
    ),
    "nuclei-fluorescence": (
        "Fluorescent nuclei 8 to 40 pixels wide, and their outlines",
        lambda: Blobs(min_width=8, max_width=40, scales_per_octave=2, polarity="bright", outlines=True),
    ),
}  # fmt: skip


def preset(name: str) -> Detector:
    """A ready-made detector.

    Parameters
    ----------
    name : str
        One of `presets()`.

    Returns
    -------
    Edges, Ridges, Blobs or Strongest
        Its `replace` changes a field.

    Examples
    --------
    >>> preset("retina").replace(max_width=8).polarity
    'dark'
    """
    name = str(name).strip().lower().replace("_", "-")
    if name not in _PRESETS:
        raise InputError(f"There is no preset {name!r}. {suggestion(name, _PRESETS)}")
    return _PRESETS[name][1]()


def presets() -> dict[str, str]:
    """List the ready-made detectors.

    Returns
    -------
    dict
        What each one is for, by its name.
    """
    return {name: purpose for name, (purpose, _) in _PRESETS.items()}
