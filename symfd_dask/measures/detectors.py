"""Detectors: validated, immutable descriptions of what to find."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np

from symfd_dask.errors import InputError, suggestion
from symfd_dask.measures import validation as check
from symfd_dask.molecules.bank import Bank, Kind, count_scales
from symfd_dask.molecules.steering import Rotation, Shear, Steering
from symfd_dask.molecules.wavelets import MAX_ORDER, wavelet
from symfd_dask.units import micrometres_per, parse_length

MAX_HALO = 2048
MAX_SCALES = 64
MAX_MOLECULES = 4096
MAX_MIN_LENGTH = 10_000
MIN_WIDTH = 0.5

Length = float | str  # pixels, or a physical length such as "5um"
_LENGTH_FIELDS = ("min_width", "max_width", "length", "min_length")


def _option(default: Any, description: str) -> Any:
    """A field whose description is also its flag's help."""
    return field(default=default, metadata={"help": description})


@dataclass(frozen=True, kw_only=True)
class SingleDetector:
    """What `Edges`, `Ridges` and `Blobs` share."""

    feature: ClassVar[str]
    map_names: ClassVar[tuple[str, ...]]
    _lengths_per_width: ClassVar[float]

    min_width: Length = _option(3.0, "width of the narrowest feature, in pixels or units (5um)")
    max_width: Length = _option(10.0, "width of the widest feature, in pixels or units")
    length: Length = _option("auto", "length of the largest molecule; 'auto' follows max-width")
    wavelet: str = _option("gauss2", f"gauss1 to gauss{MAX_ORDER}, or morlet")
    orientations: int = _option(16, "number of directions")
    scales_per_octave: float = _option(5.0, "scales for each doubling of the width")
    scale_offset: float = _option(1.0, "octaves by which the opposing molecules are larger")
    min_contrast: float | Literal["auto"] = _option(
        "auto", "height of the faintest feature, in the image's units; 'auto' follows the noise"
    )
    search_scales: str | tuple[int, ...] = _option(
        "all", "scales searched for the best fit: all, finest, coarsest, or indices (0 is coarsest)"
    )
    support: float | Literal["auto"] | None = _option(
        "auto", "radius at which a molecule's tail is cut, in standard deviations"
    )
    threshold: float = _option(0.1, "measure above which a pixel belongs to an object")
    channel: str | int | None = _option(None, "channel to use if the input has colour")

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():
            if (
                isinstance(value, str) and name != "channel" and value.strip()[:1].isalpha()
            ):  # a word, not a length
                object.__setattr__(self, name, value.strip().lower())
        for name, value in self._checked().items():
            object.__setattr__(self, name, value)
        self._check_width_order()
        if not self._physical_fields():
            self._check_bank()

    @property
    def halo(self) -> int:
        """The largest molecule's support radius in pixels: how far a pixel's result reaches."""
        if self.support is None:
            raise InputError("support=None has no finite halo; it is for in-memory images only.")
        return self._bank.halo

    def in_pixels(self, pixel_size: float | tuple[float, float] | None, unit: str | None = "um") -> Self:
        """This detector with physical lengths in pixels; non-square pixels count by their area."""
        physical = self._physical_fields()
        if not physical:
            return self
        micrometres = micrometres_per(unit)
        if pixel_size is None or micrometres is None:
            name = physical[0]
            raise InputError(
                f"{name} is {getattr(self, name)!r}, but the image's pixel size is not known as a length. "
                "Give the widths in pixels, or give the pixel size (--pixel-size)."
            )
        size = math.sqrt(np.prod(np.broadcast_to(pixel_size, 2))) * micrometres
        lengths: dict[str, Any] = {
            name: round(parse_length(getattr(self, name), name)[0] / size, 6) for name in physical
        }
        try:
            return self.replace(**lengths)
        except InputError as error:
            raise InputError(f"At {size:.4g} um a pixel, {error}") from None

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some fields changed."""
        known = [item.name for item in fields(self)]
        for name in changes:
            if name not in known:
                raise InputError(f"{name!r} is not a parameter of {self.feature}. {suggestion(name, known)}")
        return replace(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        """Only the fields travel to workers, not the cached bank."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @property
    def _parts(self) -> tuple["SingleDetector", ...]:
        return (self,)

    @cached_property
    def _bank(self) -> Bank:
        self.in_pixels(None)  # refuses physical lengths
        pair, widest = wavelet(self.wavelet), float(self.max_width)
        kind, alpha, steering = self._geometry()
        return Bank(
            kind=kind,
            wavelet=pair,
            max_width=widest,
            length=self._lengths_per_width * widest if self.length == "auto" else float(self.length),
            scales=count_scales(float(self.min_width), widest, self.scales_per_octave),
            scales_per_octave=self.scales_per_octave,
            scale_offset=self.scale_offset,
            alpha=alpha,
            steering=steering,
            support=pair.support if self.support == "auto" else self.support,
        )

    @property
    def _searched_scales(self) -> tuple[int, ...]:
        if not isinstance(self.search_scales, str):
            return self.search_scales
        scales = tuple(range(self._bank.scales))
        return {"all": scales, "finest": scales[-1:], "coarsest": scales[:1]}[self.search_scales]

    def _geometry(self) -> tuple[Kind, float, Steering]:
        raise NotImplementedError

    def _physical_fields(self) -> list[str]:
        values = {name: getattr(self, name, None) for name in _LENGTH_FIELDS}
        return [name for name, value in values.items() if isinstance(value, str) and value != "auto"]

    def _checked(self) -> dict[str, Any]:
        try:
            wavelet(str(self.wavelet))
        except KeyError:
            raise InputError(
                f"wavelet must be 'gauss1' to 'gauss{MAX_ORDER}' or 'morlet', not {self.wavelet!r}."
            ) from None
        values: dict[str, Any] = {
            "min_width": check.length("min_width", self.min_width, MIN_WIDTH, MAX_HALO),
            "max_width": check.length("max_width", self.max_width, MIN_WIDTH, MAX_HALO),
            "orientations": check.integer("orientations", self.orientations, 2, 180),
            "scales_per_octave": check.number("scales_per_octave", self.scales_per_octave, 0.25, 32),
            "scale_offset": check.number("scale_offset", self.scale_offset, -4, 4),
            "search_scales": self._checked_search_scales(),
            "threshold": check.number("threshold", self.threshold, 0, 1),
        }
        if self.length != "auto":
            values["length"] = check.length("length", self.length, MIN_WIDTH, MAX_HALO)
        if self.min_contrast != "auto":
            values["min_contrast"] = check.number("min_contrast", self.min_contrast, 0, also=" or 'auto'")
        if self.support not in ("auto", None):
            values["support"] = check.number("support", self.support, 2, 100, also=", 'auto' or None")
        if not isinstance(self.channel, str | None):
            values["channel"] = check.integer("channel", self.channel, 0, also=" or a name")
        return values

    def _checked_search_scales(self) -> str | tuple[int, ...]:
        if isinstance(self.search_scales, str):
            return check.choice("search_scales", self.search_scales, ("all", "finest", "coarsest"))
        given = np.asarray(self.search_scales, object).ravel()
        if not given.size:
            raise InputError("search_scales must name at least one scale.")
        return tuple(sorted({check.integer("search_scales", index, 0) for index in given}))

    def _check_width_order(self) -> None:
        narrow, wide = (parse_length(str(width), "width") for width in (self.min_width, self.max_width))
        if narrow[1] == wide[1] and narrow[0] > wide[0]:
            raise InputError(f"min_width ({self.min_width}) is above max_width ({self.max_width}).")

    def _check_bank(self) -> None:
        bank = self._bank
        if bank.scales > MAX_SCALES or bank.primary.size > MAX_MOLECULES:
            raise InputError(
                f"The bank would have {bank.scales} scales and {bank.primary.size} molecules; the limits "
                f"are {MAX_SCALES} and {MAX_MOLECULES}. Lower scales_per_octave or orientations, or narrow "
                "the range from min_width to max_width."
            )
        if bank.halo > MAX_HALO:
            raise InputError(
                f"The halo would be {bank.halo} pixels; the limit is {MAX_HALO}. Use a coarser level of "
                "the image, or lower max_width, length, scale_offset or support."
            )
        if self._searched_scales[-1] >= bank.scales:
            raise InputError(f"search_scales must be below {bank.scales}, the number of scales.")
        if getattr(self, "drop_end_scales", False) and bank.scales < 3:
            raise InputError("drop_end_scales needs three scales or more; widen the range of widths.")


