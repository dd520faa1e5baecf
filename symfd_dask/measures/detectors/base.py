"""The fields that all detectors share, their checks, and the bank that they describe."""

import math
import warnings
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np

from symfd_dask import validation as check
from symfd_dask.errors import InputError, suggestion
from symfd_dask.measures.learned.model import Model
from symfd_dask.measures.learned.unet import UNet
from symfd_dask.molecules.bank import Bank, Kind, count_scales
from symfd_dask.molecules.gaussians import Gaussians
from symfd_dask.molecules.steering import Steering
from symfd_dask.molecules.wavelets import MAX_ORDER, wavelet
from symfd_dask.old_models.context import Context, context
from symfd_dask.old_models.model import CONTRAST_SHARE, OldModel
from symfd_dask.units import micrometres_per, parse_length

MAX_HALO, MAX_VOLUME_HALO = 2048, 128
MAX_SCALES = 64
MAX_MOLECULES = 4096
MAX_MIN_LENGTH = 10_000
MAX_GAP = 256
MIN_WIDTH = 0.5
_MOST_ZOOM = 1.45  # by which a model's features may be larger or smaller than the marked ones

Length = float | str  # pixels, or a physical length such as "5um"
_LENGTH_FIELDS = ("min_width", "max_width", "length", "min_length", "max_gap")
_ACROSS = {"edges": 1, "sheets": 1, "ridges": 2, "blobs": 3}  # in a volume, the directions in which it changes
# These shape the molecules for planes, and mean nothing in a volume.
PLANAR_FIELDS = (
    "length", "wavelet", "orientations", "scales_per_octave", "scale_offset", "search_scales", "support", "alpha",
    "steering", "drop_end_scales", "generator", "symmetry",
)  # fmt: skip


def option(default: Any, description: str) -> Any:
    """A field whose description is also its flag's help."""
    return field(default=default, metadata={"help": description})


class MapNames:
    """Those of a class are for planes. In a volume, a direction has an elevation too."""

    def __init__(self, *names: str) -> None:
        self._names = names

    def __get__(self, detector: "SingleDetector | None", _: Any = None) -> tuple[str, ...]:
        is_tilted = detector is not None and detector.dimensions == 3 and "orientation" in self._names
        return (*self._names, "elevation") if is_tilted else self._names


