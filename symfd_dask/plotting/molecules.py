"""A picture of a detector's molecules."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from symfd_dask.measures.detectors import Detector, require_detector
from symfd_dask.molecules.bank import Family
from symfd_dask.molecules.support import kernels

_MAX_COLUMNS = 8


def show_molecule(axes: Any, family: Family, scale: int, direction: int, reach: float) -> None:
    [kernel] = kernels([family.molecules(scale)[direction]], family.radius)
    edge, peak = family.radius + 0.5, np.abs(kernel).max()
    # A molecule is its convolution kernel turned by half a turn.
    axes.imshow(kernel[::-1, ::-1], cmap="RdBu_r", vmin=-peak, vmax=peak, extent=(-edge, edge, edge, -edge))
    axes.set(xlim=(-reach, reach), ylim=(reach, -reach), xticks=[], yticks=[], facecolor="0.97")


def plot_molecules(detector: Detector) -> Figure:
    """Draw the primary and opposing molecules, a row for each family, from coarse to fine.

    Each column turns one direction further. Red is positive, and all are drawn at the same scale.

    Examples
    --------
    >>> import symfd_dask as sfd
    >>> figure = plot_molecules(sfd.Ridges(min_width=3, max_width=10))
    """
    banks = [part.replace(support=part.support or "auto").bank for part in require_detector(detector).parts]
    rows = [(bank, family) for bank in banks for family in bank.families]
    across = min(max(bank.scales for bank in banks), _MAX_COLUMNS)
    reach = math.ceil(3 * max(max(family.sigmas[0]) for _, family in rows))
    figure = Figure((1.7 * across + 0.8, 1.85 * len(rows) + 0.4), 120, layout="constrained")
    figure.suptitle(f"{2 * reach + 1} pixels a side")
    for row, (bank, family) in enumerate(rows):
        for column, scale in enumerate(
            np.linspace(0, bank.scales - 1, min(across, bank.scales)).round().astype(int)
        ):
            axes = figure.add_subplot(len(rows), across, row * across + column + 1)
            show_molecule(axes, family, scale, column % len(family.directions), reach)
            if family is bank.primary:
                axes.set_title(f"width {bank.width(scale):.3g}", fontsize=10)
            if not column:
                axes.set_ylabel(
                    f"{'primary' if family is bank.primary else 'opposing'}\n{family.generator.name.lower()}"
                )
    return figure