def _default(name: str, value: Any) -> Any:
    """A shared field with a default of the feature's own."""
    return _option(value, _CurveDetector.__dataclass_fields__[name].metadata["help"])


@dataclass(frozen=True, kw_only=True)
class _CurveDetector(SingleDetector):
    alpha: float = _option(0.2, "0 keeps the molecules' length at all scales; 1 keeps their shape")
    steering: Literal["rotate", "shear"] = _option("rotate", "how molecules turn: rotate or shear")
    min_length: Length = _option(15.0, "drop connected curves with fewer pixels than this")

    def _checked(self) -> dict[str, Any]:
        values = super()._checked() | {
            "alpha": check.number("alpha", self.alpha, 0, 1),
            "steering": check.choice("steering", self.steering, ("rotate", "shear")),
            "min_length": check.length("min_length", self.min_length, 0, MAX_MIN_LENGTH),
        }
        if self.steering == "shear" and self.orientations < 4:
            raise InputError("orientations must be at least 4 with steering='shear'.")
        return values

    def _geometry(self) -> tuple[Kind, float, Steering]:
        steering = Shear(self.orientations) if self.steering == "shear" else Rotation(self.orientations)
        return "edge" if self.feature == "edges" else "ridge", self.alpha, steering


@dataclass(frozen=True, kw_only=True)
class _SizedDetector(SingleDetector):
    polarity: Literal["both", "bright", "dark"] = _option("both", "both, bright or dark")
    drop_end_scales: bool = _option(False, "discard features that fit the first or last scale best")

    def _checked(self) -> dict[str, Any]:
        return super()._checked() | {
            "polarity": check.choice("polarity", self.polarity, ("both", "bright", "dark")),
            "drop_end_scales": check.flag("drop_end_scales", self.drop_end_scales),
        }


