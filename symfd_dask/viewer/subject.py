"""What the viewer works on: an image, and perhaps a result of it."""

import os
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from symfd_dask.errors import InputError
from symfd_dask.fitting.inputs import Channel, channels_of
from symfd_dask.fitting.report import FitReport
from symfd_dask.measures.detectors import Detector
from symfd_dask.pipeline.trial import Trial
from symfd_dask.results.describe import is_result
from symfd_dask.results.result import Result, open_result
from symfd_dask.sources.channels import from_record
from symfd_dask.sources.formats.container import RGB
from symfd_dask.sources.formats.ndtiff import stacks_folder
from symfd_dask.sources.formats.opening import holds_dicom
from symfd_dask.sources.image import Image, choose_level, open_preferring
from symfd_dask.sources.listing import is_batch
from symfd_dask.sources.placement import Axis, Placement
from symfd_dask.storage.locations import normalise, redact
from symfd_dask.units import MICROMETRE, micrometres_per


@dataclass(eq=False)
class Subject:
    name: str
    whole: Image | None  # its finest level, with no channel chosen; None if a result's source is missing
    result: Result | None = None  # it may be unfinished
    level: int = 0  # that detectors work on
    is_volume: bool = False  # whether it is first shown in 3-D
    ran: Detector | None = None  # as the form spelled it, if the result was made here
    channel: Channel = None  # as asked for
    detector: Detector | None = None  # that the form last spelled for it
    fits: dict[str, FitReport] = field(default_factory=dict)  # the latest for each feature
    flags: dict[str, Any] = field(default_factory=dict)  # that a command needs to open it the same way
    remarks: list[str] = field(default_factory=list)  # the warnings of opening it
    marks: dict[str, Any] = field(default_factory=dict)  # its latest layer for each role, even if that is deleted
    shelved: list[Any] = field(default_factory=list)  # those that wait while another subject is shown
    saved_marks: list[dict[str, Any]] = field(default_factory=list)  # the GeoJSON that files hold
    saved_detectors: list[Detector] = field(default_factory=list)

    @property
    def is_layer(self) -> bool:
        """Whether something else has opened it."""
        return bool(self.whole and not self.location)

    @property
    def image(self) -> Image:
        if self.whole is None:
            raise InputError("That needs the result's source. Start with: symfd view RESULT --source IMAGE.")
        return self.whole.whole_level(self.level) if self.level else self.whole

    @property
    def location(self) -> str | None:
        return self.whole.source.location if self.whole else None

    @property
    def finished(self) -> Result | None:
        return self.result if self.result and self.result.complete else None

    @property
    def placement(self) -> Placement:
        """Of the source's full pixels, which marks are given in."""
        if self.whole:
            return self.whole.placement
        assert self.result
        return replace(self.result.store.placement, downsample=(1, 1), offset=(0, 0), shift=0)

    @property
    def result_placement(self) -> Placement:
        """A volume's lies on its source's planes, even if its detector gave them another step."""
        assert self.result
        place = self.result.store.placement
        if self.result.store.axes == "yx" or not self.whole:
            return place
        depth = self.placement.axis(self.placement.plane_axes[-1], place.z_downsample)
        return replace(place, coordinates=place.coordinates | {"z": depth})

    def require_volume(self) -> Image:
        image = self.image
        if image.stack.depth_axis("3-D") != image.plane_axes[-1]:
            raise InputError(f"The last of the planes' axes is not z. Start with: symfd view {self.name} --3d.")
        return image

    @property
    def levels(self) -> list[int]:
        """Those that have every plane."""
        return self.whole.layout.levels_with_planes_of(0) if self.whole else []

    @property
    def channels(self) -> list[Channel]:
        return channels_of(self.whole) if self.whole and self.whole.channel_names else []

    def own_channel(self, choice: Channel) -> Channel:
        """That of `channels` which a choice means; or the first, if there is none."""
        if not (self.whole and self.channels):
            return None
        if choice is None:
            return self.channels[0]
        wanted = self.whole.with_channel(choice).mixture
        return next(
            (channel for channel in self.channels if self.whole.with_channel(channel or 0).mixture == wanted),
            choice,
        )

    def suited(self, detector: Detector) -> Detector:
        """Its result's detector, or else this one, with a channel that it has."""
        asked = next((channel for channel in (self.channel, detector.channel) if channel in self.channels), None)
        if not self.result:
            return detector.replace(channel=self.own_channel(asked))
        channel = self.own_channel(asked) if self.channel is None else self.channel
        return (self.ran or self.result.detector).replace(channel=channel)

    @property
    def fitted(self) -> dict[str, Detector]:
        """By the names that the form lists."""
        return {f"{feature} fitted to {self.name}": report.detector for feature, report in self.fits.items()}

    @property
    def trial(self) -> Trial:
        if self.level not in self._trials:
            self._trials.clear()
            self._trials[self.level] = Trial(self.image)
        return self._trials[self.level]

    @cached_property
    def _trials(self) -> dict[int, Trial]:
        return {}

    def rest(self) -> None:
        """Let go of what was measured."""
        self._trials.clear()

    def is_same_image(self, other: "Subject") -> bool:
        if not (self.whole and other.whole and self.location):
            return False
        first, second = self.whole, other.whole
        return first.record() == second.record() and first.placement == second.placement


