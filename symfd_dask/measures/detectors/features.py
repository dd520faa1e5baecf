"""The detectors of edges, ridges, blobs and sheets."""

import inspect
import math
import re
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeVar

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.measures.detectors.base import MAX_GAP, MAX_MIN_LENGTH, Length, MapNames, SingleDetector, option
from symfd_dask.molecules.bank import Kind
from symfd_dask.molecules.steering import Rotation, Shear, Steering

Documented = TypeVar("Documented", bound=SingleDetector)


def _default(name: str, value: Any) -> Any:
    """A shared field with a default of the feature's own."""
    return option(value, _CurveDetector.__dataclass_fields__[name].metadata["help"])


def _with_parameters(cls: type[Documented]) -> type[Documented]:
    """List a detector's fields in its docstring."""
    lines = ["Parameters", "----------"]
    for field in fields(cls):
        kind, effect = re.sub(r"\w+\.", "", inspect.formatannotation(field.type)), field.metadata["help"]
        lines += [f"{field.name} : {kind}, default {field.default!r}", f"    {effect[0].upper()}{effect[1:]}."]
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace("Examples", "\n".join([*lines, "", "Examples"]))
    return cls


@dataclass(frozen=True, kw_only=True)
class _CurveDetector(SingleDetector):
    alpha: float = option(0.2, "0 averages as far along narrow lines as along wide ones; 1 follows their bends")
    steering: Literal["rotate", "shear"] = option(
        "rotate", "rotate, or shear as the paper also does to turn its molecules"
    )
    min_length: Length = option(15.0, "drop shorter lines, fibres and side branches; in pixels or units")
    max_gap: Length = option("auto", "longest gap in a fibre or in a mesh's wall; auto follows the widths")
    meshes: bool = option(False, "also give the areas that the lines enclose, such as grains, cells or pores")

    def _checked(self) -> dict[str, Any]:
        values = super()._checked() | {
            "alpha": check.number("alpha", self.alpha, 0, 1),
            "steering": check.choice("steering", self.steering, ("rotate", "shear")),
            "min_length": check.length("min_length", self.min_length, 0, MAX_MIN_LENGTH),
            "meshes": check.flag("meshes", self.meshes),
        }
        if self.max_gap != "auto":
            values["max_gap"] = check.length("max_gap", self.max_gap, 0, MAX_GAP)
        if self.steering == "shear" and self.orientations < 4:
            raise InputError("orientations must be at least 4 with steering='shear'.")
        return values

    def _geometry(self) -> tuple[Kind, float, Steering]:
        steering = Shear(self.orientations) if self.steering == "shear" else Rotation(self.orientations)
        return "edge" if self.feature == "edges" else "ridge", self.alpha, steering


@dataclass(frozen=True, kw_only=True)
class _SizedDetector(SingleDetector):
    polarity: Literal["both", "bright", "dark"] = option("both", "find features that are bright, dark or both")
    drop_end_scales: bool = option(False, "lose features at or beyond the ends of the range of widths")

    def _checked(self) -> dict[str, Any]:
        return super()._checked() | {
            "polarity": check.choice("polarity", self.polarity, ("both", "bright", "dark")),
            "drop_end_scales": check.flag("drop_end_scales", self.drop_end_scales),
        }


@_with_parameters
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
    map_names = MapNames("measure", "orientation", "height")
    _lengths_per_width = 1.25

    min_width: Length = _default("min_width", 4.0)
    max_width: Length = _default("max_width", 12.0)
    wavelet: str = _default("wavelet", "gauss1")
    orientations: int = _default("orientations", 12)
    scales_per_octave: float = _default("scales_per_octave", 3.0)
    scale_offset: float = _default("scale_offset", 0.25)
    min_length: Length = _default("min_length", 10.0)


@_with_parameters
@dataclass(frozen=True, kw_only=True)
class Ridges(_CurveDetector, _SizedDetector):
    """Bright or dark lines, with their orientation, width and height (section 3.3).

    Examples
    --------
    >>> Ridges(min_width=3, max_width=10, polarity="dark").map_names
    ('measure', 'orientation', 'width', 'height')
    """

    feature = "ridges"
    map_names = MapNames("measure", "orientation", "width", "height")
    _lengths_per_width = 2.0


@_with_parameters
@dataclass(frozen=True, kw_only=True)
class Blobs(_SizedDetector):
    """Bright or dark spots, with their width and height (section 3.4).

    Examples
    --------
    >>> Blobs(min_width="4um", max_width="10um").in_pixels(0.5).max_width
    20.0
    """

    feature = "blobs"
    map_names = MapNames("measure", "width", "height")
    _lengths_per_width = 1.0

    min_width: Length = _default("min_width", 6.0)
    max_width: Length = _default("max_width", 20.0)
    wavelet: str = _default("wavelet", "gauss1")
    scales_per_octave: float = _default("scales_per_octave", 3.0)
    scale_offset: float = _default("scale_offset", 0.0)
    generator: Literal["tensor", "disc"] = option(
        "disc", "disc for round blobs, or tensor for the paper's square molecules"
    )
    symmetry: Literal["circle"] | int = option(
        "circle", "circle, or n for n-fold shapes such as squares (4); n needs the tensor generator"
    )
    separate: bool | Literal["auto"] = option("auto", "count touching blobs one by one; auto does so for discs")
    outlines: bool = option(False, "give each blob its outline in the image, with its shape and intensities")

    def _checked(self) -> dict[str, Any]:
        values = super()._checked() | {"outlines": check.flag("outlines", self.outlines)}
        if self.model is not None and not self.outlines:
            raise InputError("A fitted blob detector finds blobs by their outlines, so outlines must stay true.")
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
    def separates(self) -> bool:
        return self.generator == "disc" if self.separate == "auto" else self.separate

    @property
    def symmetry_step(self) -> int:
        """The step, in orientations, between those that the shape's rotations make equivalent."""
        if self.symmetry == "circle":
            return 1
        return math.gcd(2 * self.orientations // self.symmetry, self.orientations)

    @property
    def twin_step(self) -> int:
        """The step to a direction that always ties with θ* but is not equivalent to it; else 0.

        A square molecule is the same after a quarter turn, so rounding alone would choose between the two.
        """
        square = self.length == "auto" or math.isclose(float(self.length), float(self.max_width), rel_tol=1e-5)
        return self.orientations // 2 % self.symmetry_step if square and self.orientations % 2 == 0 else 0


@_with_parameters
@dataclass(frozen=True, kw_only=True)
class Sheets(_SizedDetector):
    """Thin walls in a volume, such as membranes or fractures, with their normal, thickness and height.

    Examples
    --------
    >>> Sheets(min_width=2.5, max_width=7, polarity="dark").map_names
    ('measure', 'orientation', 'width', 'height', 'elevation')
    """

    feature = "sheets"
    map_names = MapNames("measure", "orientation", "width", "height")

    dimensions: int = option(3, "always 3")
    min_length: Length = option(10.0, "drop sheets of less area than a square of this side; in pixels or units")

    def _checked(self) -> dict[str, Any]:
        if self.dimensions == 2:
            raise InputError("Sheets are found in volumes only. In a plane a sheet is a line, which Ridges finds.")
        return super()._checked() | {"min_length": check.length("min_length", self.min_length, 0, MAX_MIN_LENGTH)}


FEATURES: dict[str, type[SingleDetector]] = {"edges": Edges, "ridges": Ridges, "blobs": Blobs, "sheets": Sheets}
