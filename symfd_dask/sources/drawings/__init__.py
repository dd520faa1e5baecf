"""Shapes that people draw in QuPath, ImageJ or a GIS, as masks, regions or marks."""
