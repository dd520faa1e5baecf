"""Pictures of maps, stored results and molecules, as Matplotlib figures.

The figures need no display and no pyplot; call `savefig` on them, or show them in a notebook.
"""

from symfd_dask.plotting.groups import plot_groups
from symfd_dask.plotting.molecules import plot_coefficients, plot_molecules
from symfd_dask.plotting.overlays import plot_maps
from symfd_dask.plotting.preview import preview
from symfd_dask.plotting.summaries import plot_summary

__all__ = ["plot_coefficients", "plot_groups", "plot_maps", "plot_molecules", "plot_summary", "preview"]
