"""The channels that a detector's model sees, besides the one that is measured."""

import warnings

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors.strongest import Detector
from symfd_dask.measures.learned.unet import UNet
from symfd_dask.sources.image import Image


def other_channels(image: Image | None, detector: Detector) -> dict[str | int, Image]:
    """`image` has the measured channel. None stands for a bare array."""
    return {name: other for model in _models(detector) for name, other in _others(image, model).items()}


def warn_of_lacking_channels(image: Image | None, detector: Detector) -> None:
    for model in _models(detector):
        if not _others(image, model):
            first, *rest = (str(seen.channel) for seen in model.inputs)
            warnings.warn(
                f"The model was fitted to the channel {first}, with {' and '.join(rest)} beside it. Here it sees "
                "only the one that is measured, and may find less. Give it the image with all of its channels, "
                "and choose no other.",
                stacklevel=4,
            )


def _models(detector: Detector) -> list[UNet]:
    return [member.unet for member in detector.members if member.unet and len(member.unet.inputs) > 1]


def _others(image: Image | None, model: UNet) -> dict[str | int, Image]:
    """All or none."""
    if image is None or not image.channel_names:
        return {}
    try:
        if image.with_channel(model.inputs[0].channel).mixture != image.mixture:
            return {}
        names = [seen.channel for seen in model.inputs[1:] if seen.channel is not None]
        return {name: image.with_channel(name) for name in names}
    except InputError:
        return {}