@dataclass(frozen=True, kw_only=True)
class SingleDetector:
    """What `Edges`, `Ridges`, `Blobs` and `Sheets` share."""

    feature: ClassVar[str]  #: "edges", "ridges", "blobs" or "sheets".
    map_names: ClassVar[MapNames]  #: The maps that it gives.
    _lengths_per_width: ClassVar[float]

    min_width: Length = option(3.0, "the narrowest feature to find, in pixels or units (5um)")
    max_width: Length = option(10.0, "the widest feature to find, in pixels or units")
    length: Length = option("auto", "how far along a line is averaged: more joins noisy lines, less follows bends")
    wavelet: str = option("gauss2", f"gauss1 resists noise; up to gauss{MAX_ORDER}, or morlet, find fewer kinds")
    orientations: int = option(16, "directions that are tried: more find thin lines at any angle, and take longer")
    scales_per_octave: float = option(5.0, "widths that are tried for each doubling: more give finer widths")
    scale_offset: float = option(1.0, "raise it to lose false lines beside steps; lower it to keep close features")
    min_contrast: float | Literal["auto"] = option(
        "auto", "how much the faintest feature stands out, in the image's values; auto follows the noise"
    )
    search_scales: str | tuple[int, ...] = option(
        "all", "which of the tried widths a feature may have: all, finest, coarsest, or indices (0 is coarsest)"
    )
    support: float | Literal["auto"] | None = option(
        "auto", "where the molecules are cut off, in standard deviations: less is quicker, and less exact"
    )
    threshold: float = option(0.1, "the measure above which a pixel counts: raise it to lose specks")
    seed_threshold: float | None = option(None, "keep only objects whose measure somewhere exceeds this")
    graph: Literal["clean", "raw"] = option(
        "clean", "clean checks the objects against the image; raw gives the paper's, from the threshold alone"
    )
    dimensions: int = option(2, "2 finds features plane by plane, and 3 in a stack as one volume")
    z_step: float | str | None = option(None, "the distance between a volume's planes, as `open_image` takes it")
    spacing: tuple[float, float] | None = option(None, "a voxel's z and y in x pixels; it is taken from the image")
    channel: str | int | None = option(None, "the channel to use if the image has several")
    model: Model | None = option(None, "what fit has learned")

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():
            is_word = isinstance(value, str) and value.strip()[:1].isalpha()
            if is_word and name != "channel":
                object.__setattr__(self, name, value.strip().lower())
        for name, value in self._checked().items():
            object.__setattr__(self, name, value)
        self._check_width_order()
        if self.dimensions == 3:
            self._check_volume()
        elif not self._physical_fields():
            self._check_bank()

    @property
    def halo(self) -> int:
        """How many pixels around a pixel decide its result."""
        if self.support is None:
            raise InputError("support=None has no finite halo; it is for in-memory images only.")
        if self.dimensions == 3:
            return max(self.halos)
        if self.unet:
            return max(self.bank.halo, self.model_step * self.unet.halo)
        return self.bank.halo + (2 * self.context.reach if self.rescores else 0)

    @property
    def halos(self) -> tuple[int, ...]:
        """The halo along each spatial axis."""
        return self.gaussians.halos if self.dimensions == 3 else (self.halo, self.halo)

    @property
    def unet(self) -> UNet | None:
        """Its model, unless that is of version 1."""
        return self.model if isinstance(self.model, UNet) else None

    @property
    def old_model(self) -> OldModel | None:
        return self.model if isinstance(self.model, OldModel) else None

    @property
    def zoom(self) -> float:
        """The magnification that its widths mean, in that of the marked images."""
        return self.unet.zoom(float(self.min_width), float(self.max_width)) if self.unet else 1

    @property
    def model_step(self) -> int:
        """The side of the squares that its model takes for pixels, at that magnification."""
        return self.unet.step_at(self.zoom) if self.unet else 1

    @property
    def rescores(self) -> bool:
        """Whether an old model gives the measure. That of blobs judges their outlines instead."""
        return self.old_model is not None and self.feature != "blobs"

    @property
    def context(self) -> Context:
        return context(float(self.min_width), float(self.max_width))

    @property
    def beta(self) -> float:
        """The contrast that the method works with. For an old model it proposes generously."""
        return float(self.min_contrast) * (CONTRAST_SHARE if self.old_model else 1)

    def in_pixels(self, pixel_size: float | tuple[float, float] | None, unit: str | None = "um") -> Self:
        """Convert lengths such as "5um" to pixels.

        Parameters
        ----------
        pixel_size : float, (y, x) pair or None
            A pixel that is not square counts as a square of its area. In a volume, its x counts.
        unit : str
            Of `pixel_size`.

        Returns
        -------
        Edges, Ridges or Blobs
            With a number of pixels for each length.
        """
        physical, micrometres = self._physical_fields(), micrometres_per(unit)
        size = 0.0
        if pixel_size is not None and micrometres is not None:
            sides = np.broadcast_to(pixel_size, 2)
            size = (float(sides[1]) if self.dimensions == 3 else math.sqrt(np.prod(sides))) * micrometres
        if not physical:
            self._warn_of_other_pixels(size)
            self._warn_of_other_zoom()
            return self
        if not size:
            name = physical[0]
            raise InputError(
                f"{name} is {getattr(self, name)!r}, but the image's pixel size is not known as a length. "
                "Give the widths in pixels, or give the pixel size (--pixel-size)."
            )
        lengths: dict[str, Any] = {
            name: round(parse_length(getattr(self, name), name)[0] / size, 6) for name in physical
        }
        try:
            return self.replace(**lengths).in_pixels(None)
        except InputError as error:
            raise InputError(f"At {size:.4g} um a pixel: {error}") from None

    def _warn_of_other_pixels(self, size: float) -> None:
        fitted = self.model.pixel_size_um if self.model else 0
        if size and fitted and not 0.8 < self.zoom * size / fitted < 1.25:
            low, high = (
                f"{float(width) / self.zoom * fitted:.3g}um" for width in (self.min_width, self.max_width)
            )
            warnings.warn(
                f"The detector was fitted at {fitted:.3g} um a pixel, and the image has {size:.3g}. Choose "
                f"another --level, or give its widths as lengths: --min-width {low} --max-width {high}.",
                stacklevel=4,
            )

    def _warn_of_other_zoom(self) -> None:
        if not self.unet:
            return
        if not 1 / _MOST_ZOOM < self.zoom * self.unet.step / self.model_step < _MOST_ZOOM:
            warnings.warn(
                f"The widths are {self.zoom:.2g} times those that the model was fitted to, which it cannot make "
                "up for, so it may miss features. Choose another --level, or fit it at this magnification.",
                stacklevel=4,
            )

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some fields changed.

        Parameters
        ----------
        **changes
            New values, by field.

        Returns
        -------
        Edges, Ridges or Blobs
            The copy.
        """
        known = [item.name for item in fields(self)]
        for name in changes:
            if name not in known:
                raise InputError(f"{name!r} is not a parameter of {self.feature}. {suggestion(name, known)}")
        return replace(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        """Only the fields travel to workers, not the cached bank."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @property
    def members(self) -> tuple["SingleDetector", ...]:
        return (self,)

    parts = members  # a message of version 0.2 names it so

    @cached_property
    def gaussians(self) -> Gaussians:
        """The molecules for a volume."""
        if self._physical_fields():
            self.in_pixels(None)  # refuses them
        widths, spacing = (float(self.min_width), float(self.max_width)), (*(self.spacing or (1.0, 1.0)), 1.0)
        return Gaussians(_ACROSS[self.feature], self.feature == "edges", *widths, spacing)

    @cached_property
    def bank(self) -> Bank:
        if self.dimensions == 3:
            raise InputError("Only a detector for planes has a bank of molecules; a volume's are steered.")
        if self._physical_fields():
            self.in_pixels(None)  # refuses them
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
    def searched_scales(self) -> tuple[int, ...]:
        if not isinstance(self.search_scales, str):
            return self.search_scales
        scales = tuple(range(self.bank.scales))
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
            "graph": check.choice("graph", self.graph, ("clean", "raw")),
            "dimensions": check.integer("dimensions", self.dimensions, 2, 3),
        }
        if self.z_step is not None:
            values["z_step"] = check.length("z_step", self.z_step, 1e-9, math.inf)
        if self.spacing is not None:
            if np.shape(self.spacing) != (2,):
                raise InputError(f"spacing must be a voxel's z and y in x pixels, not {self.spacing!r}.")
            values["spacing"] = tuple(check.number("Each of spacing", side, 1e-3, 1e3) for side in self.spacing)
        if self.length != "auto":
            values["length"] = check.length("length", self.length, MIN_WIDTH, MAX_HALO)
        if self.min_contrast != "auto":
            values["min_contrast"] = check.number("min_contrast", self.min_contrast, 0, also=" or 'auto'")
        if self.seed_threshold is not None:
            values["seed_threshold"] = check.number("seed_threshold", self.seed_threshold, 0, 1, also=" or None")
        if self.support not in ("auto", None):
            values["support"] = check.number("support", self.support, 2, 100, also=", 'auto' or None")
        if not isinstance(self.channel, str | None):
            values["channel"] = check.integer("channel", self.channel, 0, also=" or a name")
        if self.model is not None:
            values["model"] = self._checked_model()
        return values

    def _checked_model(self) -> Model:
        model = self.model if isinstance(self.model, Model) else Model.from_data(self.model)
        if model.feature != self.feature:
            raise InputError(f"The model was fitted to {model.feature}, not {self.feature}.")
        if self.support is None or not self.min_contrast:
            raise InputError("A fitted detector needs a finite support, and a min_contrast above 0.")
        return model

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

    def _check_volume(self) -> None:
        if self.model is not None:
            raise InputError("A fitted detector works plane by plane, and not in three dimensions.")
        if getattr(self, "meshes", False):
            raise InputError("Meshes are areas in a plane, so meshes cannot go with three dimensions.")
        if self.support is None:
            raise InputError("support=None is for planes only.")
        if not self._physical_fields() and self.halo > MAX_VOLUME_HALO:
            raise InputError(
                f"The halo would be {self.halo} voxels; in a volume the limit is {MAX_VOLUME_HALO}. Use a coarser "
                "level of the image, or lower max_width."
            )

    def _check_bank(self) -> None:
        bank = self.bank
        if bank.scales > MAX_SCALES or bank.primary.size > MAX_MOLECULES:
            raise InputError(
                f"The bank would have {bank.scales} scales and {bank.primary.size} molecules; the limits "
                f"are {MAX_SCALES} and {MAX_MOLECULES}. Lower scales_per_octave or orientations, or narrow "
                "the range from min_width to max_width."
            )
        if (halo := bank.halo if self.support is None else self.halo) > MAX_HALO:
            raise InputError(
                f"The halo would be {halo} pixels; the limit is {MAX_HALO}. Use a coarser level of "
                "the image, or lower max_width, length, scale_offset or support."
            )
        if self.searched_scales[-1] >= bank.scales:
            raise InputError(f"search_scales must be below {bank.scales}, the number of scales.")
        if getattr(self, "drop_end_scales", False) and bank.scales < 3:
            raise InputError("drop_end_scales needs three scales or more; widen the range of widths.")
