"""Finding the outlines of the blobs in a window, as star-shaped polygons."""
