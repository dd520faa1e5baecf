"""Choosing one intensity from a series' channels: a stored one, luminance, or a stain."""

import itertools
import math
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import RGB, Series
from symfd_dask.sources.windows import Reader

STAINS = ("hematoxylin", "eosin", "dab")
# Optical densities in red, green and blue, from Ruifrok and Johnston's colour deconvolution.
_STAIN_COLOURS = np.array([[0.65, 0.70, 0.29], [0.07, 0.99, 0.11], [0.27, 0.57, 0.78]])
_RED_LUMINANCE, _BLUE_LUMINANCE = 0.2126, 0.0722  # ITU-R BT.709
STACKED = "stacked"  # several channels as they are, along a first axis
ANY = "any"  # for masks: 1 where some channel is not zero
_ALIASES = {"haematoxylin": "hematoxylin", "gray": "luminance", "grey": "luminance"}
_DEPTHS = (8, 10, 12, 14, 16)  # the bits that cameras and scanners have
_MOST_AS_FRACTION = 2.0  # floats that stay below it run from 0 to 1
_PATCH, _PATCHES = 256, 4  # the sample: so many squares along each axis


@dataclass(frozen=True)
class Channel:
    name: str | None
    samples: tuple[int, ...]  # the stored channels that it is made of
    white: float = 1.0

    @property
    def is_stain(self) -> bool:
        return len(self.samples) > 1 and self.name in STAINS

    def dtype(self, stored: np.dtype) -> np.dtype:
        return stored.newbyteorder("=") if len(self.samples) == 1 else np.result_type(stored, np.float32)

    def combine(self, samples: np.ndarray) -> np.ndarray:
        if len(self.samples) == 1:
            return samples[0]
        if self.name == STACKED:
            return samples
        if self.name == ANY:
            return (np.nan_to_num(samples) != 0).any(0)
        if self.name == "luminance":  # written so that grey stays exactly grey
            red, green, blue = samples.astype(self.dtype(samples.dtype))
            return green + _RED_LUMINANCE * (red - green) + _BLUE_LUMINANCE * (blue - green)
        weights = np.linalg.inv(_STAIN_COLOURS)[:, STAINS.index(str(self.name))].tolist()
        if samples.dtype == np.uint8:
            densities = [_density_table(self.white).take(sample) for sample in samples]
        else:
            densities = list(_density(samples.astype(self.dtype(samples.dtype)), self.white))
        return densities[0] * weights[0] + densities[1] * weights[1] + densities[2] * weights[2]


def _density(intensity: np.ndarray, white: float) -> np.ndarray:
    return -np.log10(np.maximum(intensity / white, 1 / 255))


@cache
def _density_table(white: float) -> np.ndarray:
    return _density(np.arange(256, dtype=np.float32), white)


def _labels(series: Series) -> list[str]:
    return [name or str(index) for index, name in enumerate(series.channels)]


def recorded_as(series: Series, channel: Channel) -> str | int | None:
    """What a result remembers of a channel: its name, or its index if another has that name too."""
    is_stored = len(channel.samples) == 1 and channel.name is not None
    return channel.samples[0] if is_stored and _labels(series).count(str(channel.name)) > 1 else channel.name


def from_record(series: Series, recorded: str | int | None) -> str | int | None:
    """The choice that opens a recorded channel again. In a record, digits are a name before they are an index."""
    matching = [index for index, label in enumerate(_labels(series)) if label == recorded]
    if len(matching) > 1:
        raise InputError(
            f"The result records its channel as {recorded!r}, which {len(matching)} channels are called, so it "
            "cannot be told which was measured. Run it again with --overwrite, and with --channel as an index."
        )
    if matching:
        return matching[0]
    return int(recorded) if isinstance(recorded, str) and recorded.isdecimal() else recorded


