"""What a fit tells its user."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from symfd_dask.fitting.scoring import Score
from symfd_dask.measures.detectors import SingleDetector, to_parameters
from symfd_dask.storage.text import terminal_safe
from symfd_dask.units import counted

_ENOUGH = {"blobs": 50, "curves": 1500}  # blobs, or pixels of centreline
_POOR = 0.5


@dataclass(frozen=True)
class FitReport:
    """How a fit went. As text, it is what `symfd fit` prints.

    Attributes
    ----------
    detector : Edges, Ridges or Blobs
        What `fit` returns.
    images, marks : int
        How many images there were, and how many blobs or pixels of centreline counted on them.
    held_out : str
        What the scores were taken on; the detector that they are of had not seen it.
    scores : dict
        `f1`, `precision` and `recall` for "centrelines", or for "centres" and, if marked, "outlines". It is
        empty if there were too few marks to hold any out.
    partial : bool
        Whether only the marks' surroundings and the "not this" strokes counted.
    other_scores : dict
        Likewise, of the detector that lost: the plain one, or the one with a model. Empty if none was tried.
    continued : bool
        Whether the model started from an earlier one. That may have seen the held-out marks, which flatters it.
    """

    detector: SingleDetector
    images: int
    marks: int
    held_out: str
    scores: dict[str, Score]
    partial: bool
    other_scores: dict[str, Score] = field(default_factory=dict)
    continued: bool = False

    def as_dict(self) -> dict[str, Any]:
        """The report as JSON values.

        Returns
        -------
        dict
            The detector's fields are under "parameters", without its model.
        """
        [parameters] = to_parameters(self.detector)
        return {
            "feature": self.detector.feature,
            "learned": parameters.pop("model") is not None,
            "parameters": parameters,
            **{name: getattr(self, name) for name in ("images", "marks", "held_out", "partial", "continued")},
            "scores": {kind: score._asdict() for kind, score in self.scores.items()},
            "other_scores": {kind: score._asdict() for kind, score in self.other_scores.items()},
        }

    def __str__(self) -> str:
        detector = self.detector
        found = [] if detector.channel is None else [f"channel {detector.channel}"]
        if detector.unet and (seen := [str(seen.channel) for seen in detector.unet.inputs[1:]]):
            found[-1] += f" (the model also sees {', '.join(seen)})"
        found += [f"polarity {detector.polarity}"] if hasattr(detector, "polarity") else []
        found.append(f"widths {detector.min_width:g} to {detector.max_width:g} px")
        found.append(f"min_contrast {detector.min_contrast}")
        found += [f"min_length {detector.min_length:g}"] if hasattr(detector, "min_length") else []
        where = ", near the marks only" if self.partial else ""
        amount = _amount(self.marks, detector.feature)
        lines = [
            f"Fitted {detector.feature} to {amount} on {counted(self.images, 'image')}, "
            f"{'with' if detector.model else 'without'} a model: {', '.join(found)}.",
            f"Held out, {self.held_out}{where}:" if self.scores else "No score.",
            *(
                f"  {kind:<12}F1 {score.f1:.3f}, precision {score.precision:.3f}, recall {score.recall:.3f}"
                for kind, score in self.scores.items()
            ),
        ]
        other = " and ".join(f"{score.f1:.3f}" for score in self.other_scores.values())
        if other and detector.model:
            lines.append(f"A plain detector has F1 {other} there, so you get the model.")
        elif other:
            lines.append(
                f"A model has only F1 {other} there, so you get the plain detector. More marks may help it."
            )
        if self.continued and self.scores:
            lines.append("The earlier model may have seen these marks, so the model's score may be too high.")
        return "\n".join(map(terminal_safe, lines))

    def warn(self) -> None:
        if self.scores and next(iter(self.scores.values())).f1 < _POOR:
            warnings.warn(
                "The detector agrees poorly with the held-out marks. Check that the marks lie on the features. If "
                "only some features are marked, give the regions where all are, or add 'not this' strokes.",
                stacklevel=3,
            )


def warn_of_few_marks(marks: int, feature: str, can_hold_out: bool) -> None:
    enough = _ENOUGH["blobs" if feature == "blobs" else "curves"]
    if marks < enough or not can_hold_out:
        warnings.warn(
            f"There are too few marks for a reliable detector or score: {_amount(marks, feature)}. Mark "
            f"{enough:,} or more, in several places.",
            stacklevel=3,
        )


def _amount(marks: int, feature: str) -> str:
    return f"{marks:,} {'blobs' if feature == 'blobs' else 'pixels of centreline'}"
