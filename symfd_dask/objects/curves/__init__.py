"""Edges and ridges as curves: the skeleton, its branches, and the fibres that they form."""
