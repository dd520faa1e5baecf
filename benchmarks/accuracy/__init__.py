"""Accuracy on the paper's experiments and applications."""
