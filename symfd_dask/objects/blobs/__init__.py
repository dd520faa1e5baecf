"""Blobs as centres, or as outlines."""