@dataclass(frozen=True, kw_only=True)
class Edges(_CurveDetector):
    """Steps in intensity, with their orientation and height (the paper's section 3.2).

    An edge has no width of its own: `min_width` and `max_width` are those of the molecules.
    Wider ones resist noise, and narrower ones keep close edges apart.

    Examples
    --------
    >>> Edges(min_width=4, max_width=16, min_contrast=10).feature
    'edges'
    """

    feature = "edges"
    map_names = ("measure", "orientation", "height")
    _lengths_per_width = 1.25

    min_width: Length = _default("min_width", 4.0)
    max_width: Length = _default("max_width", 12.0)
    wavelet: str = _default("wavelet", "gauss1")
    orientations: int = _default("orientations", 12)
    scales_per_octave: float = _default("scales_per_octave", 3.0)
    scale_offset: float = _default("scale_offset", 0.25)
    min_length: Length = _default("min_length", 10.0)


@dataclass(frozen=True, kw_only=True)
class Ridges(_CurveDetector, _SizedDetector):
    """Bright or dark lines, with their orientation, width and height (section 3.3).

    Examples
    --------
    >>> Ridges(min_width=3, max_width=10, polarity="dark").map_names
    ('measure', 'orientation', 'width', 'height')
    """

    feature = "ridges"
    map_names = ("measure", "orientation", "width", "height")
    _lengths_per_width = 2.0


