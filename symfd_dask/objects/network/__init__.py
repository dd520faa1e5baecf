"""Whole fibres, and the nodes and networks of curves."""
