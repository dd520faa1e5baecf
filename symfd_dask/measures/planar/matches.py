"""What an engine finds, and how that becomes maps. Both engines end here."""

from dataclasses import dataclass, fields

import numpy as np

from symfd_dask.molecules.bank import Bank

# Coefficients below this share of a cell's intensity range are rounding error: the paper's ε.
ROUNDING_FLOOR = 1e-6
POLARITY_SIGNS = {"both": 0, "bright": 1, "dark": -1}
# For each of a disc's opposing families: its weight, and whether it damps the evidence instead of
# being subtracted. Damping parts three touching discs, whose common centre is as round as a disc
# to the first two families, without losing the members of a crowd.
DISC_PENALTIES = ((1.0, False), (0.5, False), (2.25, True))
DISC_FORGIVEN = 0.5  # asymmetry up to this share of min_contrast is taken for noise
# Where a model has chosen a pixel, only molecules of the detector's polarity count. A faint feature may lie on a
# wide slope or beside a strong one, so responses that only grow up to the coarsest scale count by this share.
SLOPE_SHARE = 0.3
RIM_REACH = 3  # how many rim steps a disc's width may move from the primary molecules' estimate


@dataclass(frozen=True)
class Matches:
    """The ideal feature that fits best, at each pixel whose measure is positive, or that a model has chosen."""

    rows: np.ndarray
    columns: np.ndarray
    measure: np.ndarray
    direction: np.ndarray  # index of θ*
    turn: np.ndarray  # its refinement, in steps
    scale: np.ndarray  # j*, refined
    height: np.ndarray  # signed as the molecule of θ* sees it

    @classmethod
    def joined(cls, groups: "list[Matches]") -> "Matches":
        return cls(*(np.concatenate([getattr(group, item.name) for group in groups]) for item in fields(cls)))

    def take(self, chosen: np.ndarray, down: int = 0, right: int = 0) -> "Matches":
        """Some of them, moved."""
        rows, columns, *rest = (getattr(self, item.name)[chosen] for item in fields(self))
        return Matches(rows.astype(np.int64) + down, columns.astype(np.int64) + right, *rest)

    def values(self, bank: Bank, intensity_scale: float) -> dict[str, np.ndarray]:
        """The maps' values at these pixels."""
        height = self.height.astype(np.float64) * intensity_scale
        values = {"measure": np.minimum(self.measure, 1), "height": height}
        if bank.kind in ("tensor", "disc"):
            return values | {"width": bank.width(self.scale)}
        angle, width_factor = bank.steering.refine(self.direction, self.turn)
        half_turns = np.floor(angle / np.pi + 0.5)
        limit = np.nextafter(np.float32(np.pi / 2), np.float32(0))  # float32(π/2) is above π/2
        values["orientation"] = np.clip(angle - half_turns * np.pi, -limit, limit)
        if bank.kind == "edge":  # a half turn swaps an edge's sides
            return values | {"height": np.where(half_turns == 0, height, -height)}
        return values | {"width": bank.width(self.scale) * width_factor}
