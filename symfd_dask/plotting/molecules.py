"""Pictures of a detector's molecules, and of how well each fits one pixel."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from symfd_dask.errors import InputError
from symfd_dask.measures.coefficients import Coefficients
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

    Parameters
    ----------
    detector : Edges, Ridges, Blobs or Strongest
        With lengths in pixels.

    Returns
    -------
    Figure
        Each column turns one direction further. Red is positive, and all are at the same scale.

    Examples
    --------
    >>> import symfd_dask as sfd
    >>> figure = plot_molecules(sfd.Ridges(min_width=3, max_width=10))
    """
    banks = [
        member.replace(support=member.support or "auto").bank for member in require_detector(detector).members
    ]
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


def plot_coefficients(coefficients: Coefficients) -> Figure:
    """Draw one pixel's even and odd coefficients over scale and direction, and its strongest primary molecule.

    Parameters
    ----------
    coefficients : Coefficients
        Of one pixel, from `Coefficients.at`.

    Returns
    -------
    Figure
        With a panel for each of the three.

    Examples
    --------
    >>> import symfd_dask as sfd
    >>> image = sfd.evaluation.make_scene("simple-ridges", size=256).image[:64, :64]
    >>> figure = plot_coefficients(sfd.coefficients(image, sfd.Ridges(max_width=4)).at(30, 40))
    """
    if coefficients.even.ndim != 2:
        raise InputError("plot_coefficients draws one pixel; pass coefficients.at(y, x).")
    found, order = coefficients.compute(), np.argsort(coefficients.angles, kind="stable")
    if not np.isfinite(found.even).all():
        raise InputError("That pixel is missing, so it has no coefficients.")
    bank, degrees, searched = found.detector.bank, np.degrees(found.angles), list(found.detector.searched_scales)
    primary = "odd" if bank.kind == "edge" else "even"
    strengths = np.abs(getattr(found, primary))[searched]
    row, direction = np.unravel_index(strengths.argmax(), strengths.shape)
    scale, peak = searched[row], float(np.abs([found.even, found.odd]).max()) or 1

    figure = Figure((3.6, 6), 100, layout="constrained")
    *tables, last = figure.subplots(3, 1)
    for axes, name in zip(tables, ("even", "odd"), strict=True):
        drawn = axes.imshow(getattr(found, name)[:, order], cmap="RdBu_r", vmin=-peak, vmax=peak, aspect="auto")
        axes.set(title=f"{name} ({'primary' if name == primary else 'opposing'})", ylabel="width (pixels)")
        columns, rows = (np.arange(0, count, -(-count // 5)) for count in (len(order), bank.scales))
        axes.set_xticks(columns, [f"{angle:.0f}°" for angle in degrees[order][columns]])
        axes.set_yticks(rows, [f"{width:.3g}" for width in found.widths[rows]])
        if name == primary:
            axes.plot(np.flatnonzero(order == direction), [scale], "o", color="yellow", markerfacecolor="none")
    figure.colorbar(drawn, ax=tables)
    index = 0 if bank.kind == "disc" else int(np.flatnonzero(bank.steering.searched)[direction])
    show_molecule(last, bank.primary, scale, index, 3 * max(bank.primary.sigmas[0]))
    last.set_title(
        f"best: {found.widths[scale]:.3g} pixels" + ("" if bank.kind == "disc" else f", {degrees[direction]:.0f}°")
    )
    return figure
