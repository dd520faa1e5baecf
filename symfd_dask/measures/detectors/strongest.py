"""Several detectors as one; and any detector as JSON values, a list with an entry for each."""

from dataclasses import dataclass, fields
from typing import Any, Self

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors.base import SingleDetector
from symfd_dask.measures.detectors.features import FEATURES
from symfd_dask.measures.learned.model import Model


@dataclass(frozen=True, init=False)
class Strongest:
    """Several detectors as one: at each pixel, the one with the largest measure wins.

    It has the methods and properties of one. Objects follow the first one's settings, such as `threshold`.

    Parameters
    ----------
    *detectors : Edges, Ridges or Blobs
        All of one kind.

    Examples
    --------
    >>> from symfd_dask import Ridges
    >>> Strongest(Ridges(min_width=2, max_width=8), Ridges(min_width=6, max_width=24)).feature
    'ridges'
    """

    detectors: tuple[SingleDetector, ...]

    def __init__(self, *detectors: "Detector") -> None:
        members = tuple(member for detector in detectors for member in require_detector(detector).members)
        if len({member.feature for member in members}) != 1:
            raise InputError("Strongest needs one or more detectors, all of the same feature.")
        if len({member.dimensions for member in members}) != 1:
            raise InputError("Strongest needs detectors that are all for planes, or all for volumes.")
        if len({member.support is None for member in members}) != 1:
            raise InputError("Strongest needs support=None in all of its detectors, or in none.")
        if len(members) > 1 and any(member.model and member.feature == "blobs" for member in members):
            raise InputError("A fitted blob detector cannot be one of several. Fit one to all of the marks.")
        object.__setattr__(self, "detectors", members)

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
        return max(member.halo for member in self.detectors)

    @property
    def dimensions(self) -> int:
        return self.detectors[0].dimensions

    @property
    def halos(self) -> tuple[int, ...]:
        return tuple(map(max, zip(*(member.halos for member in self.detectors), strict=True)))

    def in_pixels(self, pixel_size: float | tuple[float, float] | None, unit: str | None = "um") -> Self:
        """These detectors with physical lengths in pixels."""
        return type(self)(*(member.in_pixels(pixel_size, unit) for member in self.detectors))

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some fields changed in every detector."""
        return type(self)(*(member.replace(**changes) for member in self.detectors))

    @property
    def members(self) -> tuple[SingleDetector, ...]:
        return self.detectors

    parts = members


Detector = SingleDetector | Strongest


def require_detector(detector: Any) -> Detector:
    if not isinstance(detector, SingleDetector | Strongest):
        raise InputError(f"Expected a detector such as Ridges() or preset('retina'), not {detector!r}.")
    return detector


def combine(members: list[SingleDetector]) -> Detector:
    return members[0] if len(members) == 1 else Strongest(*members)


def to_parameters(detector: Detector) -> list[dict[str, Any]]:
    """Every field of each of a detector's members, as JSON values."""

    def plain(value: Any) -> Any:
        if isinstance(value, Model):
            return value.to_data()
        return list(value) if isinstance(value, tuple) else value

    return [
        {item.name: plain(getattr(member, item.name)) for item in fields(member)} for member in detector.members
    ]


def from_parameters(feature: str, parameters: list[dict[str, Any]]) -> Detector:
    return combine([FEATURES[feature]().replace(**values) for values in parameters])
