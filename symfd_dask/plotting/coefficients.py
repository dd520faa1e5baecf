"""Why a pixel has its measure: its coefficients, and the molecule that fits it best."""

import numpy as np
from matplotlib.figure import Figure

from symfd_dask.errors import InputError
from symfd_dask.measures.coefficients import Coefficients
from symfd_dask.plotting.molecules import show_molecule


def plot_coefficients(coefficients: Coefficients) -> Figure:
    """Draw one pixel's even and odd coefficients over scale and direction, and its strongest primary molecule.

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
        f"best: {found.widths[scale]:.3g} pixels" + f", {degrees[direction]:.0f}°" * (bank.kind != "disc")
    )
    return figure
