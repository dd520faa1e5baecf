"""A fitted detector's model, which says where the features are. The molecules then measure them.

Detectors import `unet`, so it and what it imports must do without numba.
"""