def choose_channel(series: Series, choice: int | str | None) -> Channel:
    names = [name.strip().lower() for name in series.channels] or [""]
    white = stored_white(series)
    if choice is None and (len(names) == 1 or series.colour):
        choice = "luminance"
    wanted = str(choice).strip().lower()
    wanted = wanted if wanted in names else _ALIASES.get(wanted, wanted)
    # A channel that is called "488" is found by that name, but small numbers are always indices.
    index = int(wanted) if wanted.isdecimal() else -1
    if not 0 <= index < len(names):
        searched = ((series.channels, str(choice)), (names, wanted), (series.tints[: len(names)], wanted))
        found = (
            names_of_kind.index(word)
            for names_of_kind, word in searched
            if choice is not None and names_of_kind.count(word) == 1
        )
        index = next(found, -1)
    elif isinstance(choice, str) and wanted in names and names[index] != wanted:
        warnings.warn(
            f"Channel {wanted} is taken as an index, from 0. The channel that is called {wanted!r} has the index "
            f"{names.index(wanted)}.",
            stacklevel=4,
        )
    if 0 <= index < len(names):
        return Channel(_labels(series)[index] if len(names) > 1 else None, (index,))
    if wanted == "luminance" and len(names) == 1:
        return Channel(None, (0,))
    if wanted in ("luminance", *STAINS) and (
        series.colour or set(RGB) <= set(names) or (len(names) == 3 and not any(names))
    ):
        return Channel(wanted, tuple(map(names.index, RGB)) if set(RGB) <= set(names) else (0, 1, 2), white)
    if wanted in RGB and len(names) == 3 and not any(names):  # unlabelled, but the caller knows
        return Channel(wanted, (RGB.index(wanted),))

    options = [f"{index} ({name})" if name else str(index) for index, name in enumerate(series.channels or [""])]
    options += ["luminance", *STAINS] if series.colour else []
    problem = f"has {len(names)} channels" if choice is None else f"has no single channel {choice!r}"
    raise InputError(f"The image {problem}. Choose one with --channel: {', '.join(options)}.")


def stored_white(series: Series) -> float:
    """If the values filled their samples."""
    return float(2 ** (series.bits or 8 * series.dtype.itemsize) - 1) if series.dtype.kind in "ui" else 1.0


def find_white(series: Series, shape: tuple[int, ...], read: Reader) -> tuple[float, str | None]:
    """White, and a warning if it is a guess. `read` gives the colours of a whole level of this shape."""
    if series.shown_dtype == np.uint8:
        return stored_white(series), None
    peak, declared = _peak(shape, read), series.significant_bits or series.bits or math.inf
    if series.dtype.kind == "f" and peak <= _MOST_AS_FRACTION:
        return 1.0, None
    if series.dtype.kind != "f" and declared < 8 * series.dtype.itemsize and peak < 2**declared:
        return float(2**declared - 1), None
    bits = next((bits for bits in _DEPTHS if peak < 2**bits), 32)
    if series.dtype.kind == "u" and bits == 8 * series.dtype.itemsize:
        return float(2**bits - 1), None
    return float(2**bits - 1), (
        f"The colours reach {peak:g}, so stains are measured as in {bits} bits, with white at {2**bits - 1}. If "
        "that is wrong, all densities are off by one constant."
    )


def _peak(shape: tuple[int, ...], read: Reader) -> float:
    """A brightfield image has some glass, and its corners are among the samples."""
    planes = {tuple(int(share * (size - 1)) for size in shape[:-2]) for share in (0, 0.5, 1)}
    spans = (
        [
            slice(at, min(at + _PATCH, size))
            for at in set(np.linspace(0, max(size - _PATCH, 0), _PATCHES, dtype=int).tolist())
        ]
        for size in shape[-2:]
    )
    values = np.concatenate(
        [read(plane, (rows, columns)).ravel() for plane, rows, columns in itertools.product(planes, *spans)]
    )
    values = values[np.isfinite(values)]
    return float(np.quantile(values, 0.999, method="higher")) if values.size else 0.0
