"""Detectors and their engines: one NumPy block in, maps out."""
