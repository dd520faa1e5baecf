"""Where in an image to measure."""
