"""From maps to curves, blobs and tables, tile by tile."""