@dataclass(frozen=True, kw_only=True)
class Blobs(_SizedDetector):
    """Bright or dark spots, with their width and height (section 3.4).

    Examples
    --------
    >>> Blobs(min_width="4um", max_width="10um").in_pixels(0.5).max_width
    20.0
    """

    feature = "blobs"
    map_names = ("measure", "width", "height")
    _lengths_per_width = 1.0

    min_width: Length = _default("min_width", 6.0)
    max_width: Length = _default("max_width", 20.0)
    wavelet: str = _default("wavelet", "gauss1")
    scales_per_octave: float = _default("scales_per_octave", 3.0)
    scale_offset: float = _default("scale_offset", 0.0)
    generator: Literal["tensor", "disc"] = _option("disc", "disc (radial) or tensor (the paper's)")
    symmetry: Literal["circle"] | int = _option(
        "circle", "circle, or n for n-fold shapes such as squares (4); n needs the tensor generator"
    )
    separate: bool | Literal["auto"] = _option(
        "auto", "split touching blobs at the peaks of the measure; 'auto' does so for discs"
    )

    def _checked(self) -> dict[str, Any]:
        values = super()._checked()
        check.choice("generator", self.generator, ("tensor", "disc"))
        if self.separate != "auto":
            values["separate"] = check.flag("separate", self.separate)
        if self.symmetry != "circle":
            fold = values["symmetry"] = check.integer("symmetry", self.symmetry, 2, 64, also=" or 'circle'")
            if self.generator != "tensor":
                raise InputError(f"symmetry={fold} needs generator='tensor'; a disc is a circle.")
            if 2 * values["orientations"] % fold:
                raise InputError(
                    f"symmetry={fold} needs orientations to be a multiple of {fold // math.gcd(fold, 2)}."
                )
        return values

    def _geometry(self) -> tuple[Kind, float, Steering]:
        return self.generator, 1.0, Rotation(self.orientations)

    @property
    def _separates(self) -> bool:
        return self.generator == "disc" if self.separate == "auto" else self.separate

    @property
    def _symmetry_step(self) -> int:
        """The step, in orientations, between those that the shape's rotations make equivalent."""
        if self.symmetry == "circle":
            return 1
        return math.gcd(2 * self.orientations // self.symmetry, self.orientations)

    @property
    def _twin_step(self) -> int:
        """The step to a direction that always ties with θ* but is not equivalent to it; else 0.

        A square molecule is the same after a quarter turn, so rounding alone would choose between the two.
        """
        square = self.length == "auto" or math.isclose(float(self.length), float(self.max_width), rel_tol=1e-5)
        return self.orientations // 2 % self._symmetry_step if square and self.orientations % 2 == 0 else 0


@dataclass(frozen=True, init=False)
class Strongest:
    """Several detectors of one feature: at each pixel, the one with the largest measure wins.

    Objects are extracted with the first detector's settings, such as `threshold`.

    Examples
    --------
    >>> Strongest(Ridges(min_width=2, max_width=8), Ridges(min_width=6, max_width=24)).feature
    'ridges'
    """

    detectors: tuple[SingleDetector, ...]

    def __init__(self, *detectors: "Detector") -> None:
        parts = tuple(part for detector in detectors for part in require_detector(detector)._parts)
        if len({part.feature for part in parts}) != 1:
            raise InputError("Strongest needs one or more detectors, all of the same feature.")
        if len({part.support is None for part in parts}) != 1:
            raise InputError("Strongest needs support=None in all of its detectors, or in none.")
        object.__setattr__(self, "detectors", parts)

    @property
    def feature(self) -> str:
        return self.detectors[0].feature

    @property
    def map_names(self) -> tuple[str, ...]:
        return self.detectors[0].map_names

    @property
    def threshold(self) -> float:
        return self.detectors[0].threshold

    @property
    def channel(self) -> str | int | None:
        return self.detectors[0].channel

    @property
    def halo(self) -> int:
        """The largest of the detectors' halos."""
        return max(part.halo for part in self.detectors)

    def in_pixels(self, pixel_size: float | tuple[float, float] | None, unit: str | None = "um") -> Self:
        """These detectors with physical lengths in pixels."""
        return type(self)(*(part.in_pixels(pixel_size, unit) for part in self.detectors))

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some fields changed in every detector."""
        return type(self)(*(part.replace(**changes) for part in self.detectors))

    @property
    def _parts(self) -> tuple[SingleDetector, ...]:
        return self.detectors


Detector = SingleDetector | Strongest
FEATURES: dict[str, type[SingleDetector]] = {"edges": Edges, "ridges": Ridges, "blobs": Blobs}


def require_detector(detector: Any) -> Detector:
    if not isinstance(detector, SingleDetector | Strongest):
        raise InputError(f"Expected a detector such as Ridges() or preset('retina'), not {detector!r}.")
    return detector


def combine(parts: list[SingleDetector]) -> Detector:
    return parts[0] if len(parts) == 1 else Strongest(*parts)


def to_parameters(detector: Detector) -> list[dict[str, Any]]:
    """Every field of each of a detector's parts, as JSON values."""

    def plain(value: Any) -> Any:
        return list(value) if isinstance(value, tuple) else value

    return [{item.name: plain(getattr(part, item.name)) for item in fields(part)} for part in detector._parts]


def from_parameters(feature: str, parameters: list[dict[str, Any]]) -> Detector:
    return combine([FEATURES[feature]().replace(**values) for values in parameters])
