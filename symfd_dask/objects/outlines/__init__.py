"""Blobs' real outlines, from the image."""
