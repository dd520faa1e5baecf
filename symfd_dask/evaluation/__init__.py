"""The paper's metrics and synthetic scenes (section 4), and its protocol for vessels (section 5.1)."""

from symfd_dask.evaluation.metrics import (
    Features,
    Score,
    figure_of_merit,
    pratt_figure_of_merit,
    score,
    score_profiles,
)
from symfd_dask.evaluation.scenes import NOISE_LEVELS, SCENES, Scene, make_scene
from symfd_dask.evaluation.specimens import make_fibres, make_network, make_plate, make_slide, make_vessels
from symfd_dask.evaluation.stacks import make_stack

__all__ = [
    "NOISE_LEVELS",
    "SCENES",
    "Features",
    "Scene",
    "Score",
    "figure_of_merit",
    "make_fibres",
    "make_network",
    "make_plate",
    "make_scene",
    "make_slide",
    "make_stack",
    "make_vessels",
    "pratt_figure_of_merit",
    "score",
    "score_profiles",
]