def open_subject(
    path: Any,
    source: Any = None,
    *,
    level: int | None = None,
    channel: Channel = None,
    volume: bool = False,
    **flags: Any,
) -> Subject:
    """`flags` are the `series`, `pixel_size`, `z_step` and `slices` of `open_image`."""
    location, flags = normalise(path), {name: value for name, value in flags.items() if value is not None}
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        if is_result(location):
            if flags or level is not None or channel is not None:
                raise InputError("A result knows its series, level, channel and sizes. Leave those out.")
            subject = _of_result(open_result(location, allow_incomplete=True), source)
        elif source is not None:
            raise InputError("--source is for a result whose source has moved.")
        elif is_batch(location) and not ("slices" in flags or stacks_folder(location) or holds_dicom(location)):
            raise InputError(
                f"{redact(location)} is a folder or a pattern. Choose one image or result in it, or add --slices."
            )
        else:
            whole = open_preferring(location, 0, **flags)
            whole = whole.as_volume() if volume else whole
            subject = Subject(os.path.basename(redact(location)), whole, is_volume=volume, flags=flags)
            subject.channel = None if channel is None else subject.own_channel(channel)
            subject.level = choose_level(whole.layout, level or 0, redact(location))
    if subject.level and subject.level not in subject.levels:
        subject.remarks.append(f"Level {subject.level} lacks some planes, so the viewer works on level 0.")
        subject.level = 0
    subject.remarks += dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)
    return subject


def _of_result(result: Result, source: Any) -> Subject:
    record, place = result.store.manifest.source, result.store.placement
    is_volume = result.store.axes == "zyx"
    if not result.complete:
        warnings.warn(f"{result.path} is unfinished, so only its source is shown. Run continues it.", stacklevel=1)
    try:
        as_run = result.open_source(source)
    except InputError as error:
        if source is not None or not result.complete:
            raise
        warnings.warn(f"{error} The result is shown alone; --source names an image for it.", stacklevel=1)
        return Subject(os.path.basename(result.path), None, result, is_volume=is_volume)
    if source is None and as_run.record().identity != record.identity:
        warnings.warn(f"{record.path} has changed since the result was made.", stacklevel=1)
    flags: dict[str, Any] = {"series": as_run.series} if len(as_run.source.container.series) > 1 else {}
    if place.size_source == "--pixel-size" and place.full_pixel_size:
        flags["pixel_size"] = ";".join(map(repr, dict.fromkeys(place.full_pixel_size)))
    if place.z_step_is_given and (depth := place.coordinates.get("z")):
        flags["z_step"] = abs(depth.step) / place.z_downsample
    flags |= {name: value for name in ("slices", "project") if (value := getattr(record, name))}
    if record.project and len(record.planes) == 1:
        [flags["planes"]] = (f"{start}:{stop}" for start, stop in record.planes.values())
    whole = open_preferring(as_run.source.location, 0, **flags)
    whole = whole.as_volume(1 if whole.stack.depth_axis("") == "t" else None) if is_volume else whole
    subject = Subject(os.path.basename(redact(str(whole.source.location))), whole, result, record.level, is_volume)
    subject.flags, subject.channel = flags, subject.own_channel(from_record(whole.layout, record.channel))
    return subject


def subject_of_layer(layer: Any) -> Subject:
    """Of an image that something else has opened. It lies where the layer does."""
    data, count = layer.data[0] if layer.multiscale else layer.data, layer.ndim
    if layer.rgb and count > 2:
        raise InputError(f"{layer.name} is a stack in colour. Open its file with this panel's Open.")
    whole = open_preferring(data, 0)
    if len(whole.shape) != count or bool(whole.channel_names) != layer.rgb:
        raise InputError(f"The last axis of {layer.name} looks like {', '.join(RGB)}, but the layer is not RGB.")
    start, *others = (layer.data_to_world([float(at == axis) for at in range(count)]) for axis in range(-1, count))
    steps = [[end - at for end, at in zip(other, start, strict=True)] for other in others]
    if any(
        abs(step[at]) > 1e-9 * abs(step[axis])
        for axis, step in enumerate(steps)
        for at in range(count)
        if at != axis
    ):
        raise InputError(f"{layer.name} is turned or sheared. Reset its transform first.")
    names = (*whole.plane_axes, "y", "x")
    units = [None if str(unit) == "pixel" else str(unit) for unit in layer.units]
    axes = {name: Axis(float(steps[at][at]), float(start[at]), units[at]) for at, name in enumerate(names)}
    place = replace(whole.placement, coordinates=axes)
    height, width = (abs(axes[name].step) * (micrometres_per(axes[name].unit) or 0) for name in "yx")
    if height and width:
        place = replace(place, full_pixel_size=(height, width), unit=MICROMETRE, size_source="napari")
    return Subject(layer.name, replace(whole, placement=place))
