"""The blobs of a volume."""
